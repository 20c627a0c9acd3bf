"""Known pulsars, from the ATNF catalogue's psrcat.db or from par files.

The database is a run of par files, each ended by a line that starts with @. Many of its solutions are
incomplete, so this takes only what is needed to recognise a pulsar.
"""

import warnings
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from ep_service.errors import InputError, InputWarning
from ep_service.formats.par import parse_par
from ep_service.formats.text import parse_float, read_rows
from ep_service.formats.timing import orbital_speed
from ep_service.series import SECONDS_PER_DAY

ORBIT_KEYS = ("BINARY", "A1", "PB", "FB0")
SPIN_KEYS = ("F0", "P0", "F", "P")
DERIVATIVE_KEYS = ("F1", "F2", "P1")
UNKNOWN_SPEED = 1e-3  # of a binary whose orbit is not given, over that of light

Rows = list[tuple[str, list[str]]]


@dataclass(frozen=True, kw_only=True)
class KnownPulsar:
    name: str
    f0_hz: float
    f1_hz_s: float = 0.0
    pepoch_mjd: float | None = None
    dm: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    speed: float = 0.0  # the largest Doppler shift of its orbit, as a fraction


def read_known(path: Path) -> list[KnownPulsar]:
    """Read a database, a par file, or a directory of par files."""
    if path.is_dir():
        if not (files := sorted(path.glob("*.par"))):
            raise InputError(f"{path}: holds no .par file; check the path.")
        return [pulsar for file in files for pulsar in read_known(file)]
    pulsars, faults = [], []
    for is_divider, rows in groupby(read_rows(path), lambda row: row[1][0].startswith("@")):
        try:
            if not is_divider and (pulsar := _pulsar(path, list(rows))):
                pulsars.append(pulsar)
        except InputError as error:
            faults.append(error)
    if not pulsars:
        none = InputError(f"{path}: holds no pulsar with an F0 or P0; give a psrcat.db or a par file.")
        raise faults[0] if faults else none
    if faults:
        message = f"{path}: {len(faults)} of its pulsars are left out. The first: {faults[0]}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return pulsars


def _pulsar(path: Path, rows: Rows) -> KnownPulsar | None:
    entries = {words[0].upper(): (words[1], where) for where, words in rows if len(words) > 1}
    if not any(key in entries for key in SPIN_KEYS):
        return None
    left_out = ORBIT_KEYS if "PEPOCH" in entries else ORBIT_KEYS + DERIVATIVE_KEYS
    spin = [
        # A rough position may be in whole degrees or hours.
        (where, [key, word + ":00" * (key in ("RAJ", "DECJ") and ":" not in word)])
        for key, (word, where) in entries.items()
        if key not in left_out
    ]
    ephemeris = parse_par(path, spin)
    return KnownPulsar(
        name=ephemeris.name,
        f0_hz=ephemeris.f0_hz,
        f1_hz_s=ephemeris.f1_hz_s,
        pepoch_mjd=ephemeris.pepoch_mjd,
        dm=ephemeris.dm,
        ra_deg=ephemeris.position.ra_deg if ephemeris.position else None,
        dec_deg=ephemeris.position.dec_deg if ephemeris.position else None,
        speed=_speed(entries) if any(key in entries for key in ORBIT_KEYS) else 0.0,
    )


def _speed(entries: dict[str, tuple[str, str]]) -> float:
    days, orbits_hz, x_lt_s, eccentricity = (
        parse_float(*entries[key]) if key in entries else 0.0 for key in ("PB", "FB0", "A1", "ECC")
    )
    period_s = 1 / orbits_hz if orbits_hz else days * SECONDS_PER_DAY
    is_whole = period_s > 0 and x_lt_s > 0 and 0 <= eccentricity < 1
    return orbital_speed(period_s, x_lt_s, eccentricity) if is_whole else UNKNOWN_SPEED
