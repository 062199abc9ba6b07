"""Draw figures of connectomes and their tests.

Each function draws on ``ax`` and returns it.

Colour-blind readers can tell the colours apart, except for those of Yeo's networks, which follow
custom. For text that stays editable in a PDF or an SVG, save within
``matplotlib.rc_context(STYLE)``.
"""

from bids_dhlmm.plotting._brain import plot_connectome, plot_regions
from bids_dhlmm.plotting._charts import (
    plot_differences,
    plot_motion,
    plot_reliability,
    plot_subjects,
)
from bids_dhlmm.plotting._circle import plot_chord
from bids_dhlmm.plotting._matrices import plot_matrix, plot_networks
from bids_dhlmm.plotting._style import STYLE

__all__ = [
    "STYLE",
    "plot_chord",
    "plot_connectome",
    "plot_differences",
    "plot_matrix",
    "plot_motion",
    "plot_networks",
    "plot_regions",
    "plot_reliability",
    "plot_subjects",
]
