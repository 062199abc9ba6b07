"""Recognise that the global signal was regressed out, and undo what that does to a direct network.

Without their common signal the regions nearly sum to zero, so each is minus the sum of the others
and every pair seems to have a negative edge. That is one term of rank one in the precision matrix.
Giving all regions one meaningless signal, of the right size, takes it out again.

A VAR cannot be mended so, because what the signal passed on to the next frame is lost.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from bids_dhlmm._arrays import Floats

#: With fewer regions, it may well be true that most pairs have a negative edge.
FEWEST_REGIONS = 8
#: The share of negative partial correlations must exceed a half by this much, and by this many of
#: its standard errors.
EXCESS_SHARE, EXCESS_ERRORS = 0.02, 3.0
#: In unharmed fMRI, a region's coefficients on all the others add up to more than this on average.
USUAL_SUM = 0.55
#: The signal has at most so many of a typical region's SDs, and no region's share of it is further
#: from the typical one's than this factor.
LARGEST_SIZE, MOST_UNEQUAL = 3.0, 2.0
RESTORED = (
    "The global signal seems to have been regressed out: the regions nearly sum to zero, which "
    "would give almost every pair a negative direct edge. That was undone for {what}, on the "
    "assumption that most pairs of regions have no direct edge."
)
IN_LAGS = (
    "The global signal seems to have been regressed out, which makes false negative lagged effects "
    "and hides true ones. Fit the VAR to series that keep it."
)


class Pooled(NamedTuple):
    """These sums over runs are of the regions' cross-products, and of what a unit signal adds
    to them.
    """

    products: Floats
    signal_products: Floats
    n_rows: int

    @classmethod
    def of(cls, runs: Iterable[Floats]) -> "Pooled":
        """Pool runs whose columns are centred."""
        products, signal_products, n_rows = np.zeros(()), np.zeros(()), 0
        for rows in runs:
            gram = rows.T @ rows
            norms = np.sqrt(gram.diagonal())
            products = products + gram
            signal_products = signal_products + np.outer(norms, norms)
            n_rows += len(rows)
        return cls(products, signal_products, n_rows)

    def correlations(self, loadings: Floats | None = None) -> Floats:
        """Return the pooled correlations, once any signal with these ``loadings`` is added."""
        products = self.products
        if loadings is not None:
            products = products + np.outer(loadings, loadings) * self.signal_products
        norms = np.sqrt(products.diagonal())
        return products / norms / norms[:, None]


def lost_loadings(pooled: Pooled) -> Floats | None:
    """Return the signal to give back, in SDs of each region, or None if no harm shows.

    Each region gets it in proportion to its weight in the sum that is nearly zero. Its size is
    that at which the median pair of regions has no partial correlation.
    """
    n_regions = len(pooled.products)
    if n_regions < FEWEST_REGIONS or pooled.n_rows < 2 * n_regions:
        return None
    if not _shows_harm(correlations := pooled.correlations()):
        return None
    weights = ridged_inverse(correlations).sum(axis=1)
    weights = np.clip(weights / np.median(weights), 1 / MOST_UNEQUAL, MOST_UNEQUAL)

    def median_partial(size: float) -> float:
        return float(np.median(_partial_correlations(pooled.correlations(size * weights))))

    if median_partial(LARGEST_SIZE) <= 0:
        return None
    return np.asarray(brentq(median_partial, 0, LARGEST_SIZE, xtol=1e-12) * weights)


def with_signal(rows: Floats, loadings: Floats | None) -> Floats:
    """Add one signal to the columns of centred ``rows``, with ``loadings`` in each column's SDs.

    The signal changes sign at every frame. So it needs no seed, and no task or drift follows it.
    """
    if loadings is None or len(rows) < 2:
        return rows
    signal = np.resize([1.0, -1.0], len(rows))
    signal = (signal - signal.mean()) / signal.std()
    return rows + np.outer(signal, loadings * rows.std(axis=0))


def ridged_inverse(correlations: Floats) -> Floats:
    """Invert a correlation matrix, which may be singular."""
    return np.asarray(np.linalg.inv(correlations + 1e-8 * np.eye(len(correlations))), float)


def _partial_correlations(correlations: Floats) -> Floats:
    precision = ridged_inverse(correlations)
    roots = np.sqrt(precision.diagonal())
    return (-precision / roots / roots[:, None])[np.triu_indices(len(precision), 1)]


def _shows_harm(correlations: Floats) -> bool:
    """Say whether too many pairs have a negative edge, and the coefficients' sum is too low."""
    partial, precision = _partial_correlations(correlations), ridged_inverse(correlations)
    excess = np.mean(partial < 0) - 0.5
    needed = max(EXCESS_SHARE, EXCESS_ERRORS * 0.5 / np.sqrt(len(partial)))
    coefficient_sums = 1 - precision.sum(axis=1) / precision.diagonal()
    return bool(excess >= needed and coefficient_sums.mean() < USUAL_SUM)
