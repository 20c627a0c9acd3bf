"""The files beneath a store, in a directory or in S3."""

from collections import Counter
from pathlib import Path

from zarr.abc.store import ByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from ep_service.errors import StoreError

S3_PREFIX = "s3://"
TRAFFIC: Counter[str] = Counter()  # of this process: reads, writes, bytes_read and bytes_written


def _open(location: str) -> ZarrStore:
    if not location.startswith(S3_PREFIX):
        return LocalStore(Path(location))
    try:
        # Other processes write here too, so no listing stays true.
        return FsspecStore.from_url(location, {"use_listings_cache": False})
    except ImportError:
        raise StoreError(f"{location}: S3 needs s3fs; run pip install '.[s3]' in the source tree.") from None


class Files(WrapperStore):
    """What Zarr sees of one array or group."""

    @classmethod
    def at(cls, location: str, key: str = "") -> "Files":
        return cls(_open(f"{location}/{key}".rstrip("/")))

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and key.startswith("c/"):
            raise FileNotFoundError(key)  # every chunk is written, and Zarr would read a missing one as zeros
        TRAFFIC.update(reads=1, bytes_read=len(value or ()))
        return value

    async def set(self, key: str, value: Buffer) -> None:
        TRAFFIC.update(writes=1, bytes_written=len(value))
        await self._store.set(key, value)

    async def delete_dir(self, prefix: str) -> None:
        """Zarr clears an array before writing it. Without that, two copies of a task do no harm."""

    def read_bytes(self, key: str) -> bytes | None:
        value = sync(self.get(key, default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def write_bytes(self, key: str, data: bytes) -> None:
        sync(self.set(key, default_buffer_prototype().buffer.from_bytes(data)))

    def remove_file(self, key: str) -> None:
        sync(self._store.delete(key))

    def remove_tree(self, key: str) -> None:
        sync(self._store.delete_dir(key))

    def names(self, prefix: str) -> list[str]:
        async def collect() -> list[str]:
            return [name async for name in self._store.list_dir(prefix)]

        return sorted(sync(collect()))
