"""Small beams and real processes, for the tests of the service."""

import csv
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from ep_service.simulate import Observation, Pulsar, simulate

SPIN_HZ = 143.0
QUICK = {"f_min": 140, "f_max": 146, "pass_probability": 0.3, "passes": 8, "max_candidates": 3}
QUICK_FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
QUICK_TOML = "[settings]\n" + "".join(f"{name} = {value}\n" for name, value in QUICK.items())


def write_beam(path, seed=0, dm=50.0, snr=15.0):
    observation = Observation(log2_samples=15, tsamp=512e-6, seed=seed, mjd=60000.0 + seed)
    simulate(path, Pulsar(f=SPIN_HZ, snr=snr, dm=dm), observation)
    return path


def spoil_samples(path):
    """Keep the header, so that the fault shows only on a worker."""
    data = path.read_bytes()
    start = data.index(b"HEADER_END") + len(b"HEADER_END")
    path.write_bytes(data[:start] + bytes(len(data) - start))
    return path


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def wait_until(is_ready, timeout_s=120, interval_s=0.01):
    deadline = time.monotonic() + timeout_s
    while not (value := is_ready()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(interval_s)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def unused_ports():
    """From below the range that the system hands out, so no other test takes one before its server does."""
    for port in range(20000, 30000):
        with suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            yield port


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Command(subprocess.Popen):
    """ep-service, in a process group of its own, as a shell would start it."""

    def __init__(self, *arguments, python=("-m", "ep_service"), **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        super().__init__([sys.executable, *python, *map(str, arguments)], process_group=0, **pipes, **options)

    def family(self):
        with suppress(psutil.NoSuchProcess):
            return [psutil.Process(self.pid), *psutil.Process(self.pid).children(recursive=True)]
        return []

    def wait_for(self, is_ready):
        wait_until(lambda: is_ready() or self.poll() is not None)
        assert self.poll() is None, self.communicate()

    def kill_family(self):
        family = self.family()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
        wait_until(lambda: not any(map(is_alive, family)))

    def finish(self):
        self.out, self.err = self.communicate(timeout=300)
        return self.returncode

    def __exit__(self, *error):
        if self.poll() is None:
            self.kill_family()
        super().__exit__(*error)


def run_command(*arguments, **options):
    with Command(*arguments, **options) as command:
        command.finish()
    return command
