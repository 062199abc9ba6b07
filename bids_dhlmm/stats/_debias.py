"""De-bias a lasso fit, which gives effects and each subject's share of their error."""

from typing import Any, NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats import _kernels as kernels
from bids_dhlmm.stats._proxy import Grams, Reweighted

#: κ̂'s tolerance in single precision. It moves an effect by a few thousandths of its standard error.
SINGLE_TOL = 3e-4
MAX_LEVERAGE = 0.99


class Scores(NamedTuple):
    """This holds ``s_i`` and ``d_i``, each (tested columns, subjects), and the κ̂ that gave
    them.
    """

    scores: Floats
    information: Floats
    projections: Floats
    failures: int


class Estimate(NamedTuple):
    """Effects are (columns,), and influences and deviations are (columns, subjects).

    An effect's variance is the sum of its squared deviations.
    """

    effect: Floats
    influence: Floats
    deviation: Floats


class _Tally:
    """A tally gathers what scoring needs of each subject, from some subjects at a time."""

    def __init__(self, grams: Grams, weights: Floats, columns: Ints) -> None:
        self.weights, self.columns, dtype = weights, columns, grams.design.dtype
        self.information = np.empty((len(columns), grams.n_subjects), dtype)
        self._products = np.empty((grams.n_subjects, len(weights)), dtype)

    def add_residuals(self, part: Reweighted, coef: Floats) -> None:
        self._products[part.grams.subjects] = part.residual_products(coef)

    def add_information(self, part: Reweighted, projections: Floats) -> None:
        diagonal = part.diagonal(self.columns)
        left = diagonal - part.row_products(self.columns, projections)
        released = left / (1 - self.weights[self.columns, None] * diagonal)
        self.information[:, part.grams.subjects] = released

    def scores(self, projections: Floats, failures: int = 0) -> Scores:
        """Return ``s_i = uᵀM_i v + w_k d_i (M_i v)_k``.

        The second term removes column k's weight.
        """
        products, information = self._products.T, self.information.astype(float)
        scores = (1 + self.weights[self.columns, None] * information) * products[self.columns]
        scores -= projections.astype(products.dtype, copy=False) @ products
        return Scores(scores, information, projections, failures)


class _Projections:
    """This fits each tested column's κ̂ from ``starts``, in as many passes as it takes.

    Column l's penalty in the lasso of column ``columns[c]`` is ``strengths[c] · factors[l]`` once
    both are standardised.
    """

    def __init__(
        self, tally: _Tally, starts: Floats, factors: Floats, strengths: Floats, tol: float
    ) -> None:
        dtype = tally.information.dtype
        self.coefs, self._tally = starts.astype(dtype), tally
        self._factors, self._strengths = factors, strengths
        self._tol = max(tol, SINGLE_TOL) if dtype == np.float32 else tol
        self._vectors = np.zeros((len(starts), kernels.N_VECTORS, len(factors)), dtype)
        self._numbers = np.zeros((len(starts), kernels.N_NUMBERS))

    @property
    def running(self) -> Ints:
        return self._tally.columns[self._numbers[:, kernels.OUTCOME] == kernels.RUNNING]

    @property
    def failures(self) -> int:
        return int(np.sum(self._numbers[:, kernels.OUTCOME] == kernels.FAILED))

    def advance(self, part: Reweighted, gram: Floats) -> None:
        """``gram``, the sum of the reweighted matrices, need not be right until a pass ends."""
        columns, subjects = self._tally.columns, part.grams.subjects
        ends = (part.grams.opens, part.grams.closes)
        for tile, first, design, corrections in part.tiles(columns, self.running):
            information = np.ascontiguousarray(stored := self._tally.information[tile, subjects])
            lassos: Any = (
                columns[tile],
                part.weights,
                self._factors,
                self._strengths[tile],
                self._tol,
            )
            state: Any = (self.coefs[tile], information, self._vectors[tile], self._numbers[tile])
            kernels.advance_projections(design, corrections, first, *ends, gram, *lassos, *state)
            stored[:] = information


def rescore(reweighted: Reweighted, coef: Floats, columns: Ints, projections: Floats) -> Scores:
    """Score other rows of the same subjects, with κ̂ as it is."""
    tally = _Tally(reweighted.grams, reweighted.weights, columns)
    tally.add_information(reweighted, projections)
    tally.add_residuals(reweighted, coef)
    return tally.scores(projections)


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
