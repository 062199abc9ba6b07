"""The population's connectomes."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.plotting._style import colour_limit, short
from bids_dhlmm.report._panels import WIDTH, panels
from bids_dhlmm.study._layout import Layout

MAX_OCCASIONS = 9


class Panel(NamedTuple):
    """A matrix, drawn from the column ``effect`` of an edge table."""

    title: str
    label: str
    edges: pd.DataFrame
    limit: float


def shared_limit(tables: Sequence[pd.DataFrame]) -> float:
    """The end of a colour scale that serves all these edge tables."""
    limit = max(colour_limit(t["effect"][t["source"] != t["target"]].to_numpy()) for t in tables)
    found = [t["effect"][t["significant"]] for t in tables if "significant" in t]
    if any(map(len, found)):  # Where edges are few, the quantile is only that of the noise.
        limit = max(limit, pd.concat(found).abs().median())
    return limit


def matrices(shown: Sequence[Panel], layout: Layout) -> Figure:
    """The effects, and their SD between people."""
    figure, axes = panels(len(shown), 4.4)
    for ax, panel in zip(axes, shown, strict=True):
        plotting.plot_matrix(
            panel.edges,
            layout.networks,
            significant="significant" if "significant" in panel.edges else None,
            order=layout.order,
            limit=panel.limit,
            label=panel.label,
            title=panel.title,
            ax=ax,
        )
    return figure


def occasions(tables: dict[str, pd.DataFrame], label: str, layout: Layout) -> Figure:
    """Each occasion's mean by its title, on one colour scale."""
    across, down = min(len(tables), 3), -(-min(len(tables), MAX_OCCASIONS) // 3)
    figure = Figure((WIDTH, WIDTH / across * 0.85 * down), layout="constrained")
    limit = max(colour_limit(t["effect"][t["p_holm"].notna()].to_numpy()) for t in tables.values())
    for k, (title, table) in enumerate(islice(tables.items(), MAX_OCCASIONS)):
        plotting.plot_matrix(
            table,
            layout.networks,
            order=layout.order,
            limit=limit,
            label=label,
            title=short(title, 40),
            ax=figure.add_subplot(down, across, k + 1),
        )
    return figure
