"""Draw one finding, person by person. It draws its table, and works out no value of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bids_dhlmm._arrays import Floats
from bids_dhlmm.plotting._charts import MAX_POINTS
from bids_dhlmm.plotting._style import COLOURS, styled, told_apart

#: Every line is named up to this many; of more, only the highest and the lowest few.
MAX_NAMED_LINES, EXTREMES = 20, 3


@styled
def plot_people(rows: pd.DataFrame, joined: Sequence[str] | bool, ax: Axes) -> Axes:
    """``rows`` have a ``participant_id``, which the means lack, ``group``, ``at`` and ``value``.

    Lines join a person's values: all of them, none, or those at the levels in ``joined``.
    """
    levels = rows["at"].cat.categories if rows["at"].dtype == "category" else None
    rows = rows.assign(x=rows["at"] if levels is None else rows["at"].cat.codes).sort_values("x")
    rows["linked"] = joined if isinstance(joined, bool) else rows["at"].isin(joined)
    groups = list(rows.groupby("group", observed=True))
    lines: dict[str, Floats] = {}
    for k, (group, members) in enumerate(groups):
        if levels is not None and len(groups) > 1 and joined is False:  # Side by side.
            members = members.assign(x=members["x"] + 0.6 * ((k + 0.5) / len(groups) - 0.5))
        colour, is_mean = COLOURS[k % 6], members["participant_id"].isna()
        people, means = members[~is_mean], members[is_mean]
        faint: dict[str, Any] = {"rasterized": len(rows) > MAX_POINTS}
        faint["alpha"] = min(0.6, 8 / people["participant_id"].nunique() ** 0.6)
        spread = np.random.default_rng(0).uniform(-0.25, 0.25, len(people)) / len(groups)
        spread[people["linked"].to_numpy() | (levels is None)] = 0
        ax.scatter(people["x"] + spread, people["value"], 8, colour, linewidths=0, **faint)
        by_person = people[people["linked"]].groupby("participant_id")
        own_lines = {
            name: rows_of_one[["x", "value"]].to_numpy() for name, rows_of_one in by_person
        }
        own_lines = {name: line for name, line in own_lines.items() if len(line) > 1}
        ax.add_collection(LineCollection(list(own_lines.values()), colors=colour, lw=0.7, **faint))
        lines |= own_lines
        style: dict[str, Any] = {"color": colour if len(groups) > 1 else "black", "zorder": 3}
        linked = means if levels is None else means[means["linked"]]
        ax.plot(linked["x"], linked["value"], linewidth=2, label=group, **style)
        if "band_low" in means:
            ax.fill_between(
                means["x"], means["band_low"], means["band_high"], color=colour, alpha=0.2, lw=0
            )
        if levels is not None:
            ax.plot(means["x"], means["value"], "_", markersize=13, markeredgewidth=2, **style)
    if len(groups) > 1:
        ax.legend(
            ax.get_legend_handles_labels()[0],
            told_apart([name for name, _ in groups], 16),
            fontsize=7.5,
            handlelength=1,
        )
    if levels is not None:
        long = len("".join(levels)) > 18
        turn: dict[str, Any] = {"rotation": 45, "ha": "right"} if long else {}
        size = 9 if len(levels) <= 12 else 6
        ax.set_xticks(range(len(levels)), told_apart(list(levels), 16), fontsize=size, **turn)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    _name_lines(lines, ax)
    return ax


def _name_lines(lines: dict[str, Floats], ax: Axes) -> None:
    """Name the lines beside the axes, in the order of their ends, each with a thread to its end."""
    names = sorted(lines, key=lambda name: lines[name][-1, 1])
    if not names:
        return
    low, high = ax.get_ylim()
    heights = np.linspace(0.02, 0.98, min(len(names), MAX_NAMED_LINES))
    if len(names) > MAX_NAMED_LINES:
        names = names[:EXTREMES] + names[-EXTREMES:]
        heights = np.append(heights[:EXTREMES], heights[-EXTREMES:])
    thread: dict[str, Any] = {
        "arrowstyle": "-",
        "color": "0.82",
        "linewidth": 0.35,
        "relpos": (0, 0.5),
    }
    # Clipping a thread at its label would take longer than all the rest of the figure.
    thread |= {"patchA": None, "shrinkA": 0, "shrinkB": 0}
    labels = told_apart([name.removeprefix("sub-") for name in names], 12)
    for name, label, height in zip(names, labels, heights, strict=True):
        ax.annotate(
            label,
            tuple(lines[name][-1]),
            (1.02, height),
            textcoords="axes fraction",
            va="center",
            fontsize=5.5,
            arrowprops=thread,
            zorder=0,
        )
    ax.set_ylim(low, high)
