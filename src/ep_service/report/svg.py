"""Just enough SVG for scientific figures. Importing a plotting library takes longer than a narrow search."""

import base64
import math
import struct
import zlib
from dataclasses import dataclass
from html import escape
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

INK, GREY, FAINT = "#1b1f24", "#667080", "#e6e9ee"
BLUE, RED, GREEN, AMBER = "#1f5fa8", "#c8442c", "#22805a", "#b97800"
COLOURS = (BLUE, RED, GREEN, AMBER, "#7b4fa6", "#2b9bb3", "#b5487f", GREY)
FONTS = "Helvetica,Arial,'Liberation Sans','DejaVu Sans',sans-serif"
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Box(NamedTuple):
    """In pixels from the top left."""

    left: float
    top: float
    width: float
    height: float

    @property
    def attributes(self) -> str:
        return f'x="{self.left:.1f}" y="{self.top:.1f}" width="{self.width:.1f}" height="{self.height:.1f}"'


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    label: str = ""
    log: bool = False
    numbered: bool = True

    @classmethod
    def around(cls, values: ArrayLike, label: str = "", *, log: bool = False, margin: float = 0.06) -> Self:
        """Return a scale that holds every value that can be drawn."""
        given = np.ravel(np.asarray(values, float))
        given = given[np.isfinite(given) & ((given > 0) | (not log))]
        spread = np.log10(given) if log else given
        low, high = (float(spread.min()), float(spread.max())) if len(given) else (0.0, 1.0)
        is_flat = high - low <= 1e-12 * abs(high)
        room = (0.5 if log else 0.1 * abs(high) or 1.0) if is_flat else margin * (high - low)
        low, high = low - room, high + room
        return cls(10**low, 10**high, label, log) if log else cls(low, high, label)

    def share(self, values: ArrayLike) -> NDArray[np.float64]:
        """Return how far along the scale values lie."""
        with np.errstate(all="ignore"):
            warp = np.log if self.log else np.positive
            return (warp(np.asarray(values, float)) - warp(self.low)) / (warp(self.high) - warp(self.low))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.log and self.high > 4 * self.low:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            leads = (1, 2, 5) if 3 * math.log10(self.high / self.low) <= most + 2 else (1,)
            values = [m * 10.0**p for p in powers for m in leads if self.low <= m * 10.0**p <= self.high]
            return [(value, _short(value)) for value in values[:: -(-len(values) // (most + 2)) or 1]]
        unit = 10.0 ** math.floor(math.log10((self.high - self.low) / most))
        step = next(m * unit for m in (1, 2, 5, 10, 20) if (self.high - self.low) / (m * unit) <= most)
        counts = range(math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9) + 1)
        if not 1e-5 < max(abs(self.low), abs(self.high)) < 1e6:
            return [(k * step, _short(k * step)) for k in counts]
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        return [(k * step, f"{k * step:.{decimals}f}".replace("-", "\N{MINUS SIGN}")) for k in counts]


def _short(value: float) -> str:
    if not value or 1e-3 <= abs(value) < 1e4:
        return f"{value:g}"
    lead, power = f"{value:.3e}".split("e")
    times = "" if float(lead) == 1 else f"{float(lead):g}\N{MULTIPLICATION SIGN}"
    return f"{times}10{str(int(power)).translate(SUPERSCRIPTS)}"


def _plain(text: str) -> str:
    """XML has no way to hold most control characters, even escaped."""
    return escape("".join(letter if letter.isprintable() else " " for letter in text))


def _grey_png(pixels: NDArray[np.uint8]) -> str:
    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 0, 0, 0, 0)
    rows = zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes())  # each opens with its filter type
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + chunks).decode()


class Drawing:
    def __init__(self, width: int, height: int, title: str) -> None:
        self.parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" font-family="{FONTS}"><title>{_plain(title)}</title>'
        ]
        self.rectangle(Box(0, 0, width, height), "#fff")

    def __str__(self) -> str:
        return "\n".join([*self.parts, "</svg>\n"])

    def rectangle(self, box: Box, fill: str, stroke: str = "none") -> None:
        self.parts.append(f'<rect {box.attributes} fill="{fill}" stroke="{stroke}"/>')

    def path(self, steps: str, colour: str, width: float = 1.0, *, dashed: bool = False) -> None:
        style = 'stroke-dasharray="5 4"' if dashed else 'stroke-linecap="round"'
        self.parts.append(
            f'<path d="{steps}" fill="none" stroke="{colour}" stroke-width="{width}" '
            f'stroke-linejoin="round" {style}/>'
        )

    def text(
        self,
        x: float,
        y: float,
        text: str,
        *,
        size: float = 13,
        anchor: str = "start",
        colour: str = INK,
        bold: bool = False,
        upright: bool = False,
    ) -> None:
        more = ' font-weight="bold"' * bold + f' transform="rotate(-90 {x:.1f} {y:.1f})"' * upright
        self.parts.append(
            f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size}" text-anchor="{anchor}" fill="{colour}"{more}>'
            f"{_plain(text)}</text>"
        )


class Axes:
    """A framed plot within a drawing. Its numbers and labels lie outside its box."""

    def __init__(self, drawing: Drawing, box: Box, x: Scale, y: Scale, *, grid: bool = False) -> None:
        self.drawing, self.box, self.x, self.y = drawing, box, x, y
        bottom, marks, rules, widest = box.top + box.height, "", "", 0
        for value, name in x.ticks(max(3, int(box.width / 55))):
            at = box.left + box.width * float(x.share(value))
            marks, rules = f"{marks}M{at:.1f} {bottom}v4", f"{rules}M{at:.1f} {bottom}V{box.top}"
            if x.numbered:
                drawing.text(at, bottom + 17, name, size=12, anchor="middle", colour=GREY)
        for value, name in y.ticks(max(5, int(box.height / 40))):
            at = bottom - box.height * float(y.share(value))
            marks, rules = f"{marks}M{box.left} {at:.1f}h-4", f"{rules}M{box.left} {at:.1f}h{box.width}"
            if y.numbered:
                drawing.text(box.left - 7, at + 4, name, size=12, anchor="end", colour=GREY)
                widest = max(widest, len(name))
        if grid:
            drawing.path(rules, FAINT)
        drawing.path(marks, GREY)
        drawing.rectangle(box, "none", GREY)
        if x.label:
            drawing.text(box.left + box.width / 2, bottom + 35, x.label, anchor="middle")
        if y.label:
            left = box.left - 16 - 6.7 * max(widest, 3)
            drawing.text(left, box.top + box.height / 2, y.label, anchor="middle", upright=True)

    def _pixels(self, x: ArrayLike, y: ArrayLike) -> list[str | None]:
        """Points beyond the frame are drawn on it, and those that are not numbers are None."""
        across, up = np.broadcast_arrays(self.x.share(x), self.y.share(y))
        xs = self.box.left + self.box.width * across.clip(0, 1)
        ys = self.box.top + self.box.height * (1 - up.clip(0, 1))
        points = zip(xs.tolist(), ys.tolist(), np.isfinite(across + up).tolist(), strict=True)
        return [f"{a:.1f} {b:.1f}" if is_real else None for a, b, is_real in points]

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str = INK, width: float = 1.6, *, dashed: bool = False
    ) -> None:
        points = self._pixels(x, y)
        pairs = zip([None, *points], points, strict=False)
        steps = "".join(("L" if before else "M") + point for before, point in pairs if point)
        self.drawing.path(steps, colour, width, dashed=dashed)

    def points(self, x: ArrayLike, y: ArrayLike, colour: str = INK, size: float = 6.0) -> None:
        self.drawing.path("".join(f"M{point}h.01" for point in self._pixels(x, y) if point), colour, size)

    def shade(self, *, x_under: float = math.inf, y_under: float = math.inf) -> None:
        """Tint the part of the frame that lies under these values."""
        across, up = float(self.x.share(x_under).clip(0, 1)), float(self.y.share(y_under).clip(0, 1))
        left, top, width, height = self.box
        self.drawing.rectangle(Box(left, top + height * (1 - up), width * across, height * up), "#66708026")

    def image(self, darkness: NDArray) -> None:
        """Fill the frame with [row, column] values from 0, white, to 1, black. The first row is lowest."""
        pixels = np.rint(255 * (1 - np.nan_to_num(darkness[::-1]).clip(0, 1))).astype(np.uint8)
        self.drawing.parts.append(
            f'<image {self.box.attributes} preserveAspectRatio="none" image-rendering="optimizeSpeed" '
            f'style="image-rendering:pixelated" href="data:image/png;base64,{_grey_png(pixels)}"/>'
        )
        self.drawing.rectangle(self.box, "none", GREY)
