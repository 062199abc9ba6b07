"""Compute the measures of matrices that need no model: correlations, tangent values and raw
values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures._covariance import FEWEST_AT_ORIGIN, LARGEST_CORRELATION, ORIGIN_BUDGET
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Stored, empty

#: Without frames, the best shrinkage is not known. One amount for everyone keeps scans comparable.
SHRINKAGE = 0.1
#: The steps towards the geometric mean. Any origin near the cohort's serves.
ORIGIN_STEPS = 5


def check_kinds(matrices: Matrices, measure: str) -> None:
    """Refuse a measure that raw matrices do not have."""
    if matrices.kind == "raw" and measure != "raw":
        raise BadData(
            f"Raw matrices are no covariances, so they have no {measure} values. Test them as "
            "they are, by the measure 'raw'."
        )
    if matrices.kind != "raw" and measure == "raw":
        raise BadData("The measure 'raw' is for matrices of the kind 'raw'. Give them that kind.")


def learn(matrices: Matrices, measure: str, min_presence: float) -> dict[str, Any]:
    """Return what a measure needs of the population, under the names that its file has."""
    if measure == "tangent":
        return _tangent_origin(matrices)
    if measure != "raw":
        return {}
    if not 0 <= min_presence <= 1:
        raise ValueError(f"min_presence must be a share from 0 to 1, not {min_presence!r}.")
    counts = sum(_edges(matrices.pooled(scan)) != 0 for scan in range(len(matrices)))
    present = np.asarray(counts >= max(min_presence * len(matrices) - 1e-9, 1))
    if not present.any():
        raise BadData(
            f"No edge is present in {min_presence:.0%} of the matrices. Ask for a lower presence."
        )
    return {"present": present}


def edge_data(
    matrices: Matrices, measure: str, learned: dict[str, Any], workers: Workers
) -> Stored:
    """Return (scans, edges): each scan's values."""
    size = len(matrices.regions)
    data = empty((len(matrices), size * (size - 1) // 2), float, workers.scratch)

    def fill(scan: int) -> None:
        matrix = matrices.pooled(scan)
        if measure == "correlation":
            matrix = as_fisher_z(matrix)
        elif measure == "tangent":
            matrix = _logarithm(_shrunk(matrix), learned["whitening"])
        # A rare edge would make whoever has it look like an outlier.
        data[scan] = np.where(learned.get("present", True), _edges(matrix), 0.0)

    workers.map(fill, range(len(matrices)), measure, "subject")
    return data


def matrix_keys(matrices: Matrices) -> Floats:
    """Return a number for each scan that does not depend on the order of its regions."""
    return np.array([np.abs(matrices.pooled(scan)).sum() for scan in range(len(matrices))])


def as_fisher_z(correlations: Floats) -> Floats:
    """Return Fisher's z, which is kept finite."""
    return np.arctanh(np.clip(correlations, -LARGEST_CORRELATION, LARGEST_CORRELATION))


def _tangent_origin(matrices: Matrices) -> dict[str, Any]:
    count = max(FEWEST_AT_ORIGIN, int(ORIGIN_BUDGET / len(matrices.regions) ** 3))
    scans = np.argsort(matrix_keys(matrices))[:: -(-len(matrices) // count)]
    sample = [_shrunk(matrices.pooled(scan)) for scan in scans]
    mean = np.mean(sample, axis=0)
    for _ in range(ORIGIN_STEPS):
        root, whitening = _of_eigenvalues(mean, np.sqrt), _of_eigenvalues(mean, _inverse_root)
        step = np.mean([_logarithm(matrix, whitening) for matrix in sample], axis=0)
        mean = root @ _of_eigenvalues(step, np.exp) @ root
    # A length of 0 says that there are no windows.
    return {"mean": mean, "whitening": _of_eigenvalues(mean, _inverse_root), "length": 0}


def _shrunk(correlations: Floats) -> Floats:
    """Shrink towards the identity, once any eigenvalue that rounding made negative is zero."""
    return _of_eigenvalues(correlations, lambda v: (1 - SHRINKAGE) * np.maximum(v, 0) + SHRINKAGE)


def _logarithm(matrix: Floats, whitening: Floats) -> Floats:
    return _of_eigenvalues(whitening @ matrix @ whitening, np.log)


def _inverse_root(values: Floats) -> Floats:
    return values**-0.5


def _of_eigenvalues(matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * function(values) @ vectors.T)


def _edges(matrix: Floats) -> Floats:
    return edge_values(matrix[None], False)[0]
