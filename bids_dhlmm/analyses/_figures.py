"""Figures that several analyses draw."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.plotting._style import EVIDENCE
from bids_dhlmm.report._panels import WIDTH
from bids_dhlmm.study._layout import Layout


def glass_brain(edges: pd.DataFrame, layout: Layout) -> Figure | None:
    """The strongest significant edges around a circle, and if they are placed, on the brain."""
    if not edges["significant"].any():
        return None
    column, edges = ("effect", edges) if "effect" in edges else (EVIDENCE, with_evidence(edges))
    placed = layout.coordinates is not None
    figure = Figure((WIDTH, 3.4) if placed else (4.6, 4.6))
    plotting.plot_chord(
        edges, layout.networks, column=column, ax=figure.add_axes((0, 0, 0.327 if placed else 1, 1))
    )
    if placed:
        ax = figure.add_axes((0.33, 0.02, 0.67, 0.94))
        plotting.plot_connectome(edges, layout.coordinates, layout.networks, column=column, ax=ax)
    return figure


def with_evidence(table: pd.DataFrame) -> pd.DataFrame:
    """A joint test has no sign, and its F is not what decides it, so its p is drawn."""
    return table.assign(**{EVIDENCE: 0.0 - np.log10(np.maximum(table["p"], 1e-300))})
