"""The output directory: one search owns it, and nothing of another's is ever overwritten."""

import fcntl
import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from ep_service.errors import InputError
from ep_service.formats import Beam
from ep_service.settings import Settings
from ep_service.settings.machine import MachineSettings
from ep_service.store import Store

STORE_NAME = "store.zarr"
OUTPUT_NAMES = ("candidates.csv", "run.json")
PIECE_BYTES, MOST_PIECES = 2**20, 128


def fingerprint(path: Path) -> str:
    """Identify a file by its contents. A large one is sampled, so its time of change counts too."""
    status, digest = path.stat(), hashlib.sha256()
    stride = max(PIECE_BYTES, status.st_size // MOST_PIECES)
    with path.open("rb") as file:
        for offset in range(0, status.st_size, stride):
            file.seek(offset)
            digest.update(file.read(PIECE_BYTES))
    changed = f"-{int(status.st_mtime)}" if stride > PIECE_BYTES else ""
    return f"{status.st_size}-{digest.hexdigest()[:24]}{changed}"


def beam_identity(beam: Beam) -> list[str]:
    headers = repr([recording.header for recording in beam.recordings])
    return [hashlib.sha256(headers.encode()).hexdigest()[:24], *map(fingerprint, beam.paths)]


def settings_identity(settings: Settings) -> dict[str, Any]:
    """Return the settings that decide the result, with the contents of any files that they name."""
    identity = settings.as_json()
    for field in fields(settings):
        if isinstance(paths := getattr(settings, field.name), tuple):
            try:
                identity[field.name] = [fingerprint(path) for path in paths]
            except OSError as error:
                raise InputError(
                    f"{error.filename}: cannot be read ({error.strerror}); check the path."
                ) from None
    return {
        name: value for name, value in identity.items() if name not in MachineSettings.__dataclass_fields__
    }


def _difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    for field in fields(Settings):
        # A setting that a later release added had its default when the store was made.
        was = stored.get("settings", {}).get(field.name, json.loads(json.dumps(field.default)))
        if field.name in wanted["settings"] and was != wanted["settings"][field.name]:
            return f"{field.metadata['option'].flag} was {'not given' if was in (None, []) else was}"
    return None if stored.get("beams") == wanted["beams"] else "of other input files"


def _holds_results(out: Path, store: Store) -> bool:
    trials = (trial for beam in store.keys("beams") for trial in store.keys(f"{beam}/trials"))
    return any((out / name).exists() for name in OUTPUT_NAMES) or any(map(store.keys, trials))


@contextmanager
def claim(out: Path, beams: Sequence[Beam], settings: Settings) -> Iterator[Store]:
    """Lock the directory, and yield its store: a new one, or that of this same search to resume."""
    identity = {"settings": settings_identity(settings), "beams": {b.name: beam_identity(b) for b in beams}}
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / ".lock").open("a")
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}); choose another --out.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{out}: another run is using it; wait, or choose another --out.") from None
        store = Store(str(out.resolve() / STORE_NAME))
        stored = store.root_attrs()
        if stored is None and Path(store.location).exists() and any(Path(store.location).iterdir()):
            raise InputError(f"{out}: holds a {STORE_NAME} that is not a search's; choose another --out.")
        if difference := "of unknown settings" if stored is None else _difference(stored, identity):
            if _holds_results(out, store):
                raise InputError(f"{out}: holds a different search ({difference}); choose another --out.")
            store.create(identity)
        yield store


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
    partial.replace(path)
