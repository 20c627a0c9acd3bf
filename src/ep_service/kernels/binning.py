"""The native loop that sums samples into phase bins."""

from importlib import import_module

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_native = import_module("ep_service.kernels._binning")


def add_to_bins(
    samples: NDArray[np.float32], edges: Floats, run_weights: Floats, sums: Floats, weights: Floats
) -> None:
    """Add each sample to its bin of `sums`, and the weight of its run to that of `weights`.

    The samples come in equal runs. Over each, the phase goes straight from one of the edges to the next.
    """
    _native.add_to_bins(samples, edges, run_weights, sums, weights)
