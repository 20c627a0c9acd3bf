"""Fold states: the spectrum of every segment, from which any base fold is four taps away."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ep_service.kernels.layout import Spectra
from ep_service.motion import Floats
from ep_service.plan.segments import BinRange, Segmentation, bins_in, taper
from ep_service.series import Series

SEGMENTS_AT_ONCE = 8  # one cache line of the state
MOST_BYTES_AT_ONCE = 2**25


@dataclass(frozen=True, kw_only=True)
class FoldState:
    """Scaled so that the real part of a segment's fold has that segment's weight as its variance."""

    segmentation: Segmentation
    bins: NDArray[np.int64]
    values: NDArray[np.complex64]  # [bin, segment], with phases about each segment's midpoint
    weights: Floats  # of each segment

    def spectra(self, ranges: list[BinRange]) -> Spectra:
        """Return the part that one range of bins for each harmonic needs."""
        wanted = bins_in(ranges)
        whole = len(wanted) == len(self.bins)
        values = self.values if whole else self.values[np.searchsorted(self.bins, wanted)]
        return self.segmentation.spectra(values, ranges)


def segment_weights(series: Series, segmentation: Segmentation) -> Floats:
    knots = np.minimum(np.arange(len(series.weights) + 1) * series.weight_stride, len(series.samples))
    summed = np.append(0, np.cumsum(series.weights * np.diff(knots)))
    edges = np.arange(segmentation.count + 1) * segmentation.samples
    return np.diff(np.interp(edges, knots, summed)) / segmentation.samples


def fold_series(series: Series, segmentation: Segmentation, ranges: list[BinRange]) -> FoldState:
    samples, size, middle = segmentation.samples, segmentation.fft_size, segmentation.samples // 2
    gain = (sqrt(2 / samples) / taper((np.arange(samples) - middle) / size)).astype(np.float32)
    bins = bins_in(ranges)
    # The taps reach past zero and Nyquist, where a real series' spectrum is its own mirror image.
    mirrored = bins % size > size // 2
    source = np.where(mirrored, -bins, bins) % size

    values = np.empty((len(bins), segmentation.count), np.complex64)
    at_once = int(np.clip(MOST_BYTES_AT_ONCE // (4 * size), 1, SEGMENTS_AT_ONCE))
    padded = np.zeros((at_once, size), np.float32)
    for first in range(0, segmentation.count, at_once):
        rows = padded[: segmentation.count - first]
        for segment, row in enumerate(rows, start=first):
            piece = series.samples[segment * samples : (segment + 1) * samples]
            piece = np.pad(piece, (0, samples - len(piece))) if len(piece) < samples else piece
            # The midpoint goes to index zero, so that phases refer to it.
            np.multiply(piece[middle:], gain[middle:], out=row[: samples - middle])
            np.multiply(piece[:middle], gain[:middle], out=row[size - middle :])
        values[:, first : first + len(rows)] = scipy.fft.rfft(rows).take(source, axis=1).T
    values[mirrored] = values[mirrored].conj()
    weights = segment_weights(series, segmentation)
    return FoldState(segmentation=segmentation, bins=bins, values=values, weights=weights)
