"""Other searches: riptide and the paper's method in this run, and ours on the settings of the rest."""

import tempfile
import time
from pathlib import Path

import numpy as np
from harness import RESULTS, inject, recovery, run_chosen, search

from ep_service.formats import find_beams
from ep_service.report.charts import Line, Panel, write_chart
from ep_service.settings import Settings

# The jerk search of the authors' example, their circular one, and PRESTO's two ranges at 143 Hz.
PUBLISHED = {
    "LOKI's jerk": "--model jerk --accel-max 10737 --jerk-max 20 --f-min 135 --f-max 151",
    "LOKI's circular": "--model circular --mc-max 10 --f-min 140 --f-max 146",
    "accelsearch -zmax 200": "--model accel --accel-max 45 --f-min 93 --f-max 193",
    "accelsearch -zmax 100 -wmax 300": "--model jerk --accel-max 45 --jerk-max 0.127 --f-min 93 --f-max 193",
}


def riptide_search(path: Path) -> tuple[float, float]:
    """Return its best S/N, and the CPU seconds of its de-reddening and search."""
    import riptide

    (recording,) = find_beams([path], Settings())[0].recordings
    series = riptide.TimeSeries.from_numpy_array(recording.read(0, recording.header.n_samples)[:, 0], 64e-6)
    start = time.process_time()
    _, periodogram = riptide.ffa_search(series, period_min=0.1, period_max=2.0, bins_min=240, bins_max=260)
    return float(periodogram.snrs.max()), time.process_time() - start


def riptide() -> None:
    rng, rows = np.random.default_rng(0), []
    for seed, duty in enumerate([0.0125, 0.02, 0.05, 0.1] * 2):
        with tempfile.TemporaryDirectory() as folder:
            pulsar = f"--snr 15 --f {rng.uniform(0.5, 10)} --duty {duty} --log2-samples 23 --seed {seed}"
            path = inject(Path(folder, "trial.tim"), pulsar)
            ours = search(
                path, "--model freq --f-min 0.5 --f-max 10 --duty-min 0.0125 --workers 1 --figures 0"
            )
            rows.append((float(ours.top["snr"]), ours.cpu_s, *riptide_search(path)))
    ours_snr, ours_s, theirs_snr, theirs_s = np.mean(rows, axis=0)
    print(
        f"ours: mean S/N {ours_snr:.2f} in {ours_s:.2f} CPU-s; "
        f"riptide: {theirs_snr:.2f} in {theirs_s:.2f} CPU-s"
    )


def frontier(trials: int = 20) -> None:
    """Completeness against cost, for snap searches of S/N 10 pulsars."""
    choices = {
        "default": [f"--completeness {share}" for share in (0.5, 0.8, 0.95)],
        "--method paper": [f"--method paper --passes {passes}" for passes in (8, 32)],
    }
    lines = []
    for label, settings in choices.items():
        seen = [
            recovery(f"--model snap --inject 10 --trials {trials} --log2-samples 23 {flags}")
            for flags in settings
        ]
        cpu_s, share = (
            [each["cpu_s"]["prune"] for each in seen],
            np.array([each["found"] for each in seen]) / trials,
        )
        for flags, each in zip(settings, seen, strict=True):
            print(
                f"{flags}: {each['found']} of {trials}, {each['cpu_s']['prune']:.3f} CPU-s, "
                f"{each['leaves']:.2g} leaves"
            )
        error = np.sqrt(share * (1 - share) / trials)
        lines.append(Line(cpu_s, share, label, style="marked", y_low=share - error, y_high=share + error))
    RESULTS.mkdir(exist_ok=True)
    panel = Panel(
        "Snap search, S/N 10",
        "CPU-s in tables and passes",
        "share found",
        lines,
        log_x=True,
        y_range=(0, 1.02),
    )
    write_chart(RESULTS / "frontier.svg", [panel])


def published() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = inject(Path(folder, "trial.tim"), "--snr 12 --f 143 --accel 30")
        for name, flags in PUBLISHED.items():
            seen = search(path, f"{flags} --duty-min 0.1 --workers 1 --figures 0")
            width_hz = seen.run["settings"]["f_max_hz"] - seen.run["settings"]["f_min_hz"]
            print(
                f"{name}: {seen.run['cpu_s']['prune'] / width_hz:.2g} CPU-s per Hz in tables and passes, "
                f"{seen.cpu_s / width_hz:.2g} in all; peak {seen.peak_bytes / 1e9:.2f} GB; top at "
                f"{float(seen.top['f0_hz']):.3f} Hz"
            )


if __name__ == "__main__":
    run_chosen({part.__name__: part for part in (riptide, frontier, published)}, __doc__)
