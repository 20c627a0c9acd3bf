"""Speed, scaling and memory of whole searches.

It prints figures of docs/performance.md, and needs a quiet machine.
"""

import os
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from unittest import mock

from blind import SHORTEST_ORBIT, Population, blind_trials, write_series
from harness import COMMAND, ONE_CORE, Size, calibrated_search, plan, run_chosen, search

from ep_service.simulate import Observation, Pulsar, simulate

WIDE_JERK = "--model jerk --mc-max 10 --duty-min 0.1"
SCRATCH = tempfile.TemporaryDirectory()


@cache
def _series(size: Size) -> Path:
    path = Path(SCRATCH.name, "series.dat")
    write_series(path, Pulsar(snr=12, f=143, accel=300, jerk=0.4, dm=0.0), size.log2_samples(24))
    return path


@cache
def _filterbank(size: Size) -> Path:
    path = Path(SCRATCH.name, "beam.fil")
    simulate(path, Pulsar(), Observation(log2_samples=size.log2_samples(20), channels=64))
    return path


def jerk(size: Size) -> None:
    """A whole jerk search from 1 to 500 Hz, step by step."""
    tally = blind_trials(Population(model="jerk", snr=12, band_hz=(1, 500)), size, 5)
    print(f"{tally.first} of {len(tally.ranks)} ranked first")
    print(f"median: {tally.median(lambda each: each.cpu_s):.2f} CPU-s, of which")
    for step in tally.searches[0].run["cpu_s"]:
        print(f"  {step}: {statistics.median(each.run['cpu_s'][step] for each in tally.searches):.2f}")
    print(f"peak memory: {tally.median(lambda each: each.peak_bytes) / 1e9:.2f} GB")


def memory(size: Size) -> None:
    """The peak memory of the largest process."""
    long = Path(SCRATCH.name, "long.dat")
    write_series(long, Pulsar(snr=14, f=990, porb=6000, x=0.4, dm=0.0), size.log2_samples(26))
    for path, flags in [
        (_series(size), f"{WIDE_JERK} --f-min 1 --f-max 500"),
        (_series(size), f"{WIDE_JERK} --f-min 1 --f-max 500 --memory 600MB"),
        (long, "--model circular --f-min 985 --f-max 995 --snr 13"),
    ]:
        found = calibrated_search(path, f"{flags} {ONE_CORE} {size.flags}")
        top_hz = float(found.top["f0_hz"])
        print(f"{path.name} {flags}: peak {found.peak_bytes / 1e9:.2f} GB; top at {top_hz:.2f} Hz")
    long.unlink()


def _share_of_ideal(path: Path, flags: str) -> float:
    """Return what a second worker gains, over what a second, separate search does."""
    one_worker_s = calibrated_search(path, f"{flags} --workers 1").wall_s
    two_workers_s = search(path, f"{flags} --workers 2").wall_s
    with ThreadPoolExecutor(2) as pool:
        apart_s = max(found.wall_s for found in pool.map(search, [path] * 2, [f"{flags} --workers 1"] * 2))
    gain = one_worker_s / two_workers_s
    ideal = 2 * one_worker_s / apart_s
    print(f"  one worker {one_worker_s:.1f} s; two give x{gain:.2f}, two separate searches x{ideal:.2f}")
    return gain / ideal


def workers(size: Size) -> None:
    """What a second worker gains."""
    cases = {
        "one series": (_series(size), f"{WIDE_JERK} --f-min 1 --f-max 1000 --completeness 0.95"),
        "many DM trials": (
            _filterbank(size),
            f"--duty-min 0.1 --dm-step 0.1 --dm-max {0.1 if size.is_small else 9.9}",
        ),
    }
    for name, (path, flags) in cases.items():
        shares = [_share_of_ideal(path, f"{flags} --figures 0 {size.flags}") for _ in range(size.trials(3))]
        median = statistics.median(shares)
        print(f"{name}: median share {median:.2f}, from {min(shares):.2f} to {max(shares):.2f}")


def scaling(size: Size) -> None:
    """What ten times the band, or ten times the DM trials, costs."""
    by_dm = f"--f-min 100 --f-max 200 --duty-min 0.1 --dm-step {2 if size.is_small else 0.1} --dm-max"
    cases = {
        "band": (
            _series(size),
            f"{WIDE_JERK} --f-min 440 --f-max 460",
            f"{WIDE_JERK} --f-min 350 --f-max 550",
        ),
        "DM trials": (_filterbank(size), f"{by_dm} 1.9", f"{by_dm} 19.9"),
    }
    for name, (path, *ranges) in cases.items():
        small, large = (calibrated_search(path, f"{flags} {ONE_CORE} {size.flags}") for flags in ranges)
        print(
            f"ten times the {name}: x{large.cpu_s / small.cpu_s:.1f} CPU, "
            f"x{large.wall_s / small.wall_s:.1f} wall, "
            f"peak {small.peak_bytes / 1e9:.2f} then {large.peak_bytes / 1e9:.2f} GB"
        )


def length(size: Size) -> None:
    """The memory of a worker, for a file and for one sixteen times as long."""
    for log2_samples in (20, 24):
        path = Path(SCRATCH.name, "long.fil")
        simulate(path, Pulsar(), Observation(log2_samples=size.log2_samples(log2_samples), channels=32))
        flags = f"--model accel --accel-max 20 --dm-min 50 --dm-max 50.7 --dm-step 0.1 {size.flags}"
        peak_gb = calibrated_search(path, f"{flags} {ONE_CORE}").peak_bytes / 1e9
        planned_gb = re.findall(r"memory: ([\d.]+)", plan(path, flags))[0]
        print(f"2^{log2_samples} samples: peak {peak_gb:.2f} GB, and {planned_gb} planned", flush=True)


def latency(size: Size) -> None:
    """How long a user waits for --help, and for a search of 21 s of a bright pulsar."""
    start_s = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    print(f"--help: {time.perf_counter() - start_s:.2f} s")
    path = Path(SCRATCH.name, "bright.dat")
    simulate(path, Pulsar(snr=400, f=6.1, duty=0.04), Observation(log2_samples=17, tsamp=163.84e-6))
    for model in ["freq"] if size.is_small else SHORTEST_ORBIT:
        flags = f"--model {model} --f-min 1 --f-max 50"
        with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, EP_SERVICE_CACHE=empty):
            cold = search(path, flags)
            warm = search(path, flags)
        print(
            f"{model}: {cold.wall_s:.1f} s with no calibration cached, then {warm.wall_s:.1f} s; "
            f"{float(warm.top['f0_hz']):.5f} Hz, S/N {float(warm.top['snr']):.0f}"
        )


def estimates(size: Size) -> None:
    """What searches cost, over what `ep-service plan` predicts."""
    for flags in (
        "--model freq --f-min 1 --f-max 500",
        "--model jerk --f-min 1 --f-max 1000",
        "--model snap --f-min 100 --f-max 200",
        "--model circular --f-min 140 --f-max 146 --mc-max 10",
        "--method ffa --model freq --f-min 1 --f-max 10",
        "--method ffa --model freq --f-min 100 --f-max 200",
        "--method ffa --model accel --accel-max 50 --f-min 140 --f-max 146",
    ):
        printed = plan(_series(size), f"{flags} {size.flags}")
        planned = {
            name: float(re.findall(rf"{name}: ([\d.e+-]+)", printed)[0])
            for name in ("leaves", "core-hours", "memory")
        }
        found = search(_series(size), f"{flags} {ONE_CORE} {size.flags}")
        print(
            f"{flags}: measured over planned: leaves {found.run['leaves'] / planned['leaves']:.2f}, "
            f"CPU {found.whole_cpu_s / 3600 / planned['core-hours']:.2f}, "
            f"memory {found.peak_bytes / 1e9 / planned['memory']:.2f}"
        )


if __name__ == "__main__":
    run_chosen([jerk, memory, workers, scaling, length, latency, estimates], __doc__)
