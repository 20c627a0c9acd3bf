"""The vector CPU back end."""

from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from ep_service.kernels.layout import SUB_PHASES, SURVIVOR, TALLY, Spectra, Tables

CACHE_LINE_BYTES = 64
FOLDS_AT_ONCE_BYTES = 2**19  # float folds are made and used within the second-level cache


def instruction_sets() -> list[str]:
    """Return the kernel builds that this CPU can run, fastest first."""
    return import_module("ep_service.kernels._cpu_portable").supported()


def _bytes(table: NDArray[np.void]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(table).reshape(-1).view(np.uint8)


def _aligned_bytes(size: int) -> NDArray[np.int8]:
    spare = np.empty(size + CACHE_LINE_BYTES, np.int8)
    start = -spare.ctypes.data % CACHE_LINE_BYTES
    return spare[start : start + size]


class CpuBackend:
    """Implements `Backend`. Every call releases the GIL."""

    def __init__(self, instruction_set: str | None = None) -> None:
        instruction_set = instruction_set or instruction_sets()[0]
        self.name = f"cpu ({instruction_set})"
        self._native = import_module(f"ep_service.kernels._cpu_{instruction_set}")

    def upload(self, spectra: Spectra) -> Spectra:
        return spectra

    def interpolate(self, spectra: Spectra, cycles: NDArray[np.float64]) -> NDArray[np.complex64]:
        folds = np.empty((len(cycles), len(spectra.shift), spectra.values.shape[1]), np.complex64)
        self._native.interpolate(spectra, cycles, folds.view(np.float32))
        return folds

    def table(
        self, spectra: Spectra, cycles: NDArray[np.float64], basis: NDArray[np.float32]
    ) -> NDArray[np.int8]:
        segments, row_bytes = spectra.values.shape[1], SUB_PHASES * 4 * basis.shape[-1]
        table = _aligned_bytes(segments * len(cycles) * row_bytes).reshape(segments, len(cycles), row_bytes)
        rows = max(16, FOLDS_AT_ONCE_BYTES // (8 * segments * len(spectra.shift)))
        for row in range(0, len(cycles), rows):
            folds = self.interpolate(spectra, cycles[row : row + rows])
            self._native.synthesise(folds.view(np.float32), basis, table, row)
        return table

    def prune(
        self, tables: Tables, folds: NDArray[np.int8], trees: NDArray[np.void]
    ) -> tuple[NDArray[np.void], NDArray[np.void]]:
        tally = np.zeros(len(folds), TALLY)
        plan = map(_bytes, (tables.setup, tables.stages, tables.rules, tables.shapes))
        survivors = self._native.prune(
            *plan, folds, _bytes(trees), tally.view(np.int64).reshape(len(folds), -1)
        )
        return np.frombuffer(survivors, SURVIVOR), tally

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
        bend: NDArray[np.float32],
    ) -> NDArray[np.complex64]:
        folds = np.empty((*phase.shape, len(spectra.shift)), np.complex64)
        self._native.ascend(spectra, phase, cycles, bend, folds.view(np.float32))
        return folds
