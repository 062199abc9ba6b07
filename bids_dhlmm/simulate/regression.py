"""Simulate the linear mixed model of the paper's simulation study."""

from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.simulate.cohorts import mirror, positive_definite

#: By position, counted from 1 as in the paper.
EFFECTS = {1: 1.0, 2: 0.5, 6: 0.2, 7: 0.1, 9: 0.05}
VARIANCES = {1: 2.0, 4: 2.0, 7: 0.1, 9: 0.1, 10: 4.0, 12: 0.1, 16: 2.0, 20: 0.1}


class SimulatedRegression(NamedTuple):
    """This holds the rows and their groups, with the true β and ψ. The noise variance is 1."""

    X: Floats
    y: Floats
    groups: Ints
    effect: Floats
    heterogeneity: Floats


def paper_regression(
    rng: np.random.Generator, n_columns: int = 60, n_rows: int = 30, n_subjects: int = 30
) -> SimulatedRegression:
    """Draw from the paper's design, with at least 20 columns.

    The paper's recipe for the columns' covariance is rarely positive definite. Here 8% of the
    correlations are non-zero, each the mean of two U(−0.5, 0.5); a subject adds N(0, 0.1²) to a
    fifth of those.
    """
    shape = (n_columns, n_columns)
    while True:
        links = mirror(
            rng.uniform(-0.5, 0.5, (2, *shape)).mean(axis=0) * (rng.random(shape) < 0.08)
        )
        if np.linalg.eigvalsh(links)[0] > -0.95:
            break
    designs: list[Floats] = []
    while len(designs) < n_subjects:
        change = mirror(rng.normal(0, 0.1, shape) * (rng.random(shape) < 0.2) * (links != 0))
        if positive_definite(covariance := np.eye(n_columns) + links + change):
            designs.append(rng.normal(size=(n_rows, n_columns)) @ np.linalg.cholesky(covariance).T)
    effect, psi = (
        np.array([values.get(k + 1, 0.0) for k in range(n_columns)])
        for values in (EFFECTS, VARIANCES)
    )
    return mixed_regression(rng, designs, effect, psi)


def mixed_regression(
    rng: np.random.Generator, designs: list[Floats], effect: Floats, psi: Floats
) -> SimulatedRegression:
    """Draw each subject's slopes and responses, given their rows of X."""
    X = np.vstack(designs)
    groups = np.repeat(np.arange(len(designs)), [len(design) for design in designs])
    slopes = effect + rng.normal(size=(len(designs), len(effect))) * np.sqrt(psi)
    y = np.sum(X * slopes[groups], axis=1) + rng.normal(size=len(X))
    return SimulatedRegression(X, y, groups, effect, psi)
