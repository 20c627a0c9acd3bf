"""The vector CPU back end."""

from collections.abc import Iterable
from functools import cache
from importlib import import_module
from math import prod
from types import ModuleType

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike, NDArray

from ep_service.kernels import layout
from ep_service.kernels.backend import Sliceable
from ep_service.kernels.dedisperse import Terms, shift_and_sum
from ep_service.kernels.host_samples import HostSamples
from ep_service.kernels.layout import QUAD, TALLY, Spectra, Tables, row_bytes
from ep_service.kernels.whole_basis import whole_basis

CACHE_LINE_BYTES = 64
SEGMENTS_AT_ONCE = 8  # one cache line of the segment spectra
MOST_BYTES_AT_ONCE = 2**25


def instruction_sets() -> list[str]:
    """Return the kernel builds that this CPU can run, fastest first."""
    return import_module("ep_service.kernels._cpu_portable").supported()


@cache
def _load(instruction_set: str) -> ModuleType:
    """Import one build of the kernels, and check that layout.py agrees with it."""
    native = import_module(f"ep_service.kernels._cpu_{instruction_set}")
    if getattr(native, "sizes", None) != layout.SIZES:
        raise layout.LayoutError("the compiled kernels are from other sources; install ep-service again.")
    for name, dtype in layout.STRUCTS.items():
        layout.check_struct(name, dtype, native.structs[name])
    return native


def _bytes(table: NDArray[np.void]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(table).reshape(-1).view(np.uint8)


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """Return an empty array that begins on a cache line."""
    size = prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + CACHE_LINE_BYTES, np.int8)
    start = -spare.ctypes.data % CACHE_LINE_BYTES
    return spare[start : start + size].view(dtype).reshape(shape)


class CpuBackend:
    """Implements `Backend`. Every call releases the GIL."""

    def __init__(self, instruction_set: str | None = None) -> None:
        instruction_set = instruction_set or instruction_sets()[0]
        self.name = f"cpu ({instruction_set})"
        self._native = _load(instruction_set)

    def dedisperse(
        self,
        pieces: Iterable[tuple[int, NDArray[np.float32]]],
        to_subbands: Terms,
        to_trials: Terms,
        out: NDArray[np.float32],
    ) -> None:
        subbands = np.empty((len(to_subbands.bounds) - 1, 0), np.float32)
        lead = to_subbands.offsets.max()
        for start, piece in pieces:
            if subbands.shape[1] != piece.shape[1] + lead:
                subbands = np.empty((len(subbands), piece.shape[1] + lead), np.float32)
            subbands.fill(0)
            shift_and_sum(piece, to_subbands, subbands)
            shift_and_sum(subbands, to_trials, out, start)

    def dedisperse_and_keep(
        self,
        pieces: Iterable[tuple[int, NDArray[np.float32]]],
        to_subbands: Terms,
        to_trials: Terms,
        length: int,
    ) -> None:
        return None  # a worker's memory is for one trial at a time

    def samples(self, values: NDArray[np.float32]) -> HostSamples:
        return HostSamples(values)

    def transform(
        self,
        series: Sliceable,
        gain: NDArray[np.float32],
        size: int,
        segments: range,
        bins: NDArray[np.int64],
    ) -> NDArray[np.complex64]:
        samples = len(gain)
        middle = samples // 2
        # The taps reach past zero and Nyquist, where a real series' spectrum is its own mirror image.
        wrapped = bins % size
        sources = np.where(wrapped > size // 2, ~(size - wrapped), wrapped)

        values = _aligned((len(bins), len(segments)), np.complex64)
        at_once = int(np.clip(MOST_BYTES_AT_ONCE // (4 * size), 1, SEGMENTS_AT_ONCE))
        padded = np.zeros((at_once, size), np.float32)
        for first in range(0, len(segments), at_once):
            some = segments[first : first + at_once]
            rows = padded[: len(some)]
            stretch = series[some.start * samples : some.stop * samples]
            for segment, row in enumerate(rows):
                piece = stretch[segment * samples : (segment + 1) * samples]
                piece = np.pad(piece, (0, samples - len(piece))) if len(piece) < samples else piece
                # The midpoint goes to index zero, so that phases refer to it.
                np.multiply(piece[middle:], gain[middle:], out=row[: samples - middle])
                np.multiply(piece[:middle], gain[:middle], out=row[size - middle :])
            transforms = scipy.fft.rfft(rows).view(np.float32)
            self._native.take_bins(transforms, sources, values.view(np.float32), first)
        return values

    def upload(self, spectra: Spectra) -> Spectra:
        return spectra

    def interpolate(self, spectra: Spectra, cycles: NDArray[np.float64]) -> NDArray[np.complex64]:
        folds = np.empty((len(cycles), len(spectra.shift), spectra.values.shape[1]), np.complex64)
        self._native.interpolate(spectra, cycles, folds.view(np.float32))
        return folds

    def table(
        self,
        spectra: Spectra,
        cycles: NDArray[np.float64],
        basis: NDArray[np.float32],
        cell_bins: int = QUAD,
    ) -> NDArray[np.int8]:
        segments = spectra.values.shape[1]
        width = row_bytes(2 * basis.shape[-1], cell_bins)
        table = _aligned((segments, len(cycles), width), np.int8)
        self._native.tabulate(spectra, cycles, *whole_basis(basis), table)
        return table

    def geometry(self, tables: Tables) -> ModuleType:
        """Return the kernels of the tables' geometry, having checked that its structs are the tables'."""
        compiled = getattr(self._native.geometries, tables.geometry, None)
        if compiled is None:
            raise layout.LayoutError(
                f"the kernels have no geometry {tables.geometry!r}; add it to kernels/native/geometries.h, "
                "and install ep-service again."
            )
        for name, dtype in tables.geometry_structs.items():
            layout.check_struct(name, dtype, compiled.structs[name])
        return compiled

    def prune(
        self, tables: Tables, folds: NDArray[np.int8], trees: NDArray[np.void]
    ) -> tuple[NDArray[np.void], NDArray[np.void]]:
        tally = np.zeros(len(folds), TALLY)
        plan = map(_bytes, (tables.setup, tables.stages, tables.rules, tables.constants, tables.shapes))
        survivors = self.geometry(tables).prune(*plan, folds, _bytes(trees), _bytes(tally))
        return np.frombuffer(survivors, layout.survivor_dtype(tables.terms)), tally

    def merge(self, folds: NDArray[np.complex64], merges: NDArray[np.void]) -> NDArray[np.complex64]:
        merged = np.empty((len(merges), folds.shape[1], folds.shape[2] // 2), np.complex64)
        self._native.merge(folds.view(np.float32), _bytes(merges), merged.view(np.float32))
        return merged

    def score(self, folds: NDArray[np.complex64], basis: NDArray[np.float32]) -> NDArray[np.float32]:
        peaks = np.empty(len(folds), np.float32)
        self._native.score(folds.view(np.float32), basis, peaks)
        return peaks

    def ascend(
        self,
        spectra: Spectra,
        phase: NDArray[np.float32],
        cycles: NDArray[np.float64],
        fdot: NDArray[np.float32],
    ) -> NDArray[np.complex64]:
        folds = np.empty((*phase.shape, len(spectra.shift)), np.complex64)
        self._native.ascend(spectra, phase, cycles, fdot, folds.view(np.float32))
        return folds
