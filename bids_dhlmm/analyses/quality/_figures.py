"""Draw figures of quality. None means that there is nothing to show."""

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm._arrays import Floats
from bids_dhlmm.analyses.quality._checks import Quality
from bids_dhlmm.plotting import _diagnostics as checks
from bids_dhlmm.report._panels import panels


def motion_and_site(
    quality: Quality, names: dict[str, str], distances: dict[str, Floats | None]
) -> Figure | None:
    """Return the edges' association with motion for each measure, and their dependence on site."""
    count = len(quality.with_motion) + (1 if quality.by_site else 0)
    if not count:
        return None
    figure, axes = panels(count, 2.3)
    for ax, (measure, values) in zip(axes, quality.with_motion.items(), strict=False):
        if distances[measure] is None:
            checks.plot_spread(
                {names[measure]: values}, "correlation with motion", title="Motion", ax=ax
            )
        else:
            plotting.plot_motion(
                values, distances[measure], title=f"Motion: {names[measure].lower()}", ax=ax
            )
    if quality.by_site:
        shares = {names[measure]: 100 * values for measure, values in quality.by_site.items()}
        checks.plot_spread(shares, "% of variance between sites", title="Site", ax=axes[-1])
    return figure


def diagnostics(
    autocorrelation: Floats | None, treatment: str | None, subjects: pd.DataFrame, influence: Floats
) -> Figure:
    """``treatment`` is what was done about serial correlation, if anything."""
    if autocorrelation is None:  # Matrices have no frames.
        figure, (shares,) = panels(1, 2.2)
        checks.plot_influence(pd.Series(influence, subjects.index), ax=shares)
        return figure
    figure, (lags, frames, shares) = panels(3, 2.2)
    curves = {"as extracted": autocorrelation[0]}
    if treatment:
        curves[f"after {treatment}"] = autocorrelation[1]
    checks.plot_autocorrelation(curves, ax=lags)
    checks.plot_frames(subjects["frames"], subjects["frames_kept"], ax=frames)
    checks.plot_influence(pd.Series(influence, subjects.index), ax=shares)
    return figure
