"""Draw one scan's network, and where it departs from the population's."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.report._panels import DOUBLE, panels
from bids_dhlmm.study._layout import Layout


def matrices(edges: pd.DataFrame, layout: Layout) -> Figure:
    figure, axes = panels(2, 3.0)
    titles = {"effect": "Their own network", "departure": "Less the population's"}
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        plotting.plot_matrix(
            edges,
            layout.networks,
            column=column,
            order=layout.order,
            label="partial correlation",
            title=title,
            ax=ax,
        )
    return figure


def brain(edges: pd.DataFrame, layout: Layout, count: int) -> Figure | None:
    if layout.coordinates is None:
        return None
    figure = Figure((DOUBLE, 3.0))
    plotting.plot_connectome(
        edges,
        layout.coordinates,
        layout.networks,
        column="departure",
        significant=None,
        max_edges=count,
        ax=figure.add_axes((0, 0.02, 0.97, 0.94)),
    )
    return figure
