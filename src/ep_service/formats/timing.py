"""The pulse phase that an ephemeris predicts."""

from dataclasses import replace
from math import factorial, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from ep_service.formats.par import Ephemeris, Orbit
from ep_service.series import SECONDS_PER_DAY

Floats = NDArray[np.float64]

SPIN_TERMS = ("f0_hz", "f1_hz_s", "f2_hz_s2", "f3_hz_s3")
SETTLED_S, MOST_ROUNDS = 1e-12, 40


def orbital_speed(period_s: float, x_lt_s: float, eccentricity: float) -> float:
    """Return the largest speed along the line of sight that an orbit can have, over that of light."""
    return 2 * pi * abs(x_lt_s) / period_s * sqrt((1 + eccentricity) / (1 - eccentricity))


def orbital_delay_s(orbit: Orbit, since_periastron_s: Floats) -> Floats:
    """Return the light travel time across the orbit, for pulses that arrive at these times."""
    e, delay_s = orbit.eccentricity, np.zeros_like(since_periastron_s)
    error_s = abs(orbit.x_lt_s)
    for _ in range(MOST_ROUNDS):  # the delay is the one at emission; each round gains a factor of v / c
        emitted_s = since_periastron_s - delay_s
        orbits = emitted_s / orbit.period_s
        mean = 2 * pi * (orbits - orbit.period_dot * orbits**2 / 2)
        omega = orbit.omega_rad + orbit.omega_dot_rad_s * emitted_s
        if e:
            eccentric = _solve_kepler(mean % (2 * pi), e)
            along, across = np.cos(eccentric) - e, sqrt(1 - e**2) * np.sin(eccentric)
            delay_s = orbit.x_lt_s * (np.sin(omega) * along + np.cos(omega) * across)
        else:
            delay_s = orbit.x_lt_s * np.sin(mean + omega)
        if (error_s := error_s * orbital_speed(orbit.period_s, orbit.x_lt_s, e)) < SETTLED_S:
            break
    return delay_s


def _solve_kepler(mean: Floats, e: float) -> Floats:
    eccentric = np.full_like(mean, pi)  # from here Newton's method converges at any eccentricity
    for _ in range(12):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    return eccentric


def spin_at(ephemeris: Ephemeris, epoch_mjd: float, after_s: float = 0.0) -> list[float]:
    """Return the spin frequency and its three derivatives at another date."""
    age_s = after_s
    if ephemeris.pepoch_mjd is not None:
        age_s += (epoch_mjd - ephemeris.pepoch_mjd) * SECONDS_PER_DAY
    terms = [getattr(ephemeris, name) for name in SPIN_TERMS]
    return [sum(term * age_s**k / factorial(k) for k, term in enumerate(terms[n:])) for n in range(4)]


def pulse_phase(ephemeris: Ephemeris, epoch_mjd: float, t_s: Floats) -> Floats:
    """Return the phase in cycles, up to a constant, at barycentric times counted from an epoch."""
    if orbit := ephemeris.orbit:
        t_s = t_s - orbital_delay_s(orbit, (epoch_mjd - orbit.periastron_mjd) * SECONDS_PER_DAY + t_s)
    f0, f1, f2, f3 = spin_at(ephemeris, epoch_mjd)
    return t_s * (f0 + t_s * (f1 / 2 + t_s * (f2 / 6 + t_s * f3 / 24)))


def at_epoch(ephemeris: Ephemeris, epoch_mjd: float) -> Ephemeris:
    """Return the same solution, referred to another date and to the periastron nearest to it."""
    if orbit := ephemeris.orbit:
        orbits = (epoch_mjd - orbit.periastron_mjd) * SECONDS_PER_DAY / orbit.period_s
        whole = round(orbits - orbit.period_dot * orbits**2 / 2)
        for _ in range(3):
            orbits = whole + orbit.period_dot * orbits**2 / 2
        orbit = replace(
            orbit,
            period_s=orbit.period_s / (1 - orbit.period_dot * orbits),
            periastron_mjd=orbit.periastron_mjd + orbits * orbit.period_s / SECONDS_PER_DAY,
            omega_rad=orbit.omega_rad + orbit.omega_dot_rad_s * orbits * orbit.period_s,
        )
    f0, f1, f2, f3 = spin_at(ephemeris, epoch_mjd)
    return replace(
        ephemeris, f0_hz=f0, f1_hz_s=f1, f2_hz_s2=f2, f3_hz_s3=f3, pepoch_mjd=epoch_mjd, orbit=orbit
    )
