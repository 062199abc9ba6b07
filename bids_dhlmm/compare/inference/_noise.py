"""Allow for a few noisy scans that a contrast rests on.

A sandwich takes a scan's noise from its residual. One that is extreme in a covariate pulls the fit
to itself and leaves hardly any, and degrees of freedom take scans to be equally noisy. Across many
edges, though, each scan's own noise can be learnt.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.inference._regression import LinearTest, residuals
from bids_dhlmm.stats._storage import Stored

FEWEST_EDGES, MOST_SCANS = 10, 5
#: Nothing is changed unless the variance is this many times too small, or its degrees of freedom
#: are below this share of what was thought.
TOO_SMALL, TOO_FEW = 1.1, 0.6


class Allowance(NamedTuple):
    #: The model's row that matters most, and how many times the typical variance it has.
    row: int
    noise: float
    #: What the variance is multiplied by; and each group's degrees of freedom.
    inflation: float
    dof_shares: Floats


def allowance(test: LinearTest, data: Stored, chunks: list[slice]) -> Allowance | None:
    """Return the allowance for noisy scans, or None if none changes the test much."""
    if (n_edges := data.shape[1]) < FEWEST_EDGES:
        return None
    excess = _relative_noise(test, data, chunks) - 1
    harm = np.sum(test.span**2, axis=1) * excess * (excess > 2 * np.sqrt(2 / n_edges))
    rows = np.argsort(-harm)[: min(MOST_SCANS, np.count_nonzero(harm > 0))]
    if not len(rows):
        return None
    effects = [_effect(test, loadings, rows, excess[rows]) for loadings in test.loadings]
    inflation = max(1.0, *(factor for factor, _ in effects))
    shares = np.minimum(np.min([share for _, share in effects], axis=0), 1)
    even = np.einsum("gaa->g", test.even)[:, None]
    lost = test.df_of(even, np.maximum(test.dofs * shares, 1)) / test.df_of(even)
    if inflation < TOO_SMALL and lost.item() > TOO_FEW:
        return None
    return Allowance(int(rows[0]), float(1 + excess[rows[0]]), inflation, shares)


def _relative_noise(test: LinearTest, data: Stored, chunks: list[slice]) -> Floats:
    """Return each row's variance over its group's typical one.

    Its residual when left out is too large by the prediction's error, and its residual without the
    tested term by any true effect. So the smaller is taken.
    """
    model, sums = test.model, np.zeros((2, len(test.span)))
    for chunk in chunks:
        values = model.weighted(data[:, chunk])
        left = residuals(values, model.basis)
        squares = left**2
        scales = squares.sum(axis=0) - squares.max(axis=0)
        scales = 1 / np.where(scales > 1e-20 * np.sum(values**2, axis=0), scales, np.inf)
        sums += [squares @ scales, (left + test.span @ (test.span.T @ values)) ** 2 @ scales]
    free = 1 - np.sum(model.basis**2, axis=1)
    untested = free + np.sum(test.span**2, axis=1)
    free, untested = (np.where(array > 1e-9, array, np.nan) for array in (free, untested))
    typical = pd.Series(sums[0] / free).groupby(test.groups).transform("median").to_numpy()
    typical = np.where(typical > 0, typical, np.nan)
    left_out = sums[0] / free**2 / typical
    without_term = sums[1] / untested**2 / typical - (1 - untested) / untested
    return np.nan_to_num(np.minimum(left_out, without_term), nan=1.0)


def _effect(test: LinearTest, loadings: Floats, rows: Ints, excess: Floats) -> tuple[float, Floats]:
    """Return a contrast's true variance over its sandwich's mean; and what is left of each group's
    degrees of freedom. All other rows have a variance of 1."""
    model, restored = test.model, test.model.restore @ loadings
    units = np.zeros((len(loadings), len(rows)))
    units[rows, range(len(rows))] = np.sqrt(excess)
    added = model.clusters.sum(residuals(units, model.basis), restored)
    squares, fitted = (
        model.clusters.sum(restored, restored),
        model.clusters.sum(model.basis, restored),
    )
    usual = np.sum(squares) - np.sum(fitted**2)
    inflation = (1 + loadings[rows] ** 2 @ excess / (loadings @ loadings)) / (
        1 + np.sum(added**2) / usual
    )

    def share(member: np.ndarray) -> float:
        diagonal, taken, extra = squares[member], fitted[member], added[member]
        mean = diagonal.sum() - np.sum(taken**2)
        spread = diagonal @ (diagonal - 2 * np.sum(taken**2, axis=1)) + np.sum(
            (taken.T @ taken) ** 2
        )
        if mean <= 1e-12 * usual:
            return 1.0
        more = 2 * (diagonal @ np.sum(extra**2, axis=1) - np.sum((taken.T @ extra) ** 2))
        more += np.sum((extra.T @ extra) ** 2)
        return float((1 + np.sum(extra**2) / mean) ** 2 / (1 + more / spread))

    return float(inflation), np.array([share(member) for member in test.members])
