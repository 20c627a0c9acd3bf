"""Fold states: the spectrum of every segment, from which any base fold is four taps away."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from ep_service.kernels.backend import Backend
from ep_service.kernels.cpu import CpuBackend
from ep_service.kernels.layout import Spectra
from ep_service.motion import Floats
from ep_service.plan.segments import BinRange, Segmentation, bins_in, taper
from ep_service.series import Series


@dataclass(frozen=True, kw_only=True)
class FoldState:
    """Scaled so that the real part of a segment's fold has that segment's weight as its variance."""

    segmentation: Segmentation
    bins: NDArray[np.int64]
    values: NDArray[np.complex64]  # [bin, segment], with phases about each segment's midpoint
    weights: Floats  # of each segment
    read_series: Callable[[], Series]  # for the paper's methods, which can fold the samples themselves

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


def fold_series(
    series: Series, segmentation: Segmentation, ranges: list[BinRange], backend: Backend | None = None
) -> FoldState:
    samples, size, middle = segmentation.samples, segmentation.fft_size, segmentation.samples // 2
    gain = (sqrt(2 / samples) / taper((np.arange(samples) - middle) / size)).astype(np.float32)
    bins = bins_in(ranges)
    values = (backend or CpuBackend()).transform(series.samples, gain, size, segmentation.count, bins)
    weights = segment_weights(series, segmentation)
    return FoldState(
        segmentation=segmentation, bins=bins, values=values, weights=weights, read_series=lambda: series
    )
