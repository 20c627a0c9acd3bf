"""The table's filter works in whole numbers, which is twice as quick on a CPU and rounds alike everywhere."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ep_service.kernels.layout import FRACTION_BITS

# The amplitudes of the harmonics add up to this. So no sum of their products with int16 folds can overflow.
TOTAL_AMPLITUDE = 32000


class WholeBasis(NamedTuple):
    """Products of these waves with folds are counts of the table, with FRACTION_BITS more bits."""

    waves: NDArray[np.int16]  # [harmonic, sub-phase, phase bins / 2, cosine or sine]
    fold_scale: np.float32  # by which folds are multiplied, before they are rounded to int16


def whole_basis(basis: NDArray[np.float32]) -> WholeBasis:
    """Round the template times cosine and sine, [harmonic, 2, sub-phase, phase bins / 2]."""
    scale = TOTAL_AMPLITUDE / np.hypot(basis[:, 0], basis[:, 1]).max(axis=(1, 2)).sum()
    waves = np.rint(scale * np.moveaxis(basis, 1, -1)).astype(np.int16, order="C")
    return WholeBasis(waves, np.float32(2**FRACTION_BITS / scale))
