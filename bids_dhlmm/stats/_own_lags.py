"""Average people's own lags with weights that do not depend on those lags.

A more persistent signal carries more information, so the usual weights overstate an own lag that
varies between people (Pesaran and Smith, 1995).
"""

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._debias import Scores

#: With about so many frames, an own lag's noise is as large as its variance between people.
TYPICAL_FRAMES = 100
#: A scan's information counts as at least this share of what is usual for its length.
LEAST_INFORMATION = 0.2


def information_rate(scored: Scores, own_lag: Ints, frames: Floats) -> float:
    """Return the usual information about the lag in the row ``own_lag``, for a weight of 1."""
    return float(scored.information[own_lag].sum() / _weights(frames).sum())


def evenly_weighted(scored: Scores, own_lag: Ints, frames: Floats, rate: float) -> Scores:
    """Return scores whose row ``own_lag`` weights each person by their frames alone."""
    weights = _weights(frames)
    scores, information = scored.scores.copy(), scored.information.copy()
    scores[own_lag] *= weights / np.maximum(
        information[own_lag], LEAST_INFORMATION * rate * weights
    )
    information[own_lag] = weights
    return scored._replace(scores=scores, information=information)


def _weights(frames: Floats) -> Floats:
    return frames / (frames + TYPICAL_FRAMES)
