"""Bring one scan's matrix to one form, however its diagonal and its triangles were saved."""

import warnings

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.stats._limits import MAX_REGIONS

#: Two triangles agree if they differ by no more than this share of the largest value.
ASYMMETRY = 1e-3
#: Rounding to two decimals leaves no eigenvalue below minus this, times the root of the size.
ROUNDING = 0.01
#: Correlations of which more than this share are exactly zero have been thresholded.
MOST_ZEROS = 0.15
_AS_RAW = "To test its values as they are, give the kind 'raw'."


def kind_by_diagonal(values: Floats) -> str | None:
    """Return the kind that a diagonal settles: one of ones, or of Fisher's z of one."""
    diagonal = values.diagonal()[~np.isnan(values.diagonal())]
    if not len(diagonal):
        return None
    if np.isposinf(diagonal).all():
        return "fisher-z"
    return "correlation" if np.allclose(diagonal, 1, atol=1e-4) else None


def is_undirected(values: Floats) -> bool:
    """Say whether a square table is symmetric, or filled on one side only."""
    matrix = np.nan_to_num(values, posinf=0, neginf=0)
    upper, lower = np.triu(matrix, 1), np.triu(matrix.T, 1)
    return bool(np.allclose(upper, lower, ASYMMETRY, 1e-6) or not (upper.any() and lower.any()))


def in_one_form(values: Floats, kind: str, where: str) -> Floats:
    """Return a symmetric matrix: correlations with a diagonal of 1, or raw values with one of 0.

    A missing region has a row and a column of NaN. Messages call the matrix ``where``.
    """
    if values.ndim != 2 or values.shape[0] != values.shape[1] or len(values) < 2:
        raise BadData(
            f"{where} has the shape {' × '.join(map(str, values.shape))}, and so is no square "
            "matrix of two regions or more. Check that nothing but the matrix is in it."
        )
    if len(values) > MAX_REGIONS:
        raise TooLarge(
            f"{where} has {len(values)} regions; the limit is {MAX_REGIONS}. Use a coarser atlas."
        )
    matrix = _symmetric(values, where)
    missing = _missing_regions(matrix, kind, where)
    if kind != "raw":
        matrix = _as_correlations(matrix, values.diagonal(), missing, kind, where)
    np.fill_diagonal(matrix, 0.0 if kind == "raw" else 1.0)
    matrix[missing] = matrix[:, missing] = np.nan
    return matrix


def check_correlations(matrix: Floats, where: str) -> None:
    """Refuse a matrix that no time series could have as its correlations."""
    present = ~np.isnan(matrix.diagonal())
    matrix = matrix[np.ix_(present, present)]
    n_pairs = len(matrix) * (len(matrix) - 1)
    if (n_zeros := np.sum(matrix == 0)) > max(MOST_ZEROS * n_pairs, 6):
        raise BadData(
            f"In {where}, {n_zeros / n_pairs:.0%} of the correlations are exactly 0, as after "
            f"thresholding. {_AS_RAW}"
        )
    if not is_nearly_definite(matrix):
        raise BadData(
            f"{where} is not positive definite: it has an eigenvalue of "
            f"{np.linalg.eigvalsh(matrix)[0]:.2g}. So it holds no plain correlations, but perhaps "
            f"partial or thresholded ones. {_AS_RAW}"
        )


def is_nearly_definite(matrix: Floats) -> bool:
    """Say whether rounding could explain any negative eigenvalue of a matrix of correlations."""
    try:
        np.linalg.cholesky(matrix + ROUNDING * np.sqrt(len(matrix)) * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def _symmetric(values: Floats, where: str) -> Floats:
    """Fill in an empty triangle, and leave zeros on the diagonal."""
    upper, lower = np.triu(values, 1), np.triu(values.T, 1)
    if not np.nan_to_num(lower).any():
        return upper + upper.T
    if not np.nan_to_num(upper).any():
        return lower + lower.T
    tolerance = ASYMMETRY * np.abs(upper[np.isfinite(upper)]).max(initial=0)
    if not (agree := np.isclose(upper, lower, 0, tolerance, equal_nan=True)).all():
        row, column = np.argwhere(~agree)[0]
        raise BadData(
            f"{where} is not symmetric: row {row + 1}, column {column + 1} has "
            f"{upper[row, column]:.4g}, and its mirror image {lower[row, column]:.4g}. Directed "
            "connections cannot be tested from matrices. Average the two triangles, or keep one."
        )
    mean = (upper + lower) / 2
    return mean + mean.T


def _missing_regions(matrix: Floats, kind: str, where: str) -> Bools:
    """Return the regions that have no value at all, and refuse any other gap."""
    gaps = np.isnan(matrix)
    empty = gaps if kind == "raw" else gaps | (matrix == 0)
    missing = np.asarray((empty | np.eye(len(matrix), dtype=bool)).all(axis=0))
    if (~missing).sum() < 2:
        raise BadData(f"{where} holds nothing but zeros or n/a. Leave it out.")
    if (wrong := ~np.isfinite(matrix) & ~missing & ~missing[:, None]).any():
        row, column = np.argwhere(wrong)[0]
        raise BadData(
            f"{where} has {'a missing' if gaps[row, column] else 'an infinite'} value in row "
            f"{row + 1}, column {column + 1}. Correct it, or write n/a for that whole region."
        )
    return missing


def _as_correlations(
    matrix: Floats, diagonal: Floats, missing: Bools, kind: str, where: str
) -> Floats:
    known = diagonal[~missing]
    if kind == "covariance":
        if not (np.isfinite(known) & (known > 0)).all():
            raise BadData(
                f"{where} has no variances on its diagonal, which covariances need. If it holds "
                "correlations, give that kind."
            )
        spreads = np.sqrt(np.where(missing, 1.0, diagonal))
        matrix = matrix / spreads / spreads[:, None]
    elif np.isfinite(known).all() and np.ptp(known) > 0.01 and known.min() < 5:
        raise BadData(
            f"{where} has values from {known.min():.3g} to {known.max():.3g} on its diagonal, "
            "where correlations have one value. If it holds covariances, give that kind; if a row "
            "or a column was cut off, save it again."
        )
    largest = np.nanmax(np.abs(matrix))
    if kind == "fisher-z":
        if largest < 1 and np.allclose(known, 1):
            warnings.warn(
                f"{where} is taken as Fisher's z, but with its diagonal of 1 it looks like plain "
                "correlations. Check its kind.",
                stacklevel=2,
            )
        return np.tanh(matrix)
    if largest > 1 + 1e-4 or (kind == "correlation" and np.isinf(known).any()):
        cause = f"a correlation of {largest:.3g}" if largest > 1 else "an infinite diagonal"
        raise BadData(f"{where} has {cause}. If it holds Fisher's z, give the kind 'fisher-z'.")
    return np.clip(matrix, -1, 1)
