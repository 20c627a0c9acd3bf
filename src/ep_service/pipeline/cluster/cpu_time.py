"""CPU time of tasks, including the threads that do their reading and writing, and their use of a GPU."""

import threading
import time
from collections import Counter
from typing import ClassVar, Self

from ep_service.kernels.backend import DEVICE_TRAFFIC


class CpuMeter:
    """Shares the process's CPU time evenly among the meters that are running in it."""

    _lock = threading.Lock()
    _running: ClassVar[set["CpuMeter"]] = set()
    _settled_s = 0.0

    def __init__(self) -> None:
        self._spent_s = 0.0
        self._traffic = Counter(DEVICE_TRAFFIC)

    @classmethod
    def _settle(cls) -> None:
        now_s = time.process_time()
        for meter in cls._running:
            meter._spent_s += (now_s - cls._settled_s) / len(cls._running)
        cls._settled_s = now_s

    def __enter__(self) -> Self:
        with self._lock:
            self._settle()
            self._running.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._settle()
            self._running.remove(self)

    def lap_s(self) -> float:
        """Return the CPU seconds since the last lap."""
        with self._lock:
            self._settle()
            spent_s = self._spent_s
            self._spent_s = 0.0
        return spent_s

    def gpu_lap(self) -> Counter[str]:
        """Return the launches and bytes moved since the last such lap. A GPU's worker has one thread."""
        before = self._traffic
        self._traffic = Counter(DEVICE_TRAFFIC)
        return self._traffic - before
