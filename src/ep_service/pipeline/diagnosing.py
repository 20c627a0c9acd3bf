"""The step after sifting: fold a beam's top candidates, and keep all that a report needs of the raw data."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ep_service.errors import InputWarning
from ep_service.formats import Beam
from ep_service.formats.par import Ephemeris
from ep_service.formats.timing import pulse_phase
from ep_service.pipeline.faults import describe, halt_if_fatal
from ep_service.pipeline.keys import TrialKeys, beam_key
from ep_service.pipeline.meter import Meter
from ep_service.pipeline.records import read_series
from ep_service.pipeline.refolding import Target, add_subbands, observe
from ep_service.pipeline.tasks import read_cleaning
from ep_service.prepare import Cleaning, prepare_batch
from ep_service.report.bundle import Diagnostics, Folded
from ep_service.report.folds import Fold, Folds
from ep_service.report.observation import MODEL_COLUMNS, Observation, ephemeris_of, rows_of
from ep_service.report.survival import sum_survivors
from ep_service.search.subtract import subtract_pulsar
from ep_service.search.survivors import STAGE_COUNT
from ep_service.series import Series, Trial
from ep_service.settings import Settings
from ep_service.store import DamagedRecordError, Record, Store
from ep_service.store.tables import read_table

MOST_BY_DEFAULT = 10
PLAUSIBLE_FALSE_ALARMS = 0.1


def _as_record(diagnostics: Diagnostics) -> Record:
    arrays, entries = {}, []
    for n, each in enumerate(diagnostics.folded):
        for kind, fold in (("time", each.folds.by_time), ("band", each.folds.by_band)):
            if fold:
                values = np.array([fold.sums, fold.weights], np.float32)
                arrays[f"by_{kind}_{n}"] = (("sum_weight", kind, f"phase_{n}"), values)
        entry = {"f0_hz": each.f0_hz, "dm": each.dm, "trial_snr": each.trial_snr}
        entries.append(entry | {"band_delays_s": each.folds.band_delays_s.tolist()})
    attrs = {**vars(diagnostics), "observation": asdict(diagnostics.observation), "folded": entries}
    return Record(dict(arrays), attrs)


def read_diagnostics(record: Record) -> Diagnostics:
    attrs, folded = record.attrs, []
    folds = {name: Fold(*record[name].astype(float)) for name in record.arrays}
    for n, each in enumerate(attrs["folded"]):
        both = Folds(folds[f"by_time_{n}"], folds.get(f"by_band_{n}"), np.array(each["band_delays_s"]))
        folded.append(Folded(each["f0_hz"], each["dm"], both, each["trial_snr"]))
    return Diagnostics(Observation(**attrs["observation"]), attrs["dm_range"], attrs["survivors"], folded)


def diagnose(
    store: Store, beam: Beam, trials: dict[int, Trial], settings: Settings, known: Sequence[Ephemeris]
) -> None:
    """`trials` are those that were searched, by their index."""
    key = beam_key(beam.name, "diagnostics")
    with Meter() as meter:
        names = [*MODEL_COLUMNS, "duty", "false_alarms", "snr_by_dm", "trial_dm"]
        listed = store.read(beam_key(beam.name, "candidates"), names)
        count = settings.figures
        if count is None:
            count = int(np.clip(np.sum(listed["false_alarms"] < PLAUSIBLE_FALSE_ALARMS), 1, MOST_BY_DEFAULT))
        rows = rows_of({name: listed[name] for name in names[:-1]}, count)
        try:
            is_done = len(store.read(key).attrs["folded"]) >= len(rows)
        except DamagedRecordError:
            is_done = False
        if not is_done:
            observation, dms = observe(beam, next(iter(trials.values()))), listed["trial_dm"].tolist()
            records = (store.read(TrialKeys(beam.name, index).candidates, ["counts"]) for index in trials)
            survivors = sum_survivors(
                (each.attrs, read_table(each, "counts", STAGE_COUNT)) for each in records
            )
            folded = [
                Folded(
                    row["f0_hz"],
                    row["dm"],
                    folds,
                    [(dm, snr) for dm, snr in zip(dms, row["snr_by_dm"], strict=True) if snr > 0],
                )
                for row, folds in zip(
                    rows, _fold_safely(store, beam, trials, settings, known, rows, observation), strict=False
                )
            ]
            record = _as_record(Diagnostics(observation, [dms[0], dms[-1]], survivors, folded))
            store.write(key, record, lambda: {"report_cpu_s": meter.lap_s()})
    if len(listed["trial_dm"]) == 1 and not settings.keep_scratch:
        store.delete(TrialKeys(beam.name, 0).scratch)


def _fold_safely(
    store: Store,
    beam: Beam,
    trials: dict[int, Trial],
    settings: Settings,
    known: Sequence[Ephemeris],
    rows: Sequence[dict[str, Any]],
    observation: Observation,
) -> list[Folds]:
    """A beam that has been searched is never lost for want of a figure."""
    if not rows:
        return []
    by_dm = {trial.dm: trial for trial in trials.values()}
    targets = [Target(by_dm[row["dm"]], ephemeris_of(row, observation), row["duty"]) for row in rows]
    cleaning = read_cleaning(store, beam_key(beam.name, "cleaning"))
    wanted = {index: trial for index, trial in trials.items() if any(row["dm"] == trial.dm for row in rows)}
    try:
        folds = {
            n: target.fold(series)
            for series in _series(store, beam, wanted, cleaning, settings, known)
            for n, target in enumerate(targets)
            if target.trial.dm == series.trial.dm
        }
        return add_subbands(beam, cleaning, settings, targets, [folds[n] for n in range(len(targets))])
    except Exception as error:
        halt_if_fatal(error)
        warnings.warn(f"{beam.name}: has no figures: {describe(error)}", InputWarning, stacklevel=2)
        return []


def _series(
    store: Store,
    beam: Beam,
    trials: dict[int, Trial],
    cleaning: Cleaning,
    settings: Settings,
    known: Sequence[Ephemeris],
) -> Iterator[Series]:
    """Yield the series that the store still holds, and make the others again."""
    missing = []
    for index, trial in trials.items():
        try:
            yield read_series(store, TrialKeys(beam.name, index).series)
        except DamagedRecordError:
            missing.append(trial)
    for _, group in groupby(missing, lambda trial: trial.sample_time_s):
        alike = list(group)
        size = max(1, settings.memory_bytes // (16 * alike[0].n_samples) - 2)  # a quarter of the memory
        for first in range(0, len(alike), size):
            for series in prepare_batch(beam, alike[first : first + size], cleaning, settings):
                for pulsar in known:
                    subtract_pulsar(series, partial(pulse_phase, pulsar, series.trial.mjd()))
                yield series
