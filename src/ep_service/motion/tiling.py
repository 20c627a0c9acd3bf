"""Orthogonal splitting: the directions along which a cell is halved, on the window summed so far.

Time is in segments from the anchor's midpoint. A direction has no mean on the window, nor any share of the
lower curves, so a parent's sum stays valid for both its halves.
"""

from math import pi

import numpy as np
from numpy.typing import NDArray

from ep_service.motion.model import Floats

# On [-1, 1], the coefficients of t^n / n!, t^(n - 2) / (n - 2)! and so on, for orders n from 1 to 4.
LEGENDRE_TERMS = ((1,), (1, -1 / 6), (1, -1 / 10), (1, -1 / 14, 1 / 280))


def middle_out(anchors: NDArray[np.int64], segments: int) -> NDArray[np.int64]:
    """Return the segment that each pass adds at each stage: the nearest one left, the earlier on a tie."""
    return np.argsort(np.abs(np.arange(segments) - anchors[:, None]), axis=1, kind="stable")


def legendre_directions(centre: Floats, half: Floats) -> Floats:
    """Return the Legendre polynomials of orders 1 to 4 on each window, [..., order - 1, derivative].

    They are given as derivatives at the anchor, and scaled so that the highest of these is 1.
    """
    directions = np.zeros((*centre.shape, 4, 5))
    powers = [np.ones(centre.shape)]  # of the anchor's time from the centre, over their factorials
    for k in range(1, 5):
        powers.append(powers[-1] * -centre / k)
    for order, terms in enumerate(LEGENDRE_TERMS, start=1):
        for lower, coefficient in enumerate(terms):
            scale = coefficient * half ** (2 * lower)
            for k in range(order - 2 * lower + 1):
                directions[..., order - 1, k] += scale * powers[order - 2 * lower - k]
    return directions


def orbit_shapes(w: Floats) -> Floats:
    """Return the six quantities of the kernel's OrbitShape, [quantity, w], on the window [-1, 1]."""
    t, weight = np.polynomial.legendre.leggauss(2 * (8 + int(np.sqrt(w.max()) * 2 / pi)))
    t, weight = t[t > 0], weight[t > 0]  # every product below is even

    def parts(w: Floats) -> tuple[Floats, Floats, Floats]:
        omega = np.sqrt(w)[:, None]
        even, odd = 2 * (np.sin(omega * t / 2) / omega) ** 2, (omega * t - np.sin(omega * t)) / omega**3
        mean, slope = even @ weight, 3 * odd @ (weight * t)
        left = np.array([even - mean[:, None], odd - slope[:, None] * t])
        rms = np.sqrt(left**2 @ weight)
        return np.array([mean, slope]), rms, left / rms[..., None]

    w, nudge = np.maximum(w, 1e-4), 1e-2
    fitted, rms, direction = parts(w)
    turn = np.sqrt((parts(w + nudge)[2] - direction) ** 2 @ weight) / nudge
    return np.concatenate([fitted, rms, turn])
