"""Fit in stages that can be separate jobs: a plan, blocks of responses, the components."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._progress import tracked
from bids_dhlmm.stats._debias import (
    Estimate,
    debias,
    fitted_variance_factor,
    jackknife,
    restore_fitted_variance,
)
from bids_dhlmm.stats._lasso import LassoFit, cross_validated_lasso
from bids_dhlmm.stats._limits import SINGLE_COLUMNS
from bids_dhlmm.stats._own_lags import evenly_weighted, information_rate
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._passes import Regression, run_passes
from bids_dhlmm.stats._problem import Problem
from bids_dhlmm.stats._proxy import Grams, Reweighted
from bids_dhlmm.stats._scoring import Scorer
from bids_dhlmm.stats._storage import Stored, empty, keep_freed_memory, swapped
from bids_dhlmm.stats._variance import Components, blocked_components, split_components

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
    """These choices define a fit; see the estimators for their meanings."""

    a: float | str = "adaptive"
    inference: str = "robust"
    variance_components: str | None = "blocked"
    tol: float = DEFAULT_TOL


class Plan(NamedTuple):
    """The plan holds what every response's fit needs from the others' fits."""

    #: The weight that all random slopes start from.
    a: float
    #: (responses, columns)
    weights: Floats
    #: The columns to test, each with its own lasso on the others: κ̂'s start, and its penalty.
    tested: Ints
    projections: Floats
    strengths: Floats


class Block(NamedTuple):
    """A block has some responses' results in scaled units, with NaN where a column is not
    tested.
    """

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
    """Return the weight that every random slope has, before the pilot raises some.

    It costs a fixed share of power, and guards against a bias from heterogeneity that the pilot
    misses. That bias stays put while standard errors shrink, so the weight grows with √n.
    """
    return min(np.sqrt(n_subjects / 500), 1.0) / mean_rows


def base_weight(problem: Problem, options: Options, workers: Workers) -> float:
    """Return the weight that all random slopes start from."""
    if options.a == "adaptive":
        return pilot_weight(len(problem.subjects), problem.mean_rows)
    if options.a == "cv":
        return float(min(A_GRID, key=lambda value: _prediction_error(problem, value, workers)))
    return float(options.a)


def warn_if_at_an_end(a: float, options: Options) -> None:
    if options.a == "cv" and a in (A_GRID[0], A_GRID[-1]):
        warnings.warn(
            f"Cross-validation chose the proxy weight {a:g}, at the end of its grid from "
            f"{A_GRID[0]:g} to {A_GRID[-1]:g}, so the best may lie beyond. Give a number that is "
            f"{'smaller' if a == A_GRID[0] else 'larger'}, or 'adaptive'.",
            stacklevel=4,
        )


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
    """The solver fits and de-biases any block of responses. Results do not depend on the blocks.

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
        keep_freed_memory()
        #: Set this to a dict to have it filled, by response, with what scores other subjects.
        self.scorers: dict[int, Scorer] | None = None
        #: Whether those are packed, to take less room.
        self.packed = False

    def solve(self, responses: Ints, workers: Workers) -> Block:
        n_subjects, size = len(self.problem.subjects), self.problem.shape[1]
        coef, effect = np.full((2, len(responses), size), np.nan)
        shape, dtype = (len(responses), n_subjects, size), self.grams.design.dtype
        influence, deviation = (empty(shape, dtype, workers.scratch) for _ in range(2))
        share = np.empty((n_subjects, len(responses)))

        def fill(row: int, regression: Regression) -> int:
            estimate, share[:, row], failures = self._estimate(regression)
            coef[row], effect[row, regression.columns] = regression.fit.coef, estimate.effect
            own_lags = np.full((size, n_subjects), np.nan, dtype)
            for stored, values in (
                (influence, estimate.influence),
                (deviation, estimate.deviation),
            ):
                own_lags[regression.columns] = values
                stored[row] = own_lags.T
            return failures

        def serve(rows: Ints) -> list[int]:
            regressions = [self._regression(responses[row]) for row in rows]
            run_passes(regressions, self.grams, self.halves, within)
            return list(
                within.stream(lambda pair: fill(*pair), zip(rows, regressions, strict=True))
            )

        # Threads share the work of a pass over the disk; in memory, each takes its own responses.
        between, within = (Workers(), workers) if self.grams.on_disk else (workers, Workers())
        count = -(-len(responses) // (workers.per_pass if self.grams.on_disk else 1))
        served = between.stream(serve, np.array_split(np.arange(len(responses)), max(count, 1)))
        failures = sum(
            tracked(chain.from_iterable(served), "edges", len(responses), "node", workers.progress)
        )
        return Block(
            responses, coef, effect, swapped(influence), swapped(deviation), failures, share
        )

    def _regression(self, response: int) -> Regression:
        plan, factors = self.plan, self.problem.penalty_factors(response)
        keep = np.isfinite(factors[plan.tested])
        tested = (plan.tested[keep], plan.projections[keep], plan.strengths[keep])
        return Regression(
            self.grams, response, plan.weights[response], factors, *tested, self.options.tol
        )

    def _estimate(self, regression: Regression) -> tuple[Estimate, Floats, int]:
        fit = regression.fit
        columns = regression.columns
        robust = self.options.inference == "robust"
        scored, *_ = parts = regression.scores()
        rates = np.zeros(len(parts))
        if self.halves:
            own_lag = np.flatnonzero(columns == regression.response)
            rates[:] = [information_rate(part, own_lag, self.grams.frames) for part in parts]
            parts = [
                evenly_weighted(part, own_lag, self.grams.frames, rate)
                for part, rate in zip(parts, rates, strict=True)
            ]
        estimate, *halves = (debias(fit.coef[columns], part, robust) for part in parts)
        if halves:
            estimate = jackknife(estimate, *halves)
        if robust:
            estimate = restore_fitted_variance(estimate, fit.coef, scored.projections, self.n_rows)
        if self.scorers is not None:
            factor = fitted_variance_factor(fit.coef, scored.projections, self.n_rows) ** robust
            self.scorers[regression.response] = Scorer.of(
                fit.coef, regression.weights, columns, parts, factor, rates, self.packed
            )
        share = np.mean(scored.information / scored.information.sum(axis=1, keepdims=True), axis=0)
        return estimate, share, scored.failures + (not fit.converged)


def variance_components(
    problem: Problem, plan: Plan, coef: Floats, options: Options, workers: Workers
) -> Components:
    """Return the components to report, in input units; NaN if the options ask for none."""

    def refit(part: Problem) -> Floats:
        grams = Grams(part, part.common_weights(plan.a), workers)
        return _coefs(_regress_all(grams, part, plan.weights, workers))

    # The variability is measured after the fit, and has no noise variance of its own.
    if options.variance_components in ("blocked", "variability"):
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
    """Fit a column's lasso on the others. Its penalty is returned on the scale of a correlation."""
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
    """Return the squared error in held-out subjects, over all responses, at the weight ``a``."""
    grams = Grams(problem, problem.common_weights(a), workers)
    fits = _regress_all(grams, problem, _starting_weights(problem, a), workers)
    fold_coefs = np.stack([fit.fold_coefs for fit in fits], axis=-1)
    return sum(
        float(np.sum((subject.responses - subject.design @ coef) ** 2))
        for coef, fold in zip(fold_coefs, problem.folds, strict=True)
        for subject in problem.subjects[fold]
    )
