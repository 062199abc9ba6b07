"""Draw the sample's figure."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm.plotting._visits import plot_attendance
from bids_dhlmm.report._panels import DOUBLE, SINGLE, panels


def visits(frames: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(
        1, min(1.1 + 0.2 * len(frames), 8), SINGLE if frames.shape[1] <= 12 else DOUBLE
    )
    plot_attendance(frames, ax)
    return figure
