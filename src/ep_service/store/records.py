"""Records: Zarr groups that open as xarray datasets, and are either complete and intact or not there."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import ByteRequest
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, WrapperStore

from ep_service.errors import InputError

FORMAT_VERSION = 1
CHUNK_BYTES = 2**22

Variable = tuple[tuple[str, ...], NDArray]  # dimensions and values


class DamagedRecordError(Exception):
    """A record lost a chunk or failed its checksum. Its only argument is its key."""


@dataclass(frozen=True)
class Record:
    arrays: dict[str, Variable] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> NDArray:
        return self.arrays[name][1]


class _EveryChunk(WrapperStore):
    """Zarr reads a missing chunk as zeros. Here every chunk is written, so a missing one is damage."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and "/c/" in key and key.rpartition("/")[2].isdigit():
            raise FileNotFoundError(key)
        return value


@dataclass(frozen=True)
class Store:
    """A place for records, each under a key such as `beams/NAME/candidates`."""

    location: str

    @property
    def _zarr(self) -> _EveryChunk:
        return _EveryChunk(LocalStore(Path(self.location)))

    def create(self, attrs: Mapping[str, Any]) -> None:
        """Start an empty store, in place of whatever was there."""
        zarr.create_group(self._zarr, overwrite=True, attributes={**attrs, "format_version": FORMAT_VERSION})

    def root_attrs(self) -> dict[str, Any] | None:
        try:
            attrs = self._group_attrs("")
        except ValueError:
            raise InputError(
                f"{self.location}: its zarr.json is damaged; search into a new directory."
            ) from None
        if attrs is not None and attrs.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"{self.location}: has format version {attrs.get('format_version')}, and this release reads "
                f"{FORMAT_VERSION}; upgrade ep-service, or choose another directory."
            )
        return attrs

    def write(self, key: str, record: Record, last_attrs: Callable[[], Mapping[str, Any]] = dict) -> None:
        """Write the arrays, and then the attributes that mark them complete."""
        for name, (dims, values) in record.arrays.items():
            is_text = values.dtype.kind in "UT"
            rows = max(1, min(len(values), CHUNK_BYTES // max(1, values[:1].nbytes)))
            array = zarr.create_array(
                self._zarr,
                name=f"{key}/{name}",
                shape=values.shape,
                dtype=str if is_text else values.dtype,
                chunks=(rows, *(max(1, size) for size in values.shape[1:])),
                compressors=Crc32cCodec(),  # noise does not compress
                dimension_names=dims,
                overwrite=True,
                config={"write_empty_chunks": True},
            )
            array[...] = values
        attrs = {**record.attrs, **last_attrs(), "arrays": list(record.arrays)}
        zarr.open_group(self._zarr, path=key, mode="a", zarr_format=3).update_attributes(attrs)

    def attrs(self, key: str) -> dict[str, Any] | None:
        """Return a record's attributes, or None unless it is complete."""
        try:
            attrs = self._group_attrs(key)
        except ValueError:
            return None
        return attrs if attrs and "arrays" in attrs else None

    def has(self, key: str) -> bool:
        return self.attrs(key) is not None

    def read(self, key: str, names: list[str] | None = None) -> Record:
        if (attrs := self.attrs(key)) is None:
            raise DamagedRecordError(key)
        arrays = {}
        with self._reading(key):
            for name in attrs["arrays"] if names is None else names:
                array = self._array(key, name)
                arrays[name] = (array.metadata.dimension_names, array[...])
        return Record(arrays, attrs)

    def read_rows(self, key: str, name: str, rows: NDArray[np.intp]) -> NDArray:
        """Return some rows of one array, in ascending order, reading only the chunks that hold them."""
        with self._reading(key):
            array = self._array(key, name)
            values, size = np.empty((len(rows), *array.shape[1:]), array.dtype), array.chunks[0]
            chunks, starts = np.unique(rows // size, return_index=True)
            for chunk, start, stop in zip(chunks.tolist(), starts, [*starts[1:], len(rows)], strict=True):
                whole = array[chunk * size : (chunk + 1) * size]
                whole.take(rows[start:stop] - chunk * size, axis=0, out=values[start:stop], mode="clip")
        return values

    def delete(self, key: str) -> None:
        """Remove a record, and any beneath it."""
        # The marks go first, so that an interrupted removal leaves nothing that looks complete.
        for marked in [key, *self.keys(key)]:
            sync(self._zarr.delete(f"{marked}/zarr.json"))
        sync(self._zarr.delete_dir(key))

    def keys(self, prefix: str) -> list[str]:
        """Return the names directly beneath a key, in full."""

        async def collect() -> list[str]:
            return [name async for name in self._zarr.list_dir(prefix) if name != "zarr.json"]

        return [f"{prefix}/{name}" for name in sorted(sync(collect()))]

    def _group_attrs(self, key: str) -> dict[str, Any] | None:
        stored = sync(self._zarr.get(f"{key}/zarr.json".lstrip("/"), default_buffer_prototype()))
        return None if stored is None else json.loads(stored.to_bytes()).get("attributes", {})

    def _array(self, key: str, name: str) -> Any:
        return zarr.open_array(self._zarr, path=f"{key}/{name}", mode="r+", zarr_format=3)

    @contextmanager
    def _reading(self, key: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise DamagedRecordError(key) from error
