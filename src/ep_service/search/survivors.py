"""What a block of the search hands to the reducer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ep_service.kernels.layout import TERMS

# Cells as the kernel left them, but in seconds. Times count from mid-observation. The span is what was
# summed: everything, unless the cell was harvested on the way.
SURVIVOR = np.dtype(
    [
        *((name, "f8") for name in ("region", "snr", "anchor_s", "start_s", "end_s", "carrier_hz", "w")),
        ("c", "f8", TERMS),
    ]
)
# Counts at one stage of one region, summed over seeds and passes. Overloads are seeds cut to the cap.
STAGE_COUNT = np.dtype(
    [
        (name, "f8")
        for name in ("region", "stage", "seeds", "leaves", "survivors", "expected_survivors", "overloads")
    ]
)


@dataclass(frozen=True)
class Outcome:
    survivors: NDArray[np.void]
    counts: NDArray[np.void]

    @property
    def overloaded_share(self) -> float:
        """The largest share of a region's seeds that met the survivor cap at one stage."""
        return float(np.max(self.counts["overloads"] / np.maximum(self.counts["seeds"], 1), initial=0))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        survivors = np.concatenate([np.zeros(0, SURVIVOR), *(part.survivors for part in parts)])
        counts = np.concatenate([np.zeros(0, STAGE_COUNT), *(part.counts for part in parts)])
        _, first, index = np.unique(counts[["region", "stage"]], return_index=True, return_inverse=True)
        totals = counts[first]
        for name in ("seeds", "leaves", "survivors", "expected_survivors", "overloads"):
            totals[name] = np.bincount(index, counts[name])
        return cls(survivors, totals)
