"""Compute standardised sizes of a contrast's effects, with intervals."""

import numpy as np
import pandas as pd
from scipy import special, stats

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._regression import LinearTest, residuals
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.stats._clusters import Clusters
from bids_dhlmm.stats._storage import Stored

COLUMNS = ["effect_size", "effect_size_low", "effect_size_high"]
MEANINGS = {
    "d": (
        "Cohen's d: the effect over the SD that the model leaves; within people, that of a change."
    ),
    "r": "The partial correlation, given the model's other terms.",
    "η": "The multiple partial correlation, or root of partial eta squared. It has no sign, and "
    "chance alone makes it positive.",
}


def symbol(hypothesis: Hypothesis) -> str:
    """Say which of ``MEANINGS`` its sizes have."""
    if not hypothesis.directions:
        return "η"
    return "r" if hypothesis.numeric else "d"


def size_of(test: LinearTest, hypothesis: Hypothesis, t: Floats) -> Floats:
    """Return the size of ``t``, the estimate along the test's ``span`` over the residuals' SD."""
    if symbol(hypothesis) != "d":
        return t / np.sqrt(t**2 + test.model.n_free)
    variance = np.sum(test.loadings[0] ** 2) * np.mean(test.model.roots**2)
    return t * np.sqrt(variance / 2 if test.model.within else variance)


def with_sizes(
    table: pd.DataFrame, test: LinearTest, hypothesis: Hypothesis, values: Stored, alpha: float
) -> pd.DataFrame:
    """``table`` has the test of each column of ``values``."""
    model, kind = test.model, symbol(hypothesis)
    chunks = edge_chunks(values.shape[1], len(values))
    length, sd = np.hstack([_lengths(test, kind, model.weighted(values[:, c])) for c in chunks])
    sd = np.where(sd > 0, sd, np.nan)
    t = length / sd
    if kind == "η":
        F = table["F"].to_numpy() if "F" in table else table["t"].to_numpy() ** 2
        df = table["df2" if "F" in table else "df"].median()
        shares = _noncentral_shares(F * test.rank, test.rank, df, alpha)
        sizes = size_of(test, hypothesis, t * np.vstack([np.ones(len(t)), shares]))
        return table.assign(**dict(zip(COLUMNS, sizes, strict=True)))
    # The sandwich's error over the plain one carries what noisy groups and relatives add.
    ratio = table["se"].to_numpy() / (sd * np.linalg.norm(test.loadings[0]))
    critical = _critical(np.minimum(table["df"].to_numpy(), test.design_df), alpha)
    size = size_of(test, hypothesis, t)
    if kind == "r":
        half = critical * ratio / np.sqrt(model.n_free)
        low, high = np.tanh(np.arctanh(size) - half), np.tanh(np.arctanh(size) + half)
    else:
        df_of_sd = max(min(model.n_free, len(model.clusters) - 1), 1)
        half = critical * np.hypot(size_of(test, hypothesis, ratio), size / np.sqrt(2 * df_of_sd))
        low, high = size - half, size + half
    return table.assign(**dict(zip(COLUMNS, (size, low, high), strict=True)))


def _lengths(test: LinearTest, kind: str, rows: Floats) -> Floats:
    """Return each outcome's estimate along the span, and the SD of its residuals."""
    model, left = test.model, residuals(rows, test.model.basis)
    sd = np.sqrt(np.sum(left**2, axis=0) / model.n_free)
    if kind == "η":
        return np.array([np.linalg.norm(test.span.T @ rows, axis=0), sd])
    unit = test.loadings[0] / np.linalg.norm(test.loadings[0])
    if kind == "d" and model.people is not None:  # Other occasions may vary more, or less.
        people = Clusters(np.unique(model.people[model.origins], return_inverse=True)[1])
        sd = np.linalg.norm(people.sum(left, model.restore @ unit), axis=0)
    return np.array([unit @ rows, sd])


def _critical(df: Floats, alpha: float) -> Floats:
    """Return Student's quantiles, which are slow to find, and smooth in 1 / df."""
    grid = np.linspace(1 / df.max(), 1 / df.min(), 40)
    return np.exp(np.interp(1 / df, grid, np.log(stats.t.isf(alpha / 2, 1 / grid))))


def _noncentral_shares(wald: Floats, rank: int, df: float, alpha: float) -> Floats:
    """Return (2, outcomes): the interval of the noncentrality's root, over its estimate."""
    roots = np.sqrt(np.maximum(wald, 1e-12))
    grid = np.linspace(0, np.sqrt(min(np.nanmax(roots), 90)), 80)[1:] ** 2
    df, ends = min(df, 1e6), []
    for level in (1 - alpha / 2, alpha / 2):
        F = grid**2 / rank
        possible = stats.f.cdf(F, rank, df) > level
        noncentrality = np.where(possible, special.ncfdtrinc(rank, df, level, F), 0)
        ends.append(np.interp(roots, grid, np.sqrt(noncentrality) / grid))
    return np.array([np.minimum(ends[0], 1), np.maximum(ends[1], 1)])
