"""Estimate by moments ψ, how much each coefficient varies, and the noise σ²."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.stats._lasso import _Folds, cross_validated_lasso
from bids_dhlmm.stats._limits import SINGLE_COLUMNS
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._problem import Problem, Subject

BLOCKS_PER_SUBJECT = 4
#: σ² is kept above this share of the mean squared residual.
NOISE_FLOOR = 0.02


class Components(NamedTuple):
    """This holds ψ (responses, columns) and σ² (responses,), and marks where σ² is only its
    floor.
    """

    heterogeneity: Floats
    noise_variance: Floats
    floored: Bools


def time_blocks(run_lengths: tuple[int, ...]) -> list[slice]:
    """Cut a subject's rows into about four stretches, none of which crosses a run boundary."""
    cuts = [0]
    for length in run_lengths:
        pieces = max(1, round(BLOCKS_PER_SUBJECT * length / sum(run_lengths)))
        cuts.extend(cuts[-1] + np.arange(1, pieces + 1) * length // pieces)
    return [slice(start, stop) for start, stop in pairwise(cuts) if stop > start]


def moment_equations(
    problem: Problem,
    coef: Floats,
    blocked: bool,
    workers: Workers = Workers(),  # noqa: B008 - frozen
) -> tuple[Floats, Floats]:
    """Return each fold's B (folds, columns, columns) and c (folds, responses, columns).

    Only products of rows from different blocks count. Noise that is correlated within a block
    therefore does not pass for heterogeneity. Without ``blocked``, each row is a block.
    """
    (n_responses, n_columns), folds = problem.shape, problem.folds

    def terms(position: int) -> Floats:
        subject = problem.subjects[position]
        blocks = time_blocks(subject.run_lengths) if blocked else None
        left = np.hstack([subject.design, _residuals(subject, coef)])
        return _between_blocks(left, subject.design, blocks)

    sums = np.zeros((len(folds), n_columns + n_responses, n_columns))
    owners = np.repeat(range(len(folds)), [fold.stop - fold.start for fold in folds])
    for fold, moments in zip(
        owners, workers.imap(terms, range(len(owners)), "moments"), strict=True
    ):
        sums[fold] += moments
    return sums[:, :n_columns].copy(), sums[:, n_columns:]


def _between_blocks(left: Floats, right: Floats, blocks: list[slice] | None) -> Floats:
    if blocks is None:
        return (left.T @ right) ** 2 - (left**2).T @ right**2
    so_far, between = np.zeros((2, left.shape[1], right.shape[1]))
    for block in blocks:
        product = left[block].T @ right[block]
        between += so_far * product
        so_far += product
    return 2 * between


def _residuals(subject: Subject, coef: Floats) -> Floats:
    return subject.responses - subject.design @ coef.T


def blocked_components(problem: Problem, coef: Floats, workers: Workers) -> Components:
    """Estimate from all subjects, given the lasso's ``coef`` (responses, columns)."""
    return _with_noise(problem, coef, _heterogeneity(problem, coef, True, workers), workers)


def split_components(
    problem: Problem, fit: Callable[[Problem], Floats], workers: Workers
) -> Components:
    """Run the paper's estimator: a third of the subjects each for β (by ``fit``), ψ and σ²."""
    n_subjects = len(problem.subjects)
    first, second = -(-n_subjects // 3), -(-2 * n_subjects // 3)
    coef = fit(problem.subset(slice(first)))
    heterogeneity = _heterogeneity(problem.subset(slice(first, second)), coef, False, workers)
    return _with_noise(problem.subset(slice(second, None)), coef, heterogeneity, workers)


def _heterogeneity(problem: Problem, coef: Floats, blocked: bool, workers: Workers) -> Floats:
    grams, rhs = moment_equations(problem, coef, blocked, workers)
    folds = _Folds(grams, narrow=problem.shape[1] >= SINGLE_COLUMNS)

    def solve(response: int) -> Floats:
        allowed = problem.random & np.isfinite(problem.penalty_factors(response))
        factors = np.where(allowed, 1.0, np.inf)
        return cross_validated_lasso(folds, rhs[:, response].copy(), factors, positive=True).coef

    return np.array(workers.map(solve, range(len(coef)), "variance components"))


def _with_noise(
    problem: Problem, coef: Floats, heterogeneity: Floats, workers: Workers
) -> Components:
    def sums(position: int) -> Floats:
        subject = problem.subjects[position]
        return np.sum(np.hstack([_residuals(subject, coef), subject.design]) ** 2, axis=0)

    both = np.sum(list(workers.imap(sums, range(len(problem.subjects)), "noise")), axis=0)
    (total, squares), n_rows = np.split(both, [len(coef)]), problem.n_rows
    noise, floor = total - heterogeneity @ squares, NOISE_FLOOR * total
    return Components(heterogeneity, np.maximum(noise, floor) / n_rows, noise < floor)
