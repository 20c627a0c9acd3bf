"""Speed, scaling and memory of whole searches, each as a ratio within one run. Needs a quiet machine."""

import os
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

from harness import COMMAND, Search, inject, python, recovery, reference, run_chosen, search

WIDE_JERK = "--model jerk --mc-max 10 --duty-min 0.1 --figures 0"
SCRATCH = tempfile.TemporaryDirectory()


def series() -> Path:
    path = Path(SCRATCH.name, "series.tim")
    return path if path.exists() else inject(path, "--snr 12 --f 143 --accel 300 --jerk 0.4")


def filterbank() -> Path:
    if not (path := Path(SCRATCH.name, "beam.fil")).exists():
        shape = ["--log2-samples", "20", "--channels", "64"]
        subprocess.run([*COMMAND, "simulate", path, *shape], check=True, capture_output=True)
    return path


def warm(path: Path, flags: str) -> Search:
    """Search with the calibrations already cached."""
    subprocess.run([*COMMAND, "plan", path, *flags.split()], check=True, capture_output=True)
    return search(path, flags)


def prototype(trials: int = 20) -> None:
    lines = python(reference("prototype/search.py"), f"--snr 10 --trials {trials} --seed 7")
    theirs_s = statistics.median(float(re.findall(r"passes ([\d.]+)", line)[0]) for line in lines[:-1])
    ours = recovery(f"--model circular --inject 10 --completeness 0.8 --trials {trials} --seed 7")
    print(f"prototype: {lines[-1]}, {theirs_s:.2f} CPU-s in passes")
    print(
        f"ours: {ours['ranked_first']}/{trials} ranked first, {ours['cpu_s']['prune']:.2f} CPU-s in "
        f"tables, scout and passes, {ours['leaves']:.2g} leaves; "
        f"{theirs_s / ours['cpu_s']['prune']:.1f} times faster"
    )


def jerk() -> None:
    seen = recovery("--model jerk --band 1 500 --inject 12 --trials 5")
    steps = ", ".join(f"{step} {cpu_s:.2f}" for step, cpu_s in seen["cpu_s"].items())
    print(f"{seen['ranked_first']} of 5 first; {seen['total_fft_units']:.0f} FFT units; CPU-s: {steps}")


def memory() -> None:
    long = inject(Path(SCRATCH.name, "long.tim"), "--snr 14 --f 990 --porb 6000 --x 0.4 --log2-samples 26")
    for path, flags in [
        (series(), f"{WIDE_JERK} --f-min 1 --f-max 500"),
        (series(), f"{WIDE_JERK} --f-min 1 --f-max 500 --memory 600MB"),
        (long, "--model circular --f-min 985 --f-max 995 --snr 13 --figures 0"),
    ]:
        seen = warm(path, f"{flags} --workers 1")
        print(
            f"{path.name} {flags}: peak {seen.peak_bytes / 1e9:.2f} GB; "
            f"top at {float(seen.top['f0_hz']):.2f} Hz"
        )
    long.unlink()


def share_of_ideal(path: Path, flags: str) -> float:
    """Return what a second worker gains, over what a second, separate search does."""
    one_s, two_s = (warm(path, f"{flags} --workers {count}").wall_s for count in (1, 2))
    with ThreadPoolExecutor(2) as pool:
        apart_s = max(seen.wall_s for seen in pool.map(search, [path] * 2, [f"{flags} --workers 1"] * 2))
    ours, most = one_s / two_s, 2 * one_s / apart_s
    print(f"  one worker {one_s:.1f} s; two give x{ours:.2f}, two separate searches x{most:.2f}")
    return ours / most


def workers(rounds: int = 3) -> None:
    cases = {
        "one series": (series(), f"{WIDE_JERK} --f-min 1 --f-max 1000 --completeness 0.95"),
        "100 DM trials": (filterbank(), "--figures 0 --duty-min 0.1 --dm-step 0.1 --dm-max 9.9"),
    }
    for name, (path, flags) in cases.items():
        shares = sorted(share_of_ideal(path, flags) for _ in range(rounds))
        print(
            f"{name}: median share {statistics.median(shares):.2f}, from {shares[0]:.2f} to {shares[-1]:.2f}"
        )


def scaling() -> None:
    by_dm = "--f-min 100 --f-max 200 --duty-min 0.1 --figures 0 --dm-step 0.1 --dm-max"
    cases = {
        "band": (series(), f"{WIDE_JERK} --f-min 440 --f-max 460", f"{WIDE_JERK} --f-min 350 --f-max 550"),
        "DM trials": (filterbank(), f"{by_dm} 1.9", f"{by_dm} 19.9"),
    }
    for name, (path, *sizes) in cases.items():
        small, large = (warm(path, f"{flags} --workers 1") for flags in sizes)
        print(
            f"ten times the {name}: x{large.cpu_s / small.cpu_s:.1f} CPU, "
            f"x{large.wall_s / small.wall_s:.1f} wall, "
            f"peak {small.peak_bytes / 1e9:.2f} then {large.peak_bytes / 1e9:.2f} GB"
        )


def latency() -> None:
    start = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    print(f"--help: {time.perf_counter() - start:.2f} s")
    for model in ("freq", "accel", "jerk", "snap", "circular"):
        flags, path = f"--model {model} --f-min 1 --f-max 50", reference("samples/GBT_J1807-0847.dat")
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, EP_SERVICE_CACHE=cache):
            cold, again = search(path, flags), search(path, flags)
        print(
            f"Green Bank, {model}: {cold.wall_s:.1f} s with no calibration cached, "
            f"then {again.wall_s:.1f} s; "
            f"{float(again.top['f0_hz']):.5f} Hz, S/N {float(again.top['snr']):.0f}"
        )


def estimates() -> None:
    for flags in (
        "--model freq --f-min 1 --f-max 500",
        "--model jerk --f-min 1 --f-max 1000",
        "--model snap --f-min 100 --f-max 200",
        "--model circular --f-min 140 --f-max 146 --mc-max 10",
    ):
        told = subprocess.check_output([*COMMAND, "plan", series(), *flags.split()], text=True)
        leaves, hours, memory_gb = (
            float(re.findall(rf"{name}: ([\d.e+-]+)", told)[0]) for name in ("leaves", "core-hours", "memory")
        )
        seen = search(series(), f"{flags} --workers 1 --figures 0")
        print(
            f"{flags}: measured over planned: leaves {seen.run['leaves'] / leaves:.2f}, "
            f"CPU {seen.cpu_s / 3600 / hours:.2f}, memory {seen.peak_bytes / 1e9 / memory_gb:.2f}"
        )


if __name__ == "__main__":
    parts = (prototype, jerk, memory, workers, scaling, latency, estimates)
    run_chosen({part.__name__: part for part in parts}, __doc__)
