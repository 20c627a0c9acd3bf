"""Each of the paper's options finds a known pulsar."""

import csv
import json
from functools import cache

import numpy as np
import pytest
import sky

from ep_service.cli import main
from ep_service.kernels.cpu import CpuBackend
from ep_service.motion import largest_axis_lt_s
from ep_service.plan.methods import calibrate, search_space
from ep_service.search.job import search_blocks
from ep_service.search.series_spectra import SeriesSpectra
from ep_service.settings import Settings
from ep_service.simulate import Observation, Pulsar, simulate

JERK = Pulsar(f=62.3, snr=14, accel=7000, jerk=-90)
ACCEL = Pulsar(f=62.3, snr=14, accel=-3000)
PERIOD_S = 1.25 * sky.LENGTH_S
ORBIT = Pulsar(f=62.3, snr=16, porb=PERIOD_S, x=0.7 * largest_axis_lt_s(PERIOD_S, 1.4, 1.2), psi=1.0)

calibrated = cache(calibrate)


def plan(**settings):
    usual = {"method": "paper", "f_min_hz": 62, "f_max_hz": 62.6, "bins_min": 32, "segments": 32, "passes": 8}
    space = search_space(Settings(**usual | settings), [sky.trial()])
    return space.plan({request: calibrated(request) for request, _ in space.requests.values()})


def survivors(beam, series):
    trial = beam.trials[0]
    return search_blocks(CpuBackend(), trial.blocks, SeriesSpectra(series, trial)).survivors


QUICK = {"thresholds": "trials-aware"}
CASES = {
    "defaults": (JERK, {}),
    "snap": (Pulsar(f=62.3, snr=14, accel=-9000, jerk=200, snap=6), {"model": "snap", **QUICK}),
    "chebyshev": (JERK, {"basis": "chebyshev", "score": "kadane", "statistic": "beta", **QUICK}),
    "fixed": (JERK, {"epoch": "fixed", "tiling": "quadrature", "coarsen": False, **QUICK}),
    "conservative": (ACCEL, {"model": "accel", "tiling": "conservative", "thresholds": "bound"}),
    "time": (JERK, {"folding": "time", "thresholds": "constant-load", "constant_load": 30}),
    "partial ffa": (JERK, {"base_folds": "ffa", "segments": 8, "ascend_every": 4, **QUICK}),
    "circular": (ORBIT, {"model": "circular", **QUICK}),
    "our orbits": (ORBIT, {"model": "circular", "tiling": "orthogonal", "ascend_every": 8, **QUICK}),
    "our template": (JERK, {"template": "gaussian", "thresholds": "stopping"}),
    "ffa": (Pulsar(f=62.3, snr=14), {"method": "ffa", "model": "freq", "score": "kadane"}),
    "ffa accel": (ACCEL, {"method": "ffa", "model": "accel"}),
    "ffa in time": (ACCEL, {"method": "ffa", "model": "accel", "folding": "time", "statistic": "beta"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_pulsar_comes_first(case):
    pulsar, settings = CASES[case]
    columns, _ = sky.search(plan(**settings), sky.observe(pulsar, seed=1))
    assert sky.misses(columns, pulsar)[0] < 0.03
    assert np.all(columns["false_alarms"][1:] > 1e-3)


@pytest.mark.parametrize("case", ["fixed", "partial ffa", "circular", "ffa accel", "ffa in time"])
def test_scores_are_on_the_scale_of_the_matched_filter(case):
    pulsar, settings = CASES[case]
    finer = {"eta": 0.5} if settings.get("method") == "ffa" else {}  # its errors add up over ten levels
    best = survivors(plan(**settings, **finer), sky.observe(pulsar, noise=0))["snr"].max()
    assert 0.8 * pulsar.snr < best < 0.97 * pulsar.snr  # a boxcar gets 94% of a Gaussian pulse


@pytest.mark.parametrize("method", ["ffa", "paper"])
def test_z_beta_counts_the_pulses_that_fall_in_gaps(method):
    # One turn is 16 stretches of the weights, and the pulse always comes in the heaviest half of them.
    hz = 1 / (16 * sky.STRIDE * sky.SAMPLE_TIME_S)
    stretch = np.arange(sky.SAMPLES // sky.STRIDE) % 16
    weights = np.where((stretch + 4) % 16 < 8, 1.8, 0.2).astype(np.float32)
    series = sky.observe(noise=0, weights=weights)
    is_on = np.roll(np.repeat((stretch == 0) | (stretch == 15), sky.STRIDE), sky.STRIDE // 4)  # whole bins
    series.samples[:] = 0.1 * np.repeat(weights, sky.STRIDE) * is_on
    template = is_on - is_on.mean()
    variance = np.repeat(weights, sky.STRIDE)
    expected = series.samples @ template / np.sqrt(variance @ template**2)

    settings = {"model": "accel", "f_min_hz": 0.97 * hz, "f_max_hz": 1.03 * hz, "statistic": "beta"}
    found = survivors(
        plan(method=method, **settings, **(QUICK if method == "paper" else {"eta": 0.25})), series
    )
    whole = found[found["end_s"] - found["start_s"] > 0.99 * sky.LENGTH_S]
    assert whole["snr"].max() == pytest.approx(expected, rel=0.08)
    assert series.samples @ template / np.linalg.norm(template) > 1.25 * expected  # with even weights


def test_the_command_takes_fine_options_from_toml(tmp_path):
    simulate(tmp_path / "pulsar.tim", ACCEL, Observation(log2_samples=18, tsamp=sky.SAMPLE_TIME_S))
    (tmp_path / "fine.toml").write_text('folding = "time"\nbins_min = 32\nsegments = 32\n')
    command = (
        f"search {tmp_path}/pulsar.tim --out {tmp_path}/out --config {tmp_path}/fine.toml --method paper "
        "--model accel --f-min 62 --f-max 62.6 --workers 1"
    )
    assert main(command.split()) == 0
    best = next(csv.DictReader((tmp_path / "out/candidates.csv").read_text().splitlines()))
    assert float(best["f0_hz"]) == pytest.approx(ACCEL.f, abs=1e-3)
    assert float(best["accel_m_s2"]) == pytest.approx(ACCEL.accel, rel=0.1)
    assert json.loads((tmp_path / "out/run.json").read_text())["settings"]["folding"] == "time"
