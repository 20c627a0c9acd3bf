"""How many pulsars the default search finds in the raw data of crowded beams, at random DMs.

It prints figures of docs/performance.md. Set EP_AGAINST to the command of another installation, such as an
earlier release, to run that as well. Nothing is barycentred, so that all report the frequencies that were
put in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from crowded_beam import HTRU_CROWD, PMPS_CROWD, Crowd, drift_hz_s
from harness import AGAINST, COMMAND, Size, calibrated_search, run_chosen
from scipy.optimize import minimize
from scipy.special import log_ndtr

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


def judge(name: str, candidates: Sequence[Found], crowd: Crowd, size: Size, cpu_s: float) -> None:
    """Print how faint a pulsar stands above the same program's own false candidates."""
    pulsars = crowd.pulsars()
    length_s = crowd.header(size).length_s
    scores, spins_hz, drifts = np.array(candidates).T[..., None]
    best = np.zeros(len(pulsars))
    is_false = spins_hz[:, 0] > crowd.spins_hz[0]  # slower ones are not in the way of any pulsar here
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


def search_crowd(name: str, crowd: Crowd, flags: str, size: Size, command: Sequence[str] = COMMAND) -> None:
    """Search with this program, and judge its list."""
    flags = f"{flags} --dm-min {crowd.dm_range[0]} --dm-max {crowd.dm_range[1]} {LISTED}"
    found = calibrated_search(crowd.file(size), flags, command)
    numbers = [[float(row[name] or 0) for name in ("snr", "f0_hz", "accel_m_s2")] for row in found.rows]
    candidates = [Found(snr, spin_hz, drift_hz_s(spin_hz, accel)) for snr, spin_hz, accel in numbers]
    judge(name, candidates, crowd, size, found.whole_cpu_s)
    print(", ".join(f"{step} {cpu_s:.0f}" for step, cpu_s in found.run["cpu_s"].items()))


def _search_with_both(crowd: Crowd, size: Size) -> None:
    search_crowd("ours", crowd, "", size)
    if AGAINST:
        search_crowd("the other", crowd, "", size, AGAINST)


def htru(size: Size) -> None:
    """A beam like HTRU-S, with spins of 8 to 700 Hz."""
    _search_with_both(HTRU_CROWD, size)


def pmps(size: Size) -> None:
    """A beam like PMPS, with spins so fast that few of their harmonics are sampled."""
    _search_with_both(PMPS_CROWD, size)


if __name__ == "__main__":
    run_chosen([htru, pmps], __doc__)
