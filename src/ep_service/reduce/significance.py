"""How many noise candidates a beam's search gives at each S/N."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from ep_service.motion import Floats, Model
from ep_service.plan.duty import gaussian_harmonics
from ep_service.plan.noise import SNR_GRID

REFERENCE_RANK, FEWEST_RANKS = 12, 3
PRIOR_CANDIDATES = 2.0  # the weight of the theory's own scale
CLEAR_FALSE_ALARMS = 1e-3  # candidates beyond this are not a sample of the noise
UNEVEN_WEIGHTS, MOST_TURNS, WEIGHT_POINTS = 0.02, 1000, 2**16


def false_alarms(snr: Floats, noise_peaks: Floats) -> Floats:
    """Return the noise candidates expected at each S/N or more. `snr` is the beam's list, best first.

    Theory gives the shape of the tail. Its scale is set by the faint candidates of the list itself, so it
    holds whatever the polish adds, however alike the DM trials are, and for data that are not quite Gaussian.
    """
    expected = np.exp(np.interp(snr, SNR_GRID, np.log(np.maximum(noise_peaks, 1e-300))))
    sample = expected[expected > CLEAR_FALSE_ALARMS]
    # The last few of a short list are there only by luck of the final threshold.
    if (rank := min(REFERENCE_RANK, len(sample) // 2)) >= FEWEST_RANKS:
        expected *= (rank + PRIOR_CANDIDATES) / (sample[rank - 1] + PRIOR_CANDIDATES)
    return expected


def exact_snr(model: Model, candidate: np.void, weights: NDArray[np.float32], length_s: float) -> float:
    """Return Z_beta: the S/N with the weights folded too, so that it counts which pulses fell in gaps.

    Fast pulsars sample the weights evenly, and keep the S/N that they have.
    """
    start_s, end_s = candidate["start_s"], candidate["end_s"]
    turns = (end_s - start_s) * candidate["params"][1]
    if turns > min(MOST_TURNS, len(weights)) or weights.std() < UNEVEN_WEIGHTS:
        return float(candidate["snr"])
    points = int(min(WEIGHT_POINTS, 8 * turns / candidate["duty"] + 64))
    t = np.linspace(start_s, end_s, points, endpoint=False)
    weight = weights[((t / length_s + 0.5) * len(weights)).astype(int).clip(0, len(weights) - 1)]
    shape = np.fft.irfft(np.append(0, gaussian_harmonics(candidate["duty"], 511)), 1024) ** 2
    power = shape[np.rint(model.track(candidate["params"][None], t).phase[0] * 1024).astype(int) % 1024]
    return float(candidate["snr"]) * sqrt(weight.mean() * power.mean() / max(np.mean(weight * power), 1e-300))
