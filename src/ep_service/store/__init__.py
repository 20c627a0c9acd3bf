"""The Zarr store of a search. docs/outputs.md gives its layout."""

from ep_service.store.records import FORMAT_VERSION, DamagedRecordError, Record, RowReader, Store

__all__ = ["FORMAT_VERSION", "DamagedRecordError", "Record", "RowReader", "Store"]
