"""A Dask client: on local processes, or on the user's scheduler."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from ep_service.errors import InputError
from ep_service.pipeline.gpus import add_gpu_workers, local_gpus
from ep_service.settings.machine import MachineSettings

CONNECT_TIMEOUT_S = 15
LOCAL_CONFIG = {
    # Dask's default returns memory to the system at once, and every large array then faults in afresh.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**24,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Stop new processes from running the user's script again, which Python does to find its functions."""
    main = sys.modules["__main__"]
    hidden = {name: getattr(main, name) for name in ("__file__", "__spec__") if hasattr(main, name)}
    vars(main).update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        vars(main).update(hidden)


def local_workers(settings: MachineSettings) -> int:
    return settings.workers or max(1, min(CPU_COUNT, MEMORY_LIMIT // settings.memory_bytes))


@contextmanager
def open_client(settings: MachineSettings) -> Iterator[Client]:
    with ExitStack() as stack:
        if settings.scheduler:
            try:
                client = Client(settings.scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, ValueError) as error:
                cause = str(error).splitlines()[0]
                raise InputError(f"--scheduler {settings.scheduler}: {cause}; check the address.") from None
        else:
            stack.enter_context(dask.config.set(LOCAL_CONFIG))
            stack.enter_context(_main_module_hidden())
            gpus = local_gpus(settings)
            cluster = LocalCluster(
                n_workers=max(0, local_workers(settings) - len(gpus)),
                threads_per_worker=1,
                memory_limit=0,  # the plan keeps to the budget; Dask's own limit would kill, not spill
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            client = Client(add_gpu_workers(stack.enter_context(cluster), gpus), set_as_default=False)
        yield stack.enter_context(client)
