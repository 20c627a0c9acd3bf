"""A polished candidate, before it is put in physical units."""

import numpy as np
from numpy.typing import NDArray

from ep_service.motion import Floats

# A part of the observation beats the whole only by more than noise and a freer fit could explain.
PART_PENALTY_SNR2, PART_GAIN = 30.0, 1.05

CANDIDATE = np.dtype(
    [
        ("params", "f8", 5),  # the model's, in seconds from mid-observation
        ("snr", "f8"),
        ("duty", "f8"),
        ("start_s", "f8"),  # of the span over which it is visible
        ("end_s", "f8"),
        ("partial", "f8"),  # 1 if that span is not the whole observation
        ("steadiness", "f8"),  # 1 when its S/N grew evenly over that span, 0 when all at once
        ("passes", "f8"),  # that found it
        ("harmonics", "f8"),  # candidates at a multiple or fraction of its frequency, folded into this one
        ("subtracted", "f8"),  # 1 if it was removed from the series before the deep search
        ("flickers", "f8"),  # 1 if its pulses then varied by more than the noise
        ("trial", "f8"),  # the index of its DM
    ]
)


def part_merit(snr: Floats) -> Floats:
    """Return the S/N over the whole observation that is worth as much as this S/N over a part."""
    return np.minimum(snr / PART_GAIN, np.sqrt(np.maximum(0, snr**2 - PART_PENALTY_SNR2)))


def merit(candidates: NDArray[np.void]) -> Floats:
    """Return what decides between two fits of one source."""
    return np.where(candidates["partial"], part_merit(candidates["snr"]), candidates["snr"])
