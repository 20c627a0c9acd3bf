"""What the benchmarks share: running the command line, and the independent checks beside the checkout."""

import argparse
import csv
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared"
RESULTS = ROOT / "results"
COMMAND = shlex.split(os.environ.get("EP_SERVICE", "")) or [sys.executable, "-m", "ep_service"]


def reference(name: str) -> Path:
    if not (path := REFERENCE / name).exists():
        sys.exit(f"{path} is missing, and this benchmark measures against it.")
    return path


def python(script: Path, flags: str) -> list[str]:
    """Run a script on one thread, and return the lines that it prints."""
    environment = os.environ | {
        "EP_SERVICE": shlex.join(COMMAND),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.check_output(
        [sys.executable, script, *flags.split()], env=environment, text=True
    ).splitlines()


def recovery(flags: str) -> dict[str, Any]:
    """Return the summary of blind injections through the command line."""
    return json.loads(python(reference("tools/recovery.py"), f"{flags} --workers 1 --figures 0")[-1])


def inject(path: Path, flags: str) -> Path:
    python(reference("tools/inject.py"), f"{path} {flags}")
    return path


@dataclass(frozen=True)
class Search:
    run: dict[str, Any]
    top: dict[str, str]
    wall_s: float
    peak_bytes: int  # of the largest process

    @property
    def cpu_s(self) -> float:
        return sum(self.run["cpu_s"].values())


def _high_water_bytes(process: psutil.Process) -> int:
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):  # it has just ended
        return 0


def search(path: Path, flags: str) -> Search:
    with tempfile.TemporaryDirectory() as out:
        start, peak_bytes = time.perf_counter(), 0
        process = psutil.Popen(
            [*COMMAND, "search", path, "--out", out, *flags.split()], stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                peak_bytes = max(
                    peak_bytes, *map(_high_water_bytes, [process, *process.children(recursive=True)])
                )
            time.sleep(0.1)
        wall_s = time.perf_counter() - start
        if process.returncode:
            sys.exit(f"the search of {path} failed")
        with Path(out, "candidates.csv").open(newline="") as file:
            top = next(csv.DictReader(file), {})
        return Search(json.loads(Path(out, "run.json").read_text()), top, wall_s, peak_bytes)


def run_chosen(parts: dict[str, Callable[[], None]], description: str | None) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    names = parser.parse_args().parts
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in names or parts:
        print(f"== {name}", flush=True)
        parts[name]()
