"""Circular orbits, at any orbital phase and for any number of orbits.

With w = Omega^2, C = (1 - cos Omega s) / w and S = (Omega s - sin Omega s) / Omega^3, the phase obeys

    phase = p + f s,    f s = f t + a C(s) + j S(s)

where s is the pulsar's own clock: the orbital delay is the one at emission, not at arrival. This is the
exact Keplerian circle. Unlike (period, axis, node), its parameters stay well conditioned on a short arc,
where C and S become s^2 / 2 and s^3 / 6.
"""

from dataclasses import dataclass
from math import pi, sqrt
from typing import Self

import numpy as np

from ep_service.motion.model import LIGHT_M_S, Floats, Track, least_squares
from ep_service.motion.tiling import orbit_shapes

GM_SUN_M3_S2 = 1.32712440018e20
# The polish may leave the bounds this far, so that an orbit on their edge is not held back.
FIT_SLACK = 1.3
WILDEST_FIT, FASTEST_FIT = 4.0, 0.3  # in times the mass bound, and the speed of light
SHORTEST_ARC_RAD = 0.02  # below this, an orbit is a jerk to any precision that matters


def largest_axis_lt_s(period_s: float, companion_msun: float, pulsar_msun: float) -> float:
    """Return the pulsar's projected semi-major axis in an edge-on orbit."""
    mass_function_msun = companion_msun**3 / (companion_msun + pulsar_msun) ** 2
    return (GM_SUN_M3_S2 * mass_function_msun * (period_s / (2 * pi)) ** 2) ** (1 / 3) / LIGHT_M_S


def curves(w: Floats, s: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return C and S, and the first two derivatives of C."""
    omega = np.sqrt(w)
    even, sine = 2 * np.sin(omega * s / 2) ** 2 / w, np.sin(omega * s) / omega
    return even, (s - sine) / w, sine, 1 - w * even


def _emission(spin: Floats, c: Floats, w: Floats, t: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Solve spin (s - t) = c0 + c1 s + a C + j S. Return s, and the right side's three derivatives there."""
    s, (c0, c1, a, j) = t, c
    for _ in range(3):  # Newton's method from an error of v / c
        even, odd, sine, cosine = curves(w, s)
        slope = c1 + a * sine + j * even
        step = (c0 + c1 * s + a * even + j * odd - spin * (s - t)) / (spin - slope)
        s = s + step
    second, third = a * cosine + j * sine, j * cosine - a * w * sine
    return s, slope + step * second, second + step * third, third - step * w * second


@dataclass(frozen=True)
class Circular:
    """Implements `Model`. The fifth parameter is w."""

    max_axis: float  # as a delay, for the shortest period
    max_w: float

    @property
    def name(self) -> str:
        return "circular"

    @property
    def speed(self) -> float:
        """The largest orbital speed, over that of light."""
        return self.max_axis * sqrt(self.max_w)

    @property
    def cell_w(self) -> float:
        """The largest w on a cell's clock, which the Doppler shift at the anchor speeds up or slows."""
        return self.max_w / (1 - self.speed) ** 2

    def mass_scale(self, frequency: float) -> float:
        """Return K such that Kepler's third law reads (a^2 + j^2 / w)^3 <= (K w)^4."""
        return (frequency * self.max_axis / (1 - self.speed) ** 2) ** 1.5 * sqrt(self.max_w)

    def scaled(self, time_unit: float, gain: float = 1.0) -> Self:
        return type(self)(gain * self.max_axis / time_unit, self.max_w * time_unit**2)

    def doppler(self, t: float) -> float:
        return self.speed / (1 - self.speed)

    def drift(self, length: float) -> float:
        swing = 2 * np.sin(min(pi, sqrt(self.max_w) * length) / 2)
        # A wider orbit is slower, and turns through a smaller angle.
        return float(swing * self.speed / (1 - self.speed))

    def derivative_bounds(self, t: float) -> Floats:
        second = self.max_axis * self.cell_w / (1 - self.speed)
        return np.array([second, second * sqrt(self.cell_w), 0.0])

    def extents(self, frequency: float, length: float) -> list[float]:
        w = (np.arange(64) + 0.5) / 64 * self.max_w
        half = length / 2
        _, _, even_rms, odd_rms, even_turn, odd_turn = orbit_shapes(w * half**2)
        amplitude = frequency * self.max_axis * self.max_w ** (1 / 3) * w ** (2 / 3)
        even, odd = amplitude * even_rms * half**2, amplitude * np.sqrt(w) * odd_rms * half**3
        # At each w the orbits fill an ellipse, whose mean point lies two thirds of the way out.
        area = pi * even * odd
        depth = 2 / 3 * np.sqrt(((even * even_turn) ** 2 + (odd * odd_turn) ** 2) / 2) * half**2 * self.max_w
        return [2 * even.max(), area.max() / (2 * even.max()), np.mean(area * depth) / area.max()]

    def draw(self, rng: np.random.Generator, frequency: float) -> Floats:
        w, angle = self.max_w * 4 ** -rng.uniform(), rng.uniform(0, 2 * pi)
        size = frequency * self.max_axis * self.max_w ** (1 / 3) * w ** (2 / 3) * rng.uniform(0.2, 1)
        return np.array([[rng.uniform(), frequency, size * np.sin(angle), size * sqrt(w) * np.cos(angle), w]])

    def track(self, params: Floats, t: Floats) -> Track:
        p, f, a, j, w = params.T[..., None]
        s, slope, second, _ = _emission(f, np.array([0 * f, 0 * f, a, j]), w, t)
        rate = f / (f - slope)
        return Track(p + f * s, f * rate, second * rate**3)

    def from_cells(self, carrier: Floats, c: Floats, w: Floats, t: Floats) -> Floats:
        s, slope, second, third = _emission(carrier, c.T[:4], w, t)
        rate = carrier / (carrier - slope)
        return np.stack(
            [carrier * s, carrier * rate, second * rate**3, third * rate**4, w * rate**2], axis=-1
        )

    def tangents(self, params: Floats, t: Floats) -> Floats:
        _, _, a, j, w = params.T[..., None]
        even, odd, sine, _ = curves(w, t)
        along_w = (a * (t * sine / 2 - even) + j * (t * even - 3 * odd) / 2) / w
        return np.stack(np.broadcast_arrays(1.0, t, even, odd, along_w), axis=-1)

    def adjust(self, params: Floats, t: Floats, change: Floats, weights: Floats) -> Floats:
        target = self.track(params, t).phase + change
        step = least_squares(self.tangents(params, t), change, weights)[:, 4]
        _, f, a, j, w = params.T
        scale = self.mass_scale(1.0) * (FIT_SLACK * f) ** 1.5
        lightest = np.maximum(np.abs(a) ** 1.5 / scale, (np.abs(j) ** 1.5 / scale) ** (4 / 7))
        straightest = min(self.max_w / 10, (SHORTEST_ARC_RAD / np.ptp(t)) ** 2)
        params = params.copy()
        w = np.maximum(np.clip(w + step, w / 2, 2 * w), lightest)
        params[:, 4] = w = np.clip(w, straightest, FIT_SLACK * self.max_w)

        # Given w the model is linear but for terms of order v / c, which each round shrinks by as much.
        linear = self.tangents(params, t)[..., :4]
        most_a = np.minimum(WILDEST_FIT * (scale * w) ** (2 / 3), FASTEST_FIT * f * np.sqrt(w))
        for _ in range(3):
            params[:, :4] += least_squares(linear, target - self.track(params, t).phase, weights)
            # On a short arc, noise can ask for a j or an a that no orbit has. Lower terms take up the excess.
            for k, most in ((3, most_a * np.sqrt(w)), (2, most_a)):
                if (excess := params[:, k] - np.clip(params[:, k], -most, most)).any():
                    params[:, k] -= excess
                    params[:, :k] += least_squares(linear[..., :k], excess[:, None] * linear[..., k], weights)
        return params

    def describe(self, params: Floats) -> dict[str, Floats]:
        _, f, a, j, w = params.T
        clock = 1 - j / (w * f)  # seconds for each unit of s
        omega = np.sqrt(w) / clock
        delay_s, quadrature_s = a / (w * f), j / (w**1.5 * f)
        return {
            "f0_hz": f,
            "accel_m_s2": -LIGHT_M_S * a / f,
            "f_spin_hz": f / clock,
            "porb_s": 2 * pi / omega,
            "x_lt_s": np.hypot(delay_s, quadrature_s),
            "tasc_s": -delay_s - np.arctan2(delay_s, quadrature_s) / omega,
        }
