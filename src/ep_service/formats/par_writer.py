"""Write a timing solution for TEMPO2, which TEMPO and PINT also read."""

import re
from collections.abc import Sequence
from math import degrees
from pathlib import Path

from ep_service.formats.par import SECONDS_PER_YEAR, Ephemeris
from ep_service.formats.text import printable, read_lines
from ep_service.series import SECONDS_PER_DAY

# Par files have no key for this, since theirs are barycentric by definition.
TOPOCENTRIC = "# TOPOCENTRIC: these values refer to the telescope's clock, so fold without barycentring"


def par_text(ephemeris: Ephemeris, *, barycentric: bool = True, comments: Sequence[str] = ()) -> str:
    entries: dict[str, str | float | None] = {"PSRJ": re.sub(r"[^A-Za-z0-9.+-]+", "_", ephemeris.name)}
    if position := ephemeris.position:
        entries |= {"RAJ": position.ra_text, "DECJ": position.dec_text}
    entries |= {"DM": ephemeris.dm, "PEPOCH": ephemeris.pepoch_mjd, "F0": ephemeris.f0_hz}
    derivatives = [ephemeris.f1_hz_s, ephemeris.f2_hz_s2, ephemeris.f3_hz_s3]
    entries |= {f"F{k + 1}": value for k, value in enumerate(derivatives) if any(derivatives[k:])}
    if orbit := ephemeris.orbit:
        size = {"PB": orbit.period_s / SECONDS_PER_DAY, "A1": orbit.x_lt_s}
        if orbit.eccentricity or orbit.omega_dot_rad_s:
            entries |= {"BINARY": "DD", **size, "T0": orbit.periastron_mjd, "ECC": orbit.eccentricity}
            entries["OM"] = degrees(orbit.omega_rad) % 360
            entries["OMDOT"] = degrees(orbit.omega_dot_rad_s) * SECONDS_PER_YEAR or None
        else:
            entries |= {"BINARY": "ELL1", **size, "TASC": orbit.tasc_mjd, "EPS1": 0.0, "EPS2": 0.0}
        entries["PBDOT"] = orbit.period_dot or None
    entries |= {"UNITS": "TDB", "EPHEM": "DE405"}
    lines = [f"# {printable(comment)}" for comment in comments] + [TOPOCENTRIC] * (not barycentric)
    lines += [f"{key:<8}{value}" for key, value in entries.items() if value is not None]
    return "\n".join(lines) + "\n"


def is_topocentric(path: Path) -> bool:
    return TOPOCENTRIC in read_lines(path)
