"""Timing solutions, as TEMPO, TEMPO2, PINT and the ATNF catalogue write them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from ep_service.errors import InputError
from ep_service.formats.sky import Position, parse_position
from ep_service.formats.text import parse_decimal, printable, read_rows
from ep_service.series import SECONDS_PER_DAY

# TCB runs faster than TDB by this fraction, and the two agreed on this date (IAU 2006 resolution B3).
TCB_RATE = Decimal("1.550519768e-8")
TCB_EPOCH_MJD = Decimal("43144.0003725")
SECONDS_PER_YEAR = 365.25 * SECONDS_PER_DAY
OBLIQUITY_RAD = math.radians(84381.406 / 3600)
ALIASES = {"PSR": "PSRJ", "PSRB": "PSRJ", "RA": "RAJ", "DEC": "DECJ", "F": "F0", "P": "P0", "E": "ECC"}
ALIASES |= {"LAMBDA": "ELONG", "BETA": "ELAT"}


@dataclass(frozen=True, kw_only=True)
class Orbit:
    """A Keplerian orbit. With E the eccentric anomaly at the time of emission, the delay is

    x (sin(omega) (cos E - eccentricity) + cos(omega) sqrt(1 - eccentricity^2) sin E).

    A circle has omega = 0, and its periastron is its ascending node.
    """

    period_s: float
    x_lt_s: float
    periastron_mjd: float
    eccentricity: float = 0.0
    omega_rad: float = 0.0
    omega_dot_rad_s: float = 0.0
    period_dot: float = 0.0

    @property
    def tasc_mjd(self) -> float:
        return self.periastron_mjd - self.omega_rad / (2 * math.pi) * self.period_s / SECONDS_PER_DAY


@dataclass(frozen=True, kw_only=True)
class Ephemeris:
    """Barycentric, and in TDB whatever the file's units."""

    name: str
    f0_hz: float
    f1_hz_s: float = 0.0
    f2_hz_s2: float = 0.0
    f3_hz_s3: float = 0.0
    pepoch_mjd: float | None = None  # absent only when the frequency has no derivatives
    dm: float | None = None
    position: Position | None = None
    orbit: Orbit | None = None


class _Values:
    """A par file's entries, converted to TDB as they are asked for."""

    def __init__(self, path: Path, rows: Iterable[tuple[str, list[str]]]) -> None:
        self.path = path
        self.entries: dict[str, tuple[str, str]] = {}
        for where, (key, *rest) in rows:
            if rest:
                self.entries.setdefault(ALIASES.get(key.upper(), key.upper()), (rest[0], where))
        # Only TEMPO2 writes EPHVER 5, and it means TCB unless it says otherwise.
        units = self.text("UNITS").upper() or ("TCB" if self.text("EPHVER") == "5" else "TDB")
        if units not in ("TDB", "TCB", "SI"):
            raise InputError(f"{path}: UNITS {units[:20]!r} is unknown; write TDB or TCB.")
        self.rate = Decimal(0) if units == "TDB" else TCB_RATE

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def text(self, key: str) -> str:
        return printable(self.entries[key][0]) if key in self else ""

    def number(self, key: str, seconds_power: int = 0, default: float | None = None) -> float:
        if key not in self and default is not None:
            return default
        return float(self._exact(key) * (1 - self.rate) ** seconds_power)

    def positive(self, key: str, seconds_power: int) -> float:
        if not 1e-15 < (value := self.number(key, seconds_power)) < 1e15:
            raise InputError(f"{self.entries[key][1]}: {key} is {value:g}; it must be positive and finite.")
        return value

    def date(self, key: str) -> float:
        mjd = self._exact(key)
        return float(mjd - self.rate * (mjd - TCB_EPOCH_MJD))

    def _exact(self, key: str) -> Decimal:
        if key not in self:
            raise InputError(f"{self.path}: has no {key}; add it, or check that this is a par file.")
        return parse_decimal(*self.entries[key])


def read_par(path: Path) -> Ephemeris:
    return parse_par(path, read_rows(path))


def parse_par(path: Path, rows: Iterable[tuple[str, list[str]]]) -> Ephemeris:
    values = _Values(path, rows)
    if "F0" in values or "P0" not in values:
        f0_hz, f1_hz_s = values.positive("F0", -1), values.number("F1", -2, 0.0)
    else:
        f0_hz, period_dot = 1 / values.positive("P0", 1), values.number("P1", 0, 0.0)
        f1_hz_s = -_unscaled(period_dot, 1e-15) * f0_hz**2
    f2_hz_s2 = values.number("F2", -3, 0.0)
    return Ephemeris(
        name=values.text("PSRJ") or path.stem,
        f0_hz=f0_hz,
        f1_hz_s=f1_hz_s,
        f2_hz_s2=f2_hz_s2,
        f3_hz_s3=values.number("F3", -4, 0.0),
        pepoch_mjd=values.date("PEPOCH") if "PEPOCH" in values or f1_hz_s or f2_hz_s2 else None,
        dm=values.number("DM") if "DM" in values else None,
        position=_position(values),
        orbit=_orbit(values) if any(key in values for key in ("BINARY", "A1", "PB", "FB0")) else None,
    )


def _unscaled(rate: float, unit: float) -> float:
    """TEMPO writes small rates in units such as 1e-12. Like TEMPO2, tell which is meant by the size."""
    return rate * unit if abs(rate) > 1e-7 else rate


def _position(values: _Values) -> Position | None:
    if "RAJ" in values and "DECJ" in values:
        return parse_position(values.text("RAJ"), values.text("DECJ"), str(values.path))
    if "ELONG" not in values or "ELAT" not in values:
        return None
    longitude, latitude = math.radians(values.number("ELONG")), math.radians(values.number("ELAT"))
    x, y = math.cos(latitude) * math.cos(longitude), math.cos(latitude) * math.sin(longitude)
    tilted = complex(y, math.sin(latitude)) * complex(math.cos(OBLIQUITY_RAD), math.sin(OBLIQUITY_RAD))
    dec_rad = math.atan2(tilted.imag, math.hypot(x, tilted.real))
    return Position(math.degrees(math.atan2(tilted.real, x)) % 360, math.degrees(dec_rad))


def _orbit(values: _Values) -> Orbit:
    if "FB0" in values and "PB" not in values:
        period_s = 1 / values.positive("FB0", -1)
        period_dot = -values.number("FB1", -2, 0.0) * period_s**2
    else:
        period_s = values.positive("PB", 1) * SECONDS_PER_DAY
        period_dot = _unscaled(values.number("PBDOT", 0, 0.0), 1e-12)
    if "TASC" in values and ("T0" not in values or values.text("BINARY").upper().startswith("ELL1")):
        along, across = values.number("EPS1", 0, 0.0), values.number("EPS2", 0, 0.0)
        eccentricity, omega_rad = math.hypot(along, across), math.atan2(along, across)
        periastron_mjd = values.date("TASC") + omega_rad / (2 * math.pi) * period_s / SECONDS_PER_DAY
    else:
        eccentricity, omega_rad = values.number("ECC", 0, 0.0), math.radians(values.number("OM", 0, 0.0))
        periastron_mjd = values.date("T0")
    if not 0 <= eccentricity < 1:
        raise InputError(
            f"{values.path}: the eccentricity is {eccentricity:g}; it must be from 0 to under 1."
        )
    return Orbit(
        period_s=period_s,
        x_lt_s=values.number("A1", 1),
        periastron_mjd=periastron_mjd,
        eccentricity=eccentricity,
        omega_rad=omega_rad,
        omega_dot_rad_s=math.radians(values.number("OMDOT", -1, 0.0)) / SECONDS_PER_YEAR,
        period_dot=period_dot,
    )
