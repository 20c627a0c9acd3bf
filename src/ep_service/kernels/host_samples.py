"""`Samples` in the host's memory."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ep_service.kernels.fourier import HostSpectrum
from ep_service.kernels.samples import BLOCK, WORD, Float32s, Indices, Lines

PIECE = 1 << 17  # samples that are worked on together, so that they stay in cache
ALL_TRUE = 0x0101010101010101  # the comparisons of one word, read as a single number
LONGEST_KEPT_RAMP = 1 << 21


def _ramp(start: int, stop: int, n_ramp: int) -> Float32s:
    return np.sin(np.arange(start, stop, dtype=np.float32) / n_ramp * (np.pi / 2)) ** 2


_kept_ramp = lru_cache(LONGEST_KEPT_RAMP // PIECE)(_ramp)  # every DM trial has the same


def frame_spectra(frames: Float32s, window: Float32s) -> NDArray[np.complex64]:
    """Transform each frame, less its mean."""
    level = frames - np.einsum("ij->i", frames)[:, None] / np.float32(len(window))
    level *= window
    return fft.rfft(level, overwrite_x=True)


class HostSamples:
    """Implements `Samples` on a NumPy array, which it does not copy."""

    def __init__(self, values: Float32s) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, part: slice, /) -> Float32s:
        return self._values[part]

    def head(self, count: int) -> "HostSamples":
        return HostSamples(self._values[:count])

    def _whole_blocks(self) -> Float32s:
        return self._values[: len(self) // BLOCK * BLOCK].reshape(-1, BLOCK)

    def read(self) -> Float32s:
        return self._values

    def windows(self, starts: Indices, length: int) -> Float32s:
        return sliding_window_view(self._values, length)[starts]

    def extremes(self) -> tuple[float, float]:
        return float(self._values.min()), float(self._values.max())

    def block_sums(self) -> Float32s:
        return np.einsum("ij->i", self._whole_blocks())

    def block_roughness(self) -> Float32s:
        blocks = self._whole_blocks()
        squares = np.empty(len(blocks), np.float32)
        for start in range(0, len(blocks), PIECE // BLOCK):
            some = slice(start, start + PIECE // BLOCK)
            piece = blocks[some].ravel()
            steps = np.empty_like(blocks[some])
            np.subtract(piece[1:], piece[:-1], out=steps.ravel()[1:])
            steps[:, 0] = 0
            np.einsum("ij,ij->i", steps, steps, out=squares[some])
        return squares

    def sums_between(self, edges: Indices) -> NDArray[np.float64]:
        # In pieces, since `reduceat` makes a copy of all that it is given in double precision.
        starts = np.union1d(edges[:-1], np.arange(edges[0], edges[-1], PIECE))
        sums = []
        for first in range(edges[0], edges[-1], PIECE):
            piece = self._values[first : min(first + PIECE, edges[-1])]
            within = starts[slice(*np.searchsorted(starts, [first, first + PIECE]))] - first
            sums.append(np.add.reduceat(piece, within, dtype=np.float64))
        return np.add.reduceat(np.concatenate(sums), np.searchsorted(starts, edges[:-1]))

    def flat_words(self) -> NDArray[np.bool_]:
        repeats = np.zeros(-(-len(self) // WORD) * WORD, bool)
        np.equal(self._values[1:], self._values[:-1], out=repeats[1 : len(self)])
        return repeats.view(np.uint64) == ALL_TRUE

    def largest_change(self, lag: int) -> float:
        pieces = (self._values[start : start + PIECE + lag] for start in range(0, len(self) - lag, PIECE))
        changes = (piece[lag:] - piece[:-lag] for piece in pieces)
        return max(float(max(each.max(), -each.min())) for each in changes)

    def column_peaks(self, columns: int) -> Float32s:
        return self._values.reshape(-1, columns).max(axis=0)

    def edited(self) -> AbstractContextManager[Float32s]:
        return nullcontext(self._values)

    def fill(self, lines: Lines) -> None:
        lengths = lines.stops - lines.starts
        line = np.repeat(np.arange(len(lengths)), lengths)
        along = np.arange(len(line)) - (np.cumsum(lengths) - lengths)[line]
        self._values[lines.starts[line] + along] = lines.levels[line] + lines.slopes[line] * along

    def subtract(self, lines: Lines) -> None:
        for start, stop, level, slope in zip(*(each.tolist() for each in lines), strict=True):
            for first in range(start, stop, PIECE):
                piece = self._values[first : min(first + PIECE, stop)]
                piece -= level + slope * (first - start + np.arange(len(piece))) if slope else level

    def scale(self, factors: NDArray | float) -> None:
        self._scale_into(self._values, factors)

    def _scale_into(self, out: Float32s, factors: NDArray | float) -> None:
        by_block = np.atleast_1d(factors).astype(np.float32)
        if np.ptp(by_block) == 0:  # as in most series, and quicker
            np.multiply(self._values, by_block[0], out=out)
            return
        blocks = self._whole_blocks()
        np.multiply(blocks, by_block[: len(blocks), None], out=out[: blocks.size].reshape(blocks.shape))
        np.multiply(self._values[blocks.size :], by_block[-1], out=out[blocks.size :])

    def pair_sums(self) -> "HostSamples":
        return HostSamples(self._values[: len(self) - 1 : 2] + self._values[1::2])

    def tapered(self, factors: NDArray, n_ramp: int, length: int) -> "HostSamples":
        padded = np.empty(length, np.float32)
        padded[len(self) :] = 0
        copy = padded[: len(self)]
        self._scale_into(copy, factors)
        make_ramp = _kept_ramp if n_ramp <= LONGEST_KEPT_RAMP else _ramp
        for start in range(0, n_ramp, PIECE):
            ramp = make_ramp(start, min(start + PIECE, n_ramp), n_ramp)
            copy[start : start + len(ramp)] *= ramp
            copy[len(copy) - start - len(ramp) : len(copy) - start] *= ramp[::-1]
        return HostSamples(padded)

    def spectrum(self) -> HostSpectrum:
        return HostSpectrum(self._values)

    def spectrogram(self, window: Float32s, scales: Float32s) -> "HostSamples":
        hop = len(window) // 2
        frames = sliding_window_view(self._values, len(window))[::hop]
        power = np.empty((len(frames), hop + 1), np.float32)
        at_once = max(PIECE // len(window), 8)
        for first in range(0, len(frames), at_once):
            some = slice(first, first + at_once)
            rows = np.abs(frame_spectra(frames[some], window), out=power[some])
            rows *= rows
            rows *= scales[some, None]
        return HostSamples(power.ravel())

    def delayed(
        self, starts: Indices, ramps: NDArray[np.complex64], choices: Indices, margin: int
    ) -> "HostSamples":
        length = 2 * (ramps.shape[1] - 1)
        out = np.empty((len(starts), length - 2 * margin), np.float32)
        for first in range(0, len(starts), PIECE // length):
            some = slice(first, first + PIECE // length)
            low = starts[some][0]
            high = starts[some][-1] + length
            piece = self._values[max(low, 0) : max(high, 0)]
            if len(piece) < high - low:
                before = min(max(-low, 0), high - low)
                piece = np.pad(piece, (before, high - low - before - len(piece)))
            spectra = fft.rfft(sliding_window_view(piece, length)[starts[some] - low])
            spectra *= ramps[choices[some]]
            out[some] = fft.irfft(spectra)[:, margin:-margin]
        return HostSamples(out.ravel())
