"""The figure of variability."""

import numpy as np
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.report._panels import WIDTH
from bids_dhlmm.stats._variability import Variability
from bids_dhlmm.study._layout import Layout


def variability(
    found: Variability, layout: Layout, frame_seconds: float | None, alpha: float
) -> Figure | None:
    """By pair of networks and against scan time; and below, on the brain."""
    if found.growth is None:
        return None
    mapped, placed = len(set(found.networks or ())) > 1, layout.coordinates is not None
    height = 3.7 + 2.9 * placed
    figure = Figure((WIDTH if mapped or placed else 5.2, height), layout="constrained")
    figure.get_layout_engine().set(rect=(0, 1 - 3.7 / height, 1, 3.7 / height))  # type: ignore[union-attr, call-arg]
    axes = figure.subplots(1, 1 + mapped, squeeze=False)[0]
    if mapped:
        table = found.by_networks(alpha=alpha).eval("sd = variance_per_edge ** 0.5")
        plotting.plot_networks(
            table, column="sd", label="SD between people", title="By pair of networks", ax=axes[0]
        )
    minutes = (frame_seconds or np.nan) / 60
    curve = found.growth.table().assign(minutes=lambda rows: rows["frames"] * minutes)
    measured = found.growth.frames * (minutes if minutes > 0 else 1)
    plotting.plot_reliability(curve, measured=measured, title="Against scan time", ax=axes[-1])
    if placed:
        ax = figure.add_axes((0.08, 0, 0.84, 2.65 / height))
        spread = np.sqrt(found.by_region()["variance_per_edge"])
        plotting.plot_regions(
            spread, layout.coordinates, label="SD between people", title="By region", ax=ax
        )
    return figure
