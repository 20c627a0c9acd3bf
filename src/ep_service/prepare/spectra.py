"""A filterbank in pieces of bounded size: as recorded, or cleaned and ready to sum."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ep_service.formats import Beam
from ep_service.kernels.dedisperse import normalise
from ep_service.prepare.cleaning import Cleaning
from ep_service.prepare.dropouts import TILE, as_tiles
from ep_service.prepare.ranges import gaps_between, merge_ranges, share_outside

PIECE_VALUES = 1 << 21
COARSEST_S = 260e-6  # of the samples in which RFI is sought, which keeps lines up to about 2 kHz
SHORTEST_PIECE = 256  # pieces and intervals are multiples of this, and so of every downsampling


def piece_samples(n_channels: int, at_most: int = 8192) -> int:
    """Return how many samples to read at a time: a power of two, and fewer when there are many channels."""
    return max(SHORTEST_PIECE, 1 << (max(1, min(PIECE_VALUES // n_channels, at_most)).bit_length() - 1))


def read_raw(beam: Beam, start: int, stop: int) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return [sample, file's channel] values with zeros in the gaps, and which samples are real."""
    pieces = list(beam.read(start, stop))
    if len(pieces) == 1 and len(pieces[0][1]) == stop - start:
        return pieces[0][1], np.ones(stop - start, bool)
    raw = np.zeros((stop - start, len(beam.channel_order)), np.float32)
    real = np.zeros(stop - start, bool)
    for first, values in pieces:
        place = slice(first - start, first - start + len(values))
        raw[place] = values
        real[place] = True
    return raw, real


def clean_pieces(
    beam: Beam, cleaning: Cleaning, downsampling: int
) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Yield the first downsampled sample of each piece, and its [file's channel, sample] values.

    Masked data are zero, and the rest have a variance of `downsampling`. The array is reused.
    """
    n_samples = beam.header.n_samples
    interval = cleaning.interval_samples
    n_used = n_samples // downsampling * downsampling
    file_order = np.argsort(beam.channel_order)
    length = piece_samples(len(file_order))
    piece = np.empty((len(file_order), length), np.float32)
    for first in range(0, n_used, length * downsampling):
        start = first
        last = min(first + length * downsampling, n_used)
        piece[:, (last - first) // downsampling :] = 0
        while start < last:
            stop = min(start + length, (start // interval + 1) * interval, last)
            raw, keep = read_raw(beam, start, stop)
            is_in_piece = (cleaning.bursts[:, 1] > start) & (cleaning.bursts[:, 0] < stop)
            for low, high in cleaning.bursts[is_in_piece]:
                keep[max(low - start, 0) : high - start] = False
            # The level slides from sample to sample: steps at the intervals would make a periodic signal.
            level, gain = cleaning.bandpass.at(start / n_samples, start // interval)
            slope = (cleaning.bandpass.at(stop / n_samples, start // interval)[0] - level) / (stop - start)
            gain *= ~cleaning.flagged[start // interval]
            level, slope, gain = (each[file_order] for each in (level, slope, gain))
            common = _common_mode(cleaning, start, stop)
            lost = _dropouts(beam, cleaning, start, stop)
            if lost is not None:
                # These get the value that comes out as zero.
                times, channels = lost
                raw = raw.astype(np.float32)
                per_gain = np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
                raw[lost] = level[channels] + slope[channels] * times + common[times] * per_gain[channels]
            normalise(
                raw,
                level=level,
                slope=slope,
                gain=gain,
                common=common,
                keep=keep,
                downsampling=downsampling,
                out=piece,
                at=(start - first) // downsampling,
            )
            start = stop
        yield first // downsampling, piece


def _dropouts(beam: Beam, cleaning: Cleaning, start: int, stop: int) -> tuple[NDArray, NDArray] | None:
    """Return the sample after `start`, and the file's channel, of each value lost within one interval."""
    interval_start = start // cleaning.interval_samples * cleaning.interval_samples
    rows = cleaning.dropouts[slice(*np.searchsorted(cleaning.dropouts[:, 0], [interval_start, stop]))]
    if not (rows[:, 1] > start).any():
        return None
    tiles, channels = np.nonzero(as_tiles(rows, start, stop, len(beam.channel_order)))
    times = (TILE * tiles[:, None] + np.arange(TILE)).ravel()
    inside = times < stop - start
    return times[inside], np.repeat(beam.channel_order[channels], TILE)[inside]


def live_channels(beam: Beam, cleaning: Cleaning, firsts: NDArray, stride: int) -> NDArray[np.float32]:
    """Count the unmasked channels of each sub-band, given by its first channel, in each `stride` samples."""
    n_samples = beam.header.n_samples
    interval = cleaning.interval_samples
    lost = merge_ranges([*gaps_between(beam.stretches, n_samples), *map(tuple, cleaning.bursts.tolist())])
    share = share_outside(lost, n_samples, stride)
    edges = np.minimum(np.arange(len(share) + 1) * stride, n_samples) / interval
    counts = np.add.reduceat(~cleaning.flagged, firsts, axis=1, dtype=np.int32)
    live = np.empty((len(firsts), len(share)), np.float32)
    bands = np.searchsorted(firsts, cleaning.dropouts[:, 2], "right") - 1
    for band, count in enumerate(counts.T):
        so_far = np.interp(edges, np.arange(len(count) + 1), np.r_[0.0, np.cumsum(count)])
        so_far -= _summed_lengths(cleaning.dropouts[bands == band, :2] / interval, edges)
        live[band] = np.maximum(np.diff(so_far), 0) / np.diff(edges) * share
    return live


def _summed_lengths(ranges: NDArray[np.float64], edges: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the total length that some ranges, which may overlap, have before each edge."""
    totals = []
    for ends in np.sort(ranges, axis=0).T:
        passed = np.searchsorted(ends, edges)
        totals.append(passed * edges - np.r_[0, np.cumsum(ends)][passed])
    return totals[0] - totals[1]


def _common_mode(cleaning: Cleaning, start: int, stop: int) -> NDArray[np.float32]:
    if not len(cleaning.common_mode):
        return np.zeros(stop - start, np.float32)
    return cleaning.common_mode.take(np.arange(start, stop) // cleaning.common_stride, mode="clip")
