"""A seed's profile, with intervals, and on the brain."""

from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm._arrays import Bools
from bids_dhlmm.analyses._figures import with_evidence
from bids_dhlmm.plotting._glass import projected
from bids_dhlmm.plotting._style import EVIDENCE, told_apart
from bids_dhlmm.report._panels import WIDTH
from bids_dhlmm.study._layout import Layout

FOUND = "#d55e00"
#: Up to so many regions are all named; of more, only the clearest findings.
MOST_NAMED, CLEAREST = 40, 5


def profile(profiles: dict[str, pd.DataFrame], inside: Bools, layout: Layout) -> Figure | None:
    if not (profiles := {title: rows for title, rows in profiles.items() if len(rows)}):
        return None
    heights = [2.9] if layout.coordinates is None else [2.9, 2.9]
    figure = Figure((WIDTH, sum(heights) * len(profiles)), layout="constrained")
    axes = iter(figure.subplots(len(heights) * len(profiles), squeeze=False)[:, 0])
    for title, rows in profiles.items():
        column, rows = ("effect", rows) if "effect" in rows else (EVIDENCE, with_evidence(rows))
        _intervals(next(axes), rows, column, layout).set_title(title)
        if layout.coordinates is not None:
            ax = plotting.plot_regions(
                rows[column].to_numpy(),
                layout.coordinates[rows.index],
                label=column,
                ax=next(axes),
                signed=column == "effect",
                marked=rows["significant"],
            )
            brains = cast(Axes, ax.child_axes[0])
            for view in projected(layout.coordinates[inside]):
                size = 90 if len(view) == 1 else 14
                brains.scatter(view[:, 0], view[:, 1], size, "#009e73", marker="*")
    return figure


def _intervals(ax: Axes, rows: pd.DataFrame, column: str, layout: Layout) -> Axes:
    rows = rows.loc[[k for k in layout.order if k in rows.index]]
    rows = rows.assign(x=range(len(rows)), name=told_apart(list(rows["region"]), 20))
    colours = np.where(rows["significant"], FOUND, "0.5")
    ax.axhline(0, color="0.2", linewidth=0.6)
    if column == "effect":
        ax.vlines(rows["x"], rows["ci_low"], rows["ci_high"], colors=list(colours), linewidth=0.9)
    ax.scatter(rows["x"], rows[column], 12, colours, zorder=3)
    ax.set(ylabel=column, xlim=(-1, len(rows)), xticks=[])
    if len(rows) <= MOST_NAMED:
        ax.set_xticks(rows["x"], rows["name"], rotation=45, ha="right", fontsize=7.5)
        return ax
    if layout.networks is not None:
        by_network = rows["x"].groupby(layout.networks[rows.index], sort=False)
        for end in by_network.max().iloc[:-1]:
            ax.axvline(end + 0.5, color="0.8", linewidth=0.6)
        names = told_apart(list(by_network.mean().index), 20)
        ax.set_xticks(by_network.mean(), names, rotation=30, ha="right", fontsize=8)
    else:
        ax.set_xlabel("regions")
    clearest = rows[rows["significant"]].nsmallest(CLEAREST, "p").sort_values("x")
    for k, (_, row) in enumerate(clearest.iterrows()):
        ax.annotate(
            row["name"],
            (row["x"], row[column]),
            ((k + 0.5) / len(clearest), 0.96),
            textcoords="axes fraction",
            ha="center",
            va="top",
            fontsize=7.5,
            arrowprops={"arrowstyle": "-", "color": "0.8", "linewidth": 0.5},
        )
    ax.margins(y=0.18)
    return ax
