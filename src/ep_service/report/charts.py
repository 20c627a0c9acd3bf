"""Line charts of one or more panels, as SVG."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ep_service.report.svg import COLOURS, Axes, Box, Drawing, Scale

PANEL_WIDTH, PLOT_HEIGHT, LEGEND_ROW = 440, 220, 18


@dataclass(frozen=True)
class Line:
    x: ArrayLike
    y: ArrayLike  # NaN leaves a gap
    label: str = ""
    _: KW_ONLY
    style: str = "solid"  # or dashed, points, or marked for a solid line with points
    colour: str | None = None  # by default the next of COLOURS
    y_low: ArrayLike | None = None  # the ends of error bars
    y_high: ArrayLike | None = None


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    _: KW_ONLY
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None


def draw_chart(panels: Sequence[Panel], columns: int = 3) -> str:
    legend_rows = max(-(-sum(bool(line.label) for line in panel.lines) // 2) for panel in panels)
    height, columns = PLOT_HEIGHT + 90 + LEGEND_ROW * legend_rows, min(columns, len(panels))
    title = "; ".join(panel.title for panel in panels)
    drawing = Drawing(PANEL_WIDTH * columns, height * -(-len(panels) // columns), title)
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        _draw_panel(drawing, Box(PANEL_WIDTH * column + 74, height * row + 34, 346, PLOT_HEIGHT), panel)
    return str(drawing)


def write_chart(path: Path, panels: Sequence[Panel], columns: int = 3) -> None:
    path.write_text(draw_chart(panels, columns), encoding="utf-8")


def _draw_panel(drawing: Drawing, box: Box, panel: Panel) -> None:
    xs = np.concatenate([[], *(np.ravel(line.x) for line in panel.lines)])
    parts = [part for line in panel.lines for part in (line.y, line.y_low, line.y_high) if part is not None]
    y = Scale.around(np.concatenate([[], *map(np.ravel, parts)]), panel.y_label, log=panel.log_y)
    if panel.y_range:
        y = Scale(*panel.y_range, panel.y_label, panel.log_y)
    axes = Axes(drawing, box, Scale.around(xs, panel.x_label, log=panel.log_x, margin=0.03), y, grid=True)
    drawing.text(box.left, box.top - 10, panel.title, size=14, bold=True)
    named = 0
    for index, line in enumerate(panel.lines):
        colour, dashed = line.colour or COLOURS[index % len(COLOURS)], line.style == "dashed"
        if line.y_low is not None and line.y_high is not None:
            ends = np.column_stack([line.y_low, line.y_high, np.full(np.shape(line.x), np.nan)])
            axes.line(np.repeat(line.x, 3), ends.ravel(), colour, 1.0)
        if line.style != "points":
            axes.line(line.x, line.y, colour, dashed=dashed)
        if line.style in ("points", "marked"):
            axes.points(line.x, line.y, colour)
        if line.label:
            left, top = box.left + named % 2 * box.width / 2, box.top + box.height + 52
            top, named = top + named // 2 * LEGEND_ROW, named + 1
            if line.style == "points":
                drawing.path(f"M{left + 9} {top}h.01", colour, 6.0)
            else:
                drawing.path(f"M{left} {top}h18", colour, 1.6, dashed=dashed)
            drawing.text(left + 24, top + 4, line.label, size=12)
