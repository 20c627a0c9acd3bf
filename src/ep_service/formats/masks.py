"""Users' masks: PRESTO rfifind .mask files, and lists of channels. Channel 0 is the lowest frequency."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ep_service.errors import InputError, InputWarning
from ep_service.formats.recording import Header
from ep_service.formats.text import open_input, parse_int, read_rows
from ep_service.series import SECONDS_PER_DAY

MOST_CELLS = 1 << 30


@dataclass(frozen=True)
class ChannelMask:
    channels: NDArray[np.bool_]  # masked throughout
    cells: NDArray[np.bool_] | None = None  # [interval, channel]
    start_s: float = 0.0  # of the first interval, from the start of the data
    interval_s: float = 1.0

    def on_grid(self, edges_s: NDArray) -> NDArray[np.bool_]:
        """Return [interval, channel] flags for other intervals, set wherever they touch a masked cell."""
        flags = np.tile(self.channels, (len(edges_s) - 1, 1))
        if self.cells is not None:
            places = np.clip(np.round((edges_s - self.start_s) / self.interval_s, 3), 0, len(self.cells))
            for row, first, last in zip(flags, np.floor(places), np.ceil(places[1:]), strict=False):
                row |= self.cells[int(first) : int(last)].any(axis=0)
        return flags


def read_mask(path: Path, header: Header) -> ChannelMask:
    """Read a mask for the filterbank that has this header."""
    if path.suffix.lower() == ".mask":
        return _read_rfifind(path, header)
    channels = np.zeros(len(header.frequencies_mhz), bool)
    for where, words in read_rows(path):
        channels |= parse_channels(" ".join(words), len(channels), where)
    return ChannelMask(channels)


def parse_channels(text: str, n_channels: int, where: str) -> NDArray[np.bool_]:
    """Read numbers and inclusive ranges, as in `0:15, 200 310-312`."""
    channels = np.zeros(n_channels, bool)
    for word in re.sub(r" ?([:-]) ?", r"\1", " ".join(re.sub("[,;]", " ", text).split())).split():
        if not (match := re.fullmatch(r"(\d[^:-]*)(?:[:-](\d[^:-]*))?", word.strip('"'))):
            raise InputError(f"{where}: {word[:40]!r} is not a channel or a range; list them as in 0:15,200.")
        first, last = sorted(parse_int(end or match[1], where) for end in match.groups())
        if last >= n_channels:
            raise InputError(f"{where}: there is no channel {last}; the data have 0 to {n_channels - 1}.")
        channels[first : last + 1] = True
    return channels


def _read_rfifind(path: Path, header: Header) -> ChannelMask:
    with open_input(path) as file:
        raw = file.read()
    damaged = InputError(f"{path}: is truncated, damaged or not an rfifind mask; make it again.")
    if len(raw) < 68 or len(raw) % 4:
        raise damaged
    _, _, mjd, interval_s, _, _ = np.frombuffer(raw, "<f8", 6).tolist()
    words = np.frombuffer(raw, "<i4", offset=48)

    def take(count: int, limit: int = 2**31) -> NDArray[np.int32]:
        nonlocal words
        taken, words = words[:count], words[count:]
        if len(taken) != count or (count and not 0 <= taken.min() <= int(taken.max()) < limit):
            raise damaged
        return taken

    n_channels, n_intervals, _ = take(3).tolist()
    if not (1e-9 < interval_s < 1e7 and 0 <= mjd < 2e5) or n_intervals * n_channels > MOST_CELLS:
        raise damaged
    if n_channels != len(header.frequencies_mhz):
        raise InputError(
            f"{path}: is for {n_channels} channels but the data have {len(header.frequencies_mhz)}; "
            "give the mask that was made from them."
        )
    bad_channels = take(int(take(1)[0]), n_channels)
    bad_intervals = take(int(take(1)[0]), n_intervals)
    counts = take(n_intervals, n_channels + 1)
    channels, cells = np.zeros(n_channels, bool), np.zeros((n_intervals, n_channels), bool)
    channels[bad_channels] = cells[bad_intervals] = True
    for row, count in zip(cells, counts.tolist(), strict=True):
        row[slice(None) if count == n_channels else take(count, n_channels)] = True

    start_s = (mjd - header.start_day) * SECONDS_PER_DAY - header.start_s
    if not -n_intervals * interval_s < start_s < header.length_s:
        message = f"{path}: was made at another time, so only the channels that it masks throughout are used."
        warnings.warn(message, InputWarning, stacklevel=2)
        return ChannelMask(channels)
    return ChannelMask(channels, cells, start_s, interval_s)
