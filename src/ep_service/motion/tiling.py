"""Orthogonal splitting: the directions along which a cell is halved, on the window summed so far.

Time is in segments from the anchor's midpoint. A direction has no mean on the window, nor any share of the
lower curves, so a parent's sum stays valid for both its halves.
"""

from math import factorial, pi

import numpy as np
from numpy.typing import NDArray

from ep_service.motion.model import Floats

MONIC_LEGENDRE = ((1, 0), (1, 0, -1 / 3), (1, 0, -3 / 5, 0), (1, 0, -6 / 7, 0, 3 / 35))


def middle_out(anchors: NDArray[np.int64], segments: int) -> NDArray[np.int64]:
    """Return the segment that each pass adds at each stage: the nearest one left, the earlier on a tie."""
    return np.argsort(np.abs(np.arange(segments) - anchors[:, None]), axis=1, kind="stable")


def legendre_directions(centre: Floats, half: Floats) -> Floats:
    """Return the Legendre polynomials of orders 1 to 4 on each window, [..., order - 1, derivative].

    They are given as derivatives at the anchor, and scaled so that the highest of these is 1.
    """
    directions, x = np.zeros((*centre.shape, 4, 5)), -centre / half
    for order, powers in enumerate(MONIC_LEGENDRE, start=1):
        for k in range(order + 1):
            derivative = np.polyval(np.polyder(powers, k), x)
            directions[..., order - 1, k] = derivative * half ** (order - k) / factorial(order)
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
