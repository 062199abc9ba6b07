"""Turn groups and covariates into a design matrix, refusing one that cannot answer the question."""

import warnings
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.stats.limits import MIN_SUBJECTS

#: Warn when covariates explain more than this share of the variance in group membership.
CONFOUNDED = 0.7


@dataclass(frozen=True)
class Design:
    """One indicator column per group, then the covariates."""

    matrix: Floats
    #: The groups' names; ``[None]`` when there are no groups.
    levels: list[Hashable]
    #: Each subject's position in ``levels``.
    codes: Ints
    #: The column of each numeric covariate.
    slopes: dict[str, int]


def build_design(
    n_subjects: int,
    groups: Sequence[Hashable] | None = None,
    covariates: pd.DataFrame | None = None,
    uncentred: Collection[str] = (),
) -> Design:
    """Groups are sorted unless categorical. Covariates are centred, except those ``uncentred``."""
    levels, codes = _group_codes(n_subjects, groups)
    indicators = np.eye(len(levels))[codes]
    matrix, slopes = indicators, {}
    earlier: list[str] = []
    if covariates is not None and len(covariates) != n_subjects:
        raise ValueError(f"covariates has {len(covariates)} rows for {n_subjects} subjects.")
    for label, column in () if covariates is None else covariates.items():
        name = str(label)
        block = _encode(name, column)
        if name not in uncentred:
            block = block - block.mean(axis=0)
        if _is_numeric(column):
            slopes[name] = matrix.shape[1]
        if matrix.shape[1] + block.shape[1] > n_subjects - 3:
            raise ValueError(
                f"Covariate {name!r} brings the design to {matrix.shape[1] + block.shape[1]} "
                f"columns, too many for {n_subjects} subjects. Drop it or merge its levels."
            )
        if not _full_rank(np.hstack([indicators, block])):
            raise ValueError(
                f"Covariate {name!r} is confounded with the group: one determines the other, so "
                "their effects cannot be told apart. Drop the covariate."
            )
        matrix = np.hstack([matrix, block])
        if not _full_rank(matrix):
            raise ValueError(
                f"Covariate {name!r} is determined by {earlier} (and the group, if any). "
                "Drop one of them."
            )
        earlier.append(name)
        _warn_if_confounded(name, block, indicators)
    return Design(matrix, levels, codes, slopes)


def _group_codes(n_subjects: int, groups: Sequence[Hashable] | None) -> tuple[list[Hashable], Ints]:
    if groups is None:
        return [None], np.zeros(n_subjects, dtype=np.intp)
    labels = pd.Series(groups)
    if len(labels) != n_subjects:
        raise ValueError(f"groups has {len(labels)} labels for {n_subjects} subjects.")
    _check_complete("The group", labels.isna())
    codes, levels = pd.factorize(labels, sort=True)
    if len(levels) < 2:
        raise ValueError(f"Everyone is in group {levels[0]!r}, so there is nothing to compare.")
    for level, size in zip(levels.tolist(), np.bincount(codes), strict=True):
        if size < MIN_SUBJECTS:
            raise ValueError(
                f"Group {level!r} has {size} subjects, but a group needs at least {MIN_SUBJECTS}. "
                "Merge it with another or leave its subjects out."
            )
    return levels.tolist(), codes


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _encode(name: str, column: pd.Series) -> Floats:
    _check_complete(f"Covariate {name!r}", column.isna() | column.isin([np.inf, -np.inf]))
    if column.nunique() < 2:
        raise ValueError(f"Covariate {name!r} is the same for everyone. Drop it.")
    if _is_numeric(column):
        return column.to_numpy(dtype=float)[:, None]
    codes, levels = pd.factorize(column, sort=True)
    if lone := levels[np.bincount(codes) == 1].tolist():
        warnings.warn(
            f"Covariate {name!r} has levels with one subject, who then adds nothing: {lone[:5]}.",
            stacklevel=5,
        )
    return np.eye(len(levels))[codes][:, 1:]


def _check_complete(what: str, missing: pd.Series) -> None:
    if missing.any():
        raise ValueError(
            f"{what} is missing for subjects {missing.index[missing].tolist()[:10]}. "
            "Fill it in or leave them out."
        )


def _full_rank(matrix: Floats) -> bool:
    rank = np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0), tol=1e-8)
    return bool(rank == matrix.shape[1])


def _warn_if_confounded(name: str, block: Floats, indicators: Floats) -> None:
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
