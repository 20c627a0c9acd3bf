"""How the noise's strength changes with time, block by block.

It is measured on the differences of neighbouring samples. Red noise and pulses that span several
samples hardly enter those, so a bright or intermittent pulsar does not weight itself down.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

BLOCK = 256
GROUP = 16  # blocks in the shortest stretch that gets a variance of its own
CHANGE_SIGMA = 5.0
GLITCH_RATIO = 100.0  # a block with this many times the usual variance is not data
DEAD_RATIO = 1e-4
BLOCKS_AT_A_TIME = 512


@dataclass(frozen=True)
class Blocks:
    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    is_padding: NDArray[np.bool_]


def measure_blocks(samples: NDArray[np.float32]) -> Blocks:
    """Measure each whole block."""
    matrix = samples[: len(samples) // BLOCK * BLOCK].reshape(-1, BLOCK)
    mean, variance = np.empty(len(matrix)), np.empty(len(matrix))
    for start in range(0, len(matrix), BLOCKS_AT_A_TIME):
        rows = slice(start, start + BLOCKS_AT_A_TIME)
        steps = np.diff(matrix[rows])
        mean[rows] = np.einsum("ij->i", matrix[rows]) / BLOCK
        variance[rows] = np.einsum("ij,ij->i", steps, steps) / (2 * (BLOCK - 1))
    # A constant block is padding, unless the data are sparse counts, where it is an ordinary silence.
    varying = np.flatnonzero(variance)
    probe = matrix[varying[:: 1 + len(varying) // 64]]
    is_sparse = len(probe) > 0 and np.mean(np.diff(probe) != 0) < 0.2
    return Blocks(mean, variance, (variance == 0) & (not is_sparse))


def find_glitches(variance: NDArray, coverage: NDArray) -> NDArray[np.bool_]:
    """Mark the blocks whose variance is out of all proportion to the rest."""
    usable = (coverage > 0) & (variance > 0)
    relative = variance / np.where(usable, coverage, 1) / np.median(variance[usable] / coverage[usable])
    return usable & ~((relative > DEAD_RATIO) & (relative < GLITCH_RATIO))


def steady_variance(variance: NDArray, coverage: NDArray) -> NDArray[np.float64]:
    """Return each block's variance at full coverage, constant between significant changes."""
    starts = np.arange(0, max(len(variance) - GROUP // 2, 1), GROUP)
    sums = np.add.reduceat(np.where(coverage > 0, variance, 0), starts)
    sizes = np.add.reduceat(coverage, starts, dtype=np.float64)
    live = np.flatnonzero(sizes > 0)
    sums, sizes = sums[live], sizes[live]

    # Differences of Gaussian noise give 3 / BLOCK. Coarse or impulsive samples scatter more.
    both = (coverage[1:] == coverage[:-1]) & (coverage[1:] > 0) & (variance[1:] + variance[:-1] > 0)
    later, earlier = variance[1:][both], variance[:-1][both]
    scatter = np.median(np.abs(later - earlier) / (later + earlier)) / 0.6745 if both.any() else 0.0
    block_scatter2 = max(3 / BLOCK, 2 * scatter**2)

    steady = np.empty(len(live))
    pending = [(0, len(live))]
    while pending:
        start, stop = pending.pop()
        if split := _change_point(sums[start:stop], sizes[start:stop], block_scatter2):
            pending += [(start, start + split), (start + split, stop)]
        else:
            steady[start:stop] = sums[start:stop].sum() / sizes[start:stop].sum()
    # A lull must not outweigh the rest of the observation.
    steady = np.maximum(steady, 0.1 * np.median(steady[steady > 0]))
    group = np.minimum(np.arange(len(variance)) // GROUP, len(starts) - 1)
    return steady[np.minimum(np.searchsorted(live, group), len(live) - 1)]


def _change_point(sums: NDArray, sizes: NDArray, block_scatter2: float) -> int:
    """Return where the variance most likely changes, by the likelihood ratio, or 0 if it does not."""
    total, size = sums.sum(), sizes.sum()
    if len(sums) < 2 or total == 0:
        return 0
    gain = np.zeros(len(sums) - 1)
    for order in (slice(None), slice(None, None, -1)):
        side_sum, side_size = np.cumsum(sums[order])[:-1], np.cumsum(sizes[order])[:-1]
        gain -= (side_size * np.log(np.maximum(side_sum / side_size * size / total, 1e-3)))[order]
    return int(gain.argmax()) + 1 if 2 * gain.max() / block_scatter2 > CHANGE_SIGMA**2 else 0
