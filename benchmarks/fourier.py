"""What the four-step FFT of prepare/fourier.py saves, against one long FFT from SciPy.

python benchmarks/fourier.py
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
from harness import high_water_bytes
from scipy import fft

from ep_service.kernels.fourier import HostSpectrum
from ep_service.kernels.host_samples import HostSamples

LOG2_SAMPLES = (24, 26)

Filter = Callable[[np.ndarray, np.ndarray], None]


def four_step(samples: np.ndarray, gain: np.ndarray) -> None:
    spectrum = HostSpectrum(samples)
    spectrum.multiply(gain)
    spectrum.invert_into(HostSamples(samples))


def one_long_fft(samples: np.ndarray, gain: np.ndarray) -> None:
    spectrum = fft.rfft(samples, overwrite_x=True)
    spectrum[:-1] *= gain
    spectrum[-1] *= gain[-1]
    samples[:] = fft.irfft(spectrum, overwrite_x=True)


def measure(apply: Filter, n_samples: int) -> tuple[int, float]:
    """Return the bytes that filtering adds to the peak of a fresh process, and its CPU time."""
    samples = np.random.default_rng(0).standard_normal(n_samples, np.float32)
    gain = np.full(n_samples // 2, 0.5, np.float32)
    process = psutil.Process()
    before_bytes = process.memory_info().rss
    start_s = time.process_time()
    apply(samples, gain)
    return high_water_bytes(process) - before_bytes, time.process_time() - start_s


if __name__ == "__main__":
    for log2_samples in LOG2_SAMPLES:
        for apply in (four_step, one_long_fft):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                added_bytes, cpu_s = pool.submit(measure, apply, 2**log2_samples).result()
            print(
                f"2^{log2_samples} samples, {apply.__name__}: {added_bytes / 1e6:.0f} MB, {cpu_s:.2f} CPU-s"
            )
