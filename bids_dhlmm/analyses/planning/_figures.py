"""Draw the detectable difference, by people and by length of scan."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm.report._panels import DOUBLE, SINGLE

LEVELS = {"edges": "an edge", "networks": "a pair of networks"}


def detectable(rows: pd.DataFrame) -> Figure:
    """Draw a column of panels for each measure's ``title``, and a row for each level."""
    titles, levels = list(rows["title"].unique()), list(rows["level"].unique())
    figure = Figure((SINGLE if len(titles) == 1 else DOUBLE, 1.9 * len(levels) + 0.4))
    axes = figure.subplots(len(levels), len(titles), squeeze=False)
    width, height = figure.get_size_inches()
    figure.subplots_adjust(0.85 / width, 0.5 / height, 1 - 0.1 / width, 1 - 0.3 / height, 0.35, 0.2)
    people = sorted(rows["people"].unique())
    for (title, level), panel in rows.groupby(["title", "level"], sort=False):
        ax, lengths = axes[levels.index(level), titles.index(title)], panel.groupby("extrapolation")
        colours = matplotlib.colormaps["viridis"](np.linspace(0.8, 0, len(lengths)))
        for colour, (_, of_length) in zip(colours, lengths, strict=True):
            first = of_length.iloc[0]
            length = f"{first['minutes']:g} min"
            if np.isnan(first["minutes"]):
                length = f"{first['frames']} frames"
            ax.plot(
                np.log(of_length["people"]),
                of_length["detectable"],
                "--" if first["extrapolation"] > 1 else "-",
                color=colour,
                label=length,
            )
        ax.set(title=title if level == levels[0] else "", ylim=(0, None))
        ax.set_xticks(np.log(people), people)
        ax.locator_params(axis="y", nbins=5)
        ax.legend(fontsize=6.5, labelspacing=0.25)
    for ax in axes[-1]:
        ax.set_xlabel("people in each group")
    for ax, level in zip(axes[:, 0], levels, strict=True):
        ax.set_ylabel(f"detectable difference\nin {LEVELS[level]}")
    return figure
