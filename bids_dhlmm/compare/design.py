"""Turn groups and covariates into a design matrix, refusing one that cannot answer the question."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.expressions import ExpressionError
from bids_dhlmm.compare.hypotheses import Hypothesis, factor_hypotheses
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats.limits import MIN_SUBJECTS

#: Warn when covariates explain more than this share of the variance in group membership.
CONFOUNDED = 0.7


@dataclass(frozen=True)
class Design:
    """One indicator column per group, then the covariates; or a formula's columns."""

    matrix: Floats
    #: The groups' names; ``[None]`` when there are no groups, or a formula.
    levels: list[Hashable]
    #: Each subject's position in ``levels``.
    codes: Ints
    #: The column of each numeric covariate.
    slopes: dict[str, int]
    #: The tests of categorical covariates, or of a formula's terms.
    terms: tuple[Hypothesis, ...] = ()
    #: (levels, columns): what gives each level's adjusted mean, if not its own column.
    means: Floats | None = None
    group_name: str = "group"


def build_design(
    n_subjects: int,
    groups: Sequence[Hashable] | None = None,
    covariates: pd.DataFrame | None = None,
    uncentred: Collection[str] = (),
    reference: Hashable = None,
) -> Design:
    """Groups are sorted unless categorical, with the ``reference`` last, to be subtracted.

    Covariates are centred, except those ``uncentred``.
    """
    levels, codes = _group_codes(n_subjects, groups, reference)
    indicators = np.eye(len(levels))[codes]
    matrix, slopes, factors = indicators, {}, {}
    earlier: list[str] = []
    if covariates is not None and len(covariates) != n_subjects:
        raise DesignError(f"covariates has {len(covariates)} rows for {n_subjects} subjects.")
    for label, column in () if covariates is None else covariates.items():
        name = str(label)
        check_covariate(name, column)
        if is_numeric(column):
            slopes[name], block = matrix.shape[1], column.to_numpy(dtype=float)[:, None]
        else:
            own_levels, own_codes = level_codes(column, reference)
            factors[name] = (own_levels, own_codes, matrix.shape[1])
            block = (own_codes[:, None] == np.arange(1, len(own_levels))).astype(float)
        if name not in uncentred:
            block = block - block.mean(axis=0)
        if matrix.shape[1] + block.shape[1] > n_subjects - 3:
            raise DesignError(
                f"Covariate {name!r} brings the design to {matrix.shape[1] + block.shape[1]} "
                f"columns, too many for {n_subjects} subjects. Drop it or merge its levels."
            )
        if not full_rank(np.hstack([indicators, block])):
            raise DesignError(
                f"Covariate {name!r} is confounded with the group: one determines the other, so "
                "their effects cannot be told apart. Drop the covariate."
            )
        matrix = np.hstack([matrix, block])
        if not full_rank(matrix):
            raise DesignError(
                f"Covariate {name!r} is determined by {earlier} (and the group, if any). "
                "Drop one of them."
            )
        earlier.append(name)
        warn_if_confounded(name, block, indicators)
    check_reference(reference, [levels, *(own for own, _, _ in factors.values())])
    terms = []
    for name, (own_levels, own_codes, start) in factors.items():
        means = np.eye(len(own_levels), matrix.shape[1], start - 1)
        means[0] = 0.0
        found = factor_hypotheses(name, own_levels, own_codes, means, reference)
        terms += [replace(each, by_default=False) for each in found]
    name = str(getattr(groups, "name", None) or "group")
    return Design(matrix, levels, codes, slopes, tuple(terms), group_name=name)


def level_codes(column: pd.Series, reference: Hashable = None) -> tuple[list[Hashable], Ints]:
    """The sorted levels, with the ``reference`` last if it is one, and each subject's position."""
    codes, found = pd.factorize(column, sort=True)
    levels = found.tolist()
    order = np.argsort([_is_reference(level, reference) for level in levels], kind="stable")
    return [levels[k] for k in order], np.argsort(order)[codes]


def check_reference(reference: Hashable, factors: Iterable[list[Hashable]]) -> None:
    levels = [level for own in factors for level in own if level is not None]
    if reference is not None and not any(_is_reference(level, reference) for level in levels):
        raise ExpressionError(
            f"The reference {reference!r} is not among the groups or categories, {levels[:20]}."
        )


def _is_reference(level: Hashable, reference: Hashable) -> bool:
    return reference is not None and str(level).casefold() == str(reference).casefold()


def _group_codes(
    n_subjects: int, groups: Sequence[Hashable] | None, reference: Hashable
) -> tuple[list[Hashable], Ints]:
    if groups is None:
        return [None], np.zeros(n_subjects, dtype=np.intp)
    labels = pd.Series(groups)
    if len(labels) != n_subjects:
        raise DesignError(f"groups has {len(labels)} labels for {n_subjects} subjects.")
    _check_complete("The group", labels.isna())
    levels, codes = level_codes(labels, reference)
    if len(levels) < 2:
        raise DesignError(f"Everyone is in group {levels[0]!r}, so there is nothing to compare.")
    for level, size in zip(levels, np.bincount(codes), strict=True):
        if size < MIN_SUBJECTS:
            raise DesignError(
                f"Group {level!r} has {size} subjects, but a group needs at least {MIN_SUBJECTS}. "
                "Merge it with another or leave its subjects out."
            )
    return levels, codes


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def check_covariate(name: str, column: pd.Series) -> None:
    _check_complete(f"Covariate {name!r}", column.isna() | column.isin([np.inf, -np.inf]))
    if column.nunique() < 2:
        raise DesignError(f"Covariate {name!r} is the same for everyone. Drop it.")
    sizes = column.value_counts(sort=False)
    if not is_numeric(column) and (lone := sizes.index[sizes == 1].tolist()):
        warnings.warn(
            f"Covariate {name!r} has levels with one subject, who then adds nothing: {lone[:5]}. "
            "Merge such levels to make use of them.",
            stacklevel=5,
        )


def _check_complete(what: str, missing: pd.Series) -> None:
    if missing.any():
        raise DesignError(
            f"{what} is missing for subjects {missing.index[missing].tolist()[:10]}. "
            "Fill it in or leave them out."
        )


def full_rank(matrix: Floats) -> bool:
    rank = np.linalg.matrix_rank(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), 1e-8)
    return bool(rank == matrix.shape[1])


def warn_if_confounded(name: str, block: Floats, indicators: Floats) -> None:
    if indicators.shape[1] < 2:
        return
    covariate, group = (np.linalg.qr(x - x.mean(axis=0))[0] for x in (block, indicators[:, 1:]))
    shared = np.linalg.norm(covariate.T @ group, 2) ** 2
    if shared > CONFOUNDED:
        warnings.warn(
            f"Covariate {name!r} is nearly confounded with the group (R² = {shared:.2f}). Adjusted "
            "differences rest on extrapolation and have little power.",
            stacklevel=5,
        )
