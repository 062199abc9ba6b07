"""Draw each variant's size with its interval, over a grid of the choices that made it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_dhlmm.plotting._style import COLOURS, EVIDENCE, short
from bids_dhlmm.report._panels import DOUBLE

#: In inches: the upper panel, and a row of the grid.
SIZES_HEIGHT, ROW_HEIGHT = 1.7, 0.16


def curve(
    strength: pd.Series, sizes: pd.DataFrame | None, options: pd.DataFrame, shows: pd.DataFrame
) -> Figure:
    """Draw the variants in the order of their ``strength``, which stands in for absent ``sizes``.

    ``options`` has a column for each choice, and ``shows`` a column of truths for each verdict.
    """
    order = strength.sort_values(kind="stable").index
    marks = {str(name): column for name, column in shows.items()}
    groups = [len(marks)]
    for choice, chosen in options.items():
        marks |= {f"{choice}: {option}": chosen == option for option in chosen.unique()}
        groups.append(len(marks))
    heights = SIZES_HEIGHT, ROW_HEIGHT * len(marks)
    figure = Figure((DOUBLE, sum(heights) + 0.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=heights)
    places = pd.Series(np.arange(len(order)), order)
    if sizes is None:
        above.scatter(places, strength[order], 16, COLOURS[0])
        above.set(ylabel=f"own {EVIDENCE}", ylim=(0, None))
    else:
        _draw_sizes(above, sizes, places)
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
    for row, is_marked in enumerate(marks.values()):
        colour = COLOURS[5] if row < groups[0] else "0.15"
        colours = np.where(is_marked[order], colour, "0.9").tolist()
        below.scatter(places, np.full(len(order), row), 18, colours, "s")
    for end in groups[:-1]:
        below.axhline(end - 0.5, color="0.8", linewidth=0.6)
    below.set_yticks(range(len(marks)), [short(label, 36) for label in marks])
    below.set(ylim=(len(marks) - 0.4, -0.6), xticks=[], xlim=(-0.6, len(order) - 0.4))
    below.set_xlabel("variants, weakest first")
    return figure


def _draw_sizes(ax: Axes, sizes: pd.DataFrame, places: pd.Series) -> None:
    count = sizes["title"].nunique()
    ax.axhline(0, color="0.5", linewidth=0.8)
    for k, (title, rows) in enumerate(sizes.groupby("title", sort=False)):
        across = places[rows["variant"]] + 0.5 * (k - (count - 1) / 2) / count
        ax.vlines(across, rows["r_low"], rows["r_high"], COLOURS[k], linewidth=1)
        ax.scatter(across, rows["r"], 12, COLOURS[k], label=title, zorder=3)
    ax.set_ylabel("r, held out")
