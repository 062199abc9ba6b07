"""Draw where cases fall among the controls."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm.analyses._figures import FLAGGED
from bids_dhlmm.plotting._style import COLOURS, Spots
from bids_dhlmm.report._panels import SINGLE, panels

#: How a case is drawn, by its result: the colour inside its dot, and that around it.
_DOTS = {"atypical": (FLAGGED, FLAGGED), "in part": ("white", FLAGGED)}


def cases(rows: pd.DataFrame, controls: pd.DataFrame) -> Figure | None:
    """Draw each case by its ``result``, beside the controls' scores on the usual case's frames."""
    if (rows := rows.dropna(subset="score")).empty:
        return None
    by_visits = rows.assign(visits=rows.get("visits", "")).groupby("visits", sort=False)
    figure, (ax,) = panels(1, 0.9 + 1.4 * len(by_visits) ** 0.6, SINGLE)
    labels: list[str] = []
    places = []
    for visits, of_visits in by_visits:
        scores = scores_of_controls(controls, str(visits), of_visits["frames"].mode()[0])
        ax.scatter(scores, len(labels) + _spread(scores), 16, "0.55", linewidths=0)
        heights = len(labels) + 1 + _spread(of_visits["score"])
        dots = [_DOTS.get(result, (COLOURS[0],) * 2) for result in of_visits["result"]]
        inside, around = zip(*dots, strict=True)
        ax.scatter(of_visits["score"], heights, 22, inside, edgecolors=around, linewidths=1.2)
        places.append(of_visits.assign(height=heights))
        labels += ["\n".join(filter(None, (who, str(visits)))) for who in ("controls", "cases")]
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="score: how unlike the controls", ylim=(len(labels) - 0.5, -0.5))
    drawn = pd.concat(places)
    points, marked = drawn[["score", "height"]].to_numpy(), drawn["result"].isin(_DOTS).to_numpy()
    ax.spots = Spots(ax, points[None], list(drawn["label"]), marked)
    return figure


def scores_of_controls(controls: pd.DataFrame, visits: str, frames: int) -> pd.Series:
    """Return the controls' scores on these occasions, and on so many frames."""
    alike = (controls["visits"] == visits) & (controls["frames"] == frames)
    return controls["score"][alike].dropna()


def _spread(scores: pd.Series) -> np.ndarray:
    """Return heights that keep neighbouring dots apart."""
    ranks = np.argsort(np.argsort(scores.to_numpy()))
    return np.asarray((2 * ranks % 5 - 2) * 0.16 * (len(scores) > 1))
