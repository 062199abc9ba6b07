"""Draw each claim's size in the discovery, held out, and in this study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm.plotting._style import COLOURS, short
from bids_dhlmm.report._panels import DOUBLE, panels

#: By the column of sizes: what it is called, its colour, its marker, and its offset in a row.
_SERIES = {
    "picked": ("discovery, as picked", "0.6", "x", -0.25),
    "expected": ("discovery, held out", COLOURS[1], "s", 0.0),
    "effect_size": ("this study", COLOURS[0], "o", 0.25),
}


def sizes(rows: pd.DataFrame, symbol: str) -> Figure:
    """Draw a row for each claim, with its name on the left and its outcome on the right."""
    figure, (ax,) = panels(1, 0.95 + 0.27 * len(rows), DOUBLE)
    heights = np.arange(len(rows))
    ax.axvline(0, color="0.5", linewidth=0.8)
    for height in heights[1::2]:
        ax.axhspan(height - 0.5, height + 0.5, color="0.96", zorder=0)
    for column, (label, colour, marker, offset) in _SERIES.items():
        if rows[column].isna().all():
            continue
        if f"{column}_low" in rows:
            ax.hlines(heights + offset, rows[f"{column}_low"], rows[f"{column}_high"], colour)
        ax.scatter(rows[column], heights + offset, 16, colour, marker, label=label, zorder=3)
    names = rows["name"].mask(rows["claim"] == "pattern", "the pattern")
    labels = [
        f"{title}: {short(name, 40)}" for title, name in zip(rows["title"], names, strict=True)
    ]
    ax.set_yticks(heights, labels)
    ax.secondary_yaxis("right").set_ticks(heights, list(rows["outcome"]))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{symbol}, in the finding's direction")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
