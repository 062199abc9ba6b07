"""Draw graph measures: their sizes, and each by person beside its size at each density."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_dhlmm.analyses._figures import FLAGGED
from bids_dhlmm.analyses.graph._tests import title_of
from bids_dhlmm.measures._graphs import WEIGHTED
from bids_dhlmm.plotting._people import plot_people
from bids_dhlmm.plotting._style import COLOURS, Spots, short
from bids_dhlmm.report._panels import DOUBLE, panels


def sizes(rows: pd.DataFrame, symbol: str) -> Figure:
    """Draw the size of each measure of the whole graph, which has its ``title``."""
    figure, (ax,) = panels(1, 0.8 + 0.24 * len(rows))
    heights, colours = np.arange(len(rows)), list(np.where(rows["significant"], FLAGGED, "0.5"))
    ax.axvline(0, color="0.5", linewidth=0.7)
    ax.hlines(heights, rows["effect_size_low"], rows["effect_size_high"], colors=colours)
    ax.scatter(rows["effect_size"], heights, 24, colours, zorder=3)
    ax.set_yticks(heights, rows["title"])
    ax.set(xlabel=f"size, {symbol}", ylim=(len(rows) - 0.5, -0.5))
    places = np.column_stack([rows["effect_size"], heights])
    ax.spots = Spots(ax, places[None], list(rows["title"]), rows["significant"].to_numpy())
    return figure


def results(curves: pd.DataFrame, people: pd.DataFrame | None, symbol: str) -> Figure:
    """Draw each measure by person, and beside that its size at each density."""
    findings = curves.groupby(["family", "feature"], sort=False)
    n_rows = -(-len(findings) // 2)
    figure = Figure((DOUBLE, 1.7 * n_rows + 0.3), layout="constrained")
    pairs = figure.subplots(n_rows, 4, squeeze=False).reshape(-1, 2)
    for (left, right), ((family, feature), rows) in zip(pairs, findings, strict=False):
        title = title_of(family, feature)
        _curve(right, rows, symbol, flat=family == "graph" and feature in WEIGHTED)
        if people is None:
            left.remove()
            right.set_title(short(title, 30), fontsize=7.5)
            continue
        along = people["at"]
        course = along.dtype != "category" or along.cat.ordered or along.nunique() == 2
        plot_people(people[people["finding"] == title], people.attrs["within"] and course, left)
        left.set_title(short(title, 30), fontsize=7.5)
        left.set(xlabel=people.attrs["axis"], ylabel="change" if people.attrs["change"] else "")
    for ax in pairs[len(findings) :].ravel():
        ax.remove()
    figure.legend(*pairs[0, 1].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def _curve(ax: Axes, rows: pd.DataFrame, symbol: str, flat: bool) -> None:
    ax.axhline(0, color="0.5", linewidth=0.7)
    for adjusted, curve in rows.groupby("adjusted"):
        curve = curve[:1] if flat else curve
        x, colour = 100 * curve["density"] + (0.5 if adjusted else -0.5), COLOURS[int(adjusted)]
        label = "adjusted for the mean correlation" if adjusted else "not adjusted"
        ax.vlines(
            x, curve["effect_size_low"], curve["effect_size_high"], color=colour, linewidth=0.9
        )
        ax.plot(
            x, curve["effect_size"], "s--" if adjusted else "o-", color=colour, ms=3, label=label
        )
    ax.set(xlabel="of all correlations" if flat else "density, %", ylabel=f"size, {symbol}")
    ax.set_xticks([] if flat else 100 * rows["density"].unique())
    ax.margins(x=1 if flat else 0.08)
