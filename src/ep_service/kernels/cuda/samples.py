"""`Samples` in a GPU's memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ep_service.kernels.backend import DeviceArray
from ep_service.kernels.cuda import device
from ep_service.kernels.samples import BLOCK, WORD, Float32s, Indices, Lines, Samples

SUMMARIES = 4  # of each block, as in samples.cu


def _struct(values: DeviceArray) -> tuple:
    return values, np.int64(values.size)


def _cut_windows(values: DeviceArray, starts: NDArray, out: DeviceArray, factor: float = 1.0) -> DeviceArray:
    """Fill `out` with equal windows, end to end, and return it."""
    windows = device.put(starts, np.int64), np.int64(out.size // max(1, len(starts))), np.float32(factor)
    device.launch("samples.cut_windows", out.size, _struct(values), *windows, _struct(out))
    return out


def _power(bins: DeviceArray, scales: NDArray, width: int) -> DeviceArray:
    power = device.empty(len(scales) * width, np.float32)
    rows = device.put(scales, np.float32), np.int64(width)
    device.launch("samples.take_power", power.size, bins, *rows, _struct(power))
    return power


class CudaSpectrum:
    """Implements `Spectrum`."""

    def __init__(self, values: DeviceArray) -> None:
        self.n_samples = len(values)
        self._bins = device.rfft(values)

    def power(self) -> Float32s:
        return device.get(_power(self._bins, np.ones(1), self.n_samples // 2))

    def lowest(self, n_bins: int) -> NDArray[np.complex64]:
        return device.get(self._bins[:n_bins])

    def set_lowest(self, bins: NDArray[np.complex64]) -> None:
        device.overwrite(self._bins[: len(bins)], bins)

    def multiply(self, response: Float32s) -> None:
        on_device = _struct(device.put(response, np.float32))
        device.launch("samples.apply_response", len(self._bins), self._bins, on_device)

    def invert_into(self, samples: Samples) -> None:
        assert isinstance(samples, CudaSamples)
        inverse = device.unscaled_irfft(self._bins, self.n_samples)
        _cut_windows(inverse, np.zeros(1), samples.values, 1 / self.n_samples)


class CudaSamples:
    """Implements `Samples` on a flat device array."""

    def __init__(self, values: DeviceArray) -> None:
        self.values = values
        self._struct = _struct(values)
        self._n_blocks = -(-len(values) // BLOCK)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice, /) -> Float32s:
        return device.get(self.values[part])

    def head(self, count: int) -> "CudaSamples":
        return CudaSamples(self.values[:count])

    def read(self) -> Float32s:
        return device.get(self.values)

    def windows(self, starts: Indices, length: int) -> Float32s:
        return device.get(_cut_windows(self.values, starts, device.empty((len(starts), length), np.float32)))

    def _summaries(self) -> Float32s:
        out = device.empty((self._n_blocks, SUMMARIES), np.float32)
        device.launch("samples.summarise_blocks", self._n_blocks, self._struct, out)
        return device.get(out).T

    def extremes(self) -> tuple[float, float]:
        _, _, lowest, highest = self._summaries()
        return float(lowest.min()), float(highest.max())

    def block_sums(self) -> Float32s:
        sums, _, _, _ = self._summaries()
        return sums[: len(self) // BLOCK]

    def block_roughness(self) -> Float32s:
        _, squares, _, _ = self._summaries()
        return squares[: len(self) // BLOCK]

    def sums_between(self, edges: Indices) -> NDArray[np.float64]:
        finer = np.union1d(edges, np.arange(edges[0], edges[-1], BLOCK))  # so that no thread has far to go
        out = device.empty(len(finer) - 1, np.float64)
        stretches = device.put(finer, np.int64), np.int64(len(out))
        device.launch("samples.sum_between", len(out), self._struct, *stretches, out)
        return np.add.reduceat(device.get(out), np.searchsorted(finer, edges[:-1]))

    def flat_words(self) -> NDArray[np.bool_]:
        out = device.empty(-(-len(self) // WORD), np.uint8)
        device.launch("samples.mark_flat_words", len(out), self._struct, out)
        return device.get(out).view(bool)

    def largest_change(self, lag: int) -> float:
        out = device.empty(self._n_blocks, np.float32)
        device.launch("samples.largest_changes", len(out), self._struct, np.int32(lag), out)
        return float(device.get(out).max())

    def column_peaks(self, columns: int) -> Float32s:
        out = device.empty(columns, np.float32)
        device.launch("samples.column_peaks", columns, self._struct, np.int64(columns), out)
        return device.get(out)

    @contextmanager
    def edited(self) -> Iterator[Float32s]:
        values = self.read()
        yield values
        device.overwrite(self.values, values)

    def fill(self, lines: Lines) -> None:
        self._draw(lines, subtracts=False)

    def subtract(self, lines: Lines) -> None:
        self._draw(lines, subtracts=True)

    def _draw(self, lines: Lines, *, subtracts: bool) -> None:
        firsts = np.append(0, np.cumsum(lines.stops - lines.starts))
        if not firsts[-1]:
            return
        places = (device.put(each, np.int64) for each in (lines.starts, firsts))
        shapes = (device.put(each, np.float64) for each in (lines.levels, lines.slopes))
        struct = *places, *shapes, np.int64(len(lines.starts))
        device.launch("samples.draw_lines", int(firsts[-1]), self._struct, struct, np.bool_(subtracts))

    def scale(self, factors: NDArray | float) -> None:
        self._scale_into(self.values, factors, 0)

    def _scale_into(self, out: DeviceArray, factors: NDArray | float, n_ramp: int) -> None:
        by_block = device.put(np.full(self._n_blocks, factors), np.float32)
        device.launch(
            "samples.scale_blocks", len(out), self._struct, by_block, np.int64(n_ramp), _struct(out)
        )

    def pair_sums(self) -> "CudaSamples":
        out = device.empty(len(self) // 2, np.float32)
        device.launch("samples.sum_pairs", len(out), self._struct, _struct(out))
        return CudaSamples(out)

    def tapered(self, factors: NDArray, n_ramp: int, length: int) -> "CudaSamples":
        out = device.empty(length, np.float32)
        self._scale_into(out, factors, n_ramp)
        return CudaSamples(out)

    def spectrum(self) -> CudaSpectrum:
        return CudaSpectrum(self.values)

    def spectrogram(self, window: Float32s, scales: Float32s) -> "CudaSamples":
        length = len(window)
        halves = self.sums_between(np.arange(len(scales) + 2) * (length // 2))
        means = device.put(sliding_window_view(halves, 2).sum(axis=1) / length, np.float32)
        frames = device.empty((len(scales), length), np.float32)
        shape = means, device.put(window, np.float32), np.int64(length)
        device.launch("samples.cut_frames", frames.size, self._struct, *shape, _struct(frames))
        return CudaSamples(_power(device.rfft(frames), scales, length // 2 + 1))

    def delayed(
        self, starts: Indices, ramps: NDArray[np.complex64], choices: Indices, margin: int
    ) -> "CudaSamples":
        length = 2 * (ramps.shape[1] - 1)
        bins = device.rfft(_cut_windows(self.values, starts, device.empty((len(starts), length), np.float32)))
        tables = device.put(ramps, np.complex64), device.put(choices, np.int64)
        device.launch("samples.apply_ramps", bins.size, bins, *map(np.int64, bins.shape), *tables)
        out = device.empty(len(starts) * (length - 2 * margin), np.float32)
        middles = np.arange(len(starts)) * length + margin
        return CudaSamples(_cut_windows(device.unscaled_irfft(bins, length), middles, out, 1 / length))
