"""Figures that several analyses draw."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.analyses._regions import Layout
from bids_dhlmm.report._panels import WIDTH


def glass_brain(edges: pd.DataFrame, layout: Layout) -> Figure | None:
    """The strongest significant edges around a circle, and if they are placed, on the brain."""
    if not edges["significant"].any():
        return None
    column, placed = "effect" if "effect" in edges else "F", layout.coordinates is not None
    figure = Figure((WIDTH, 3.4) if placed else (4.6, 4.6))
    plotting.plot_chord(
        edges, layout.networks, column=column, ax=figure.add_axes((0, 0, 0.327 if placed else 1, 1))
    )
    if placed:
        ax = figure.add_axes((0.33, 0.02, 0.67, 0.94))
        plotting.plot_connectome(edges, layout.coordinates, layout.networks, column=column, ax=ax)
    return figure
