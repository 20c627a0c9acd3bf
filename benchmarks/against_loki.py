"""LOKI, the code of the paper's authors, on the same series as this search.

It prints figures of docs/performance.md. It needs the packages `loki` and `h5py`, and LOKI_NOTEBOOKS set to
the folder of LOKI's example notebooks, whose thresholds it runs. Only the part `cost` needs a quiet machine.
"""

import ast
import json
import math
import os
import re
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from blind import LIGHT_M_S, PULSAR_MSUN, SAMPLE_S, SUN_S, rank_of, write_series
from harness import ONE_CORE, Size, run_chosen, search

from ep_service.simulate import Pulsar, phase_turns

LOG2_SAMPLES = 24
LENGTH_S = SAMPLE_S * 2**LOG2_SAMPLES
SPIN_HZ = 143.0
SNR = 10.0
COMPANION_MSUN = 10.0
# As in LOKI's examples.
SEGMENTS = 128
PASSES = 16
MOST_SURVIVORS = 2**22
# A survivor is the pulsar if it is this close at mid-observation, in Fourier bins and in bins of drift.
SAME_FREQUENCY_BINS = 3.0
SAME_DRIFT_BINS = 40.0
LEADING_ROWS = 3  # in which our search must list the pulsar
TARGETS = (0.5, 0.7, 0.9)  # our --completeness


@dataclass(frozen=True)
class Case:
    """One of LOKI's examples."""

    name: str
    limits: tuple[float, ...]  # of each derivative of distance, from the highest down to the acceleration
    flags: str  # that give our search the same range

    def draw(self, rng: np.random.Generator) -> Pulsar:
        """The motions are mild, so that a narrow band holds them. LOKI's cost follows its band."""
        pulsar = Pulsar(snr=SNR, f=SPIN_HZ + rng.uniform(), duty=0.1, dm=0.0)
        if self.name == "jerk":
            return replace(pulsar, accel=rng.uniform(-600, 600), jerk=rng.uniform(-3, 3))
        period_s = LENGTH_S * rng.uniform(1.05, 1.8)
        axis_s = _largest_axis_s(period_s) * rng.uniform(0.15, 0.25)
        return replace(pulsar, porb=period_s, x=axis_s, psi=rng.uniform(0, 2 * math.pi))

    def thresholds(self) -> list[float]:
        notebook = json.loads(Path(os.environ["LOKI_NOTEBOOKS"], f"loki_ep_{self.name}.ipynb").read_text())
        code = "".join(line for cell in notebook["cells"] for line in cell["source"])
        return ast.literal_eval(re.findall(r"thresholds = np\.array\((\[.*?\])\)", code, re.DOTALL)[0])


def _largest_axis_s(period_s: float) -> float:
    total_msun = PULSAR_MSUN + COMPANION_MSUN
    return math.cbrt(SUN_S * total_msun * (period_s / (2 * math.pi)) ** 2) * COMPANION_MSUN / total_msun


CASES = (
    Case("jerk", (20.0, 10737.0), "--model jerk --accel-max 10737 --jerk-max 20"),
    Case(
        "circular",
        tuple(LIGHT_M_S * _largest_axis_s(LENGTH_S) * (2 * math.pi / LENGTH_S) ** k for k in (5, 4, 3, 2)),
        f"--model circular --mc-max {COMPANION_MSUN}",
    ),
)


def _is_installed() -> bool:
    if find_spec("loki") and find_spec("h5py") and "LOKI_NOTEBOOKS" in os.environ:
        return True
    print("not run, since it needs loki, h5py and LOKI_NOTEBOOKS")
    return False


def _apparent_hz(pulsar: Pulsar, t_s: np.ndarray) -> np.ndarray:
    return phase_turns(pulsar, t_s + 0.5) - phase_turns(pulsar, t_s - 0.5)


def loki_passes(case: Case, path: Path, band_hz: tuple[float, float], anchors: list[int]) -> np.ndarray:
    """Run some passes in LOKI's faster mode of folding. Return each survivor's acceleration and spin."""
    import h5py
    from loki.libloki import configs, prune

    samples = np.fromfile(path, np.float32)
    config = configs.PulsarSearchConfig(
        nsamps=len(samples),
        tsamp=SAMPLE_S,
        nbins=64,
        eta=1,
        param_limits=np.array([*((-limit, limit) for limit in case.limits), band_hz]),
        bseg_brute=len(samples) // 8192,
        bseg_ffa=len(samples) // SEGMENTS,
        prune_poly_order=len(case.limits) + 1,
        ducy_max=0.5,
        wtsp=1.2,
        use_fourier=False,
        m_p_min=PULSAR_MSUN,
        m_c_max=COMPANION_MSUN,
        p_orb_min=LENGTH_S,
    )
    passes = prune.EPMultiPassTime(
        config, case.thresholds(), ref_segs=anchors, max_sugg=MOST_SURVIVORS, show_progress=False
    )
    with tempfile.TemporaryDirectory() as folder:
        passes.execute(samples, np.ones_like(samples), outdir=folder, file_prefix="trial")
        with h5py.File(next(Path(folder).glob("*.h5"))) as file:
            last = len(case.limits)
            return np.concatenate(
                [run["param_sets"][:, last - 1 : last + 1, 0] for run in file["runs"].values()]
            )


def _anchors() -> list[int]:
    """Return LOKI's own, with those in the middle first, since they succeed most often."""
    margin = round((SEGMENTS - 1) / (2 * PASSES))
    anchors = np.linspace(margin, SEGMENTS - 1 - margin, PASSES).round().astype(int).tolist()
    return sorted(anchors, key=lambda anchor: abs(anchor - SEGMENTS / 2))


def loki_finds(case: Case, path: Path, pulsar: Pulsar) -> bool:
    """Return whether any pass keeps the pulsar, however it ranks. That is generous to LOKI."""
    track_hz = _apparent_hz(pulsar, np.linspace(-0.5, 0.5, 200) * LENGTH_S)
    band_hz = track_hz.min() - 0.02, track_hz.max() + 0.02
    before_hz, spin_hz, after_hz = _apparent_hz(pulsar, np.array([-1.0, 0.0, 1.0]))
    for pair in np.reshape(_anchors(), (-1, 2)).tolist():
        accels, spins_hz = loki_passes(case, path, band_hz, pair).T
        drifts = (-accels * spin_hz / LIGHT_M_S - (after_hz - before_hz) / 2) * LENGTH_S**2
        is_near = np.abs(spins_hz - spin_hz) * LENGTH_S < SAME_FREQUENCY_BINS
        if np.any(is_near & (np.abs(drifts) < SAME_DRIFT_BINS)):
            return True
    return False


def _series(case: Case, count: int) -> Iterator[tuple[Path, Pulsar, float]]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trial.dat")
        for seed in range(count):
            pulsar = case.draw(rng)
            yield path, pulsar, write_series(path, pulsar, LOG2_SAMPLES, seed)


def _our_flags(case: Case, target: float, band_hz: tuple[float, float]) -> str:
    """With no spare leaves, so that a narrow band is searched as a wide one would be."""
    spins = f"--f-min {band_hz[0]} --f-max {band_hz[1]} --duty-min 0.1 --shape-effort 0"
    return f"{case.flags} {spins} --snr {SNR} --completeness {target} {ONE_CORE}"


def _completeness(case: Case, size: Size) -> None:
    trials = size.trials(20)
    theirs = 0
    ours = dict.fromkeys(TARGETS, 0)
    for done, (path, pulsar, middle_mjd) in enumerate(_series(case, trials), start=1):
        theirs += loki_finds(case, path, pulsar)
        for target in TARGETS:
            found = search(path, _our_flags(case, target, (SPIN_HZ, SPIN_HZ + 1)))
            ours[target] += (rank_of(pulsar, found, middle_mjd, LENGTH_S) or math.inf) <= LEADING_ROWS
        print(f"{case.name}, of {done}: LOKI {theirs}; ours by --completeness {ours}", flush=True)


def jerk(size: Size) -> None:
    """The share of S/N 10 pulsars that each finds in LOKI's jerk search."""
    if _is_installed():
        _completeness(CASES[0], size)


def circular(size: Size) -> None:
    """The same in its circular search."""
    if _is_installed():
        _completeness(CASES[1], size)


def cost(size: Size) -> None:
    """CPU seconds for each Hz. LOKI's is that of two passes over 1 Hz, scaled to all of them."""
    for case in CASES if _is_installed() else ():
        for path, _, _ in _series(case, 1):
            start_s = time.process_time()
            loki_passes(case, path, (SPIN_HZ, SPIN_HZ + 1), [SEGMENTS // 4, SEGMENTS // 2])
            print(f"{case.name}: LOKI {(time.process_time() - start_s) * PASSES / 2:.3g}", flush=True)
            for target in TARGETS:
                found = search(path, _our_flags(case, target, (SPIN_HZ - 8, SPIN_HZ + 8)))
                print(f"{case.name}: ours at --completeness {target}, {found.cpu_s / 16:.3g}", flush=True)


if __name__ == "__main__":
    run_chosen([cost, jerk, circular], __doc__)
