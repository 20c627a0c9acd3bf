"""Servers on loopback, as child processes that never outlive their parent."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

from ep_service.errors import InputError
from ep_service.pipeline.tether import GRACE_S

HOST = "127.0.0.1"
START_TIMEOUT_S = 300
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


def free_port(wanted: int = 0) -> int:
    """Return the wanted port if nothing listens there, or for 0 any free one."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except (OSError, OverflowError) as error:
            cause = getattr(error, "strerror", "out of range")
            raise InputError(f"port {wanted}: cannot be used ({cause}); choose another.") from None
        return probe.getsockname()[1]


@dataclass(frozen=True)
class Service:
    name: str
    process: subprocess.Popen
    log: IO[bytes]

    def check(self) -> None:
        if self.process.poll() is not None:
            size = os.fstat(self.log.fileno()).st_size
            lines = (
                os.pread(self.log.fileno(), 1000, max(0, size - 1000)).decode(errors="replace").split("\n")
            )
            cause = next((line for line in reversed(lines) if line.strip()), "it gave no cause")
            raise InputError(
                f"the {self.name} stopped with status {self.process.returncode} ({cause.strip()}); "
                "put that right and repeat the command."
            )

    def wait_for_port(self, port: int) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while time.monotonic() < deadline:
            self.check()
            with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
                return
            time.sleep(0.1)
        raise InputError(f"the {self.name} did not start in {START_TIMEOUT_S} s; repeat the command.")


@contextmanager
def start_service(
    name: str, module: Sequence[str], environment: Mapping[str, str], *, grace_s: float = GRACE_S
) -> Iterator[Service]:
    """Run `python -m MODULE...` in a session of its own, so that Ctrl-C reaches only the parent."""
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ep_service.pipeline.tether", *module],
            env={**os.environ, **environment},
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        with process:
            try:
                yield Service(name, process, log)
            finally:
                try:
                    process.terminate()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(grace_s)
                finally:
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(process.pid, signal.SIGKILL)


def api_url(port: int) -> str:
    return f"http://{HOST}:{port}/api"


@contextmanager
def start_prefect(port: int, *, embedded: bool) -> Iterator[Service]:
    """An embedded server only records runs: it has no dashboard, and keeps no schedule."""
    environment = NO_TELEMETRY | {"PREFECT__SERVER_FINAL": "1", "PREFECT_API_URL": api_url(port)}
    # Prefect's default lets any page that the user's browser opens call the server.
    environment["PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS"] = f"http://{HOST}:{port},http://localhost:{port}"
    # Kept in memory, a lease is lost in a crash, and the run that held it blocks its schedule for ever.
    environment["PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE"] = (
        "prefect.server.concurrency.lease_storage.filesystem"
    )
    if embedded:
        environment |= {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_UI_ENABLED": "0"}
    module = ["uvicorn", "--factory", "prefect.server.api.server:create_app", "--lifespan", "on"]
    module += ["--host", HOST, "--port", str(port), "--log-level", "error"]
    with start_service("Prefect server", module, environment) as service:
        yield service
