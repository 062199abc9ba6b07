"""Draw people's held-out scores."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.report._panels import panels


def scores(values: pd.Series, by: pd.Series) -> Figure:
    """Draw each scan's score by its level, or along a number."""
    figure, (ax,) = panels(1, 2.5)
    plotting.plot_subjects(values, by, label="held-out score", ax=ax)
    return figure
