"""Draw small charts for checks of quality. Like the others, each draws on ``ax`` and returns it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bids_dhlmm.plotting._charts import MAX_POINTS
from bids_dhlmm.plotting._style import COLOURS, axes_or_new, short, styled


@styled
def plot_spread(
    values: Mapping[str, Any], label: str, *, title: str = "", ax: Axes | None = None
) -> Axes:
    """Draw a histogram over edges of the quantity ``label``, for each name in ``values``."""
    ax = axes_or_new(ax, (4.5, 3))
    bins = np.histogram_bin_edges(np.concatenate(list(values.values())), 40).tolist()
    for colour, (name, numbers) in zip(COLOURS, values.items(), strict=False):
        ax.hist(numbers, bins, histtype="stepfilled", alpha=0.6, color=colour, label=name)
    ax.margins(y=0.25)
    ax.legend(fontsize=7)
    ax.set(xlabel=label, ylabel="edges", title=title)
    return ax


@styled
def plot_autocorrelation(curves: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Draw the mean autocorrelation from lag 0 on, for each name in ``curves``."""
    ax = axes_or_new(ax, (4, 3))
    ax.axhline(0, color="0.8", linewidth=0.8)
    for colour, marker, (name, curve) in zip(COLOURS[1::-1], "os", curves.items(), strict=False):
        ax.plot(curve, marker=marker, color=colour, markersize=4, label=name)
    ax.legend(fontsize=7)
    ax.set(title="Serial correlation", xlabel="lag (frames)", ylabel="mean autocorrelation")
    return ax


@styled
def plot_frames(acquired: Any, kept: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each subject's frames before and after censoring."""
    ax, counts = axes_or_new(ax, (4, 3)), np.array([acquired, kept], dtype=int)
    order, ends = np.argsort(counts[1], kind="stable"), np.arange(len(kept) + 1) + 0.5
    for frames, name, colour in zip(
        counts, ("acquired", "kept"), ("0.82", COLOURS[0]), strict=True
    ):
        ax.stairs(frames[order], ends, fill=True, color=colour, label=name)
    ax.legend(ncols=2, loc="upper left", fontsize=7)
    ax.set(title="Frames", xlabel="subjects, sorted", ylim=(0, 1.22 * counts.max()))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return ax


@styled
def plot_influence(shares: pd.Series, *, ax: Axes | None = None) -> Axes:
    """Draw each subject's share of the sampling variance, and name the largest by its index."""
    ax, top = axes_or_new(ax, (4, 3)), int(np.argmax(shares))
    ax.axhline(1, color="0.8", linewidth=0.8)
    ax.scatter(
        np.arange(len(shares)) + 1, shares, 8, COLOURS[0], rasterized=len(shares) > MAX_POINTS
    )
    side, point = "left" if top < len(shares) / 2 else "right", (top + 1, shares.iloc[top])
    ax.annotate(short(shares.index[top]), point, (0, 5), textcoords="offset points", ha=side)
    ax.set(title="Influence", xlabel="subjects", ylabel="share of variance (1 = equal)")
    ax.set_ylim(0, 1.2 * max(shares.max(), 1))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return ax
