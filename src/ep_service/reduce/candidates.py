"""A polished candidate, before it is put in physical units."""

import numpy as np

CANDIDATE = np.dtype(
    [
        ("params", "f8", 5),  # the model's, in seconds from mid-observation
        ("snr", "f8"),
        ("duty", "f8"),
        ("start_s", "f8"),  # of the span over which it is visible
        ("end_s", "f8"),
        ("steadiness", "f8"),  # 1 when its S/N grew evenly over that span, 0 when all at once
        ("passes", "f8"),  # that found it
        ("harmonics", "f8"),  # candidates at a multiple or fraction of its frequency, folded into this one
        ("subtracted", "f8"),  # 1 if it was removed from the series before the deep search
        ("trial", "f8"),  # the index of its DM
    ]
)
