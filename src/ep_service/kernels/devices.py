"""Choose the back end of this process."""

from functools import cache

from ep_service.errors import InputError
from ep_service.kernels.backend import Backend
from ep_service.kernels.cpu import CpuBackend


@cache
def open_backend(device: str) -> Backend:
    if device == "cuda":
        raise InputError("--device cuda: this installation has no GPU back end; use --device cpu.")
    return CpuBackend()
