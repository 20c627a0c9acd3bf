"""Survivors of the pruning against the prediction for noise: an excess shows where interference got in."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ep_service.report.charts import Line, Panel, draw_chart
from ep_service.report.svg import BLUE, COLOURS, GREY, RED

KEPT = ("survivors", "expected_survivors", "overloads")
MOST_CURVES = 4


def sum_survivors(trials: Iterable[tuple[Mapping[str, Any], NDArray[np.void]]]) -> dict[str, list]:
    """Sum the stage counts of DM trials, each given with its record's attributes, in three ways.

    Each row ends with the values of KEPT. Before them come the segments and stage, the band, or the DM.
    """
    totals: dict[str, dict] = {name: defaultdict(lambda: np.zeros(3)) for name in ("stage", "band", "dm")}
    for attrs, counts in trials:
        values = np.column_stack([counts[name] for name in KEPT])
        for index, region in enumerate(attrs["regions"]):
            own = counts["region"] == index
            totals["band"][region["low_hz"], region["high_hz"]] += values[own].sum(axis=0)
            for stage, row in zip(counts["stage"][own].tolist(), values[own], strict=True):
                totals["stage"][region["segments"], stage] += row
        totals["dm"][attrs["dm"],] += values.sum(axis=0)
    return {name: [[*key, *sums[key].tolist()] for key in sorted(sums)] for name, sums in totals.items()}


def draw_survivors(totals: Mapping[str, list]) -> str | None:
    if not any(row[-2] for row in totals["stage"]):
        return None  # the freq model prunes nothing
    stages, bands, dms = (np.array(totals[name]) for name in ("stage", "band", "dm"))
    lines = []
    busiest = sorted(set(stages[:, 0]), key=lambda count: -stages[stages[:, 0] == count, 2].sum())
    for count, colour in zip(busiest[:MOST_CURVES], COLOURS, strict=False):
        _, stage, found, expected, _ = stages[stages[:, 0] == count].T
        share = (stage + 1) / count
        lines.append(Line(share, found, f"found, {count:.0f} segments", colour=colour))
        lines.append(Line(share, expected, "predicted for noise", style="dashed", colour=colour))
    panels = [
        Panel("Survivors at each stage", "Share of the observation summed", "Survivors", lines, log_y=True),
        _excess("Excess by spin frequency", "Frequency (Hz)", bands[:, :2], bands[:, 2:]),
    ]
    if len(dms) > 1:
        panels.append(_excess("Excess by DM", "DM (pc/cm³)", dms[:, :1], dms[:, 1:]))
    return draw_chart(panels)


def _excess(title: str, label: str, places: NDArray, counts: NDArray) -> Panel:
    """Places are [row, 1] for points, or [row, 2] for ranges."""
    ratio, overloaded, is_range = (
        (counts[:, 0] + 1) / (counts[:, 1] + 1),
        counts[:, 2] > 0,
        places.shape[1] == 2,
    )
    x = np.column_stack([places, np.full(len(places), np.nan)]) if is_range else places
    lines = [
        Line([places.min(), places.max()], [1, 1], "noise alone", style="dashed", colour=GREY),
        Line(x.ravel(), np.repeat(ratio, x.shape[1]), "found", colour=BLUE),
    ]
    if overloaded.any():
        lines.append(
            Line(
                places.mean(axis=1)[overloaded], ratio[overloaded], "met the cap", style="points", colour=RED
            )
        )
    limits = min(0.25, ratio.min() / 1.5), max(4.0, ratio.max() * 1.5)
    return Panel(title, label, "Found over predicted", lines, log_x=is_range, log_y=True, y_range=limits)
