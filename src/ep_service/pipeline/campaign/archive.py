"""The beams of an archive, one directory at a time, so that its size costs no memory."""

import glob
import hashlib
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ep_service.errors import InputError
from ep_service.formats.beams import DATA_SUFFIXES, Beam, find_beams, open_recording
from ep_service.settings import Settings

LONGEST_NAME = 120


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _statuses(paths: Iterable[Path]) -> Iterator[os.stat_result]:
    for path in paths:
        for each in (path, path.with_suffix(".inf")):
            with suppress(OSError):
                yield each.stat()


def signature(paths: Iterable[Path]) -> str:
    """A sign that files have changed, which costs no reading. The search itself compares contents."""
    return digest([(status.st_size, status.st_mtime_ns) for status in _statuses(paths)])


@dataclass(frozen=True)
class Entry:
    """One beam's files; or files that make no beam, whose search will say why."""

    name: str  # from its place in the archive; the ledger makes it unique
    paths: Sequence[Path]
    source_name: str
    observation: str  # tells apart two observations that had the same file name

    @property
    def size_bytes(self) -> int:
        return sum(status.st_size for status in _statuses(self.paths))

    def is_settled(self, settle_s: float) -> bool:
        """Copies often keep the original's modification time, so the time of any change counts."""
        return all(status.st_ctime <= time.time() - settle_s for status in _statuses(self.paths))


def _entry(root: Path, paths: Sequence[Path], beam: Beam | None = None) -> Entry:
    folders = Path(os.path.relpath(paths[0].parent, root)).parts
    name = re.sub(r"[^A-Za-z0-9.+-]+", "_", "_".join([*folders, beam.name if beam else paths[0].stem]))
    name = name[-LONGEST_NAME:].strip("._+-") or "beam"
    if beam is None:
        return Entry(name, paths, "", digest(str(paths[0])))
    header = beam.recordings[0].header
    observation = folders, paths[0].name, header.start_day, header.start_s, header.beam_number
    return Entry(name, paths, beam.source_name, digest(observation))


def _is_data(path: Path) -> bool:
    return path.suffix.lower() in DATA_SUFFIXES and not path.name.startswith(".")


def _folders(inputs: Sequence[Path], out: Path) -> Iterator[tuple[Path, list[Path]]]:
    """Yield the data files of each directory, with the root that their names start from."""
    walked = {out.resolve()}
    loose: dict[Path, tuple[Path, set[Path]]] = {}
    for given in inputs:
        is_pattern = not given.exists()
        root = Path(*takewhile(lambda part: not glob.has_magic(part), given.parts)) if is_pattern else given
        if not root.exists():
            raise InputError(f"{root}: no such file or directory; check the campaign's inputs.")
        matches = glob.iglob(str(given), recursive=True) if is_pattern else [str(given)]  # noqa: PTH207
        for match in map(Path, matches):
            if not match.is_dir():
                if _is_data(match) or not is_pattern:
                    base = root if is_pattern else root.parent
                    loose.setdefault(match.parent.resolve(), (base, set()))[1].add(match)
                continue
            refused: list[OSError] = []
            for folder, children, names in os.walk(match, onerror=refused.append, followlinks=True):
                is_new = (real := Path(folder).resolve()) not in walked
                children[:] = sorted(child for child in children if is_new and not child.startswith("."))
                if is_new:
                    walked.add(real)
                    yield root, [path for name in sorted(names) if _is_data(path := Path(folder, name))]
            yield from ((root, [Path(error.filename)]) for error in refused)
    yield from ((root, sorted(paths)) for folder, (root, paths) in loose.items() if folder not in walked)


def list_archive(inputs: Sequence[Path], out: Path, settings: Settings) -> Iterator[Entry]:
    """The files of one beam must share a directory. One that cannot be read is an entry of its own."""
    for root, paths in _folders(inputs, out):
        alike = defaultdict(list)
        for path in paths:
            try:
                header = open_recording(path, settings).header
            except InputError:
                yield _entry(root, [path])
            else:
                alike[header.source_name, header.position, header.beam_number].append(path)
        for group in alike.values():
            try:
                entries = [_entry(root, beam.paths, beam) for beam in find_beams(group, settings)]
            except InputError:
                entries = [_entry(root, group)]
            yield from entries
