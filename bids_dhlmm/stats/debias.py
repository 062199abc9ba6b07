"""De-biasing: from a lasso fit to effects, and to each subject's share of their error."""

from typing import NamedTuple

import numpy as np

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.stats import kernels
from bids_dhlmm.stats.proxy import Reweighted

#: Rows of the reweighted Gram matrices formed at a time: enough for BLAS, few enough for the cache.
ROWS_AT_ONCE = 32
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


def score(
    reweighted: Reweighted,
    coef: Floats,
    columns: Ints,
    projections: Floats,
    refit: tuple[Floats, Floats, Floats] | None = None,
    tol: float = 0.0,
) -> Scores:
    """Score the residuals of ``coef`` against each of ``columns``.

    ``projections`` holds one κ per column. They are used as they are, or as the starts of lassos
    if ``refit`` gives the summed Gram matrix, the penalty factors and each column's strength.
    """
    residual_products = reweighted.residual_products(coef)
    gram, factors, strengths = refit or (np.empty((0, 0)), np.empty(0), np.empty(0))
    projections = projections.copy()
    scores, information = np.empty((2, len(columns), len(residual_products)))
    failures = 0
    for start in range(0, len(columns), ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        failures += kernels.score_columns(
            reweighted.grams.design,
            reweighted.corrections(columns[part]),
            gram,
            residual_products,
            columns[part],
            reweighted.weights,
            factors,
            strengths[part],
            tol,
            refit is not None,
            projections[part],
            scores[part],
            information[part],
        )
    return Scores(scores, information, projections, failures)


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
    return Estimate(*(2 * f - (a + b) / 2 for f, a, b in zip(full, first, second, strict=True)))
