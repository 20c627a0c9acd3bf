"""From the user's files, directories and globs to beams, reading headers only."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ep_service.errors import InputError
from ep_service.formats.presto import open_presto
from ep_service.formats.recording import Header, Recording
from ep_service.formats.sigproc import open_sigproc
from ep_service.formats.sky import Position, Site, parse_position, parse_site
from ep_service.formats.text import open_input
from ep_service.settings.data import DataSettings

DATA_SUFFIXES = (".dat", ".sdat", ".tim", ".fil", ".sf", ".fits")
# Files further apart than this, and than their own length, are separate observations.
LONGEST_GAP_S = 600.0
# A barycentric start refers to infinite frequency, so it moves with the DM.
SAME_START_S = 60.0


@dataclass(frozen=True, kw_only=True)
class Beam:
    """One observation of one place: a filterbank in files that follow each other, or a series per DM."""

    name: str  # unique within a search, and safe in a path
    recordings: tuple[Recording, ...]  # in order of time, or of DM

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(recording.path for recording in self.recordings)

    @property
    def is_filterbank(self) -> bool:
        return self.recordings[0].is_filterbank

    @property
    def source_name(self) -> str:
        return self.header.source_name

    @property
    def position(self) -> Position | None:
        return self.header.position

    @property
    def site(self) -> Site | None:
        return self.header.site

    @cached_property
    def header(self) -> Header:
        """Of a filterbank, the header of all its files as one, with channels from the highest down."""
        first, last = self.recordings[0].header, self.recordings[-1].header
        if not self.is_filterbank:
            return first
        band = tuple(sorted(first.frequencies_mhz, reverse=True))
        return replace(first, n_samples=_offset(last, first) + last.n_samples, frequencies_mhz=band)

    @cached_property
    def channel_order(self) -> NDArray[np.intp]:
        """The files' channel numbers, from the highest frequency down."""
        return np.argsort(self.recordings[0].header.frequencies_mhz)[::-1]

    @cached_property
    def stretches(self) -> tuple[tuple[int, int], ...]:
        """The start and stop of each run of real samples in a filterbank."""
        return tuple((start, stop) for _, _, start, stop in self._placed())

    def read(self, start: int, stop: int) -> Iterator[tuple[int, NDArray]]:
        """Yield the first sample and the [sample, file's channel] values of each real piece of a range."""
        for recording, offset, first, last in self._placed():
            first, last = max(first, start), min(last, stop)
            if first < last:
                yield first, recording.read(first - offset, last - offset)

    def _placed(self) -> Iterator[tuple[Recording, int, int, int]]:
        for recording in self.recordings:
            offset = _offset(recording.header, self.header)
            for start, stop in recording.stretches:
                yield recording, offset, offset + start, offset + stop


def find_beams(inputs: Sequence[str | Path], settings: DataSettings) -> list[Beam]:
    alike: dict[tuple, list[Recording]] = defaultdict(list)
    for path in list_data_files(inputs):
        recording = open_recording(path, settings)
        alike[_setup(recording)].append(recording)
    beams: dict[str, Beam] = {}
    for recordings in alike.values():
        for group in _join_in_time(recordings) if recordings[0].is_filterbank else _join_in_dm(recordings):
            stem = group[0].path.stem
            stem = re.sub(r"_DM[\d.]+$", "", stem) if len(group) > 1 else stem
            name = stem = re.sub(r"[^A-Za-z0-9.+-]+", "_", stem).strip("._-")[:100] or "beam"
            copies = 1
            while name.lower() in beams:
                copies += 1
                name = f"{stem}_{copies}"
            beams[name.lower()] = Beam(name=name, recordings=tuple(group))
    return list(beams.values())


def open_recording(path: Path, settings: DataSettings) -> Recording:
    """Read one file's header, and apply the user's corrections to it."""
    with open_input(path) as file:
        magic = file.read(16)
    recording: Recording
    if magic.startswith(b"SIMPLE  ="):
        from ep_service.formats.psrfits import open_psrfits

        recording = open_psrfits(path, settings)
    elif path.suffix.lower() in (".dat", ".sdat") and not magic.endswith(b"HEADER_START"):
        recording = open_presto(path)
    else:
        recording = open_sigproc(path, settings)
    header = recording.header
    if settings.site:
        site = parse_site(settings.site)
        header = replace(header, site=site, telescope=site.name)
    if settings.ra and settings.dec:
        header = replace(header, position=parse_position(settings.ra, settings.dec, "--ra and --dec"))
    return replace(recording, header=header)


def list_data_files(inputs: Sequence[str | Path]) -> list[Path]:
    if not inputs:
        raise InputError("no input was given; name a data file, a directory or a glob.")
    found: dict[Path, Path] = {}
    for given in map(Path, inputs):
        try:
            matches = [given] if given.exists() else _glob(given)
            paths = [path for match in matches for path in _data_files(match)]
        except OSError as error:
            raise InputError(f"{given}: cannot be read ({error.strerror}); check the path.") from None
        if not paths:
            cause = f"holds no {', '.join(DATA_SUFFIXES)} file" if matches else "no such file"
            raise InputError(f"{given}: {cause}; check the path.")
        for path in paths:
            found.setdefault(path.resolve(), path)
    return list(found.values())


def _glob(pattern: Path) -> list[Path]:
    names = glob.glob(str(pattern.expanduser()), recursive=True)  # noqa: PTH207 (patterns may be absolute)
    paths = [Path(name) for name in sorted(names)]
    return [path for path in paths if path.suffix.lower() in DATA_SUFFIXES] or paths


def _data_files(path: Path) -> list[Path]:
    if path.is_dir():
        visible = (child for child in path.iterdir() if not child.name.startswith("."))
        return sorted(child for child in visible if child.suffix.lower() in DATA_SUFFIXES and child.is_file())
    return [path.with_suffix(".dat") if path.suffix.lower() == ".inf" else path]


def _setup(recording: Recording) -> tuple:
    """What the files of one beam have in common."""
    header = replace(recording.header, start_day=0, start_s=0.0, n_samples=0)
    if not recording.is_filterbank:  # series at high DM are often downsampled
        header = replace(header, dm=0.0, sample_time_s=0.0)
    return recording.format_name, recording.is_filterbank, recording.bits, header


def _offset(header: Header, first: Header) -> int:
    return round(header.seconds_after(first) / first.sample_time_s)


def _join_in_time(recordings: list[Recording]) -> list[list[Recording]]:
    ordered = sorted(recordings, key=lambda recording: recording.header.seconds_after(recordings[0].header))
    groups = [[ordered[0]]]
    for recording in ordered[1:]:
        first, previous = groups[-1][0].header, groups[-1][-1]
        end = _offset(previous.header, first) + previous.header.n_samples
        gap_s = (_offset(recording.header, first) - end) * first.sample_time_s
        if gap_s < 0:
            raise InputError(
                f"{recording.path}: overlaps {previous.path} by {-gap_s:.6g} s, and their headers describe "
                "the same beam; leave one out, or search them separately."
            )
        if gap_s > max(LONGEST_GAP_S, previous.header.length_s):
            groups.append([])
        groups[-1].append(recording)
    return groups


def _join_in_dm(recordings: list[Recording]) -> list[list[Recording]]:
    groups: list[dict[float, Recording]] = []
    for recording in recordings:
        header = recording.header
        for group in groups:
            other = next(iter(group.values())).header
            near_s = min(SAME_START_S, other.length_s / 2)
            apart_s = max(abs(header.seconds_after(other)), abs(header.length_s - other.length_s))
            if header.dm not in group and apart_s < near_s:
                group[header.dm] = recording
                break
        else:
            groups.append({header.dm: recording})
    return [[group[dm] for dm in sorted(group)] for group in groups]
