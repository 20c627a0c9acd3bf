"""SIGPROC filterbanks (.fil) and time series (.tim)."""

import math
import struct
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ep_service.errors import InputError, InputWarning
from ep_service.formats.bits import pack, unpack
from ep_service.formats.recording import MOST_CHANNELS, Header, Recording, damaged, read_bytes
from ep_service.formats.sky import header_position, site_named, site_numbered
from ep_service.formats.text import open_input, printable, split_mjd
from ep_service.series import SECONDS_PER_DAY
from ep_service.settings.data import DataSettings

# Values carry no type or size, so every key must be known. "s" is a string, and "" no value at all.
KEY_TYPES = {
    key: code
    for code, keys in {
        "s": "source_name rawdatafile filename telescope obs_date obs_time",
        "i": "telescope_id machine_id data_type nchans nbits nifs ibeam nbeams barycentric pulsarcentric "
        "nsamples nbins hdrlen orig_hdrlen new_hdrlen sampsize",
        "d": "tstart tsamp fch1 foff fchannel refdm period src_raj src_dej az_start za_start accel pb ecc "
        "asini flux bandwidth fbottom ftop",
        "b": "signed",
        "q": "npuls",
        "": "FREQUENCY_START FREQUENCY_END",
    }.items()
    for key in keys.split()
}
LONGEST_HEADER_BYTES = 4096 + 20 * MOST_CHANNELS
WHOLE_BYTE_TYPES = {8: "u1", 16: "<u2", 32: "<f4"}


@dataclass(frozen=True, kw_only=True)
class SigprocFile(Recording):
    data_offset: int
    n_channels: int
    n_products: int
    n_summed: int
    signed: bool

    def read(self, start: int, stop: int) -> NDArray:
        width = self.n_products * self.n_channels
        first_byte, spare_bits = divmod(start * width * self.bits, 8)
        n_bytes = -(-stop * width * self.bits // 8) - first_byte
        raw = read_bytes(self.path, self.data_offset + first_byte, n_bytes)
        if self.bits < 8:
            values = unpack(raw, self.bits, lowest_first=True)[spare_bits // self.bits :]
        else:
            values = raw.view("i1" if self.signed else WHOLE_BYTE_TYPES[self.bits])
        values = values[: (stop - start) * width].reshape(-1, self.n_products, self.n_channels)
        return values[:, 0] if self.n_summed == 1 else np.add(values[:, 0], values[:, 1], dtype=np.float32)


def open_sigproc(path: Path, settings: DataSettings) -> SigprocFile:
    with open_input(path) as file:
        keys, data_offset = _parse_keys(path, file.read(LONGEST_HEADER_BYTES))
        data_bytes = file.seek(0, 2) - data_offset
    if missing := [key for key in ("tsamp", "nbits") if key not in keys]:
        raise damaged(path, f"it has no {missing[0]}")
    if keys.get("data_type", 1) not in (0, 1, 2, 6):
        raise InputError(
            f"{path}: data_type {keys['data_type']} is neither a filterbank nor a time series; "
            "give the data that it was made from."
        )
    # Some writers of time series keep the channel count of the filterbank that they came from.
    n_channels = 1 if keys.get("data_type") == 2 else keys.get("nchans", 1)
    n_products, bits, mjd = keys.get("nifs", 1), keys["nbits"], keys.get("tstart", 0.0)
    for key, is_sane in (
        ("nchans", 1 <= n_channels <= MOST_CHANNELS),
        ("nifs", 1 <= n_products <= 4),
        ("nbits", bits in (1, 2, 4, 8, 16, 32)),
        ("tstart", math.isfinite(mjd)),
    ):
        if not is_sane:
            raise damaged(path, f"{key} is {keys[key]}")

    n_samples, spare_bits = divmod(8 * data_bytes, n_channels * n_products * bits)
    if n_samples and spare_bits >= 8:
        _warn(f"{path}: the last sample is truncated, and was dropped.")
    if 0 < n_samples < keys.get("nsamples", 0):
        _warn(f"{path}: holds {n_samples} of the {keys['nsamples']} samples that its header claims.")
    frequencies_mhz, channel_width_mhz = _band(path, keys, n_channels)
    site = site_numbered(keys.get("telescope_id", 0)) or site_named(keys.get("telescope", ""))
    start_day, start_s = split_mjd(mjd)
    header = Header(
        source_name=keys.get("source_name", ""),
        telescope=site.name if site else f"SIGPROC id {keys.get('telescope_id', 0)}",
        site=site,
        position=header_position(*(_with_colons(keys.get(key, 0.0)) for key in ("src_raj", "src_dej"))),
        start_day=start_day,
        start_s=start_s,
        barycentric=bool(keys.get("barycentric") or keys.get("pulsarcentric")),
        sample_time_s=keys["tsamp"],
        n_samples=n_samples,
        frequencies_mhz=frequencies_mhz,
        channel_width_mhz=channel_width_mhz,
        dm=keys.get("refdm", 0.0),
        beam_number=keys.get("ibeam", 0),
    )
    signed = bits == 8 and bool(keys.get("signed"))
    if bits == 8 and settings.sample_sign != "auto":
        signed = settings.sample_sign == "signed"
    elif bits == 8 and n_samples:
        signed = _settle_sign(path, read_bytes(path, data_offset, min(data_bytes, 1 << 20)), keys, n_channels)
    return SigprocFile(
        path=path,
        format_name="SIGPROC",
        header=header,
        is_filterbank=n_channels > 1,
        bits=bits,
        stretches=((0, n_samples),),
        data_offset=data_offset,
        n_channels=n_channels,
        n_products=n_products,
        n_summed=_products_to_sum(path, n_products, settings.polarisations),
        signed=signed,
    )


def write_sigproc(path: Path, header: Header, blocks: Iterable[NDArray], bits: int = 32) -> None:
    """Write [sample, channel] blocks as a filterbank, or one-dimensional blocks as a time series."""
    band = header.frequencies_mhz
    keys: dict[str, Any] = {
        "source_name": header.source_name,
        "telescope_id": header.site.sigproc_id if header.site else 0,
        "machine_id": 0,
        "barycentric": int(header.barycentric),
        "tstart": header.start_day + header.start_s / SECONDS_PER_DAY,
        "tsamp": header.sample_time_s,
        "nbits": bits,
        "nifs": 1,
        "nchans": max(len(band), 1),
        "fch1": band[0] if band else 0.0,
    }
    if header.position:
        keys["src_raj"] = float(header.position.ra_text.replace(":", ""))
        keys["src_dej"] = float(header.position.dec_text.replace(":", ""))
    if len(band) > 1:
        keys |= {"data_type": 1, "foff": (band[-1] - band[0]) / (len(band) - 1), "ibeam": header.beam_number}
    else:
        keys |= {"data_type": 2, "refdm": header.dm}
    with path.open("wb") as file:
        file.write(encode_keys(keys.items()))
        for block in blocks:
            values = np.ascontiguousarray(block, WHOLE_BYTE_TYPES.get(bits, "u1"))
            file.write((pack(values, bits, lowest_first=True) if bits < 8 else values).data)


def encode_keys(keys: Iterable[tuple[str, Any]]) -> bytes:
    def text(value: str) -> bytes:
        return struct.pack("<i", len(value.encode())) + value.encode()

    def entry(key: str, value: Any) -> bytes:
        code = KEY_TYPES[key]
        return text(key) + (text(value) if code == "s" else struct.pack("<" + code, value) if code else b"")

    return text("HEADER_START") + b"".join(entry(*pair) for pair in keys) + text("HEADER_END")


def _parse_keys(path: Path, raw: bytes) -> tuple[dict[str, Any], int]:
    """Return the header's values, with the frequency table as a list, and the offset of the data."""
    if raw.startswith(b"\0\0\0\x0cHEADER_START"):
        raise InputError(f"{path}: written in big-endian byte order; convert it to little-endian.")
    if not raw.startswith(b"\x0c\0\0\0HEADER_START"):
        cause = "does not begin with a SIGPROC header" if raw else "the file is empty"
        raise InputError(f"{path}: {cause}; give a .fil, .tim, .dat or PSRFITS file.")
    offset = 16

    def take(code: str) -> Any:
        nonlocal offset
        if code == "s":
            length = take("i")
            if not 0 <= length <= 4096:
                raise damaged(path, f"the text at byte {offset - 4} claims {length} letters")
            return printable(take(f"{length}s").decode(errors="replace"))
        try:
            (value,) = struct.unpack_from("<" + code, raw, offset)
        except struct.error:
            raise InputError(f"{path}: truncated before the end of its header; copy it again.") from None
        offset += struct.calcsize("<" + code)
        return value

    keys: dict[str, Any] = {"fchannel": []}
    while True:
        key_offset, key = offset, take("s")
        if key == "HEADER_END":
            return keys, offset
        if key not in KEY_TYPES:
            raise InputError(
                f"{path}: unknown header key {key[:40]!r} at byte {key_offset}, whose size cannot be known; "
                "write the file without it."
            )
        if key == "fchannel":
            keys[key].append(take("d"))
        elif KEY_TYPES[key]:
            keys[key] = take(KEY_TYPES[key])


def _band(path: Path, keys: dict[str, Any], n_channels: int) -> tuple[tuple[float, ...], float]:
    first_mhz, step_mhz, table = keys.get("fch1", 0.0), keys.get("foff", 0.0), keys["fchannel"]
    if n_channels == 1:
        return ((first_mhz,) if 1 <= first_mhz < 1e7 else ()), 0.0
    if not table:
        return tuple(first_mhz + step_mhz * channel for channel in range(n_channels)), abs(step_mhz)
    if len(table) != n_channels or not all(0 < frequency < 1e7 for frequency in table):
        raise damaged(path, f"its table does not give a frequency for each of {n_channels} channels")
    return tuple(table), abs(step_mhz) or float(np.median(np.diff(np.sort(table))))


def _products_to_sum(path: Path, n_products: int, choice: str) -> int:
    if choice == "auto" and n_products > 2:
        raise InputError(
            f"{path}: does not say what its {n_products} polarisation products are; "
            "give --polarisations sum for AABB, or --polarisations first for Stokes IQUV."
        )
    return 1 if choice == "first" else min(n_products, 2)


def _settle_sign(path: Path, raw: NDArray[np.uint8], keys: dict[str, Any], n_channels: int) -> bool:
    """Writers disagree on what `signed` means, but the wrong reading tears the noise in two."""
    stated = bool(keys.get("signed"))
    width = n_channels * keys.get("nifs", 1)
    spectra = raw[: len(raw) // width * width].reshape(-1, width)
    as_unsigned, as_signed = (spectra.view(kind).var(axis=0).mean() for kind in (np.uint8, np.int8))
    if (as_signed if stated else as_unsigned) <= 2 * (as_unsigned if stated else as_signed):
        return stated
    found = "unsigned" if stated else "signed"
    _warn(f"{path}: the samples look {found}, against the header, and are read so; --sample-sign overrides.")
    return not stated


def _with_colons(packed: float) -> str:
    """Turn the decimal digits ddmmss.s into dd:mm:ss.s."""
    digits = f"{abs(packed):013.6f}"
    return f"{'-' if packed < 0 else ''}{digits[:-11]}:{digits[-11:-9]}:{digits[-9:]}"


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
