"""Polynomial phase: the freq, accel, jerk and snap models."""

from dataclasses import dataclass
from math import comb, factorial, sqrt
from typing import Self

import numpy as np

from ep_service.motion.model import LIGHT_M_S, Floats, Track, least_squares

NAMES = ("freq", "accel", "jerk", "snap")
COLUMNS = ("accel_m_s2", "jerk_m_s3", "snap_m_s4")


def taylor(coefficients: Floats, t: Floats | float) -> Floats:
    """Return the sum of c[k] t^k / k!, with k along the first axis."""
    total = np.zeros(np.broadcast_shapes(coefficients.shape[1:], np.shape(t)))
    for k in range(len(coefficients), 0, -1):
        total = coefficients[k - 1] + total * t / k
    return total


def _series(coefficients: tuple[float, ...], t: float) -> float:
    """`taylor` for plain numbers, which the planner needs thousands of."""
    return float(sum(c * t**k / factorial(k) for k, c in enumerate(coefficients)))


def legendre_rms(order: int, half: Floats | float) -> Floats | float:
    """Return the rms of t^k / k! over [-half, half], once lower powers have been fitted out."""
    return (2 * half) ** order / (factorial(order) * comb(2 * order, order) * sqrt(2 * order + 1))


@dataclass(frozen=True)
class Polynomial:
    """Implements `Model`. The fifth parameter is the fourth derivative of the phase."""

    bounds: tuple[float, ...]  # on the delay's second and higher derivatives, at mid-observation

    @property
    def name(self) -> str:
        return NAMES[len(self.bounds)]

    def scaled(self, time_unit: float, gain: float = 1.0) -> Self:
        return type(self)(tuple(gain * bound * time_unit ** (k + 1) for k, bound in enumerate(self.bounds)))

    def doppler(self, t: float) -> float:
        return _series((0.0, *self.bounds), abs(t))

    def drift(self, length: float) -> float:
        largest = self.doppler(length / 2)
        return 2 * largest / (1 - largest)

    def derivative_bounds(self, t: float) -> Floats:
        return np.array([_series(self.bounds[k:], abs(t)) for k in range(3)])

    def extents(self, frequency: float, length: float) -> list[float]:
        bounds = self.derivative_bounds(length / 4)[: len(self.bounds)]  # as the average anchor has them
        return [
            float(2 * frequency * each * legendre_rms(k + 2, length / 2)) for k, each in enumerate(bounds)
        ]

    def draw(self, rng: np.random.Generator, frequency: float) -> Floats:
        params = np.array([[rng.uniform(), frequency, 0, 0, 0]])
        params[0, 2 : 2 + len(self.bounds)] = frequency * rng.uniform(-1, 1, len(self.bounds)) * self.bounds
        return params

    def track(self, params: Floats, t: Floats) -> Track:
        coefficients = params.T[..., None]
        return Track(*(taylor(coefficients[k:], t) for k in range(3)))

    def from_cells(self, carrier: Floats, c: Floats, w: Floats, t: Floats) -> Floats:
        at_anchor = c.T + np.outer([0, 1, 0, 0, 0], carrier)
        return np.stack([taylor(at_anchor[k:], t) for k in range(5)], axis=-1)

    def tangents(self, params: Floats, t: Floats) -> Floats:
        curves = np.stack([t**k / factorial(k) for k in range(2 + len(self.bounds))], axis=-1)
        return np.broadcast_to(curves, (len(params), *curves.shape))

    def adjust(self, params: Floats, t: Floats, change: Floats, weights: Floats) -> Floats:
        step = least_squares(self.tangents(params, t), change, weights)
        return params + np.pad(step, ((0, 0), (0, 5 - step.shape[1])))

    def describe(self, params: Floats) -> dict[str, Floats]:
        higher = -LIGHT_M_S * params[:, 2 : 2 + len(self.bounds)].T / params[:, 1]
        return {"f0_hz": params[:, 1], **dict(zip(COLUMNS, higher, strict=False))}
