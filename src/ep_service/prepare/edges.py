"""Keeping the ends of a series, and of its gaps, from ringing through a filter."""

import numpy as np
from numpy.typing import NDArray

from ep_service.prepare.ranges import Ranges

SHORTEST_EDGE, LONGEST_EDGE = 128, 1 << 14  # samples that measure the level beside an edge
SIGNIFICANT_SIGMA = 4.0
PIECE = 1 << 16


def bridge(samples: NDArray[np.float32], gaps: Ranges) -> None:
    """Draw a line across each gap. A longer gap needs its levels better known, or it adds red noise."""
    for number, (start, stop) in enumerate(gaps):
        edge = _edge(stop - start)
        next_gap = gaps[number + 1][0] if number + 1 < len(gaps) else len(samples)
        sides = samples[max(0, start - edge) : start][::-1], samples[stop : min(stop + edge, next_gap)]
        levels = [_first_level(side) for side in sides if len(side)] or [0.0]
        samples[start:stop] = np.linspace(levels[0], levels[-1], stop - start, dtype=np.float32)


def close_circle(buffer: NDArray[np.float32], n_samples: int) -> None:
    """Fill the room after a series with a line from its last level back to its first."""
    spare = buffer[n_samples:]
    first, last = _end_levels(buffer[:n_samples], _edge(len(spare)))
    spare[:] = np.linspace(last, first, len(spare), dtype=np.float32)


def level_ends(samples: NDArray[np.float32]) -> None:
    """If a series of unit white noise ends far from where it began, tilt it so that it does not."""
    edge = _edge(len(samples) // 64)
    first, last = _end_levels(samples, edge)
    if abs(last - first) > SIGNIFICANT_SIGMA * np.sqrt(8 / edge):
        for start in range(0, len(samples), PIECE):
            piece = samples[start : start + PIECE]
            piece -= (last - first) * (np.arange(start, start + len(piece)) / len(samples) - 0.5)


def _edge(span: int) -> int:
    return min(max(SHORTEST_EDGE, span // 4), LONGEST_EDGE)


def _end_levels(samples: NDArray[np.float32], edge: int) -> tuple[float, float]:
    return _first_level(samples[:edge]), _first_level(samples[::-1][:edge])


def _first_level(side: NDArray[np.float32]) -> float:
    """Return the mean, or where the samples plainly slope, the start of their straight line."""
    values = side.astype(np.float64)
    mean, ramp = values.mean(), np.arange(len(side)) - (len(side) - 1) / 2
    if len(side) < 8:
        return float(mean)
    slope = ramp @ values / (ramp @ ramp)
    slope_error = np.std(values - slope * ramp) / np.sqrt(ramp @ ramp)
    return float(mean + slope * ramp[0] if abs(slope) > SIGNIFICANT_SIGMA * slope_error else mean)
