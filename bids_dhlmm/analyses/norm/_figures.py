"""Where cases fall among the controls, and which of a case's regions are unlike theirs."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm._arrays import Floats
from bids_dhlmm.plotting._style import COLOURS, short
from bids_dhlmm.report._panels import WIDTH, panels

FLAGGED = "#d55e00"
UNLIKE = "unlike the controls, z"


def cases(rows: pd.DataFrame, controls: pd.DataFrame) -> Figure | None:
    """Each beside the controls as they score on the frames that most of these cases have."""
    if (rows := rows.dropna(subset="score")).empty:
        return None
    by_visits = rows.assign(visits=rows.get("visits", "")).groupby("visits", sort=False)
    figure, (ax,) = panels(1, 1.1 + 0.8 * len(by_visits), WIDTH)
    labels: list[str] = []
    for visits, own in by_visits:
        same = (controls["visits"] == visits) & (controls["frames"] == own["frames"].mode()[0])
        scores = controls["score"][same].dropna()
        colours = np.where(own["atypical"], FLAGGED, COLOURS[0])
        for who, x, colour in (("controls", scores, "0.55"), ("cases", own["score"], colours)):
            offsets = (np.argsort(np.argsort(x.to_numpy())) % 3 - 1) * 0.16 * (len(x) > 1)
            ax.scatter(x, len(labels) + offsets, 28 if len(x) > 1 else 90, colour, linewidths=0)
            who = "this person" if len(rows) == 1 and who == "cases" else who
            labels.append(", ".join(filter(None, (who, str(visits)))))
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="score: how unlike the controls", ylim=(len(labels) - 0.5, -0.5))
    return figure


def regions(
    rows: pd.DataFrame, networks: pd.Series | None, coordinates: Floats | None
) -> Figure | None:
    """On the brain; or else in the order of their networks."""
    z, known = rows["z"].to_numpy(), rows["z"].notna().to_numpy()
    if not known.any():
        return None
    if coordinates is not None:
        figure = Figure((WIDTH, 3.2))
        ax = figure.add_axes((0, 0.02, 0.97, 0.94))
        plotting.plot_regions(
            z[known],
            coordinates[known],
            label=UNLIKE,
            ax=ax,
            signed=True,
            marked=rows["significant"][known],
        )
        return figure
    figure, (ax,) = panels(1, 2.8, WIDTH)
    codes, names = pd.factorize(np.zeros(len(z)) if networks is None else networks)
    order = np.argsort(codes, kind="stable")
    colours = np.where(rows["significant"], FLAGGED, "0.6")
    ax.bar(range(len(z)), np.nan_to_num(z[order]), color=colours[order])
    ax.set(
        ylabel=UNLIKE, xlabel="regions" if networks is None else "", xlim=(-1, len(z)), xticks=[]
    )
    if networks is not None:
        sizes = np.bincount(codes)
        for end in np.cumsum(sizes)[:-1]:
            ax.axvline(end - 0.5, color="0.35", linewidth=0.5)
        turn = {"rotation": 30, "ha": "right"} if len(names) > 3 else {}
        ax.set_xticks(np.cumsum(sizes) - sizes / 2 - 0.5, list(map(short, names)), **turn)
    return figure
