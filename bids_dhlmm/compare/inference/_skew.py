"""Allow for skewed values, which flipping signs takes to be symmetric.

A small or noisy group that happens to lack the long tail has both a shifted mean and too small an
error. Hall's (1992) transformation of t removes that to first order.
"""

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.inference._regression import LinearTest, residuals
from bids_dhlmm.stats._inference import t_statistic


def unskewed(t: Floats, skew: Floats) -> Floats:
    """``skew`` is that of the estimate."""
    return t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6


def share_left(test: LinearTest, values: Floats) -> Floats:
    """Return the share of its t² that stands, for each outcome of the weighted ``values``."""
    left = residuals(values, test.model.basis)
    left = left / np.sqrt(np.mean(left**2, axis=0))
    # One outcome says little of a small group, so each group's variance is that over all of them.
    groups = np.unique(test.groups, return_inverse=True)[1]
    free = np.bincount(groups, 1 - np.sum(test.model.basis**2, axis=1))
    variances = (np.bincount(groups, np.mean(left**2, axis=1)) / np.maximum(free, 1e-9))[groups]
    # In a mean of parts, such as windows, the third moment goes with the variance's square.
    thirds = variances**2 / np.mean(variances**2) * np.mean(variances) ** 1.5
    spread = np.maximum(test.loadings**2 @ variances, 1e-300)
    skew = np.outer(test.loadings**3 @ thirds / spread**1.5, np.mean(left**3, axis=0))
    t = t_statistic(*test.rows(values))
    return np.sum(np.minimum(t**2, unskewed(t, skew) ** 2), axis=0) / np.maximum(
        np.sum(t**2, axis=0), 1e-300
    )
