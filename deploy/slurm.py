"""Run a campaign on Slurm: the scheduler and the flow here, and the workers as jobs that renew themselves.

python deploy/slurm.py survey.toml --jobs 20 --cores 32 --queue compute --account pulsars
"""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from dask_jobqueue import SLURMCluster
from distributed import Security

from ep_service.errors import InputError
from ep_service.pipeline.campaign.definition import Campaign, read_campaign

DASK_CONFIG = Path(__file__).resolve().with_name("dask.yaml")
MEMORY_HEADROOM = 1.25


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, metavar="FILE.toml")
    parser.add_argument("--jobs", type=int, default=4, help="jobs to keep queued or running")
    parser.add_argument("--cores", type=int, default=16, help="workers in each job")
    parser.add_argument("--hours", type=int, default=12, help="time limit of each job")
    parser.add_argument("--gpu", action="store_true", help="give each job one GPU and one worker")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network between nodes, such as ib0")
    parser.add_argument("--new-only", action="store_true", help="one nightly batch")
    return parser


def job_options(args: argparse.Namespace, campaign: Campaign) -> dict[str, Any]:
    cores = 1 if args.gpu else args.cores
    # Workers retire before Slurm kills them, and not all at once.
    flags = ["--lifetime", f"{args.hours * 60 - 15}m", "--lifetime-stagger", "5m"]
    flags += ["--memory-limit", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return {
        "job_name": "ep-service",
        "queue": args.queue,
        "account": args.account,
        "interface": args.interface,
        "cores": cores,
        "processes": cores,
        "memory": f"{cores * campaign.machine.memory_bytes * MEMORY_HEADROOM:.0f}B",
        "walltime": f"{args.hours}:00:00",
        "log_directory": str(campaign.out / "slurm"),
        "job_extra_directives": ["--gres=gpu:1"] if args.gpu else [],
        "job_script_prologue": [f"export DASK_CONFIG={shlex.quote(str(DASK_CONFIG))}"],
        "worker_extra_args": flags + (["--resources", "GPU=1"] if args.gpu else []),
    }


def write_keys(folder: Path) -> tuple[Security, dict[str, str]]:
    """Other users can reach the scheduler, so it demands a key. Return that, and a client's environment."""
    made, certificate, key = Security.temporary(), folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_ca_file)
    key.write_text(made.tls_client_key)
    files = {"tls_ca_file": str(certificate)}
    for role in ("scheduler", "worker", "client"):
        files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    client = {"CA_FILE": certificate, "CLIENT__CERT": certificate, "CLIENT__KEY": key}
    environment = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(path) for name, path in client.items()}
    return Security(require_encryption=True, **files), environment


def main() -> int:
    args = build_parser().parse_args()
    campaign = read_campaign(args.file)
    campaign.out.mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are cancelled
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=campaign.out) as private:
        security, environment = write_keys(Path(private))
        dashboard = {"dashboard_address": "127.0.0.1:0"}
        with SLURMCluster(
            security=security, scheduler_options=dashboard, **job_options(args, campaign)
        ) as cluster:
            cluster.adapt(minimum_jobs=args.jobs, maximum_jobs=args.jobs)  # unlike scale, it replaces jobs
            print(f"Dask dashboard: http://127.0.0.1:{cluster.scheduler.http_server.port}/status")
            print("waiting for the first job", flush=True)
            cluster.wait_for_workers(1)
            command = [sys.executable, "-m", "ep_service", "campaign", str(args.file)]
            command += ["--scheduler", cluster.scheduler_address, *(["--new-only"] if args.new_only else [])]
            return subprocess.run(command, env=os.environ | environment).returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        sys.exit(f"ep-service: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
