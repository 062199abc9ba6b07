"""De-biasing: from a lasso fit to effects, and to each subject's share of their error."""

from typing import NamedTuple

import numpy as np

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.stats import kernels
from bids_dhlmm.stats.proxy import Reweighted

#: κ̂'s tolerance in single precision. It moves an effect by a few thousandths of its standard error.
SINGLE_TOL = 3e-4
MAX_LEVERAGE = 0.99


class Scores(NamedTuple):
    """``s_i`` and ``d_i``, each (tested columns, subjects), and the κ̂ that gave them."""

    scores: Floats
    information: Floats
    projections: Floats
    failures: int


class Estimate(NamedTuple):
    """Effects (columns,), with influences and deviations (columns, subjects).

    An effect's variance is the sum of its squared deviations.
    """

    effect: Floats
    influence: Floats
    deviation: Floats


def project_and_score(
    reweighted: Reweighted,
    gram: Floats,
    coef: Floats,
    columns: Ints,
    starts: Floats,
    factors: Floats,
    strengths: Floats,
    tol: float,
) -> Scores:
    """Fit each column's κ̂ from ``starts``, and score the residuals of ``coef`` against it.

    ``gram`` is the sum of the reweighted Gram matrices. Column l's penalty in the lasso of column
    ``columns[c]`` is ``strengths[c] · factors[l]`` once both are standardised.
    """
    dtype = reweighted.cross.dtype
    projections, gram = starts.astype(dtype), gram.astype(dtype)
    information, failures = np.empty((len(columns), len(reweighted.cross))), 0
    for part, first, design, corrections in reweighted.tiles(columns):
        failures += kernels.project_columns(
            design,
            corrections,
            gram,
            columns[part],
            reweighted.weights,
            factors,
            strengths[part],
            max(tol, SINGLE_TOL) if dtype == np.float32 else tol,
            projections[part],
            information[part],
            first,
        )
    scores = _scores(reweighted, coef, columns, projections, information)
    return Scores(scores, information, projections, failures)


def rescore(reweighted: Reweighted, coef: Floats, columns: Ints, projections: Floats) -> Scores:
    """Score other rows of the same subjects, with κ̂ as it is."""
    diagonal = reweighted.diagonal(columns)
    information = diagonal - reweighted.row_products(columns, projections)
    information /= 1 - reweighted.weights[columns, None] * diagonal
    scores = _scores(reweighted, coef, columns, projections, information)
    return Scores(scores, information, projections, 0)


def _scores(
    reweighted: Reweighted, coef: Floats, columns: Ints, projections: Floats, information: Floats
) -> Floats:
    """``s_i = uᵀM_i v + w_k d_i (M_i v)_k``; the second term removes column k's weight."""
    products = reweighted.residual_products(coef).T
    released = 1 + reweighted.weights[columns, None] * information
    return released * products[columns] - projections.astype(products.dtype, copy=False) @ products


def debias(coef: Floats, scored: Scores, robust: bool) -> Estimate:
    """Correct the lasso's ``coef``. The paper's deviations are uncentred and ignore leverage."""
    total = scored.information.sum(axis=1, keepdims=True)
    shares, leverage = scored.scores / total, scored.information / total
    correction = shares.sum(axis=1)
    influence = shares - leverage * correction[:, None]
    deviation = influence / np.sqrt(1 - np.minimum(leverage, MAX_LEVERAGE)) if robust else shares
    return Estimate(coef + correction, influence, deviation)


def jackknife(full: Estimate, first: Estimate, second: Estimate) -> Estimate:
    """Cancel a bias that goes as one over the run length, from the two halves' estimates."""
    return Estimate(*map(extrapolate, full, first, second))


def extrapolate(full: Floats, first: Floats, second: Floats) -> Floats:
    return 2 * full - (first + second) / 2


def restore_fitted_variance(
    estimate: Estimate, coef: Floats, projections: Floats, n_rows: int
) -> Estimate:
    """Give back the degree of freedom that each column chosen by β̂ or κ̂ takes from the scores."""
    factor = fitted_variance_factor(coef, projections, n_rows)
    return Estimate(estimate.effect, factor * estimate.influence, factor * estimate.deviation)


def fitted_variance_factor(coef: Floats, projections: Floats, n_rows: int) -> Floats:
    chosen = np.count_nonzero((coef != 0) | (projections != 0), axis=1, keepdims=True)
    return np.sqrt(n_rows / np.maximum(n_rows - chosen, 1))
