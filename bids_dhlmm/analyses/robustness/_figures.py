"""Draw the forest of sites."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm.plotting._style import COLOURS, short
from bids_dhlmm.report._panels import DOUBLE, SINGLE

MOST_ACROSS = 4


def forest(rows: pd.DataFrame, symbol: str) -> Figure:
    """Draw a panel for each measure's ``title``, and a line for each site that was ``left_out``."""
    sites = rows.drop_duplicates("left_out")
    places = pd.Series(range(len(sites)), sites["left_out"])
    count = rows["title"].nunique()
    n_rows = -(-count // MOST_ACROSS)
    across = -(-count // n_rows)
    size = (SINGLE if across == 1 else DOUBLE, n_rows * (0.8 + 0.2 * len(sites)))
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(n_rows, across, squeeze=False)
    axes = grid.ravel()[:count]
    for ax in grid.ravel()[count:]:
        ax.remove()
    low, high = min(rows["effect_size_low"].min(), 0), max(rows["effect_size_high"].max(), 0)
    for ax, (title, of_measure) in zip(axes, rows.groupby("title", sort=False), strict=True):
        heights = places[of_measure["left_out"]]
        ax.axvline(0, color="0.5", linewidth=0.8)
        ax.hlines(
            heights, of_measure["effect_size_low"], of_measure["effect_size_high"], color=COLOURS[0]
        )
        areas = 12 + 50 * of_measure["n_left_out"] / rows["n_left_out"].max()
        ax.scatter(of_measure["effect_size"], heights, areas, COLOURS[0], "s")
        ax.set(title=title, xlabel=f"{symbol}, within the site", yticks=[])
        ax.set(xlim=(low - 0.1, high + 0.1), ylim=(len(sites) - 0.5, -0.5))
    labels = [f"{short(row.left_out)} ({row.n_left_out})" for row in sites.itertuples()]
    for ax in grid[:, 0]:
        ax.set_yticks(places, labels)
    return figure
