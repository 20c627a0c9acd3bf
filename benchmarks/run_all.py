"""Run every benchmark in turn, and keep what each prints under results/."""

import subprocess
import sys
from pathlib import Path

from harness import RESULTS

# Timings come first: the rest are counts, for which the machine need not be quiet.
ORDER = (
    "speed",
    "leaf",
    "peers",
    "whitening",
    "dedispersion",
    "reporting",
    "campaign",
    "cleaning",
    "sensitivity",
    "paper",
)


def main() -> int:
    RESULTS.mkdir(exist_ok=True)
    failed = []
    for name in ORDER:
        print(f"\n# {name}", flush=True)
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py")], stdout=subprocess.PIPE, text=True
        )
        print(done.stdout, end="")
        (RESULTS / f"{name}.txt").write_text(done.stdout)
        failed += [name] if done.returncode else []
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    sys.exit(main())
