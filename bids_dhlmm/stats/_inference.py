"""Compute tests, intervals and corrections for many tests."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._arrays import Floats, Ints

CORRECTIONS = ("holm", "fdr")


def two_sided_p(effect: Floats, se: Floats, df: Floats | float, min_effect: float = 0.0) -> Floats:
    """Return p from Student's t, which is the normal distribution when ``df`` is infinite.

    The null hypothesis is that the true effect's size is at most ``min_effect``, and p is the
    chance of an estimate this far from zero when it is just that.
    """
    if not 0 <= min_effect < np.inf:
        raise ValueError(f"min_effect must be a number from 0 up, not {min_effect!r}.")
    near = stats.t.sf(t_statistic(np.abs(effect) - min_effect, se), df)
    return near + (
        stats.t.sf(t_statistic(np.abs(effect) + min_effect, se), df) if min_effect else near
    )


def t_statistic(effect: Floats, se: Floats) -> Floats:
    """Return ``effect / se``, where no effect with no error is no evidence."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((effect == 0) & (se == 0), 0.0, effect / se)


def holm(p: Floats) -> Floats:
    """Return Holm's step-down adjusted p-values, which control the family-wise error rate."""
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)


def decisions(p: Floats, alpha: float, correction: str) -> dict[str, np.ndarray]:
    """Return the columns ``p``, ``p_holm``, ``p_fdr`` and ``significant``.

    NaN is outside the family.
    """
    if correction not in CORRECTIONS:
        raise ValueError(f"correction must be 'holm' or 'fdr', not {correction!r}.")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    tested = ~np.isnan(p)
    columns = {"p": p, "p_holm": np.full_like(p, np.nan), "p_fdr": np.full_like(p, np.nan)}
    if tested.any():
        columns["p_holm"][tested] = holm(p[tested])
        columns["p_fdr"][tested] = stats.false_discovery_control(p[tested])
    return {**columns, "significant": columns[f"p_{correction}"] <= alpha}


def decided(table: pd.DataFrame, family: np.ndarray, alpha: float, correction: str) -> pd.DataFrame:
    """Return the table with its ``p`` corrected over the rows in ``family``."""
    p = table["p"].to_numpy()
    return table.assign(**decisions(np.where(family, p, np.nan), alpha, correction) | {"p": p})


def effect_table(
    effect: Floats,
    se: Floats,
    df: Floats | float,
    alpha: float,
    correction: str,
    family: np.ndarray | None = None,
    min_effect: float = 0.0,
) -> pd.DataFrame:
    """Return one row per effect, with its test and its unadjusted ``1 − alpha`` interval.

    Only the rows in ``family`` (by default all) are corrected and can be significant.
    """
    p = two_sided_p(effect, se, df, min_effect)
    margin = stats.t.isf(alpha / 2, df) * se
    table = pd.DataFrame(
        {
            "effect": effect,
            "se": se,
            "t": t_statistic(effect, se),
            "df": df,
            "p": p,
            "p_holm": np.nan,
            "p_fdr": np.nan,
            "ci_low": effect - margin,
            "ci_high": effect + margin,
            "significant": False,
        }
    )
    return decided(
        table, np.ones(len(p), dtype=bool) if family is None else family, alpha, correction
    )


def edge_indices(n_regions: int, directed: bool) -> tuple[Ints, Ints]:
    """Return the source and the target of each row of an edge table.

    Matrices are [target, source].
    """
    if directed:
        return np.divmod(np.arange(n_regions**2), n_regions)
    sources, targets = np.triu_indices(n_regions, 1)
    return sources, targets


def edge_values(subject_effects: Floats, directed: bool) -> Floats:
    """Turn (n, p, p) into (n, edges), in the order of an edge table."""
    sources, targets = edge_indices(subject_effects.shape[1], directed)
    return subject_effects[:, targets, sources]


def with_edge_names(table: pd.DataFrame, regions: list[Hashable], directed: bool) -> pd.DataFrame:
    """Put ``source`` and ``target`` in front of a table whose rows follow ``edge_indices``."""
    names = pd.Index(regions, tupleize_cols=False)
    sources, targets = edge_indices(len(regions), directed)
    table.insert(0, "source", names[sources])
    table.insert(1, "target", names[targets])
    return labelled(table, directed)


def labelled(table: pd.DataFrame, directed: bool) -> pd.DataFrame:
    """Note a whole table's regions and direction in ``attrs``, which survive sorts and filters."""
    regions = pd.unique(table[["source", "target"]].to_numpy(dtype=object).ravel())
    table.attrs = {"regions": tuple(regions), "directed": directed}
    return table


def edge_names(regions: Sequence[Hashable], directed: bool) -> list[str]:
    """Return names such as ``"A -- B"``, or if directed ``"A -> B"``, in an edge table's order."""
    link = "->" if directed else "--"
    pairs = zip(*edge_indices(len(regions), directed), strict=True)
    return [f"{regions[j]} {link} {regions[k]}" for j, k in pairs]


def edge_matrix(values: Any, n_regions: int, directed: bool, diagonal: float = np.nan) -> Floats:
    """Return a column of an edge table as [target, source]."""
    sources, targets = edge_indices(n_regions, directed)
    matrix = np.full((n_regions, n_regions), diagonal)
    if not directed:
        matrix[sources, targets] = values
    matrix[targets, sources] = values
    return matrix
