"""Draw reliability against scan time."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.report._panels import panels


def scan_time(curve: pd.DataFrame, measured: float, whose: str) -> Figure:
    """Draw the curve, with a line at this study's time. That is "a session" or "a person"."""
    figure, (ax,) = panels(1, 2.8)
    plotting.plot_reliability(curve, measured=measured, ax=ax)
    ax.set_xlabel(ax.get_xlabel().replace("a session", whose))
    if curve["sessions"].nunique() == 1:
        ax.legend(ax.lines[-1:], ["this study"], loc="lower right")
    return figure
