"""Draw a contrast's own figures, each from a table that is written."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.analyses._figures import fitted_around, square_axes, with_evidence
from bids_dhlmm.plotting._people import plot_people
from bids_dhlmm.plotting._style import EVIDENCE, told_apart
from bids_dhlmm.report._panels import DOUBLE, WIDE, panels


def chance(edges: pd.DataFrame) -> Figure:
    """Draw the edges' estimates beside what chance gives."""
    figure, (ax,) = panels(1, 2.6)
    plotting.plot_differences(edges, ax=ax)
    return figure


def people(rows: pd.DataFrame, axis: str, label: str, joined: Sequence[str] | bool) -> Figure:
    """Draw one finding, person by person."""
    figure, (ax,) = panels(1, 2.9)
    plot_people(rows, joined, ax)
    title = rows["finding"].iloc[0]
    halves = title.replace(" with ", "\nwith ", 1).replace(" to ", "\nto ", 1).split("\n")
    ax.set_title(title if len(title) <= 40 else "\n".join(told_apart(halves, 40)), fontsize=8)
    ax.set(xlabel=axis, ylabel=label)
    return figure


def pairs(table: pd.DataFrame, levels: Sequence[str]) -> Figure:
    """Draw every pair of a factor's levels. Each is a row, with ``p`` and ``significant``."""
    ax = square_axes(WIDE if len(levels) <= 20 else DOUBLE)
    table = with_evidence(table)
    table.attrs = {"regions": tuple(levels), "directed": False}
    limit = max(3.0, table[EVIDENCE].max())
    plotting.plot_matrix(table, column=EVIDENCE, significant="significant", limit=limit, ax=ax)
    return fitted_around(ax)
