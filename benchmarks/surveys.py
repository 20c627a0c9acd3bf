"""Simulated beams of the surveys. They take minutes to make, so they are kept under results/data."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from harness import RESULTS, Size

from ep_service.simulate import Observation, Pulsar, simulate

HTRU = Observation(channels=1024, bits=2, log2_samples=22, centre_mhz=1382, bandwidth_mhz=400)
PMPS = Observation(channels=96, bits=1, log2_samples=23, tsamp=250e-6, centre_mhz=1374, bandwidth_mhz=288)
SHORT = Observation(channels=832, bits=8, log2_samples=12, tsamp=512e-6, centre_mhz=2368, bandwidth_mhz=3328)


def kept_file(name: str, size: Size, write: Callable[[Path], object]) -> Path:
    """Return the file of this name, which is written unless an earlier run left it."""
    path = RESULTS / ("small-data" if size.is_small else "data") / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_stem("partial")
        write(partial)
        partial.rename(path)
    return path


def simulated(name: str, pulsar: Pulsar, observation: Observation, size: Size) -> Path:
    """Return a kept file that holds one pulsar."""
    sized = replace(observation, log2_samples=size.log2_samples(observation.log2_samples or 0))
    return kept_file(name, size, lambda path: simulate(path, pulsar, sized))
