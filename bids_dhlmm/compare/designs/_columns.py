"""Check the columns that a design is made of."""

import warnings

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import DesignError

#: Warn when covariates explain more than this share of the variance in group membership.
CONFOUNDED = 0.7


def check_group(labels: pd.Series) -> None:
    _check_complete("The group", labels.isna())
    if labels.nunique() < 2:
        raise DesignError(
            f"Everyone is in group {labels.tolist()[0]!r}, so there is nothing to compare."
        )


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def check_covariate(name: str, column: pd.Series) -> None:
    _check_complete(f"Covariate {name!r}", column.isna())
    if (infinite := column.isin([np.inf, -np.inf])).any():
        raise DesignError(
            f"Covariate {name!r} is infinite for subjects {column.index[infinite].tolist()[:10]}. "
            "Correct it or leave them out."
        )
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
