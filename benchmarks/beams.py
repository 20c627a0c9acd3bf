"""What a whole survey beam costs, counting every process.

It prints figures of docs/performance.md, and needs a quiet machine. Set EP_AGAINST to the command of another
installation, such as an earlier release, to run each search with both and get the ratio.
"""

import os
import re
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

from harness import AGAINST, COMMAND, Search, Size, calibrated_search, run_chosen
from surveys import HTRU, PMPS, SHORT, simulated

from ep_service.simulate import Observation, Pulsar

BINARY = Pulsar(snr=14, f=143, dm=30, accel=20)


def _describe(found: Search) -> str:
    steps = ", ".join(f"{step} {cpu_s:.0f}" for step, cpu_s in found.run["cpu_s"].items())
    trials, tasks, hours = re.findall(r"DM trials: (\d+).*tasks: (\d+).*core-hours: ([\d.e-]+)", found.log)[0]
    of_plan = found.whole_cpu_s / 3600 / float(hours)
    return (
        f"{found.whole_cpu_s:.1f} CPU-s ({steps}), {of_plan:.2f} of the plan; "
        f"{trials} trials in {tasks} tasks; {found.peak_bytes / 1e9:.2f} GB; "
        f"top S/N {float(found.top['snr']):.2f} at {float(found.top['f0_hz']):.3f} Hz"
    )


def compare(path: Path, flags: str) -> None:
    """Print the cost of one search, and that of the other installation if there is one."""
    costs_s = []
    for name, command in (("this", COMMAND), ("other", AGAINST)):
        if command:
            found = calibrated_search(path, flags, command)
            costs_s.append(found.whole_cpu_s)
            print(f"{name}: {_describe(found)}", flush=True)
    if AGAINST:
        print(f"the other costs {costs_s[1] / costs_s[0]:.2f} times as much", flush=True)


def htru(size: Size) -> None:
    """About 300 DM trials of a beam like HTRU-S at high latitude, with default settings."""
    compare(simulated("htru.fil", BINARY, HTRU, size), f"--dm-min 12 --dm-max {13 if size.is_small else 45}")


def pmps(size: Size) -> None:
    """A PMPS beam from DM 15 to 45, with default settings."""
    pulsar = replace(BINARY, snr=16, f=43, accel=10)
    compare(simulated("pmps.fil", pulsar, PMPS, size), f"--dm-min 15 --dm-max {20 if size.is_small else 45}")


def short(size: Size) -> None:
    """Two seconds of data, where each DM trial's fixed cost is all. EP_SHORT may name a file of your own."""
    path = os.environ.get("EP_SHORT") or simulated("short.fil", replace(BINARY, accel=0), SHORT, Size())
    compare(Path(path), "--dm-max 5" if size.is_small else "")


def circular(size: Size) -> None:
    """Circular orbits in one series of 72 minutes, from 100 to 400 Hz."""
    pulsar = Pulsar(snr=13, f=331.7, dm=0.0, porb=5200, x=0.9, psi=1.0)
    path = simulated("circular.tim", pulsar, Observation(log2_samples=26), size)
    compare(path, "--model circular --f-min 100 --f-max 400 --snr 12")


def traffic(size: Size) -> None:
    """The store's requests and bytes for 60 DM trials, of a beam with fewer channels than HTRU-S."""
    from distributed import LocalCluster

    from ep_service import find_pulsars
    from ep_service.store.files import TRAFFIC

    path = simulated("narrow.fil", BINARY, replace(HTRU, channels=64, bits=8), size)
    # The workers are threads of this process, whose counter sees them all.
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as cluster,
        tempfile.TemporaryDirectory() as out,
    ):
        before = Counter(TRAFFIC)
        find_pulsars(path, out=out, dm_max=7.5, scheduler=cluster.scheduler_address)
        used = TRAFFIC - before
    moved_mb = (used["bytes_read"] + used["bytes_written"]) / 1e6
    print(f"{used['reads'] + used['writes']} requests, {moved_mb:.1f} MB")


if __name__ == "__main__":
    run_chosen([htru, pmps, short, circular, traffic], __doc__)
