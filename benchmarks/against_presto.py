"""PRESTO's whole chain and this search, on one beam that holds many faint binaries.

It prints figures of docs/performance.md, and needs a quiet machine. PRESTO runs if its programs are on the
path. Set EP_AGAINST to the command of another installation, such as an earlier release, to run that as well.
Nothing is barycentred, so that all report the frequencies that were put in.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from beams import AGAINST
from crowded_beam import DM_RANGE, SPINS_HZ, crowded_beam, draw_pulsars, drift_hz_s, header_of
from harness import COMMAND, Size, calibrated_search, children_cpu_s, run_chosen
from scipy.optimize import minimize
from scipy.special import log_ndtr

PROGRAMS = ("rfifind", "prepsubband", "realfft", "accelsearch")
DM_STEP = 0.11  # which is this search's own, here
# -zmax 200 reaches this far with eight harmonics at 125 Hz, or with one at 1000 Hz.
SAME_RANGE = "--model accel --accel-max 835"
LISTED = "--max-candidates 400 --no-barycentre --figures 0"
# A candidate belongs to a pulsar within so many Fourier bins, and bins of drift, of some ratio to its spin.
FREQUENCY_BINS = 1.5
DRIFT_BINS = 8.0
RATIOS = np.unique([*np.arange(1, 17), *(1 / np.arange(1, 17)), 3 / 2, 2 / 3])
FINDING_RATIOS = (1.0, 2.0, 0.5)
FALSE_RANK = 3  # a pulsar counts if it beats the false candidate of this rank


class Found(NamedTuple):
    """A candidate of either program, at mid-observation."""

    score: float
    spin_hz: float
    drift_hz_s: float


def half_found_snr(snrs: np.ndarray, is_found: np.ndarray) -> float:
    """Fit a cumulative Gaussian, and return its middle."""
    signs = np.where(is_found, 1, -1)
    fit = minimize(lambda p: -log_ndtr(signs * (snrs - p[0]) / np.exp(p[1])).sum(), [snrs.mean(), 0.0])
    return float(fit.x[0])


def judge(name: str, candidates: Sequence[Found], length_s: float, cpu_s: float) -> None:
    """Print how faint a pulsar stands above the same program's own false candidates."""
    pulsars = draw_pulsars()
    scores, spins_hz, drifts = np.array(candidates).T[..., None]
    best = np.zeros(len(pulsars))
    is_false = spins_hz[:, 0] > SPINS_HZ[0]  # slower ones are not in the way of any pulsar here
    for index, pulsar in enumerate(pulsars):
        wider = np.maximum(1, RATIOS)
        matches = np.abs(spins_hz - RATIOS * pulsar.f) * length_s < FREQUENCY_BINS * wider
        matches &= (
            np.abs(drifts - RATIOS * drift_hz_s(pulsar.f, pulsar.accel)) * length_s**2 < DRIFT_BINS * wider
        )
        is_false &= ~matches.any(axis=1)
        best[index] = scores[matches[:, np.isin(RATIOS, FINDING_RATIOS)].any(axis=1)].max(initial=0)
    # A false candidate shows at neighbouring DMs too, and counts once.
    order = np.argsort(-scores[is_false, 0])
    firsts = np.unique((spins_hz[is_false, 0][order] * length_s / 4).round(), return_index=True)[1]
    false_scores = scores[is_false, 0][order][np.sort(firsts)]
    level = false_scores[FALSE_RANK - 1] if len(false_scores) >= FALSE_RANK else scores.min()
    snrs = np.array([pulsar.snr for pulsar in pulsars])
    is_bright = snrs > np.median(snrs)
    print(
        f"{name}: {cpu_s:.0f} CPU-s; finds {np.sum(best > level)} of {len(pulsars)} above {level:.2f}, "
        f"and half from S/N {half_found_snr(snrs, best > level):.2f}; "
        f"the brighter half score {np.median((best / snrs)[is_bright]):.3f} of their S/N",
        flush=True,
    )


def _read_accel(path: Path) -> list[Found]:
    """Read the table at the top of one of accelsearch's files. Errors follow each number, in brackets."""
    if not path.exists():
        return []
    rows = [
        re.sub(r"\([\d.]+\)", "", line).split() for line in path.read_text().split("\n\n")[0].splitlines()[3:]
    ]
    return [Found(float(row[1]), float(row[6]), float(row[8].replace("x10^", "e"))) for row in rows if row]


def presto_chain(path: Path) -> tuple[list[Found], dict[str, float]]:
    """Return the candidates of every DM, and the CPU seconds of each program."""
    costs_s = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:

        def run(program: str, *calls: Sequence[object]) -> None:
            before_s = children_cpu_s()
            commands = [[program, *map(str, call)] for call in calls]
            list(
                pool.map(
                    lambda each: subprocess.run(each, cwd=folder, check=True, capture_output=True), commands
                )
            )
            costs_s[program] = children_cpu_s() - before_s

        count = round(np.ptp(DM_RANGE) / DM_STEP) + 1
        run("rfifind", ["-time", 2, "-o", "beam", path])
        dms = ["-lodm", DM_RANGE[0], "-dmstep", DM_STEP, "-numdms", count, "-nsub", 64]
        run("prepsubband", [*dms, "-nobary", "-mask", "beam_rfifind.mask", "-o", "beam", path])
        series = sorted(Path(folder).glob("beam_DM*.dat"))
        run("realfft", *([each] for each in series))
        run("accelsearch", *(["-zmax", 200, each.with_suffix(".fft")] for each in series))
        tables = [each.with_name(f"{each.stem}_ACCEL_200") for each in series]
        return [found for table in tables for found in _read_accel(table)], costs_s


def presto(size: Size) -> None:
    """rfifind, prepsubband, realfft and accelsearch -zmax 200."""
    if not all(map(shutil.which, PROGRAMS)):
        print("not run, since PRESTO is not on the path")
        return
    candidates, costs_s = presto_chain(crowded_beam(size))
    judge("PRESTO", candidates, header_of(size).length_s, sum(costs_s.values()))
    print(", ".join(f"{program} {cpu_s:.0f}" for program, cpu_s in costs_s.items()))


def _ours(name: str, flags: str, size: Size, command: Sequence[str] = COMMAND) -> None:
    path = crowded_beam(size)
    flags = f"{flags} --dm-min {DM_RANGE[0]} --dm-max {DM_RANGE[1]} {LISTED}"
    found = calibrated_search(path, flags, command)
    numbers = [[float(row[name] or 0) for name in ("snr", "f0_hz", "accel_m_s2")] for row in found.rows]
    candidates = [Found(snr, spin_hz, drift_hz_s(spin_hz, accel)) for snr, spin_hz, accel in numbers]
    judge(name, candidates, header_of(size).length_s, found.whole_cpu_s)
    print(", ".join(f"{step} {cpu_s:.0f}" for step, cpu_s in found.run["cpu_s"].items()))


def accel(size: Size) -> None:
    """This search, over the same accelerations."""
    _ours("ours", SAME_RANGE, size)


def default(size: Size) -> None:
    """This search with its default settings, and the other installation's."""
    _ours("ours", "", size)
    if AGAINST:
        _ours("the other", "", size, AGAINST)


if __name__ == "__main__":
    run_chosen([presto, accel, default], __doc__)
