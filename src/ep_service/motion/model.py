"""What a phase model offers the planner and the reducer.

A model is a family of phase tracks, with bounds. The bounds are on the delay, so they hold at every spin
frequency. Time is in any one unit, counted from mid-observation; phase is in cycles, and the pulse comes at
whole numbers. Parameters are arrays [track, 5]: phase, its first three derivatives at time zero, and one
more that the model defines.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

LIGHT_M_S = 299_792_458.0

Floats = NDArray[np.float64]


class Track(NamedTuple):
    """Phase and its first two derivatives, each [track, time]."""

    phase: Floats
    frequency: Floats
    bend: Floats


class Model(Protocol):
    @property
    def name(self) -> str: ...

    def scaled(self, time_unit: float, gain: float = 1.0) -> Self:
        """Return the model in another unit of time, with delays multiplied by `gain`."""

    def doppler(self, t: float) -> float:
        """Return the fraction by which the frequency at time t can differ from the one in the band."""

    def drift(self, length: float) -> float:
        """Return the largest fractional change of frequency between any two moments of an observation."""

    def derivative_bounds(self, t: float) -> Floats:
        """Return the largest second, third and fourth derivatives of the delay that are split at time t."""

    def extents(self, frequency: float, length: float) -> list[float]:
        """Return the size of the search beyond frequency, in rms cycles along each dimension."""

    def draw(self, rng: np.random.Generator, frequency: float) -> Floats:
        """Return the parameters of one demanding pulsar within the bounds."""

    def track(self, params: Floats, t: Floats) -> Track: ...

    def from_cells(self, carrier: Floats, c: Floats, w: Floats, t: Floats) -> Floats:
        """The gauge fix: return parameters at time t after each of the kernel's cells' anchor."""

    def tangents(self, params: Floats, t: Floats) -> Floats:
        """Return the ways in which each track can change, [track, time, parameter]."""

    def adjust(self, params: Floats, t: Floats, change: Floats, weights: Floats) -> Floats:
        """Return the parameters that best add `change` to each track's phase."""

    def describe(self, params: Floats) -> dict[str, Floats]:
        """Return physical parameters, for a model in seconds. `tasc_s` counts from mid-observation."""


def least_squares(curves: Floats, target: Floats, weights: Floats) -> Floats:
    """Fit curves [track, time, k] to a target [track, time], leaving out what the data cannot fix."""
    weighted = curves * weights[..., None]
    normal = weighted.swapaxes(-1, -2) @ curves
    size = np.sqrt(np.einsum("...kk->...k", normal)) + 1e-300
    normal = normal / size[..., None] / size[..., None, :] + 1e-13 * np.eye(curves.shape[-1])
    projection = (target[..., None, :] @ weighted)[..., 0, :] / size
    return np.linalg.solve(normal, projection[..., None])[..., 0] / size
