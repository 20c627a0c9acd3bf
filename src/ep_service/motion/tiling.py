"""Orthogonal splitting: the directions along which a cell is halved, on the window summed so far.

Time is in segments from the anchor's midpoint. A direction has no mean on the window, nor any share of the
lower curves, so a parent's sum stays valid for both its halves.
"""

from math import comb, factorial, pi

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ep_service.motion.model import Floats

# Each segment is added at an end of the window, where a curve of higher order strays further for its rms. So
# a cell is narrower along those. The law was fitted by injection, at equal leaves.
FIRST_ORDER_STEPS = 1.4
NARROWING_POWER = 2 / 3
# `orbit_shapes` holds w above this, where its formulas lose their digits but the shapes no longer change.
LEAST_W = 1e-4
NUDGE_W = 1e-2  # the step of its numerical derivative


def largest_extents(step: float, orders: ArrayLike) -> Floats:
    """Return the rms extent at which a cell is halved, along curves of these polynomial orders."""
    return FIRST_ORDER_STEPS * step / np.asarray(orders) ** NARROWING_POWER


def middle_out(anchors: NDArray[np.int64], segments: int) -> NDArray[np.int64]:
    """Return the segment that each pass adds at each stage: the nearest one left, the earlier on a tie."""
    return np.argsort(np.abs(np.arange(segments) - anchors[:, None]), axis=1, kind="stable")


def _legendre_coefficient(order: int, lower: int) -> float:
    """Return that of t^k / k!, for k = order - 2 lower, on [-1, 1]. The highest coefficient is 1."""
    k = order - 2 * lower
    numerator = (-1) ** lower * comb(order, lower) * comb(order + k, order) * factorial(k)
    return numerator / (comb(2 * order, order) * factorial(order))


def legendre_directions(centre: Floats, half: Floats, terms: int) -> Floats:
    """Return the Legendre polynomials of orders 1 to terms - 1 on each window, [..., order - 1, derivative].

    They are given as derivatives at the anchor, and scaled so that the highest of these is 1.
    """
    directions = np.zeros((*centre.shape, terms - 1, terms))
    powers = [np.ones(centre.shape)]  # of the anchor's time from the centre, over their factorials
    for k in range(1, terms):
        powers.append(powers[-1] * -centre / k)
    for order in range(1, terms):
        for lower in range(order // 2 + 1):
            scale = _legendre_coefficient(order, lower) * half ** (2 * lower)
            for k in range(order - 2 * lower + 1):
                directions[..., order - 1, k] += scale * powers[order - 2 * lower - k]
    return directions


def orbit_shapes(w: Floats) -> Floats:
    """Return the six quantities of the kernel's Circular::Shape, [quantity, w], on the window [-1, 1]."""
    t, weight = np.polynomial.legendre.leggauss(2 * (8 + int(np.sqrt(w.max()) * 2 / pi)))
    # Every product below is even, so half of the window will do.
    weight = weight[t > 0]
    t = t[t > 0]

    def parts(w: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the fitted mean and slope, the rms of what is left, and its direction."""
        omega = np.sqrt(w)[:, None]
        even = 2 * (np.sin(omega * t / 2) / omega) ** 2
        odd = (omega * t - np.sin(omega * t)) / omega**3
        mean = even @ weight
        slope = 3 * odd @ (weight * t)
        left = np.array([even - mean[:, None], odd - slope[:, None] * t])
        rms = np.sqrt(left**2 @ weight)
        return np.array([mean, slope]), rms, left / rms[..., None]

    w = np.maximum(w, LEAST_W)
    fitted, rms, direction = parts(w)
    turn = np.sqrt((parts(w + NUDGE_W)[2] - direction) ** 2 @ weight) / NUDGE_W
    return np.concatenate([fitted, rms, turn])
