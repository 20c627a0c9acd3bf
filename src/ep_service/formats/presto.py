"""PRESTO time series: bare samples in a .dat (or 16-bit .sdat), described by an .inf."""

from collections import deque
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ep_service.errors import InputError
from ep_service.formats.recording import MOST_CHANNELS, Header, Recording, damaged, read_bytes
from ep_service.formats.sky import Position, header_position, site_named
from ep_service.formats.text import (
    open_input,
    parse_decimal,
    parse_float,
    parse_int,
    printable,
    read_lines,
    split_mjd,
)

LABEL_WIDTH = 40


@dataclass(frozen=True, kw_only=True)
class PrestoFile(Recording):
    def read(self, start: int, stop: int) -> NDArray:
        size = self.bits // 8
        raw = read_bytes(self.path, start * size, (stop - start) * size)
        return raw.view("<f4" if self.bits == 32 else "<i2")[:, None]


class _InfLines:
    """The values of an .inf, in order. Labels vary between versions, so only position counts."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = deque(pair for pair in enumerate(read_lines(path), start=1) if "=" in pair[1])
        self.where = str(path)

    def text(self) -> str:
        if not self.lines:
            raise InputError(f"{self.path}: ends early; it is truncated, or not a PRESTO .inf file.")
        number, line = self.lines.popleft()
        self.where = f"{self.path}, line {number}"
        aligned = line[LABEL_WIDTH : LABEL_WIDTH + 1] == "=" and line[LABEL_WIDTH - 1] == " "
        return printable(line[LABEL_WIDTH + 1 :] if aligned else line.rpartition("=")[2])

    def number(self) -> float:
        return parse_float(self.text(), self.where)

    def count(self) -> int:
        return parse_int(self.text(), self.where)

    def flag(self) -> bool:
        if (value := self.count()) not in (0, 1):
            raise InputError(f"{self.where}: expected 0 or 1, not {value}; check for a missing line.")
        return bool(value)

    def stretches(self, n_samples: int) -> tuple[tuple[int, int], ...]:
        """Read inclusive pairs up to the last sample. Padding at the end shows as a one-sample pair."""
        found: list[tuple[int, int]] = []
        while not found or (found[-1][1] < n_samples and self.lines and "," in self.lines[0][1]):
            first, _, last = self.text().partition(",")
            start, stop = parse_int(first.strip(), self.where), parse_int(last.strip(), self.where) + 1
            if not (found[-1][1] - 1 if found else 0) <= start < stop <= n_samples:
                raise InputError(f"{self.where}: this on/off pair is out of order or range; correct it.")
            found.append((start, stop))
        return tuple((start, stop) for start, stop in found if stop - start > 1)


def open_presto(path: Path) -> PrestoFile:
    with open_input(path) as file:
        n_bytes = file.seek(0, 2)
    inf_path = path.with_suffix(".inf")
    if not inf_path.is_file():
        raise InputError(f"{path}: its header {inf_path.name} is missing; put the .inf file beside it.")
    inf = _InfLines(inf_path)
    _stem, telescope = inf.text(), inf.text()
    artificial = telescope.startswith("None")
    source_name, position, mjd, barycentric = "", None, Decimal(0), False
    if not artificial:
        _instrument, source_name = inf.text(), inf.text()
        position, _observer = header_position(inf.text(), inf.text()), inf.text()
        mjd, barycentric = parse_decimal(inf.text(), inf.where), inf.flag()
    n_samples, sample_time_s = inf.count(), inf.number()
    stretches = inf.stretches(n_samples) if inf.flag() else ((0, n_samples),)
    dm, lowest_mhz, n_channels, width_mhz = 0.0, 0.0, 0, 0.0
    if not artificial and inf.text().lower() == "radio":
        _beam, dm, lowest_mhz, _bandwidth = inf.text(), inf.number(), inf.number(), inf.text()
        n_channels, width_mhz = inf.count(), abs(inf.number())
    if n_channels > MOST_CHANNELS:
        raise damaged(inf_path, f"it claims {n_channels} channels")

    bits = 16 if path.suffix.lower() == ".sdat" else 32
    if not n_bytes:
        raise InputError(f"{path}: the file is empty; copy it again.")
    if 8 * n_bytes != n_samples * bits:
        cause = "it is truncated" if 8 * n_bytes < n_samples * bits else "they do not belong together"
        raise InputError(
            f"{path}: holds {8 * n_bytes // bits} samples but {inf_path.name} says {n_samples}, so {cause}; "
            "copy both again."
        )
    start_day, start_s = split_mjd(mjd)
    header = Header(
        source_name=source_name,
        telescope=telescope,
        site=site_named(telescope),
        position=position,
        start_day=start_day,
        start_s=start_s,
        barycentric=barycentric,
        sample_time_s=sample_time_s,
        n_samples=stretches[-1][1] if stretches else 0,
        frequencies_mhz=tuple(lowest_mhz + width_mhz * i for i in range(n_channels if lowest_mhz else 0)),
        channel_width_mhz=width_mhz,
        dm=dm,
    )
    return PrestoFile(
        path=path, format_name="PRESTO", header=header, is_filterbank=False, bits=bits, stretches=stretches
    )


def write_presto(path: Path, header: Header, samples: NDArray) -> None:
    band, position = header.frequencies_mhz, header.position or Position(0.0, 0.0)
    values = {
        "Data file name without suffix": path.stem,
        "Telescope used": header.telescope,
        "Instrument used": "unset",
        "Object being observed": header.source_name,
        "J2000 Right Ascension (hh:mm:ss.ssss)": position.ra_text,
        "J2000 Declination     (dd:mm:ss.ssss)": position.dec_text.lstrip("+"),
        "Data observed by": "unset",
        "Epoch of observation (MJD)": f"{header.start_day + Decimal(header.start_s) / 86400:.15f}",
        "Barycentered?           (1 yes, 0 no)": int(header.barycentric),
        "Number of bins in the time series": len(samples),
        "Width of each time series bin (sec)": header.sample_time_s,
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": 0,
        "Dispersion measure (cm-3 pc)": header.dm,
        "Central freq of low channel (MHz)": min(band, default=0.0),
        "Total bandwidth (MHz)": len(band) * header.channel_width_mhz,
        "Number of channels": len(band),
        "Channel bandwidth (MHz)": header.channel_width_mhz,
        "Data analyzed by": "unset",
    }
    lines = [f" {label:<{LABEL_WIDTH - 1}}=  {value}\n" for label, value in values.items()]
    path.with_suffix(".inf").write_text("".join(lines) + " Any additional notes:\n\n", encoding="utf-8")
    np.asarray(samples, "<f4").tofile(path)
