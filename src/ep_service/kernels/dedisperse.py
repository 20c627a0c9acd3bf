"""The native loops of dedispersion."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

_native = import_module("ep_service.kernels._dedisperse")


@dataclass(frozen=True)
class Terms:
    """Output row o is the sum of terms bounds[o] to bounds[o + 1], each a source row at an offset."""

    bounds: NDArray[np.int64]
    rows: NDArray[np.int64]
    offsets: NDArray[np.int64]


def shift_and_sum(source: NDArray[np.float32], terms: Terms, out: NDArray[np.float32], at: int = 0) -> None:
    """Do `out[o, at + offset + t] += source[row, t]` for every term, dropping what falls outside `out`."""
    _native.shift_and_sum(source, terms.bounds, terms.rows, terms.offsets + at, out)


def normalise(
    raw: NDArray,
    *,
    level: NDArray[np.float32],
    slope: NDArray[np.float32],
    gain: NDArray[np.float32],
    common: NDArray[np.float32],
    keep: NDArray[np.bool_],
    downsampling: int,
    out: NDArray[np.float32],
    at: int = 0,
) -> None:
    """Turn raw[t, c] into out[c, at + t // downsampling], by summing over the spectra to keep

        (raw[t, c] - level[c] - slope[c] * t) * gain[c] - common[t]

    A channel with no gain comes out as zeros.
    """
    raw = np.ascontiguousarray(raw, np.uint8 if raw.dtype == np.uint8 else np.float32)
    _native.normalise(raw, level, slope, gain, common, keep, downsampling, out, at)
