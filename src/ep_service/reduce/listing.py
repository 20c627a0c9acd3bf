"""A beam's candidates in physical units, as named columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ep_service.motion import Floats, Mixture
from ep_service.plan.noise import snr_with
from ep_service.plan.planner import SAMPLED_SOURCES, BeamPlan, SearchSpace
from ep_service.prepare.mains import is_near_mains
from ep_service.reduce.band_tests import BandTests, judge_dm_curve
from ep_service.reduce.candidates import charged_snr
from ep_service.reduce.duplicates import DuplicateMatcher
from ep_service.reduce.radars import is_turning_radar
from ep_service.reduce.shapes import Shape
from ep_service.reduce.sift import sift
from ep_service.reduce.significance import false_alarms
from ep_service.reduce.verdict import INTERFERENCE, Verdict
from ep_service.series import SECONDS_PER_DAY, Trial

# candidates.csv always has these, in this order, and leaves empty those that the model does not give.
MOTION_COLUMNS = (
    "f0_hz",
    "accel_m_s2",
    "jerk_m_s3",
    "snap_m_s4",
    "f_spin_hz",
    "porb_s",
    "x_lt_s",
    "tasc_mjd",
)
UNSTEADY = 0.55  # the steadiness under which a candidate is flagged
# A candidate peaks at zero DM if a trial under this DM has this share of its best S/N.
ZERO_DM = 1.0
ZERO_DM_SHARE = 0.99
MOST_INTERFERENCE = 1000  # sifted on top of the sample of noise
TESTED_FALSE_ALARMS = 0.5  # sub-bands are folded for sources under this, which costs a reading of the file
REAL_SHAPE_FALSE_ALARMS = 0.01

BandTester = Callable[[NDArray[np.void]], list[BandTests]]


def _flags(model: Mixture, source: np.void, trials: Sequence[Trial], snr_by_dm: Floats) -> str:
    at_zero_dm = len(trials) > 1 and trials[0].dm < ZERO_DM and snr_by_dm[0] >= ZERO_DM_SHARE * source["snr"]
    flags = {
        "partial": source["partial"],
        "subtracted": source["subtracted"],
        "unsteady": source["steadiness"] < UNSTEADY,
        "mains": is_near_mains(model.frequency(source["params"])) or source["verdict"] == Verdict.MAINS_HUM,
        "zero-dm": at_zero_dm,
        "promoted": source["promoted"],
        "beyond-bounds": source["beyond_bounds"],
        INTERFERENCE: source["verdict"],
    }
    return " ".join(name for name, applies in flags.items() if applies)


def _by_dm_curve(plan: BeamPlan, sources: NDArray[np.void], snr_by_dm: Floats) -> list[BandTests]:
    """Judge sources by their S/N in each DM trial, which is all that a set of series can tell."""
    dms = np.array([trial.dm for trial in plan.space.trials])
    if len(dms) < 2 or dms[0] >= ZERO_DM:
        return [BandTests()] * len(sources)
    # Where a source was not found it may still be just under the noise.
    floors = np.minimum(plan.space.noise_threshold_snr, sources["snr"])
    curves = np.where(np.isnan(snr_by_dm), floors[:, None], snr_by_dm)
    return [judge_dm_curve(curve[0], dms, curve) for curve in curves]


def _choose_rows(
    sources: NDArray[np.void], is_significant: NDArray[np.bool_], limit: int
) -> NDArray[np.intp]:
    """Return the rows to list. Interference comes last, and displaces only the fainter half of the noise."""
    passed = np.flatnonzero(sources["verdict"] == Verdict.PASSED)
    failed = np.flatnonzero(sources["verdict"] != Verdict.PASSED)
    kept = min(len(passed), limit, max(is_significant[passed].sum(), limit - len(failed), (limit + 1) // 2))
    return np.r_[passed[:kept], failed[: limit - kept]]


class Listing(NamedTuple):
    """A beam's rows, best first."""

    columns: dict[str, NDArray]
    snr_by_dm: Floats  # [row, DM trial]
    unlisted_interference: int  # sources for which the list had no room


def list_beam(
    plan: BeamPlan, candidates: NDArray[np.void], weights: Floats, test_band: BandTester | None = None
) -> Listing:
    """Sift across DM, and give each source its last verdict and its significance.

    `test_band` folds a filterbank's sub-bands along the tracks of some sources.
    """
    space = plan.space
    matcher = DuplicateMatcher(
        space.models, space.length_s, weights, space.noise_threshold_snr, space.bright_snr
    )
    limit = space.settings.max_candidates
    most_sifted = max(limit, SAMPLED_SOURCES) + min(
        int(np.count_nonzero(candidates["verdict"])), MOST_INTERFERENCE
    )
    sources, snr_by_dm = sift(candidates, matcher, most_sifted, len(space.trials))

    sources["verdict"][is_turning_radar(space.models, sources, space.length_s)] = Verdict.PERIODIC_BURSTS

    # Hum is tested again, since dispersion shows a pulsar at the mains frequency for what it is.
    is_open = np.isin(sources["verdict"], [Verdict.PASSED, Verdict.MAINS_HUM])
    tested = np.flatnonzero(
        is_open & (sources["snr"] > snr_with(plan.noise_peaks + 1e-300, TESTED_FALSE_ALARMS))
    )
    results = (
        test_band(sources[tested]) if test_band else _by_dm_curve(plan, sources[tested], snr_by_dm[tested])
    )
    is_dispersed = np.zeros(len(sources), bool)
    for index, (verdict, dispersed) in zip(tested, results, strict=True):
        is_dispersed[index] = dispersed
        sources["verdict"][index] = Verdict.PASSED if dispersed else sources["verdict"][index] or verdict

    is_sample = (sources["verdict"] == Verdict.PASSED) & (sources["subtracted"] == 0)
    charged = charged_snr(sources)
    order = np.argsort(-charged, kind="stable")
    expected = false_alarms(charged[order], is_sample[order], plan.noise_peaks)[np.argsort(order)]
    # Where noise cannot be the cause, the shape is real, and the S/N is that of the fitted profile.
    refund = sources["shape_charge"] * (expected < REAL_SHAPE_FALSE_ALARMS)
    snr = np.where(refund > 0, np.sqrt(sources["snr"] ** 2 + refund), sources["snr"])
    rows = _choose_rows(sources, expected < 1, limit)
    rows = rows[np.lexsort((-snr[rows], sources["verdict"][rows] != Verdict.PASSED))]
    columns = _columns(space, sources[rows], expected[rows], snr_by_dm[rows])
    columns["snr"] = snr[rows]
    columns["shape"] = np.array([Shape(int(each)).text for each in sources["shape"][rows]], str)
    columns["dispersed"] = is_dispersed[rows].astype(int)
    unlisted = np.count_nonzero(sources["verdict"]) - np.count_nonzero(sources["verdict"][rows])
    return Listing(columns, snr_by_dm[rows], int(unlisted))


def motion_columns(space: SearchSpace, sources: NDArray[np.void]) -> dict[str, NDArray]:
    """Return the columns that say how to fold each source."""
    trials = [space.trials[int(index)] for index in sources["trial"]]
    epoch_mjd = np.array([trial.mjd() for trial in trials])
    return {
        "dm": np.array([trial.dm for trial in trials], float),
        "duty": sources["duty"],
        "epoch_mjd": epoch_mjd,
        **{name: np.full(len(sources), np.nan) for name in MOTION_COLUMNS},
        **space.models.columns(sources["params"], epoch_mjd),
    }


def _columns(
    space: SearchSpace, sources: NDArray[np.void], expected: Floats, snr_by_dm: Floats
) -> dict[str, NDArray]:
    trials = [space.trials[int(index)] for index in sources["trial"]]
    motion = motion_columns(space, sources)
    flags = [
        _flags(space.models, each, space.trials, curve)
        for each, curve in zip(sources, snr_by_dm, strict=True)
    ]
    return {
        "snr": sources["snr"],
        "false_alarms": expected,
        "input": np.array([trial.source for trial in trials], str),
        **motion,
        "frame": np.array(["barycentric" if trial.barycentric else "topocentric" for trial in trials], str),
        "phase": space.models.phase(sources["params"]),
        "start_mjd": motion["epoch_mjd"] + sources["start_s"] / SECONDS_PER_DAY,
        "end_mjd": motion["epoch_mjd"] + sources["end_s"] / SECONDS_PER_DAY,
        "passes": sources["passes"].astype(int),
        "steadiness": sources["steadiness"],
        "harmonics": sources["harmonics"].astype(int),
        "flags": np.array(flags, str),
        "reason": np.array([Verdict(int(each)).reason for each in sources["verdict"]], str),
        "model": space.models.model_names(sources["params"]),
    }
