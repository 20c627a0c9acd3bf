"""What a telescope hears besides the sky."""

import numpy as np
from numpy.typing import NDArray

from ep_service.settings.simulation import Observation

HUM_HARMONICS = np.array([1.0, 0.5, 0.3])
BURST_HEIGHT = 3.0  # times each channel's noise
SQUARE_WAVE_HEIGHT = 2.0


class Interference:
    def __init__(self, observation: Observation, n_samples: int, n_channels: int) -> None:
        self.observation = observation
        self.rng = rng = np.random.default_rng([observation.seed, 1])
        hum_energy = n_samples * n_channels * np.square(HUM_HARMONICS).sum() / 2
        self.hum_amplitudes = HUM_HARMONICS * observation.hum / np.sqrt(hum_energy)
        self.burst_starts = rng.integers(n_samples, size=observation.bursts)
        widths_s = 1e-3 * 20 ** rng.random(observation.bursts)
        self.burst_stops = self.burst_starts + np.ceil(widths_s / observation.tsamp).astype(int)
        n_bad = observation.bad_channels if n_channels > 1 else 0
        self.bad_channels = rng.choice(n_channels, n_bad, replace=False)
        self.bad_hz = rng.uniform(10, 300, n_bad)
        self.walk_step = 2 * np.pi * observation.red_noise_hz * observation.tsamp / np.sqrt(n_channels)
        self.walked = 0.0

    def add(self, block: NDArray[np.float32], start: int) -> None:
        """Add to the next [sample, channel] block, whose noise has unit variance."""
        t_s = np.arange(start, start + len(block)) * self.observation.tsamp
        common = np.zeros(len(block))
        for harmonic, amplitude in enumerate(self.hum_amplitudes, start=1):
            if amplitude:
                common += amplitude * np.sin(2 * np.pi * harmonic * self.observation.hum_hz * t_s)
        for first, last in zip(self.burst_starts - start, self.burst_stops - start, strict=True):
            common[max(first, 0) : max(last, 0)] += BURST_HEIGHT
        if self.walk_step:
            walk = self.walked + self.walk_step * np.cumsum(self.rng.standard_normal(len(block)))
            self.walked = walk[-1]
            common += walk
        block += common.astype(np.float32)[:, None]
        block[:, self.bad_channels] += (
            np.where(np.outer(t_s, self.bad_hz) % 1 < 0.5, 1, -1) * SQUARE_WAVE_HEIGHT
        )
