"""The pulse phase that an ephemeris predicts."""

import numpy as np
from numpy.typing import NDArray

from ep_service.formats.par import Ephemeris, Orbit
from ep_service.series import SECONDS_PER_DAY

Floats = NDArray[np.float64]


def orbital_delay_s(orbit: Orbit, since_periastron_s: Floats) -> Floats:
    """Return the light travel time across the orbit, for pulses that arrive at these times."""
    e, delay_s = orbit.eccentricity, np.zeros_like(since_periastron_s)
    for _ in range(8):  # the delay is the one at emission; each round gains a factor of v / c
        emitted_s = since_periastron_s - delay_s
        orbits = emitted_s / orbit.period_s
        mean = 2 * np.pi * ((orbits - orbit.period_dot * orbits**2 / 2) % 1)
        eccentric = np.full_like(mean, np.pi)  # from here Newton's method converges at any eccentricity
        for _ in range(12 if e else 1):
            eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        omega = orbit.omega_rad + orbit.omega_dot_rad_s * emitted_s
        along, across = np.cos(eccentric) - e, np.sqrt(1 - e**2) * np.sin(eccentric)
        delay_s = orbit.x_lt_s * (np.sin(omega) * along + np.cos(omega) * across)
    return delay_s


def pulse_phase(ephemeris: Ephemeris, epoch_mjd: float, t_s: Floats) -> Floats:
    """Return the phase in cycles, up to a constant, at barycentric times counted from an epoch."""
    if orbit := ephemeris.orbit:
        t_s = t_s - orbital_delay_s(orbit, (epoch_mjd - orbit.periastron_mjd) * SECONDS_PER_DAY + t_s)
    age_s = 0.0 if ephemeris.pepoch_mjd is None else (epoch_mjd - ephemeris.pepoch_mjd) * SECONDS_PER_DAY
    f2 = ephemeris.f2_hz_s2
    f0, f1 = ephemeris.f0_hz + age_s * (ephemeris.f1_hz_s + age_s * f2 / 2), ephemeris.f1_hz_s + age_s * f2
    return t_s * (f0 + t_s * (f1 / 2 + t_s * f2 / 6))
