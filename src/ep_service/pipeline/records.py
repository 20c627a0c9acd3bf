"""The search's own types, to and from the store."""

from dataclasses import asdict
from functools import cache, lru_cache, partial
from typing import Any, cast

import numpy as np

from ep_service.pipeline.keys import TrialKeys
from ep_service.plan.segments import BinRange, Segmentation, bins_in
from ep_service.search.fold import FoldState
from ep_service.search.job import StateReader
from ep_service.search.survivors import STAGE_COUNT, SURVIVOR, Outcome
from ep_service.series import Series, Trial
from ep_service.store import Record, Store
from ep_service.store.tables import read_table

# Of a worker's memory, for chunks that neighbouring blocks share. The planner leaves more than this unused.
KEPT_SHARE = 0.05


def series_record(series: Series, masks: list[dict]) -> Record:
    return Record(
        {"samples": (("sample",), series.samples), "weights": (("stretch",), series.weights)},
        {"trial": asdict(series.trial), "weight_stride": series.weight_stride, "masks": masks},
    )


def read_series(store: Store, key: str, *, is_whole: bool = True) -> Series:
    """Unless it is read whole, the samples can only be sliced."""
    record = store.read(key, None if is_whole else ["weights"])
    return Series(
        trial=Trial(**record.attrs["trial"]),
        samples=record["samples"] if is_whole else cast(Any, store.slices(key, "samples")),
        weights=record["weights"],
        weight_stride=record.attrs["weight_stride"],
    )


def fold_record(state: FoldState) -> Record:
    return Record(
        {
            "spectrum": (("bin", "segment"), state.values),
            "bin": (("bin",), state.bins),
            "weight": (("segment",), state.weights),
        },
        {**asdict(state.segmentation), "bins_per_cycle": state.segmentation.bins_per_cycle},
    )


def state_reader(store: Store, keys: TrialKeys, *, residual: bool, memory_bytes: int = 0) -> StateReader:
    """Return a reader of a trial's fold states, for the use of one task."""
    index = cache(partial(store.read, names=["bin", "weight"]))
    rows = lru_cache(1)(partial(store.row_reader, keep_bytes=KEPT_SHARE * memory_bytes))
    series = cache(partial(read_series, store, keys.series))

    def read(segmentation: Segmentation, ranges: list[BinRange]) -> FoldState:
        key, bins = keys.folds(segmentation, residual=residual), bins_in(ranges)
        values = rows(key, "spectrum")(np.searchsorted(index(key)["bin"], bins))
        return FoldState(
            segmentation=segmentation,
            bins=bins,
            values=values,
            weights=index(key)["weight"],
            read_series=series,
        )

    return read


def read_outcome(record: Record) -> Outcome:
    return Outcome(read_table(record, "survivors", SURVIVOR), read_table(record, "counts", STAGE_COUNT))
