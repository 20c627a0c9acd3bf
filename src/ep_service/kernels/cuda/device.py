"""Every call to CuPy: compiling, launching, memory and cuFFT.

CuPy's own array kernels are never used, so that the only device code besides cuFFT is in this package.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ep_service.kernels.backend import DeviceArray, DeviceMemoryError

SOURCES = Path(__file__).resolve().parent
# The CPU kernels neither fuse multiply-adds nor flush denormals, and these must round just as they do.
OPTIONS = ("--std=c++17", "--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true")
THREADS = 256


def compile_source(name: str, architecture: str | None = None) -> bytes:
    """Return the binary of one .cu file, by default for the current GPU.

    cupy.RawModule would flush denormals whatever the options say, and its cache misses changes to headers.
    """
    source = (SOURCES / f"{name}.cu").read_text(encoding="utf-8")
    options = (*OPTIONS, f"-I{SOURCES}")
    return cupy.cuda.compiler.compile_using_nvrtc(source, options, architecture, f"{name}.cu")[0]


@cache
def _module(source: str) -> Any:
    module = cupy.cuda.Module()
    module.load(compile_source(source))
    return module


@cache
def _function(kernel: str) -> Any:
    source, name = kernel.split(".")
    return _module(source).get_function(name)


def _by_value(argument: Any) -> Any:
    """A tuple of device arrays and NumPy scalars becomes a C struct of pointers and numbers."""
    if not isinstance(argument, tuple):
        return argument
    fields = [np.uint64(each.data.ptr) if isinstance(each, cupy.ndarray) else each for each in argument]
    return np.array([tuple(fields)], np.dtype([("", field.dtype) for field in fields], align=True))


def launch_blocks(kernel: str, blocks: int, threads: int, *arguments: Any) -> None:
    """Queue the kernel "file.function". Scalars must have the NumPy type of its parameters."""
    _function(kernel)((blocks,), (threads,), tuple(map(_by_value, arguments)))


def launch(kernel: str, items: int, *arguments: Any) -> None:
    """Queue a kernel that takes one thread for each item."""
    if items:
        launch_blocks(kernel, -(-items // THREADS), THREADS, *arguments)


@contextmanager
def _allocating() -> Iterator[None]:
    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise DeviceMemoryError(f"the GPU is full ({error})") from None


@_allocating()
def empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
    return cupy.empty(shape, dtype)


@_allocating()
def zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
    return cupy.zeros(shape, dtype)


@_allocating()
def put(values: NDArray, dtype: DTypeLike) -> DeviceArray:
    """Copy an array to the device. Tables of structs go as bytes."""
    values = np.ascontiguousarray(values, dtype)
    # By default the copy may still be reading when this returns, and callers reuse their buffers.
    return cupy.asarray(values.reshape(-1).view(np.uint8) if values.dtype.names else values, blocking=True)


def get(values: DeviceArray, out: NDArray | None = None) -> NDArray:
    """Wait for the queued kernels, and copy an array to the host."""
    return values.get(out=out)


@_allocating()
def rfft(rows: DeviceArray) -> DeviceArray:
    return cupy.fft.rfft(rows)


def free_bytes() -> int:
    """Return what can be allocated, counting what CuPy's pool would reuse or hand back."""
    return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


@cache
def properties() -> dict[str, Any]:
    return cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
