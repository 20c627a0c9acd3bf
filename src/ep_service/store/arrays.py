"""Zarr arrays, opened from their metadata. For a small record, that is quicker than Zarr's usual calls."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from ep_service.store.files import ArrayFiles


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


def array_in(files: ArrayFiles, metadata: bytes) -> zarr.Array:
    """Return the array that has this zarr.json, and its chunks in these files."""
    return zarr.Array(zarr.AsyncArray(json.loads(metadata), StorePath(files), {"write_empty_chunks": True}))
