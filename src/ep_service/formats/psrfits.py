"""PSRFITS in search mode."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ep_service.errors import InputError, InputWarning
from ep_service.formats.bits import pack, unpack
from ep_service.formats.fits import RECORD_BYTES, Cards, Column, encode_cards, find_table, table_columns
from ep_service.formats.recording import MOST_CHANNELS, Header, Recording, damaged, read_bytes
from ep_service.formats.sky import header_position, site_named
from ep_service.series import SECONDS_PER_DAY
from ep_service.settings.data import DataSettings

TWO_HANDS = ("AABB", "XXYY", "LLRR", "RRLL")
ALREADY_SUMMED = ("AA+BB", "INTEN", "IQUV", "STOKE")
SPARSEST = 100  # a file whose rows span more than this many times their length is not believed


@dataclass(frozen=True)
class Rows:
    path: Path
    offset: int
    row_bytes: int
    columns: dict[str, Column]

    def raw(self, row: int, name: str, skip: int, n_bytes: int) -> NDArray[np.uint8]:
        return read_bytes(
            self.path, self.offset + row * self.row_bytes + self.columns[name].offset + skip, n_bytes
        )

    def values(self, row: int, name: str) -> NDArray:
        column = self.columns[name]
        return self.raw(row, name, 0, column.n_bytes).view(column.dtype).real


@dataclass(frozen=True, kw_only=True)
class PsrfitsFile(Recording):
    rows: Rows
    first_rows: tuple[int, ...]  # of each stretch
    row_samples: int
    n_products: int
    n_summed: int
    signed: bool
    lowest_first: bool
    zero_offset: float

    def read(self, start: int, stop: int) -> NDArray:
        stretch = max(number for number, (first, _) in enumerate(self.stretches) if first <= start)
        skipped = self.stretches[stretch][0] - self.first_rows[stretch] * self.row_samples
        out = np.empty((stop - start, len(self.header.frequencies_mhz)), np.float32)
        done = 0
        while done < len(out):
            row, first = divmod(start + done - skipped, self.row_samples)
            count = min(self.row_samples - first, len(out) - done)
            with np.errstate(all="ignore"):  # what is not finite gets masked later
                self._decode(row, first, out[done : done + count])
            done += count
        return out

    def _decode(self, row: int, first: int, out: NDArray[np.float32]) -> None:
        count, n_channels = out.shape
        width = self.n_products * n_channels
        skip, spare_bits = divmod(first * width * self.bits, 8)
        raw = self.rows.raw(row, "DATA", skip, -(-(spare_bits + count * width * self.bits) // 8))
        if self.bits < 8:
            values = unpack(raw, self.bits, lowest_first=self.lowest_first, signed=self.signed)
        else:
            values = raw.view({8: "i1" if self.signed else "u1", 16: ">i2", 32: ">f4"}[self.bits])
        values = values[spare_bits // self.bits :][: count * width].reshape(
            count, self.n_products, n_channels
        )

        def per_product(name: str, default: float) -> NDArray[np.float32]:
            given = self.rows.values(row, name) if name in self.rows.columns else default
            return np.resize(np.asarray(given, np.float32), (self.n_summed, n_channels))

        weights = per_product("DAT_WTS", 1)[0]
        scales = per_product("DAT_SCL", 1) * weights
        offsets = per_product("DAT_OFFS", 0) * weights - np.float32(self.zero_offset) * scales
        np.multiply(values[:, 0], scales[0], out=out)
        if self.n_summed == 2:
            out += values[:, 1] * scales[1]
        out += offsets.sum(axis=0)


def open_psrfits(path: Path, settings: DataSettings) -> PsrfitsFile:
    primary, table, offset = find_table(path, "SUBINT")
    if (mode := primary.text("OBS_MODE")) not in ("SEARCH", "SRCH"):
        raise InputError(f"{path}: OBS_MODE is {mode!r}; give search-mode data, which are not yet folded.")
    n_channels, n_products, bits, row_samples = map(table.count, ("NCHAN", "NPOL", "NBITS", "NSBLK"))
    rows = Rows(path, offset, table.count("NAXIS1"), table_columns(table))
    _check_sizes(rows, n_channels, n_products, bits, row_samples)
    n_rows = min(table.count("NAXIS2"), max(path.stat().st_size - offset, 0) // rows.row_bytes)
    if not n_rows:
        raise InputError(f"{path}: holds no whole row of data; the file is empty or was cut short.")
    if n_rows < table.count("NAXIS2"):
        message = f"{path}: is truncated; only {n_rows} of its {table.count('NAXIS2')} rows are used."
        warnings.warn(message, InputWarning, stacklevel=2)

    sample_time_s = table.number("TBIN")
    if not 1e-9 <= sample_time_s <= 1e4:
        raise damaged(path, f"TBIN is {sample_time_s:g}")
    places = _row_places(rows, n_rows, row_samples * sample_time_s, table.count("NSUBOFFS", 0))
    first_rows = np.flatnonzero(np.diff(places, prepend=places[0] - 2) > 1)
    starts = (places[first_rows] - places[0]) * row_samples
    stops = starts + np.diff(first_rows, append=n_rows) * row_samples
    if 0 < (unused := n_rows * row_samples - table.number("NSTOT", 0)) < row_samples:
        stops[-1] -= int(unused)

    start_s = primary.number("STT_SMJD") + primary.number("STT_OFFS", 0.0)
    days, start_s = divmod(start_s + int(places[0]) * row_samples * sample_time_s, SECONDS_PER_DAY)
    with np.errstate(all="ignore"):
        frequencies_mhz = rows.values(0, "DAT_FREQ")[:n_channels].astype(np.float64)
        spacing_mhz = float(np.median(np.abs(np.diff(frequencies_mhz))))
    telescope = primary.text("TELESCOP")
    header = Header(
        source_name=primary.text("SRC_NAME"),
        telescope=telescope,
        site=site_named(telescope),
        position=header_position(primary.text("RA"), primary.text("DEC")),
        start_day=primary.count("STT_IMJD") + int(days),
        start_s=start_s,
        barycentric=False,
        sample_time_s=sample_time_s,
        n_samples=int(stops[-1]),
        frequencies_mhz=tuple(frequencies_mhz.tolist()),
        channel_width_mhz=abs(table.number("CHAN_BW", 0.0)) or spacing_mhz,
        dm=primary.number("CHAN_DM", 0.0),
        beam_number=int(primary.number("IBEAM", 0)),
    )
    return PsrfitsFile(
        path=path,
        format_name="PSRFITS",
        header=header,
        is_filterbank=True,
        bits=bits,
        stretches=tuple(zip(starts.tolist(), stops.tolist(), strict=True)),
        rows=rows,
        first_rows=tuple(first_rows.tolist()),
        row_samples=row_samples,
        n_products=n_products,
        n_summed=_products_to_sum(table, n_products, settings.polarisations),
        signed=table.number("SIGNINT", 0) == 1,
        lowest_first=bits == 1 and primary.text("BACKEND") == "FB_1BIT" and telescope.lower() == "parkes",
        zero_offset=abs(table.number("ZERO_OFF", 0.0)),
    )


def write_psrfits(path: Path, header: Header, blocks: Iterable[NDArray], bits: int, row_samples: int) -> None:
    """Write total intensity, given as [sample, channel] blocks of one row each. The last may be short."""
    band = np.array(header.frequencies_mhz)
    code, dtype = {16: ("I", ">i2"), 32: ("E", ">f4")}.get(bits, ("B", "u1"))
    n_values = row_samples * len(band) * min(bits, 8) // 8
    layout = [("TSUBINT", "D", 1), ("OFFS_SUB", "D", 1), ("DAT_FREQ", "D", len(band))]
    layout += [(name, "E", len(band)) for name in ("DAT_WTS", "DAT_OFFS", "DAT_SCL")]
    row = np.zeros(
        1,
        [(name, ">f8" if kind == "D" else ">f4", (n,)) for name, kind, n in layout]
        + [("DATA", dtype, n_values)],
    )
    primary: dict[str, Any] = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, "FITSTYPE": "PSRFITS"}
    primary |= {"OBS_MODE": "SEARCH", "TELESCOP": header.telescope, "BACKEND": "unset"}
    primary |= {"SRC_NAME": header.source_name, "IBEAM": header.beam_number, "STT_IMJD": header.start_day}
    primary |= {"STT_SMJD": int(header.start_s), "STT_OFFS": header.start_s % 1}
    if header.position:
        primary |= {"RA": header.position.ra_text, "DEC": header.position.dec_text}
    table: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row.itemsize}
    table |= {"NAXIS2": -(-header.n_samples // row_samples), "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": 7}
    for number, (name, kind, count) in enumerate([*layout, ("DATA", code, n_values)], start=1):
        table |= {f"TTYPE{number}": name, f"TFORM{number}": f"{count}{kind}"}
    table |= {"EXTNAME": "SUBINT", "TBIN": header.sample_time_s, "NCHAN": len(band), "NBITS": bits, "NPOL": 1}
    table |= {"POL_TYPE": "AA+BB", "CHAN_BW": float(band[1] - band[0]), "NSBLK": row_samples, "NSUBOFFS": 0}
    table |= {"NSTOT": header.n_samples}

    row_s = row_samples * header.sample_time_s
    row["TSUBINT"], row["DAT_FREQ"], row["DAT_WTS"], row["DAT_SCL"] = row_s, band, 1, 1
    row["DAT_OFFS"] = shift = 2**15 if bits == 16 else 0  # 16-bit samples are signed here
    with path.open("wb") as file:
        file.write(encode_cards(primary) + encode_cards(table))
        for number, block in enumerate(blocks):
            values = (np.pad(block, ((0, row_samples - len(block)), (0, 0))) - np.float32(shift)).astype(
                dtype
            )
            row["OFFS_SUB"] = (number + 0.5) * row_s
            row["DATA"] = pack(values, bits, lowest_first=False) if bits < 8 else values.ravel()
            file.write(row.tobytes())
        file.write(bytes(-file.tell() % RECORD_BYTES))


def _check_sizes(rows: Rows, n_channels: int, n_products: int, bits: int, row_samples: int) -> None:
    if not (2 <= n_channels <= MOST_CHANNELS and 1 <= n_products <= 4 and bits in (1, 2, 4, 8, 16, 32)):
        raise damaged(rows.path, f"it claims {n_channels} channels, {n_products} products and {bits} bits")
    if missing := [name for name in ("DATA", "DAT_FREQ") if name not in rows.columns]:
        raise damaged(rows.path, f"it has no {missing[0]} column")
    if not row_samples or rows.columns["DATA"].n_bytes * 8 != row_samples * n_products * n_channels * bits:
        raise damaged(rows.path, "the size of DATA does not match NSBLK, NPOL, NCHAN and NBITS")
    for name in ("DAT_FREQ", "DAT_WTS", "DAT_SCL", "DAT_OFFS"):
        if name in rows.columns and rows.columns[name].count not in (n_channels, n_products * n_channels):
            raise damaged(rows.path, f"{name} does not have a value for each channel")


def _row_places(rows: Rows, n_rows: int, row_s: float, rows_before: int) -> NDArray[np.int64]:
    """Return each row's place in the observation, counted in rows, so that dropped ones leave gaps."""
    centres_s = np.zeros(1)
    if "OFFS_SUB" in rows.columns and rows.columns["OFFS_SUB"].count:
        centres_s = np.array([float(rows.values(row, "OFFS_SUB")[0]) for row in range(n_rows)])
    if not centres_s.any():
        return rows_before + np.arange(n_rows)
    if not np.all(np.abs(centres_s) < 1e7):
        raise damaged(rows.path, "OFFS_SUB holds impossible times")
    places = np.rint((centres_s - centres_s[0]) / row_s).astype(np.int64)
    if np.any(np.diff(places) < 1) or places[-1] > SPARSEST * n_rows:
        raise damaged(rows.path, "the times of its rows (OFFS_SUB) run backwards, repeat or leap")
    return places + max(int(np.floor(centres_s[0] / row_s + 0.25)), 0)


def _products_to_sum(table: Cards, n_products: int, choice: str) -> int:
    kind = table.text("POL_TYPE").upper()
    if n_products == 1 or choice == "first" or (choice == "auto" and kind.startswith(ALREADY_SUMMED)):
        return 1
    if choice == "sum" or kind.startswith(TWO_HANDS):
        return 2
    raise InputError(
        f"{table.path}: POL_TYPE {kind!r} is unknown; "
        "give --polarisations sum for AABB, or --polarisations first for Stokes IQUV."
    )
