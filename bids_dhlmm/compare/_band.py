"""Compute a band that covers the whole of a fitted curve, by Scheffé's method with sandwich
errors.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import orth

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest


def band(
    model: LinearModel, groups: Ints, rows: Floats, curves: Ints, values: pd.DataFrame, alpha: float
) -> Floats:
    """Return (scans, findings): how far the band reaches from the curve at each scan's place.

    ``rows`` give the curve from the coefficients, and ``curves`` says which curve each is on.
    The ``groups`` have variances of their own. Within people, a curve's level is not estimated,
    so the band is for its shape.
    """
    margins, weighted = np.full(values.shape, np.nan), model.weighted(values.to_numpy())
    for curve in np.unique(curves):
        places = rows[curves == curve]
        if model.within:
            places = places - places.mean(axis=0)
        directions = orth(places.T, rcond=1e-9).T
        if not np.allclose(directions @ model.undetermined, 0):
            continue
        test = LinearTest(model, directions, groups)
        if test.rank < len(directions):  # One person alone decides a part of it.
            continue
        loadings = places @ (model.solver @ test.span)
        covariances = test.shares(weighted).sum(axis=0)
        errors = np.sqrt(np.einsum("na,eab,nb->ne", loadings, covariances, loadings))
        df = _degrees_of_freedom(test, loadings)
        critical = np.sqrt(test.rank * stats.f.isf(alpha, test.rank, df))
        margins[curves == curve] = errors * critical[:, None]
    return margins


def _degrees_of_freedom(test: LinearTest, loadings: Floats) -> Floats:
    """Return how many people each place's error rests on, which is few where people are sparse."""
    sums = test.model.clusters.sum
    products = np.stack([sums(test.span, column) for column in test.span.T], axis=1)
    products = products.reshape(len(products), -1)
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
    spread = np.sum(pairs @ (products.T @ products) * pairs, axis=1)
    return np.maximum((pairs @ products.sum(axis=0)) ** 2 / np.maximum(spread, 1e-300), 1)
