"""Draw a seed's profile, with intervals, and on the brain."""

from typing import cast

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_dhlmm._arrays import Bools
from bids_dhlmm.analyses._figures import along_regions, by_region, with_evidence
from bids_dhlmm.plotting._glass import projected
from bids_dhlmm.plotting._style import EVIDENCE
from bids_dhlmm.report._panels import DOUBLE, panels
from bids_dhlmm.study._layout import Layout


def profile(rows: pd.DataFrame, layout: Layout) -> Figure:
    """Draw each region's edge with the seed."""
    figure, (ax,) = panels(1, 2.5, DOUBLE)
    column, rows = _drawn(rows)
    along_regions(ax, rows, column, layout)
    return figure


def on_brain(rows: pd.DataFrame, inside: Bools, layout: Layout) -> Figure | None:
    """Draw the same on the brain, with a star on each region that is ``inside`` the seed."""
    column, rows = _drawn(rows)
    rows = rows.reindex(range(len(inside)))
    marked = rows["significant"].eq(True)
    figure = by_region(rows[column], marked, column, column == "effect", layout)
    assert figure is not None
    assert layout.coordinates is not None
    brains = cast(Axes, figure.axes[0].child_axes[0])
    for view in projected(layout.coordinates[inside]):
        brains.scatter(view[:, 0], view[:, 1], 70 if len(view) == 1 else 12, "#009e73", marker="*")
    return figure


def _drawn(rows: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    return ("effect", rows) if "effect" in rows else (EVIDENCE, with_evidence(rows))
