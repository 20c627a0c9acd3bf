"""Fourier transforms of a whole series, done as two sets of short ones.

Sample n = C i + j sits in row i and column j of an R by C matrix. Transforming the columns, applying
twiddle factors and transforming the rows leaves bin k = r + R c in row r and column c. Each short
transform stays in cache and the matrix is reused in place, where one long transform needs several
copies of the series. The series is real, so rows past R / 2 only mirror the others and are not kept.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ep_service.kernels.samples import Samples

FEW_ROWS = 64
MANY_ROWS = 512
LONG_SERIES = 2**18
VALUES_TOGETHER = 2**18
FEWEST_ROWS_TOGETHER = 4  # which fill a vector
FINE_TWIDDLES = 256


def rows_for(n_samples: int) -> int:
    """A long series needs more rows, for each to stay in cache."""
    return MANY_ROWS if n_samples >= LONG_SERIES else FEW_ROWS


def transform_length(n_samples: int) -> int:
    """Return the shortest fast length that holds this many samples."""
    step = 2 * rows_for(n_samples)
    return step * fft.next_fast_len(-(-n_samples // step), real=True)


class HostSpectrum:
    """The discrete Fourier transform of a real series whose length came from `transform_length`."""

    def __init__(self, samples: NDArray[np.float32]) -> None:
        self.n_samples = len(samples)
        self.n_rows = rows_for(len(samples))
        matrix = samples.reshape(self.n_rows, -1)
        self.n_columns = matrix.shape[1]
        self.rows = np.empty((self.n_rows // 2 + 1, self.n_columns), np.complex64)
        for strip in self._strips():
            self.rows[:, strip] = fft.rfft(matrix[:, strip], axis=0)
        for some in self._row_groups():
            self._twiddle(some, -1)
            self.rows[some] = fft.fft(self.rows[some], overwrite_x=True)

    def power(self) -> NDArray[np.float32]:
        """Return the squared magnitude of each bin below Nyquist."""
        half = self.n_columns // 2
        power = np.empty((half, self.n_rows), np.float32)
        for strip in self._strips():
            power[strip, : self.n_rows // 2 + 1] = np.abs(self.rows[:, :half][:, strip]).T
            power[::-1][strip, self.n_rows // 2 + 1 :] = np.abs(self.rows[-2:0:-1, half:][:, strip]).T
        return np.square(power, out=power).ravel()

    def at(self, bins: NDArray[np.intp]) -> NDArray[np.complex64]:
        """Return the complex values of these bins."""
        mirrored = bins % self.n_rows > self.n_rows // 2
        column, row = np.divmod(np.where(mirrored, self.n_samples - bins, bins), self.n_rows)
        values = self.rows[row, column]
        return np.where(mirrored, values.conj(), values)

    def lowest(self, n_bins: int) -> NDArray[np.complex64]:
        """Return a copy of the first bins, which must be a multiple of `n_rows` and lie under Nyquist."""
        count = n_bins // self.n_rows
        mirrored = self.rows[-2:0:-1, : -count - 1 : -1].conj()
        return np.concatenate([self.rows[:, :count], mirrored]).T.ravel()

    def set_lowest(self, bins: NDArray[np.complex64]) -> None:
        """Put back the bins from `lowest`."""
        matrix = bins.reshape(-1, self.n_rows).T
        count = matrix.shape[1]
        self.rows[:, :count] = matrix[: self.n_rows // 2 + 1]
        self.rows[1:, : -count - 1 : -1] = matrix[: self.n_rows // 2 - 1 : -1].conj()
        self.rows[0, :-count:-1] = matrix[0, 1:].conj()

    def multiply(self, response: NDArray[np.float32]) -> None:
        """Scale each bin below Nyquist. The Nyquist bin follows its neighbour."""
        half = self.n_columns // 2
        matrix = response.reshape(half, self.n_rows)
        direct = self.rows[:, :half]
        mirrored = self.rows[1:, : half - 1 : -1]
        for strip in self._strips():
            direct[:, strip] *= matrix[strip, : self.n_rows // 2 + 1].T
            mirrored[:, strip] *= matrix[strip, : self.n_rows // 2 - 1 : -1].T
        self.rows[0, half] *= response[-1]
        self.rows[0, half + 1 :] *= matrix[:0:-1, 0]

    def invert_into(self, samples: Samples) -> None:
        """Transform back. This uses the spectrum up."""
        for some in self._row_groups():
            self.rows[some] = fft.ifft(self.rows[some], overwrite_x=True)
            self._twiddle(some, 1)
        with samples.edited() as values:
            for strip in self._strips():
                values.reshape(self.n_rows, -1)[:, strip] = fft.irfft(
                    self.rows[:, strip], self.n_rows, axis=0
                )

    def _strips(self) -> list[slice]:
        width = VALUES_TOGETHER // self.n_rows
        return [slice(start, start + width) for start in range(0, self.n_columns, width)]

    def _row_groups(self) -> list[slice]:
        """Rows are transformed faster together, as long as they stay in cache."""
        count = max(FEWEST_ROWS_TOGETHER, VALUES_TOGETHER // self.n_columns)
        return [slice(start, start + count) for start in range(0, len(self.rows), count)]

    def _twiddle(self, rows: slice, sign: int) -> None:
        coarse, fine = (factors[rows] for factors in _twiddle_factors(self.n_samples, sign))
        twiddles = (coarse[:, :, None] * fine[:, None]).reshape(len(fine), -1)
        self.rows[rows] *= twiddles[:, : self.n_columns]


@lru_cache(8)
def _twiddle_factors(n_samples: int, sign: int) -> tuple[NDArray[np.complex64], ...]:
    """Return the twiddles [row, column] of every so many columns, and of the steps between those."""
    n_rows = rows_for(n_samples)
    n_columns = n_samples // n_rows
    turn = sign * 2j * np.pi * np.arange(n_rows // 2 + 1)[:, None] / n_samples
    columns = np.arange(0, n_columns, FINE_TWIDDLES), np.arange(min(FINE_TWIDDLES, n_columns))
    return tuple(np.exp(turn * each).astype(np.complex64) for each in columns)
