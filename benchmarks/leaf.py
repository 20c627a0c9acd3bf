"""One leaf of the real kernel, against a bare load, add and compare of the same folds in the same table."""

import ctypes
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import ROOT

from ep_service.kernels.cpu import CpuBackend
from ep_service.search.job import search_blocks

sys.path.insert(0, str(ROOT / "tests"))
import sky
import twins

REPLAYED_LEAVES = 2e6
SEARCHES = {
    "jerk": {"f_min_hz": 440, "f_max_hz": 460},
    "circular": {"f_min_hz": 142.85, "f_max_hz": 143.15, "completeness": 0.8},
}


class Recorder(CpuBackend):
    def prune(self, *arguments):
        self.arguments = arguments
        return super().prune(*arguments)


def addresses(tables, folds, trees) -> tuple[np.ndarray, int]:
    """Return the bytes that the first trees' leaves read, in order, as the NumPy twin works them out."""
    seen, resolve = [], twins.resolve
    segments = {}

    def recording(setup, tree, time, rules, cells):
        row, phase = resolve(setup, tree, time, rules, cells)
        segment = segments[tree["pass"]] + int(time)
        seen.append((segment * folds.shape[1] + row) * 256 + phase % 4 * 64 + phase // 4)
        return row, phase

    segments.update(enumerate(tables.stages["segment"][:, 0].tolist()))
    twins.resolve, used = recording, 0
    while sum(map(len, seen)) < REPLAYED_LEAVES and used < len(trees):
        twins.prune(tables, folds, trees[used : used + 1])
        used += 1
    twins.resolve = resolve
    return np.concatenate(seen), used


def quickest_s(work: Callable[[], object], scrub: np.ndarray) -> float:
    times = []
    for _ in range(7):
        scrub += 1  # both start with the table out of cache, as a search does
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-std=c++17",
            "-O3",
            "-march=native",
            "-shared",
            "-fPIC",
            "-I",
            ROOT / "src/ep_service/kernels/native",
        ]
        subprocess.run(
            ["g++", *flags, Path(__file__).with_name("bare_leaf.cpp"), "-o", f"{folder}/bare.so"], check=True
        )
        bare = ctypes.CDLL(f"{folder}/bare.so").bare_leaves
    bare.argtypes = [
        ctypes.c_void_p,
        ctypes.c_void_p,
        ctypes.c_long,
        ctypes.c_void_p,
        ctypes.c_long,
        ctypes.c_int,
    ]
    trial, scrub, sums = sky.trial(2**24, 64e-6), np.zeros(2**24), np.zeros((4000, 32), np.int16)
    noise = np.random.default_rng(0).standard_normal(2**24, np.float32)
    series = sky.Series(trial=trial, samples=noise, weights=np.ones(1, np.float32), weight_stride=2**24)
    for model, band in SEARCHES.items():
        plan, backend = sky.plan([trial], model=model, mc_max_msun=10, **band).trials[0], Recorder()
        search_blocks(backend, plan.model, plan.blocks[:1], sky.SeriesFolds(series, plan))
        tables, folds, trees = backend.arguments
        offsets, used = addresses(tables, folds, trees[len(trees) // 2 :])
        real = partial(backend.prune, tables, folds, trees[len(trees) // 2 :][:used])
        least = partial(bare, folds.ctypes, offsets.ctypes, len(offsets), sums.ctypes, len(sums), 40)
        real_ns, bare_ns = (1e9 * quickest_s(work, scrub) / len(offsets) for work in (real, least))
        print(f"{model}: {real_ns:.2f} ns a leaf, bare loop {bare_ns:.2f} ns, ratio {real_ns / bare_ns:.1f}")


if __name__ == "__main__":
    main()
