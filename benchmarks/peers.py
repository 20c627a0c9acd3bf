"""Comparisons: with riptide, and with the paper's method.

It prints figures of docs/performance.md, and needs a quiet machine.
"""

import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from blind import SAMPLE_S, Population, blind_trials, write_series
from harness import ONE_CORE, RESULTS, Size, run_chosen, search

from ep_service.simulate import Pulsar

RIPTIDE_DUTIES = (0.0125, 0.02, 0.05, 0.1)


def _riptide_search(path: Path, period_max_s: float) -> tuple[float, float]:
    """Return its best S/N, and the CPU seconds of its de-reddening and search."""
    from riptide import TimeSeries, ffa_search

    series = TimeSeries.from_numpy_array(np.fromfile(path, np.float32), SAMPLE_S)
    start_s = time.process_time()
    _, periodogram = ffa_search(series, period_min=0.1, period_max=period_max_s, bins_min=240, bins_max=260)
    return float(periodogram.snrs.max()), time.process_time() - start_s


def riptide(size: Size) -> None:
    """Isolated pulsars of S/N 15 and periods of 0.1 to 2 s, searched by both programs."""
    if not find_spec("riptide"):
        print("not run, since riptide is not installed; `make bench` installs it")
        return
    low_hz = 2.0 if size.is_small else 0.5  # a short series has too few turns of a slow pulsar
    flags = f"--model freq --f-min {low_hz} --f-max 10 --duty-min 0.0125 {ONE_CORE}"
    rng = np.random.default_rng(0)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trial.dat")
        for seed in range(size.trials(8)):
            duty = RIPTIDE_DUTIES[seed % len(RIPTIDE_DUTIES)]
            pulsar = Pulsar(snr=15, f=rng.uniform(low_hz, 10), duty=duty, dm=0.0)
            write_series(path, pulsar, size.log2_samples(23), seed)
            ours = search(path, flags)
            rows.append((float(ours.top["snr"]), ours.cpu_s, *_riptide_search(path, 1 / low_hz)))
    our_snr, our_s, their_snr, their_s = np.mean(rows, axis=0)
    print(f"ep-service: mean S/N {our_snr:.2f} in {our_s:.2f} CPU-s")
    print(f"riptide: mean S/N {their_snr:.2f} in {their_s:.2f} CPU-s")


def frontier(size: Size) -> None:
    """Completeness against cost, for snap searches of S/N 10 pulsars by both methods."""
    from matplotlib.figure import Figure

    methods = {
        "default": [f"--completeness {share}" for share in (0.5, 0.8, 0.95)],
        "--method paper": [f"--method paper --passes {passes}" for passes in (8, 32)],
    }
    population = Population(model="snap", snr=10, log2_samples=23)
    trials = size.trials(20)
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", ylim=(0, 1.02), title="Snap search, S/N 10")
    axes.set(xlabel="CPU-s in tables and passes", ylabel="share found")
    for label, choices in methods.items():
        points = []
        for flags in choices:
            tally = blind_trials(population, size, trials, flags)
            cpu_s = tally.median(lambda each: each.run["cpu_s"]["prune"])
            leaves = tally.median(lambda each: each.run["leaves"])
            print(f"{flags}: {tally.found} of {trials}, {cpu_s:.3f} CPU-s, {leaves:.2g} leaves", flush=True)
            points.append((cpu_s, tally.found / trials))
        costs_s, shares = np.transpose(points)
        axes.errorbar(costs_s, shares, np.sqrt(shares * (1 - shares) / trials), marker="o", label=label)
    axes.legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "frontier.svg")


if __name__ == "__main__":
    run_chosen([riptide, frontier], __doc__)
