"""Each channel's level and noise over time, and the cells of time and frequency that hold interference.

A cell is judged against the same channel at other times and against the other channels at the same
time. Whatever touches the whole band, a bright pulsar included, therefore flags nothing here.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ep_service.formats import Beam
from ep_service.prepare.spectra import between_epochs, piece_samples, read_raw

MOST_CELLS = 1 << 21
EPOCH_S = 30.0  # the bandpass follows nothing faster, so it cannot absorb a slow pulsar
FEWEST_INTERVALS = 16
OUTLIER_SIGMA = 6.0
PERIODIC_FALSE_ALARMS = 1e-4  # per cell, and per channel
NOISY_CHANNEL_RATIO = 2.0  # of variance, to the neighbouring channels
LOST_CHANNEL_SHARE = 0.3
LOST_INTERVAL_SHARE = 0.5


@dataclass(frozen=True)
class Cells:
    """Statistics by [interval, channel], from the highest frequency down. Cells with no noise hold NaN."""

    interval_samples: int
    counts: NDArray[np.int64]  # real samples in each interval
    mean: NDArray[np.float32]
    variance: NDArray[np.float32]
    periodic: NDArray[np.bool_]


def measure_cells(beam: Beam, find_periodic: bool) -> Cells:
    n_samples, n_channels = beam.header.n_samples, len(beam.channel_order)
    window = piece_samples(n_channels, n_samples // FEWEST_INTERVALS)
    interval = window * -(-n_samples * n_channels // (window * MOST_CELLS))
    counts = np.zeros(-(-n_samples // interval), np.int64)
    mean, variance = np.zeros((2, len(counts), n_channels), np.float32)
    periodic = np.zeros(mean.shape, bool)
    overall, n_overall = np.zeros((window // 2 - 2, n_channels), np.float32), 0
    for row, first in enumerate(range(0, n_samples, interval)):
        power, n_windows = np.zeros_like(overall), 0
        for start in range(first, min(first + interval, n_samples), window):
            raw, real = read_raw(beam, start, min(start + window, n_samples))
            if not real.any():
                continue
            values = (raw if real.all() else raw[real]).astype(np.float32)
            with np.errstate(all="ignore"):  # cells that are not finite get flagged below
                origin = values[0].copy()  # taken off first, so that a high level costs no precision
                values -= origin
                offset = values.mean(axis=0)
                values -= offset
                squares = np.einsum("tc,tc->c", values, values)
                counts[row] += len(values)
                mean[row] += (origin + offset - mean[row]) * (len(values) / counts[row])
                variance[row] += (squares / len(values) - variance[row]) * (len(values) / counts[row])
                if find_periodic and len(values) == window:
                    spectrum = np.square(np.abs(fft.rfft(values, axis=0)[2:-1]))
                    spectrum /= squares
                    spectrum[:, ~(np.isfinite(squares) & (squares > 0))] = 1
                    power += spectrum
                    n_windows += 1
        periodic[row] = _has_own_line(power, n_windows)
        # A line strong enough to flag its cell has been dealt with, and must not cost the whole channel.
        power[:, periodic[row]] = n_windows
        overall += power
        n_overall += n_windows
    periodic |= _has_own_line(overall, n_overall)
    dead = ~(np.isfinite(mean) & np.isfinite(variance) & (variance > 0))
    mean[dead] = variance[dead] = np.nan
    order = beam.channel_order
    return Cells(interval, counts, mean[:, order], variance[:, order], periodic[:, order])


def bandpass(cells: Cells, flagged: NDArray[np.bool_], length_s: float) -> tuple[NDArray, NDArray]:
    """Return the level and the gain by [epoch, channel], from the cells that are not flagged."""
    n_epochs = max(1, min(int(length_s / EPOCH_S), len(cells.counts) // FEWEST_INTERVALS))
    tables = []
    for statistic in (cells.mean, cells.variance):
        usable = np.where(flagged, np.nan, statistic)
        table = np.array([_median(part, 0) for part in np.array_split(usable, n_epochs)])
        for column in table.T:
            known = np.flatnonzero(~np.isnan(column))
            if 0 < len(known) < n_epochs:
                column[:] = np.interp(np.arange(n_epochs), known, column[known])
        tables.append(table)
    return np.nan_to_num(tables[0]), np.nan_to_num(tables[1] ** -0.5)


def flag_outliers(cells: Cells, level: NDArray, gain: NDArray) -> NDArray[np.bool_]:
    """Flag cells of odd mean or variance, and channels that are always much noisier than their neighbours."""
    from scipy.ndimage import median_filter

    fractions = (np.arange(len(cells.counts)) + 0.5) / len(cells.counts)
    levels, gains = (np.array([between_epochs(table, at) for at in fractions]) for table in (level, gain))
    gains[gains == 0] = np.nan
    root_count = np.sqrt(cells.counts, dtype=np.float32)[:, None]
    flagged = _stands_out((cells.mean - levels) * gains * root_count)
    flagged |= _stands_out(np.log(cells.variance * gains**2) * root_count / np.float32(np.sqrt(2)))

    log_variance = _median(np.log(cells.variance), 0)
    alive = np.flatnonzero(~np.isnan(log_variance))
    excess = log_variance[alive] - median_filter(log_variance[alive], 15, mode="nearest")
    limit = max(np.log(NOISY_CHANNEL_RATIO), OUTLIER_SIGMA * 1.4826 * np.median(np.abs(excess)))
    flagged[:, alive[excess > limit]] = True
    return flagged


def widen(flagged: NDArray[np.bool_], usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Give up the channels, then the intervals, in which too many of the usable cells are flagged."""
    flagged = flagged & usable
    channels = flagged.sum(axis=0) > LOST_CHANNEL_SHARE * usable.sum(axis=0)
    rest, usable_rest = flagged[:, ~channels], usable[:, ~channels]
    intervals = rest.sum(axis=1) > LOST_INTERVAL_SHARE * usable_rest.sum(axis=1)
    return flagged | channels | intervals[:, None]


def _stands_out(score: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Judge scores that have unit variance in ideal noise, allowing for data that scatter more."""
    shared = _median(score, 1)[:, None]
    distance = np.abs(score - shared)
    overall = max(1.0, 1.4826 * float(_median(distance.ravel(), 0)))
    own = np.clip(1.4826 * _median(distance, 0), overall, 3 * overall)
    # Channels respond unequally to what they share.
    return distance > OUTLIER_SIGMA * own + np.abs(shared)


def _has_own_line(power: NDArray[np.float32], n_windows: int) -> NDArray[np.bool_]:
    """Find the channels with a line that most others lack, in a [frequency, channel] sum of periodograms."""
    from scipy.special import gammainccinv

    if not n_windows:
        return np.zeros(power.shape[1], bool)
    threshold, expected = gammainccinv(n_windows, [PERIODIC_FALSE_ALARMS / len(power), 0.5])
    loud = power[power.max(axis=1) > threshold]
    shared = np.maximum(np.median(loud, axis=1) - expected, 0)
    return (loud > (np.sqrt(threshold) + 2 * np.sqrt(shared)[:, None]) ** 2).any(axis=0)


def _median(values: NDArray, axis: int) -> NDArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # dead channels and gaps are all NaN
        return np.nanmedian(values, axis)
