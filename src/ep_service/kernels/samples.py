"""The steps of cleaning that touch every sample of a series, as each device must offer them.

`prepare` makes every decision, from the summaries that these return. So a series stays where it was
dedispersed, and comes to the host only for a rare repair.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

BLOCK = 256  # samples that share one measure of the noise, and one weight
WORD = 8  # samples that are tested together for being constant

Float32s = NDArray[np.float32]
Indices = NDArray[np.int64]


class Lines(NamedTuple):
    """Straight lines over ordered stretches of a series, which do not overlap."""

    starts: Indices
    stops: Indices
    levels: NDArray[np.float64]  # at each start
    slopes: NDArray[np.float64]  # for each sample

    @classmethod
    def over(cls, ranges: ArrayLike, levels: NDArray | float = 0.0, slopes: NDArray | float = 0.0) -> Self:
        """Return lines over pairs of a start and a stop."""
        starts, stops = np.array(ranges, np.int64).reshape(-1, 2).T
        return cls(starts, stops, np.full(len(starts), levels, float), np.full(len(starts), slopes, float))


class Spectrum(Protocol):
    """The Fourier transform of a whole series. kernels/fourier.py says what each method does."""

    n_samples: int

    def power(self) -> Float32s: ...

    def lowest(self, n_bins: int) -> NDArray[np.complex64]: ...

    def set_lowest(self, bins: NDArray[np.complex64]) -> None: ...

    def multiply(self, response: Float32s) -> None: ...

    def invert_into(self, samples: "Samples") -> None: ...


class Samples(Protocol):
    """Numbers in one device's memory. Every array that a method takes or returns is on the host."""

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Float32s: ...

    def head(self, count: int) -> Self:
        """Return the first samples, without a copy."""

    # ---- Reading ----

    def read(self) -> Float32s:
        """Return all the samples. It may be a copy."""

    def windows(self, starts: Indices, length: int) -> Float32s:
        """Return a copy of so many samples from each start, all of which must exist."""

    def extremes(self) -> tuple[float, float]:
        """Return the lowest and the highest sample, or NaN if any is."""

    def block_sums(self) -> Float32s:
        """Return the sum of each whole block."""

    def block_roughness(self) -> Float32s:
        """Return the sum of the squared steps between neighbours, within each whole block."""

    def sums_between(self, edges: Indices) -> NDArray[np.float64]:
        """Return the sum from each of some rising edges to the next."""

    def flat_words(self) -> NDArray[np.bool_]:
        """Mark the words whose samples all repeat the one before. A short last word is not marked."""

    def largest_change(self, lag: int) -> float:
        """Return the largest difference between two samples that lie this far apart."""

    def column_peaks(self, columns: int) -> Float32s:
        """Return the highest value in each column, taking the samples as rows of a matrix."""

    # ---- Changing, in place ----

    def edited(self) -> AbstractContextManager[Float32s]:
        """Lend all the samples to the host, and keep its changes."""

    def fill(self, lines: Lines) -> None:
        """Replace the samples of each stretch with its line."""

    def subtract(self, lines: Lines) -> None:
        """Take each line from the samples of its stretch. This is meant for a few long ones."""

    def scale(self, factors: NDArray | float) -> None:
        """Multiply each block by its factor."""

    # ---- Making others, on the same device ----

    def pair_sums(self) -> Self:
        """Return the series at half the rate."""

    def tapered(self, factors: NDArray, n_ramp: int, length: int) -> Self:
        """Return a scaled copy, padded to a length. So many samples at each end fade as a squared sine."""

    def spectrum(self) -> Spectrum:
        """Return the transform. The length must come from `transform_length`."""

    def spectrogram(self, window: Float32s, scales: Float32s) -> Self:
        """Return the scaled [frame, bin] power of half-overlapping frames, each less its mean."""

    def delayed(self, starts: Indices, ramps: NDArray[np.complex64], choices: Indices, margin: int) -> Self:
        """Multiply the transform of the window at each start by its choice of the [choice, bin] ramps.

        Return the windows end to end, less a margin either side. Zeros stand for samples that do not exist.
        """
