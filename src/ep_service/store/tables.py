"""Structured tables of floats, as one two-dimensional variable each, which keeps small records quick."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ep_service.store.records import Record


def _column_names(dtype: np.dtype) -> list[str]:
    return [
        f"{name}_{index}" if dtype[name].shape else name
        for name in dtype.names or ()
        for index in range(dtype[name].itemsize // 8)
    ]


def table_record(attrs: Mapping[str, Any], **tables: NDArray[np.void]) -> Record:
    """Pack tables. The attribute `NAME_columns` names the columns of each."""
    record = Record({}, dict(attrs))
    for name, table in tables.items():
        columns = record.attrs[f"{name}_columns"] = _column_names(table.dtype)
        values = np.ascontiguousarray(table).view(np.float64).reshape(len(table), len(columns))
        record.arrays[name] = ((f"{name}_row", f"{name}_column"), values)
    return record


def read_table(record: Record, name: str, dtype: np.dtype) -> NDArray[np.void]:
    return np.ascontiguousarray(record[name]).reshape(-1).view(dtype)
