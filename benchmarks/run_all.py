"""Run every benchmark, and keep what each prints under results/."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import RESULTS

TIMINGS = ("speed", "leaf", "peers", "whitening", "dedispersion", "reporting", "campaign")
# These need no quiet machine, so they share the cores. The longest come first.
COUNTS = (
    "sensitivity promise",
    "sensitivity noise",
    "sensitivity hard",
    "sensitivity models crowded eclipsed eccentric",
    "paper",
    "cleaning",
)


def run(benchmark: str) -> bool:
    (name, *parts), start = benchmark.split(), time.perf_counter()
    path = RESULTS / f"{'-'.join([name, *parts[:1]])}.txt"
    with path.open("w") as file:
        done = subprocess.run(
            [sys.executable, "-u", Path(__file__).with_name(f"{name}.py"), *parts], stdout=file
        )
    print(f"\n# {benchmark}, in {time.perf_counter() - start:.0f} s\n{path.read_text()}", end="", flush=True)
    return done.returncode == 0


def main() -> int:
    RESULTS.mkdir(exist_ok=True)
    passed = [run(benchmark) for benchmark in TIMINGS]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        passed += pool.map(run, COUNTS)
    if failed := [name for name, is_ok in zip(TIMINGS + COUNTS, passed, strict=True) if not is_ok]:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    sys.exit(main())
