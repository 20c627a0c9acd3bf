"""PRESTO's whole chain and this search, on one beam that holds many faint binaries.

It prints figures of docs/performance.md, and needs a quiet machine. PRESTO runs if its programs are on the
path. Nothing is barycentred, so that all report the frequencies that were put in.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from crowded_beam import HTRU_CROWD
from crowds import Found, judge, search_crowd
from harness import Size, children_cpu_s, run_chosen

PROGRAMS = ("rfifind", "prepsubband", "realfft", "accelsearch")
DM_STEP = 0.11  # which is this search's own, here
# -zmax 200 reaches this far with eight harmonics at 125 Hz, or with one at 1000 Hz.
SAME_RANGE = "--model accel --accel-max 835"


def _read_accel(path: Path) -> list[Found]:
    """Read the table at the top of one of accelsearch's files. Errors follow each number, in brackets."""
    if not path.exists():
        return []
    rows = [
        re.sub(r"\([\d.]+\)", "", line).split() for line in path.read_text().split("\n\n")[0].splitlines()[3:]
    ]
    return [Found(float(row[1]), float(row[6]), float(row[8].replace("x10^", "e"))) for row in rows if row]


def presto_chain(path: Path) -> tuple[list[Found], dict[str, float]]:
    """Return the candidates of every DM, and the CPU seconds of each program."""
    costs_s = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:

        def run(program: str, *calls: Sequence[object]) -> None:
            before_s = children_cpu_s()
            commands = [[program, *map(str, call)] for call in calls]
            list(
                pool.map(
                    lambda each: subprocess.run(each, cwd=folder, check=True, capture_output=True), commands
                )
            )
            costs_s[program] = children_cpu_s() - before_s

        low_dm, high_dm = HTRU_CROWD.dm_range
        count = round((high_dm - low_dm) / DM_STEP) + 1
        run("rfifind", ["-time", 2, "-o", "beam", path])
        dms = ["-lodm", low_dm, "-dmstep", DM_STEP, "-numdms", count, "-nsub", 64]
        run("prepsubband", [*dms, "-nobary", "-mask", "beam_rfifind.mask", "-o", "beam", path])
        series = sorted(Path(folder).glob("beam_DM*.dat"))
        run("realfft", *([each] for each in series))
        run("accelsearch", *(["-zmax", 200, each.with_suffix(".fft")] for each in series))
        tables = [each.with_name(f"{each.stem}_ACCEL_200") for each in series]
        return [found for table in tables for found in _read_accel(table)], costs_s


def presto(size: Size) -> None:
    """rfifind, prepsubband, realfft and accelsearch -zmax 200."""
    if not all(map(shutil.which, PROGRAMS)):
        print("not run, since PRESTO is not on the path")
        return
    candidates, costs_s = presto_chain(HTRU_CROWD.file(size))
    judge("PRESTO", candidates, HTRU_CROWD, size, sum(costs_s.values()))
    print(", ".join(f"{program} {cpu_s:.0f}" for program, cpu_s in costs_s.items()))


def accel(size: Size) -> None:
    """This search, over the same accelerations."""
    search_crowd("ours", HTRU_CROWD, SAME_RANGE, size)


if __name__ == "__main__":
    run_chosen([presto, accel], __doc__)
