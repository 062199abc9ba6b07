"""The fit, in stages that can be separate jobs: a plan, blocks of responses, the components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.stats.debias import (
    Estimate,
    debias,
    fitted_variance_factor,
    jackknife,
    project_and_score,
    rescore,
    restore_fitted_variance,
)
from bids_dhlmm.stats.lasso import LassoFit, cross_validated_lasso
from bids_dhlmm.stats.limits import SINGLE_COLUMNS
from bids_dhlmm.stats.parallel import Workers
from bids_dhlmm.stats.problem import Problem
from bids_dhlmm.stats.proxy import Grams, Reweighted
from bids_dhlmm.stats.scoring import Scorer
from bids_dhlmm.stats.storage import Stored, empty, swapped
from bids_dhlmm.stats.variance import Components, blocked_components, split_components

#: An adaptive weight is the pilot's plus this many times ψ/σ².
ADAPTIVE_GAIN = 3.0
#: Each raised weight costs time, and a raise below this share of the pilot's weight does nothing.
SMALLEST_RAISE = 0.5
#: The candidates for ``a="cv"``.
A_GRID = np.geomspace(0.01, 100.0, 9)
#: Single precision is not used if the tolerance is tighter than the default, or if the weight
#: times the rows is so large that removing it would cost too many digits.
DEFAULT_TOL, SINGLE_WEIGHT = 1e-6, 20


@dataclass(frozen=True)
class Options:
    """The choices that define a fit; see the estimators for their meanings."""

    a: float | str = "adaptive"
    inference: str = "robust"
    variance_components: str | None = "blocked"
    tol: float = DEFAULT_TOL


class Plan(NamedTuple):
    """What every response's fit needs from the others'."""

    #: The weight that all random slopes start from.
    a: float
    #: (responses, columns)
    weights: Floats
    #: The columns to test, each with its own lasso on the others: κ̂'s start, and its penalty.
    tested: Ints
    projections: Floats
    strengths: Floats


class Block(NamedTuple):
    """Results for some responses, in scaled units; NaN where a column is not tested."""

    responses: Ints
    #: (responses, columns)
    coef: Floats
    effect: Floats
    #: (subjects, responses, columns)
    influence: Stored
    deviation: Stored
    #: How many lassos ran out of iterations.
    failures: int
    #: (subjects, responses): each subject's share of the information, averaged over columns.
    share: Floats | None = None


def pilot_weight(n_subjects: int, mean_rows: float) -> float:
    """The weight that every random slope has, before the pilot raises some.

    It costs a fixed share of power, and guards against a bias from heterogeneity that the pilot
    misses. That bias stays put while standard errors shrink, so the weight grows with √n.
    """
    return min(np.sqrt(n_subjects / 500), 1.0) / mean_rows


def base_weight(problem: Problem, options: Options, workers: Workers) -> float:
    """The weight that all random slopes start from."""
    if options.a == "adaptive":
        return pilot_weight(len(problem.subjects), problem.mean_rows)
    if options.a == "cv":
        return float(min(A_GRID, key=lambda value: _prediction_error(problem, value, workers)))
    return float(options.a)


def base_grams(problem: Problem, a: float, options: Options, workers: Workers) -> Grams:
    single = problem.shape[1] >= SINGLE_COLUMNS and options.tol >= DEFAULT_TOL
    single = single and a * problem.mean_rows <= SINGLE_WEIGHT
    return Grams(problem, problem.common_weights(a), workers, np.float32 if single else np.float64)


def half_grams(halves: Sequence[Problem], whole: Grams, workers: Workers) -> list[Grams]:
    """Half the rows at twice the weight are shrunk as much, so only the run length differs."""
    return [Grams(half, 2 * whole.weights, workers, whole.design.dtype) for half in halves]


def make_plan(
    problem: Problem,
    options: Options,
    workers: Workers,
    tested: Ints | None = None,
    base: tuple[float, Grams] | None = None,
) -> Plan:
    """Choose the proxy weights, and the penalty of each tested column's projection.

    ``base`` is the base weight with its Gram matrices, if the caller wants to keep those.
    """
    a = base[0] if base else base_weight(problem, options, workers)
    grams = base[1] if base else base_grams(problem, a, options, workers)
    weights = _starting_weights(problem, a)
    tested = np.arange(problem.shape[1]) if tested is None else tested
    projections = workers.map(lambda k: _project(problem, grams, k), tested, "pilot")
    starts = np.array([coef for coef, _ in projections])
    if options.a == "adaptive":
        # In a GGM each column's projection is that node's pilot regression.
        pilot = (
            starts if problem.nodewise else _coefs(_regress_all(grams, problem, weights, workers))
        )
        psi, noise, _ = blocked_components(problem, pilot, workers)
        raises = ADAPTIVE_GAIN * psi / np.maximum(noise, 1e-12)[:, None]
        weights += np.where(raises >= SMALLEST_RAISE * a, raises, 0.0)
    return Plan(a, weights, tested, starts, np.array([strength for _, strength in projections]))


class Solver:
    """Fits and de-biases any block of responses; the result does not depend on the blocks.

    ``halves`` are the problem's rows cut in two by time, for the split-half jackknife. ``grams``
    are the whole's and then the halves', if they are at hand.
    """

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        options: Options,
        halves: Sequence[Problem] = (),
        grams: Sequence[Grams] = (),
    ) -> None:
        self.problem, self.plan, self.options = problem, plan, options
        self.grams = grams[0] if grams else base_grams(problem, plan.a, options, Workers())
        self.halves = grams[1:] if grams else half_grams(halves, self.grams, Workers())
        self.n_rows = problem.n_rows
        #: Set this to a dict to have it filled, by response, with what scores other subjects.
        self.scorers: dict[int, Scorer] | None = None

    def solve(self, responses: Ints, workers: Workers) -> Block:
        n_subjects, size = len(self.problem.subjects), self.problem.shape[1]
        coef, effect = np.full((2, len(responses), size), np.nan)
        shape, dtype = (len(responses), n_subjects, size), self.grams.design.dtype
        influence, deviation = (empty(shape, dtype, workers.scratch) for _ in range(2))
        share = np.empty((n_subjects, len(responses)))

        def fill(row: int) -> int:
            coef[row], columns, estimate, share[:, row], failures = self._solve_one(responses[row])
            effect[row, columns] = estimate.effect
            own = np.full((size, n_subjects), np.nan, dtype)
            for stored, values in (
                (influence, estimate.influence),
                (deviation, estimate.deviation),
            ):
                own[columns] = values
                stored[row] = own.T
            return failures

        failures = sum(workers.map(fill, range(len(responses)), "edges"))
        return Block(
            responses, coef, effect, swapped(influence), swapped(deviation), failures, share
        )

    def _solve_one(self, response: int) -> tuple[Floats, Ints, Estimate, Floats, int]:
        plan, tol, robust = self.plan, self.options.tol, self.options.inference == "robust"
        weights, factors = plan.weights[response], self.problem.penalty_factors(response)
        reweighted = Reweighted(self.grams, self.grams.cross[response], weights)
        fold_grams, fold_rhs = reweighted.fold_equations()
        fit = cross_validated_lasso(fold_grams, fold_rhs, factors, tol=tol)

        keep = np.isfinite(factors[plan.tested])
        columns = plan.tested[keep]
        gram, starts, strengths = (
            fold_grams.sum(axis=0),
            plan.projections[keep],
            plan.strengths[keep],
        )
        scored = project_and_score(
            reweighted, gram, fit.coef, columns, starts, factors, strengths, tol
        )
        estimate = debias(fit.coef[columns], scored, robust)
        halves = (Reweighted(g, g.cross[response], 2 * weights) for g in self.halves)
        if rescored := [rescore(half, fit.coef, columns, scored.projections) for half in halves]:
            estimate = jackknife(
                estimate, *(debias(fit.coef[columns], s, robust) for s in rescored)
            )
        if robust:
            estimate = restore_fitted_variance(estimate, fit.coef, scored.projections, self.n_rows)
        if self.scorers is not None:
            factor = fitted_variance_factor(fit.coef, scored.projections, self.n_rows) ** robust
            parts = [scored, *rescored]
            self.scorers[response] = Scorer.of(fit.coef, weights, columns, parts, factor)
        share = np.mean(scored.information / scored.information.sum(axis=1, keepdims=True), axis=0)
        return fit.coef, columns, estimate, share, scored.failures + (not fit.converged)


def variance_components(
    problem: Problem, plan: Plan, coef: Floats, options: Options, workers: Workers
) -> Components:
    """The components to report, in input units; NaN if the options ask for none."""

    def refit(part: Problem) -> Floats:
        grams = Grams(part, part.common_weights(plan.a), workers)
        return _coefs(_regress_all(grams, part, plan.weights, workers))

    if options.variance_components == "blocked":
        psi, noise, floored = blocked_components(problem, coef, workers)
    elif options.variance_components == "paper":
        psi, noise, floored = split_components(problem, refit, workers)
    else:
        psi, noise = np.full_like(coef, np.nan), np.full(len(coef), np.nan)
        floored = np.zeros(len(coef), dtype=bool)
    return Components(psi * problem.units**2, noise * problem.response_scale**2, floored)


def _starting_weights(problem: Problem, a: float) -> Floats:
    weights = np.tile(problem.common_weights(a), (problem.shape[0], 1))
    if problem.nodewise:
        np.fill_diagonal(weights, 0.0)
    return weights


def _project(problem: Problem, grams: Grams, column: int) -> tuple[Floats, float]:
    """Lasso of a column on the others; its penalty is returned on the scale of a correlation."""
    weights, factors = grams.weights.copy(), problem.penalty_factors()
    weights[column], factors[column] = 0.0, np.inf
    fold_grams, fold_rhs = Reweighted(grams, grams.design[column], weights).fold_equations()
    fit = cross_validated_lasso(fold_grams, fold_rhs, factors)
    return fit.coef, fit.strength / np.sqrt(fold_rhs[:, column].sum())


def _regress_all(
    grams: Grams, problem: Problem, weights: Floats, workers: Workers
) -> list[LassoFit]:
    def regress(response: int) -> LassoFit:
        reweighted = Reweighted(grams, grams.cross[response], weights[response])
        return cross_validated_lasso(
            *reweighted.fold_equations(), problem.penalty_factors(response)
        )

    return workers.map(regress, range(len(weights)), "regressions")


def _coefs(fits: list[LassoFit]) -> Floats:
    return np.array([fit.coef for fit in fits])


def _prediction_error(problem: Problem, a: float, workers: Workers) -> float:
    """The plain squared error in held-out subjects, over all responses, at the weight ``a``."""
    grams = Grams(problem, problem.common_weights(a), workers)
    fits = _regress_all(grams, problem, _starting_weights(problem, a), workers)
    fold_coefs = np.stack([fit.fold_coefs for fit in fits], axis=-1)
    return sum(
        float(np.sum((subject.responses - subject.design @ coef) ** 2))
        for coef, fold in zip(fold_coefs, problem.folds, strict=True)
        for subject in problem.subjects[fold]
    )
