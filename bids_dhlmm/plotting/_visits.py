"""Draw charts of a study with several occasions. Like the others, each draws on ``ax``."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bids_dhlmm.plotting._matrices import MAX_NAMED
from bids_dhlmm.plotting._style import COLOURS, UNSIGNED, styled, told_apart


@styled
def plot_attendance(frames: pd.DataFrame, ax: Axes) -> Axes:
    """Return occasions × people: the frames that each scan kept, and NaN where there is no scan."""
    colours = UNSIGNED.with_extremes(bad="white")
    image = ax.imshow(frames, cmap=colours, vmin=0, aspect="auto", interpolation="none")
    if named := frames.shape[1] <= 2 * MAX_NAMED:
        rows, columns = np.nonzero(frames.isna().to_numpy())
        ax.scatter(columns, rows, 14, COLOURS[5], marker="x", linewidths=1)
        ax.vlines(np.arange(frames.shape[1]) + 0.5, -0.5, len(frames) - 0.5, "white", linewidth=1)
    ax.hlines(np.arange(len(frames)) + 0.5, -0.5, frames.shape[1] - 0.5, "white", linewidth=1)
    names = told_apart(list(frames.columns), 14) if named else []
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=6.5)
    counts = zip(told_apart(list(frames.index)), frames.count(axis=1), strict=True)
    ax.set_yticks(range(len(frames)), [f"{name} ({count:,})" for name, count in counts])
    ax.set(xlim=(-0.5, frames.shape[1] - 0.5), ylim=(len(frames) - 0.5, -0.5))
    ax.set_xlabel("" if named else "people, sorted by what they have")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    assert ax.figure is not None
    if frames.max(axis=None) > 1:  # Otherwise they are not known.
        ax.figure.colorbar(image, ax=ax, label="frames kept", pad=0.01, aspect=12)
    return ax
