"""The state of each beam and tier of a campaign, in SQLite. Only the run that holds the lock writes it."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ep_service.errors import InputError

LEDGER_NAME = "campaign.sqlite"
LEDGER_VERSION = 1
SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE jobs (
    beam TEXT NOT NULL,
    tier TEXT NOT NULL,
    paths TEXT,
    observation TEXT,
    signature TEXT,
    size_bytes INTEGER,
    listing INTEGER,  -- the last reading of the archive that met it
    state TEXT,  -- waiting, running, done or failed
    cause TEXT,
    progress REAL NOT NULL DEFAULT 0,
    run INTEGER,  -- the last run that searched it
    cpu_s REAL,
    candidates INTEGER,  -- NULL until it has results
    best_snr REAL,
    PRIMARY KEY (beam, tier)
);
CREATE INDEX by_state ON jobs (state);
PRAGMA user_version = {LEDGER_VERSION};
COMMIT;
"""


class LedgerError(InputError):
    """The ledger cannot be read or written."""


@dataclass(frozen=True)
class Job:
    """One beam in one tier."""

    beam: str
    tier: str
    paths: tuple[Path, ...] = ()
    signature: str = ""

    @property
    def directory(self) -> Path:
        """Relative to the campaign's."""
        return Path("beams", self.beam, self.tier)

    def __str__(self) -> str:
        return f"{self.beam} ({self.tier})"


class Ledger:
    def __init__(self, database: sqlite3.Connection) -> None:
        self.query, self.commit = database.execute, database.commit

    def fact(self, name: str, default: Any = None) -> Any:
        row = self.query("SELECT value FROM facts WHERE name = ?", [name]).fetchone()
        return json.loads(row[0]) if row else default

    def set_fact(self, name: str, value: Any) -> None:
        self.query("REPLACE INTO facts VALUES (?, ?)", [name, json.dumps(value)])

    def count(self, where: str, *values: Any) -> int:
        return self.query(f"SELECT count(*) FROM jobs WHERE {where}", values).fetchone()[0]

    def update(self, job: Job, **values: Any) -> None:
        assignments = ", ".join(f"{name} = ?" for name in values)
        self.query(
            f"UPDATE jobs SET {assignments} WHERE beam = ? AND tier = ?",
            [*values.values(), job.beam, job.tier],
        )

    def next_waiting(self) -> Job | None:
        row = self.query("SELECT * FROM jobs WHERE state = 'waiting' ORDER BY rowid LIMIT 1").fetchone()
        return row and Job(
            row["beam"], row["tier"], tuple(map(Path, json.loads(row["paths"]))), row["signature"]
        )


@contextmanager
def open_ledger(out: Path, *, create: bool = False) -> Iterator[Ledger]:
    path = out / LEDGER_NAME
    if not create and not path.is_file():
        raise InputError(f"{out}: holds no campaign; give the directory that its file names as out.")
    try:
        with closing(sqlite3.connect(path, timeout=60)) as database:
            database.row_factory = sqlite3.Row
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version == 0 and create:
                database.executescript(SCHEMA)
            elif version == 0:
                raise InputError(f"{out}: its campaign has not begun; try again in a moment.")
            elif version != LEDGER_VERSION:
                raise InputError(
                    f"{path}: has format version {version}, and this release reads {LEDGER_VERSION}; "
                    "upgrade ep-service."
                )
            yield Ledger(database)
    except sqlite3.OperationalError as error:
        raise LedgerError(
            f"{path}: cannot be used ({error}); make room or mend the disk, and repeat the command."
        ) from None
    except sqlite3.DatabaseError as error:
        raise LedgerError(
            f"{path}: is damaged ({error}); remove it and repeat the campaign, which searches nothing twice."
        ) from None
