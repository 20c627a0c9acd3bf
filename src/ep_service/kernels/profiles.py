"""Kernels that only the paper's methods need, and that only the CPU has."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ep_service.kernels.cpu import CpuBackend
from ep_service.kernels.whole_basis import whole_basis


class ProfileBackend(CpuBackend):
    def synthesise(
        self,
        folds: NDArray[np.complex64],
        basis: NDArray[np.float32],
        table: NDArray[np.int8],
        first_row: int,
    ) -> None:
        """Filter folds into rows of a table, as `table` does with those of segment spectra."""
        values = np.ascontiguousarray(folds).view(np.float32)
        self._native.synthesise(values, *whole_basis(basis), table, first_row)

    def score_profiles(
        self,
        profiles: NDArray[np.float32],
        weights: NDArray[np.float32],
        widths: Sequence[int],
        *,
        is_beta: bool,
        is_kadane: bool,
    ) -> NDArray[np.float32]:
        """Return the S/N of the best boxcar on each [profile, bin]. Weights are each bin's variance."""
        scores = np.empty(len(profiles), np.float32)
        self._native.score_profiles(profiles, weights, np.array(widths, np.int32), is_beta, is_kadane, scores)
        return scores
