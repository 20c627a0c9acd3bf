"""The share of injected pulsars that came back, as a table and a chart."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ep_service.report.charts import Line, Panel, draw_chart

QUANTITIES = {"snr": "injected S/N", "f_spin_hz": "spin frequency (Hz)", "porb_s": "orbital period (s)"}
INJECTIONS_PER_BIN, MOST_BINS = 20, 8


def bin_shares(injections: Mapping[str, NDArray], promised_snr: float) -> dict[str, NDArray]:
    """Bin against each quantity. Spin and period use only the pulsars at or above the promised S/N."""
    rows = []
    for name in QUANTITIES:
        chosen = np.isfinite(injections[name]) & ((injections["snr"] >= promised_snr) | (name == "snr"))
        values, recovered = injections[name][chosen], injections["recovered"][chosen]
        bins = int(np.clip(len(values) // INJECTIONS_PER_BIN, 1, MOST_BINS))
        for members in np.array_split(np.argsort(values), bins) if len(values) else ():
            rows.append(
                (name, values[members[0]], values[members[-1]], len(members), recovered[members].sum())
            )
    quantity, low, high, injected, recovered = map(np.array, zip(*rows, strict=True))
    # Wilson's interval at one sigma, which stays honest at shares of 0 and 1.
    centre = (recovered + 0.5) / (injected + 1)
    spread = np.sqrt(recovered * (injected - recovered) / injected + 0.25) / (injected + 1)
    columns = {"quantity": quantity, "low": low, "high": high, "injected": injected, "recovered": recovered}
    return columns | {
        "share": recovered / injected,
        "share_low": centre - spread,
        "share_high": centre + spread,
    }


def draw_shares(shares: Mapping[str, NDArray], promised: Mapping[str, NDArray], promised_snr: float) -> str:
    panels = []
    for name, label in QUANTITIES.items():
        if (rows := shares["quantity"] == name).any():
            middle = np.sqrt(shares["low"] * shares["high"])[rows]
            bars = {"y_low": shares["share_low"][rows], "y_high": shares["share_high"][rows]}
            lines = [Line(middle, shares["share"][rows], "measured", style="marked", **bars)]
            if name == "snr":
                lines.append(Line(promised["snr"], promised["share"], "calibrated", style="dashed"))
            title = "All injections" if name == "snr" else f"Those of S/N {promised_snr:g} or more"
            wide = name != "snr" and middle.max() > 3 * middle.min()
            panels.append(Panel(title, label, "share recovered", lines, log_x=wide, y_range=(0, 1.02)))
    return draw_chart(panels)
