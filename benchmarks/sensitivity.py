"""Blind injections: is the promise kept, are false alarms honest, and are the hard cases found?

Counts need no quiet machine.
"""

import os
import shlex
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import COMMAND, recovery, reference, run_chosen

sys.path.insert(0, str(reference("tools")))
from inject import Pulsar, simulate, write_tim
from recovery import TSAMP, matches, search, track

HARD = [
    "--psi 0",
    "--edge",
    "--orbits 3 --mc-max 0.3",
    "--band 600 600.2 --mc-max 1.4 --log2-samples 23",
    "--band 22 22.1 --duty 0.03 --mc-max 1.4",
    "--log2-samples 26 --mc-max 1.4",
]
SAMPLES = 2**24
LENGTH_S = SAMPLES * TSAMP
CIRCULAR = "--model circular --f-min 142.4 --f-max 143.6 --mc-max 10 --snr 11 --workers 1 --figures 0"


def count(*cases: str) -> None:
    for flags in cases:
        seen = recovery(flags)
        print(
            f"{flags}: found {seen['found']}, first {seen['ranked_first']}, "
            f"median S/N {seen['median_snr'] or 0:.2f}, "
            f"tops under 0.1 false alarms {seen['tops_under_0.1_false_alarms']}, leaves {seen['leaves']:.2g}",
            flush=True,
        )


def search_series(series: np.ndarray) -> tuple[list[dict[str, str]], dict]:
    with tempfile.TemporaryDirectory() as folder:
        write_tim(path := Path(folder, "trial.tim"), series, TSAMP)
        return search([path], Path(folder, "out"), CIRCULAR.split())


def binary(rng: np.random.Generator, spin_hz: float) -> Pulsar:
    return Pulsar(
        spin_hz,
        porb=LENGTH_S * rng.uniform(1.02, 1.8),
        x=rng.uniform(0.4, 1.2),
        psi=rng.uniform(0, 2 * np.pi),
    )


def signal(pulsar: Pulsar, snr: float) -> np.ndarray:
    return simulate(pulsar, snr, SAMPLES, TSAMP, 0) - simulate(pulsar, 0, SAMPLES, TSAMP, 0)


def crowded() -> None:
    rng = np.random.default_rng(0)
    for seed in range(1, 4):
        faint, bright = binary(rng, 143.5), binary(rng, 142.5)
        series = simulate(faint, 13, SAMPLES, TSAMP, seed)
        (rows, run), alone = search_series(series + signal(bright, 150)), search_series(series)[1]
        ranks = [next(matches(rows, pulsar, LENGTH_S), -1) + 1 for pulsar in (bright, faint)]
        print(
            f"ranks of the bright and the faint binary {ranks}, leaves x{run['leaves'] / alone['leaves']:.2f}"
        )


def eclipsed() -> None:
    rng, found = np.random.default_rng(1), 0
    for seed in range(1, 11):
        pulsar, start = binary(rng, 143), rng.uniform(0, 0.6)
        series, on = (
            simulate(pulsar, 0, SAMPLES, TSAMP, seed),
            slice(int(start * SAMPLES), int((start + 0.4) * SAMPLES)),
        )
        series[on] += signal(pulsar, 13 / 0.4**0.5)[on]
        t = (np.linspace(start, start + 0.4, 200) - 0.5) * LENGTH_S
        found += np.std(track(search_series(series)[0][0], t, LENGTH_S) - pulsar.phase(t)) < 0.05
    print(f"S/N 13 within 40% of the observation: first in {found} of 10")


def eccentric() -> None:
    """The S/N that the best circle keeps of an eccentric orbit. No noise, so it takes no search."""
    from scipy.optimize import least_squares

    from ep_service.formats.par import Orbit
    from ep_service.formats.timing import orbital_delay_s
    from ep_service.plan.duty import gaussian_harmonics

    t, power = np.linspace(-0.5, 0.5, 400) * LENGTH_S, gaussian_harmonics(0.1, 12) ** 2
    for orbits in (1, 0.5):
        for swing in (0.1, 0.3, 1):  # eccentricity times the orbit's amplitude in cycles
            kept = []
            for omega, node in np.random.default_rng(0).uniform(0, 2 * np.pi, (30, 2)):
                orbit = Orbit(
                    period_s=LENGTH_S / orbits,
                    x_lt_s=0.5,
                    periastron_mjd=0,
                    eccentricity=swing / 71.5,
                    omega_rad=omega,
                )
                phase = 143 * (t - orbital_delay_s(orbit, t + (node - omega) / (2 * np.pi) * orbit.period_s))

                def miss(circle: np.ndarray, phase: np.ndarray = phase) -> np.ndarray:
                    difference = (
                        Pulsar(circle[0], porb=circle[1], x=circle[2], psi=circle[3]).phase(t) - phase
                    )
                    return difference - difference.mean()

                left = least_squares(miss, [143, orbit.period_s, 0.5, node], x_scale="jac").fun
                kept.append(power @ np.cos(2 * np.pi * np.outer(np.arange(1, 13), left)).mean(axis=1))
            print(f"{orbits} orbits, e f x = {swing}: median share of S/N kept {np.median(kept):.2f}")


PARTS = {
    "models": partial(
        count,
        *(f"--model {m} --inject 12 --trials 10" for m in ("freq", "accel", "jerk", "snap", "circular")),
    ),
    "promise": partial(
        count, *(f"--model {m} --inject 10 --trials 100 --seed 1" for m in ("jerk", "circular"))
    ),
    "noise": partial(
        count,
        "--model jerk --inject 0 --trials 100 --seed 2",
        "--model circular --inject 0 --trials 100 --seed 3 --snr 11",
    ),
    "hard": partial(count, *(f"--model circular --inject 12 --snr 11 --trials 10 {flags}" for flags in HARD)),
    "crowded": crowded,
    "eclipsed": eclipsed,
    "eccentric": eccentric,
}

if __name__ == "__main__":
    os.environ["EP_SERVICE"] = shlex.join(COMMAND)
    run_chosen(PARTS, __doc__)
