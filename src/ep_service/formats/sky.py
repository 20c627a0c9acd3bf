"""Where a telescope stands and where it points."""

import math
import re
import unicodedata
from dataclasses import dataclass

from ep_service.errors import InputError
from ep_service.formats.text import parse_float

SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,2})[: ](\d{1,2}(?:\.\d*)?)(?:[: ](\d{1,2}(?:\.\d*)?))?", re.ASCII)


@dataclass(frozen=True)
class Position:
    """J2000 coordinates."""

    ra_deg: float
    dec_deg: float

    @property
    def ra_text(self) -> str:
        return _sexagesimal(self.ra_deg / 15)

    @property
    def dec_text(self) -> str:
        return ("-" if self.dec_deg < 0 else "+") + _sexagesimal(abs(self.dec_deg))

    def __str__(self) -> str:
        return f"{self.ra_text} {self.dec_text}"


@dataclass(frozen=True)
class Site:
    name: str
    xyz_m: tuple[float, float, float]  # geocentric
    sigproc_id: int = 0
    aliases: tuple[str, ...] = ()


# Coordinates are those of PINT's observatories.json.
SITES = (
    Site("Arecibo", (2390487.080, -5564731.357, 1994720.633), 1, ("arecibo 305m", "ao")),
    Site("CHIME", (-2059166.313, -3621302.972, 4814304.113), 20, ("ch",)),
    Site("Effelsberg", (4033947.146, 486990.898, 4900431.067), 8, ("eff", "ef")),
    Site("FAST", (-1668557.0, 5506838.0, 2744934.0), 21, ("fa",)),
    Site("GBT", (882589.289, -4924872.368, 3943729.418), 6, ("gb",)),
    Site("GMRT", (1656342.30, 5797947.77, 2073243.16), 7, ("gm", "ugmrt")),
    Site("Jodrell", (3822625.769, -154105.255, 5086486.256), 5, ("jodrell bank", "jb", "lovell")),
    Site("LOFAR", (3826577.462, 461022.624, 5064892.526), 11, ("lf",)),
    Site("MeerKAT", (5109360.133, 2006852.586, -3238948.127), 64, ("mk",)),
    Site("MWA", (-2559454.08, 5095372.14, -2849057.18), 30, ("mw",)),
    Site("Nancay", (4324165.81, 165927.11, 4670132.83), 3, ("ncy", "nc")),
    Site("Parkes", (-4554231.5, 2816759.1, -3454036.3), 4, ("pks", "pk", "murriyang")),
    Site("VLA", (-1601192.0, -5041981.4, 3554871.4), 12, ("jvla", "vl")),
)


def site_named(name: str) -> Site | None:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().strip().lower()
    return next((site for site in SITES if plain in (site.name.lower(), *site.aliases)), None)


def site_numbered(sigproc_id: int) -> Site | None:
    return next((site for site in SITES if site.sigproc_id == sigproc_id), None)


def parse_site(text: str) -> Site:
    """Read the value of --site: a name, or geocentric X,Y,Z in metres."""
    if site := site_named(text):
        return site
    if text.count(",") == 2:
        x, y, z = (parse_float(word.strip(), "--site") for word in text.split(","))
        if 6.3e6 < math.hypot(x, y, z) < 6.4e6:
            return Site(text, (x, y, z))
        raise InputError(f"--site {text} is not on the Earth's surface; give geocentric X,Y,Z in metres.")
    names = ", ".join(site.name for site in SITES)
    raise InputError(f"--site {text!r} is unknown; give geocentric X,Y,Z in metres, or one of {names}.")


def parse_position(ra: str, dec: str, where: str) -> Position:
    if position := position_or_none(ra, dec):
        return position
    raise InputError(f"{where}: {ra[:30]!r} {dec[:30]!r} is no position; write it as 18:07:38.0 -08:47:43.")


def position_or_none(ra: str, dec: str) -> Position | None:
    hours, degrees = _angle(ra), _angle(dec)
    if hours is None or degrees is None or not (0 <= hours <= 24 and abs(degrees) <= 90):
        return None
    return Position(15 * hours, degrees)


def header_position(ra: str, dec: str) -> Position | None:
    """Headers say 'not set' with zeros, blanks or stars."""
    position = position_or_none(ra, dec)
    return None if position == Position(0.0, 0.0) else position


def _angle(text: str) -> float | None:
    match = SEXAGESIMAL.fullmatch(text.strip())
    if not match:
        return None
    whole, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    if minutes > 60 or seconds > 60:
        return None
    # The sign goes on last, or it is lost between -1 and 0 degrees.
    return (whole + minutes / 60 + seconds / 3600) * (-1 if match[1] == "-" else 1)


def _sexagesimal(value: float) -> str:
    minutes, ticks = divmod(round(value * 3600e4), 60 * 10**4)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{ticks / 1e4:07.4f}"
