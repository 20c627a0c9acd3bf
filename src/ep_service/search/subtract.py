"""Subtract a pulsar by its phase track: fold the series along it, and take that fold away.

This removes its harmonics, its subharmonics and every track that partly follows it, all at once, and costs a
neighbour almost nothing. Real pulsars scintillate and wander, so each stretch of the observation also fits
its own height, arrival time, width and shape, as far as those vary by more than the noise.
"""

from collections.abc import Callable, Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ep_service.motion import Floats
from ep_service.series import Series

BINS = 1024
MOST_STRETCHES = 1024
STRETCH_SNR = 10.0  # shorter stretches would start to take neighbours' power
WINDOW_COUNTS = (256, 32)  # across the turn, for changes of shape
FEWEST_GROUPS = 4  # of stretches, however faint the pulsar
# A harmonic is worth keeping if it has twice the power of noise. A margin covers the faint ones after it.
WORTHWHILE_POWER = 2.0
HARMONIC_MARGIN = 1.25
VARYING_SIGMAS = 5  # by which a pattern's scatter must exceed the noise's, in units of 1 / sqrt(groups)
KNOTS = 2**15  # between which the phase is interpolated
SAMPLES_AT_ONCE = 2**18


class Removed(NamedTuple):
    """What a subtraction took."""

    share: float  # of the data's degrees of freedom, which went with the pulsar
    flickers: bool


def _fit_pulses(sums: Floats, weights: Floats) -> tuple[Floats, float, bool]:
    """Fit folds [stretch, bin]. Return the pulses, how many numbers were fitted, and whether they flicker."""
    total = weights.sum()
    spectrum = np.fft.rfft(sums.sum(axis=0) / np.maximum(weights.sum(axis=0), 0.1 * total / BINS))
    power = np.abs(spectrum[1:]) ** 2 * total / BINS**2  # averages 1 for noise
    # Keep the harmonics up to where the rest look like noise.
    kept = min(len(power), 2 + ceil(HARMONIC_MARGIN * np.argmax(np.cumsum(power - WORTHWHILE_POWER))))
    spectrum[0] = spectrum[kept + 1 :] = 0
    snr = float(np.sqrt(2 * max(0.0, np.sum(power[:kept] - 1))))
    pulses = np.tile(np.fft.irfft(spectrum), (len(sums), 1))

    groups = int(min(len(sums), max(FEWEST_GROUPS, (snr / STRETCH_SNR) ** 2)))
    group = np.arange(len(sums)) * groups // len(sums)
    starts = np.searchsorted(group, np.arange(groups))
    left = np.add.reduceat(sums - weights * pulses, starts)
    weights = np.add.reduceat(weights, starts)
    derivatives = [np.fft.irfft(spectrum * (1j * np.arange(len(spectrum))) ** k) for k in range(3)]
    fitted = 2.0 * kept
    windows = [np.repeat(np.eye(count), BINS // count, axis=0) for count in WINDOW_COUNTS]
    for patterns in (np.linalg.qr(np.transpose(derivatives))[0], *windows):
        # Each set is orthogonal. A pattern is taken away as far as it varies by more than the noise.
        projection = left @ patterns
        variance = weights @ patterns**2 + 1e-3 * total / BINS / groups
        scatter = np.mean(projection**2 / variance, axis=0)
        excess = np.where(scatter > 1 + VARYING_SIGMAS / np.sqrt(groups), 1 - 1 / np.maximum(scatter, 1), 0)
        change = excess * projection / variance @ patterns.T
        pulses = pulses + change[group]
        left = left - weights * change
        fitted += excess.sum() * groups
    return pulses, fitted, fitted > 2 * kept + groups / 2


def subtract_pulsar(series: Series, phase_at: Callable[[Floats], Floats]) -> Removed:
    """Subtract in place, given the phase against seconds from mid-observation."""
    values = series.edit()
    size = len(values)
    knots = np.linspace(0, size, KNOTS + 1)
    phase = phase_at((knots - size / 2) * series.trial.sample_time_s)
    phase = phase + 0.5 - np.floor(phase[0] + 0.5)  # stretches then meet between pulses
    turns = ceil((phase[-1] + 1) / MOST_STRETCHES)
    shape = (int(phase[-1] // turns) + 1, BINS)

    def pieces() -> Iterator[tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.int64]]]:
        for start in range(0, size, SAMPLES_AT_ONCE):
            index = np.arange(start, min(size, start + SAMPLES_AT_ONCE))
            fine = (np.interp(index, knots, phase) * BINS).astype(np.int64)
            cell = fine // (BINS * turns) * BINS + fine % BINS
            yield (
                values[start : start + len(index)],
                series.weights[index // series.weight_stride],
                cell,
            )

    sums, weights = np.zeros((2, shape[0] * BINS))
    for samples, weight, cell in pieces():
        low = cell.min()
        high = cell.max() + 1
        sums[low:high] += np.bincount(cell - low, samples)
        weights[low:high] += np.bincount(cell - low, weight)
    pulses, fitted, flickers = _fit_pulses(sums.reshape(shape), weights.reshape(shape))
    flat = pulses.astype(np.float32).ravel()
    for samples, weight, cell in pieces():
        samples -= weight * flat[cell]
    return Removed(fitted / size, flickers)
