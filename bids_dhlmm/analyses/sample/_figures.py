"""The sample's figure."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm.plotting._visits import plot_attendance
from bids_dhlmm.report._panels import WIDTH, panels


def visits(frames: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(
        1, min(1.3 + 0.24 * len(frames), 8), min(WIDTH, 3.5 + 0.25 * frames.shape[1])
    )
    plot_attendance(frames, ax)
    return figure
