"""The methods compared. Each returns a ``Result``, or None where it does not apply."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._debias import _Projections, _Tally, debias
from bids_dhlmm.stats._inference import two_sided_p
from bids_dhlmm.stats._lasso import cross_validated_lasso
from bids_dhlmm.stats._problem import Problem
from bids_dhlmm.stats._proxy import Grams, Reweighted


class Result(NamedTuple):
    """Arrays are (responses, columns); what a method does not estimate is None."""

    p: Floats
    effect: Floats | None = None
    se: Floats | None = None
    df: float = np.inf
    heterogeneity: Floats | None = None
    noise_variance: Floats | None = None


def from_effects(problem: Problem, effect: Floats, variance: Floats, df: float = np.inf) -> Result:
    """Go to input units. A GGM edge takes the mean of its two effects and of its two variances."""
    effect, variance = effect * problem.units, variance * problem.units**2
    if problem.nodewise:
        effect, variance = (effect + effect.T) / 2, (variance + variance.T) / 2
    return Result(two_sided_p(effect, np.sqrt(variance), df), effect, np.sqrt(variance), df)


def li_cai_li(problem: Problem, a: float) -> Result:
    """The paper's procedure, but the tested column stays in the proxy."""
    return _debiased(problem, a, clustered=True)


def debiased_lasso(problem: Problem) -> Result:
    """Zhang and Zhang's de-biased lasso, which takes every row as independent."""
    return _debiased(problem, 0.0, clustered=False)


def _debiased(problem: Problem, a: float, clustered: bool) -> Result:
    grams = Grams(problem, problem.common_weights(a))
    n_columns = problem.shape[1]
    strengths, starts = np.empty(n_columns), np.empty((n_columns, n_columns))
    for k in range(n_columns):
        factors = np.where(np.arange(n_columns) == k, np.inf, problem.penalty_factors())
        fit = cross_validated_lasso(grams.fold_design, grams.fold_design[:, k].copy(), factors)
        starts[k], strengths[k] = fit.coef, fit.strength / np.sqrt(grams.fold_design[:, k, k].sum())
    X, Y = _pooled(problem)
    effect, variance = np.full((2, *problem.shape), np.nan)
    for j in range(len(effect)):
        factors = problem.penalty_factors(j)
        columns = np.flatnonzero(np.isfinite(factors))
        reweighted = Reweighted(grams, grams.cross[j], grams.weights * np.isfinite(factors))
        reweighted.weights = np.zeros(n_columns)  # Scoring then has no weight to remove.
        fold_grams, fold_rhs = reweighted.fold_equations()
        coef, gram = (
            cross_validated_lasso(fold_grams, fold_rhs, factors).coef,
            fold_grams.sum(axis=0),
        )
        tally = _Tally(grams, reweighted.weights, columns)
        projections = _Projections(tally, starts[columns], factors, strengths[columns], 1e-5)
        projections.advance(reweighted, gram.astype(reweighted.cross.dtype))
        tally.add_residuals(reweighted, coef)
        scored = tally.scores(projections.coefs, projections.failures)
        estimate = debias(coef[columns], scored, robust=False)
        effect[j, columns] = estimate.effect
        if clustered:
            variance[j, columns] = np.sum(estimate.deviation**2, axis=1)
        else:
            noise = np.sum((Y[:, j] - X @ coef) ** 2) / (len(X) - np.count_nonzero(coef))
            u = np.eye(n_columns)[columns] - scored.projections
            spread = np.sum(u @ gram * u, axis=1)
            variance[j, columns] = noise * spread / scored.information.sum(axis=1) ** 2
    return from_effects(problem, effect, variance)


def pooled(problem: Problem) -> Result | None:
    """Least squares on all subjects' rows together: for a network, the pooled GGM."""
    X, Y = _pooled(problem)
    if len(X) <= X.shape[1] + 1:
        return None
    return from_effects(problem, *_least_squares(X, Y, problem.nodewise))


def two_stage(problem: Problem, fisher: bool) -> Result | None:
    """Least squares per subject, then a t-test of the estimates or Fisher's sum of the p-values."""
    if min(len(subject.design) for subject in problem.subjects) <= problem.shape[1] + 1:
        return None
    fits = [
        from_effects(problem, *_least_squares(s.design, s.responses, problem.nodewise))
        for s in problem.subjects
    ]
    if fisher:
        return Result(stats.combine_pvalues([np.maximum(fit.p, 1e-300) for fit in fits]).pvalue)
    return one_sample(np.array([fit.effect for fit in fits]))


def ridge_partial_correlations(subjects: list[Floats], ridge: float) -> Floats:
    """(n, p, p): Fisher's z of the partial correlations from ``(R + ridge · I)⁻¹``."""
    identity = np.eye(subjects[0].shape[1])
    kept = [series[~np.isnan(series[:, 0])] for series in subjects]
    precisions = np.linalg.inv([np.corrcoef(series.T) + ridge * identity for series in kept])
    roots = np.sqrt(np.einsum("ijj->ij", precisions))
    return np.arctanh(-precisions / roots[:, None] / roots[:, :, None] * (1 - identity))


def ridge_t_test(subjects: list[Floats], ridge: float) -> Result:
    """Partial correlations are on another scale than the effects, so only p is kept."""
    return Result(one_sample(ridge_partial_correlations(subjects, ridge)).p)


def one_sample(values: Floats) -> Result:
    effect, se, df = values.mean(axis=0), stats.sem(values), len(values) - 1
    return Result(two_sided_p(effect, se, df), effect, se, df)


def _pooled(problem: Problem) -> tuple[Floats, Floats]:
    subjects = problem.subjects
    return np.vstack([s.design for s in subjects]), np.vstack([s.responses for s in subjects])


def _least_squares(X: Floats, Y: Floats, nodewise: bool) -> tuple[Floats, Floats, float]:
    inverse, df = np.linalg.inv(X.T @ X), len(X) - X.shape[1]
    diagonal = inverse.diagonal()
    if nodewise:
        spread = np.maximum(diagonal - inverse**2 / diagonal[:, None], 0) + np.eye(len(diagonal))
        return -inverse / diagonal[:, None], spread / diagonal[:, None] / df, df
    coef = inverse @ X.T @ Y
    return coef.T, np.outer(np.sum((Y - X @ coef) ** 2, axis=0) / df, diagonal), df
