"""Draw the population's connectomes."""

from collections.abc import Sequence
from itertools import islice

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.plotting._style import colour_limit, short
from bids_dhlmm.report._panels import DOUBLE
from bids_dhlmm.study._layout import Layout

MAX_OCCASIONS = 9


def shared_limit(tables: Sequence[pd.DataFrame]) -> float:
    """Return the end of a colour scale that serves all these edge tables."""
    limit = max(colour_limit(t["effect"][t["source"] != t["target"]].to_numpy()) for t in tables)
    effects = [t["effect"][t["significant"]] for t in tables]
    if any(map(len, effects)):  # Where edges are few, the quantile is only that of the noise.
        limit = max(limit, pd.concat(effects).abs().median())
    return limit


def occasions(tables: dict[str, pd.DataFrame], label: str, layout: Layout) -> Figure:
    """Draw each occasion's mean under its title, on one colour scale."""
    count = min(len(tables), MAX_OCCASIONS)
    across = 2 if count in (1, 2, 4) else 3
    down = -(-count // across)
    figure = Figure((DOUBLE, DOUBLE / across * 0.85 * down), layout="constrained")
    limit = max(colour_limit(t["effect"][t["p_holm"].notna()].to_numpy()) for t in tables.values())
    for k, (title, table) in enumerate(islice(tables.items(), count)):
        ax = plotting.plot_matrix(
            table,
            layout.networks,
            order=layout.order,
            limit=limit,
            label=label if (k + 1) % across == 0 else " ",
            title=short(title, 30),
            ax=figure.add_subplot(down, across, k + 1),
        )
        ax.cells = ax.cells._replace(label=label)  # type: ignore[attr-defined]
        if k or layout.networks is None:  # Pointing at a cell names it.
            ax.set(xticks=[], yticks=[])
    return figure
