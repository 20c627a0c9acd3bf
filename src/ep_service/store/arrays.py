"""Zarr arrays, opened from their metadata. For a small record, that is quicker than Zarr's usual calls."""

import json
from functools import lru_cache
from types import EllipsisType
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from ep_service.store.files import Files

CHECKSUM_BYTES = 4
SMALL_TYPE = np.dtype("<f8")  # that of the tables


@lru_cache(256)
def array_metadata(shape: tuple[int, ...], dtype: np.dtype, dims: tuple[str, ...], rows: int) -> bytes:
    """Return the zarr.json of an array that is cut into chunks of so many rows."""
    written: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(written),
        shape=shape,
        dtype=str if dtype.kind in "UT" else dtype,
        chunks=(rows, *(max(1, size) for size in shape[1:])),
        compressors=Crc32cCodec(),  # noise does not compress
        dimension_names=dims,
    )
    return written["zarr.json"].to_bytes()


def _opened(store: Store, metadata: bytes) -> zarr.Array:
    return zarr.Array(zarr.AsyncArray(json.loads(metadata), StorePath(store), {"write_empty_chunks": True}))


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")


class SmallArray:
    """A table of at most one chunk. Every DM trial has two, and Zarr takes milliseconds over each."""

    def __init__(self, files: Files, key: str, like: zarr.Array) -> None:
        self.shape = like.shape
        self.chunks = like.chunks
        self.dtype = like.dtype
        self.metadata = like.metadata
        self._files = files
        self._chunk_key = f"{key}/c" + "/0" * like.ndim

    def __getitem__(self, part: Any) -> NDArray:
        if 0 in self.shape:
            return np.zeros(self.shape, SMALL_TYPE)[part]
        chunk = self._files.read_bytes(self._chunk_key) or b""
        data = chunk[:-CHECKSUM_BYTES]
        if _checksum(data) != chunk[-CHECKSUM_BYTES:]:
            raise ValueError(f"{self._chunk_key} is missing or damaged")
        return np.frombuffer(data, SMALL_TYPE).reshape(self.shape)[part].copy()

    def __setitem__(self, whole: EllipsisType, values: NDArray) -> None:
        if data := values.tobytes():
            self._files.write_bytes(self._chunk_key, data + _checksum(data))


@lru_cache(256)
def _if_small(metadata: bytes) -> zarr.Array | None:
    """Return an array with this zarr.json and no chunks, if it is one that `SmallArray` can stand for."""
    array: Any = _opened(MemoryStore(), metadata)
    if array.dtype != SMALL_TYPE or not array.ndim:
        return None
    one_chunk = array_metadata(
        array.shape, SMALL_TYPE, array.metadata.dimension_names, max(1, array.shape[0])
    )
    return array if metadata == one_chunk else None


def array_in(files: Files, key: str, metadata: bytes) -> zarr.Array | SmallArray:
    """Return the array that has this zarr.json, and its chunks beneath this key."""
    like = _if_small(metadata)
    return _opened(files.array(key), metadata) if like is None else SmallArray(files, key, like)
