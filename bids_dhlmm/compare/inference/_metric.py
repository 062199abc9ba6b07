"""Compute direct values in the model's own metric, in which their noise is alike in all directions.

A scan's direct values have noise of covariance Ω ⊗ Ω, where Ω is the regions' precision matrix. A
plain sum of their squares is ruled by the directions in which the series hardly vary.
"""

from collections.abc import Iterator

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._inference import edge_indices, edge_values
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Stored, batches, empty

#: Where the frames are few, the pooled correlations' eigenvalues are kept above this.
SMALLEST_EIGENVALUE = 1e-3
#: The powers of Ω whose directions are taken out; among few edges, one for each so many.
POWERS, EDGES_A_POWER = (1, 2, 3, -1), 40


class Metric:
    """The metric is the linear map from a scan's direct values to the entries of W (D + diag d) W.

    C is the ``pooled`` correlation matrix, scaled so that its inverse has a unit diagonal, and W is
    its root. D has the values of the edges in ``family``, and d is the diagonal that makes the
    result least. Last, the directions of a few powers of Ω = C⁻¹ are taken out: a short or noisy
    scan's values are shrunk along those, whoever it is of.
    """

    def __init__(self, pooled: Floats, family: Bools) -> None:
        sizes, vectors = np.linalg.eigh(pooled)
        precision = vectors / np.maximum(sizes, SMALLEST_EIGENVALUE) @ vectors.T
        precision /= np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
        sizes, vectors = np.linalg.eigh(precision)
        covariance = vectors / sizes @ vectors.T
        self._family = family
        self._covariance = covariance.astype(np.float32)
        self._root = (vectors / np.sqrt(sizes) @ vectors.T).astype(np.float32)
        self._solver = np.linalg.inv(covariance**2).astype(np.float32)
        powers = np.array([vectors * sizes**power @ vectors.T for power in POWERS])
        directions = self._whitened(edge_values(powers, False)).T
        self._shrinking = np.linalg.qr(directions)[0][:, : family.sum() // EDGES_A_POWER]

    def apply(self, data: Stored, workers: Workers) -> Stored:
        """Return the entries on and above the diagonal, for ``data`` of shape (scans, edges)."""
        size = len(self._root)
        result = empty((len(data), len(self._shrinking)), np.float32, workers.scratch)

        def entries_of(rows: slice) -> Floats:
            entries = self._whitened(data[rows])
            return np.asarray(entries - entries @ self._shrinking @ self._shrinking.T)

        pieces = batches((len(data), 4 * size, size))
        for rows, entries in zip(pieces, workers.stream(entries_of, pieces), strict=True):
            result[rows] = entries
        return result

    def on_edges(self, weights: Floats) -> Floats:
        """Return the weights on edges that score a scan as these do its entries from ``apply``."""
        size, covariance = len(self._root), self._covariance
        (sources, targets), (upper, lower) = edge_indices(size, False), np.triu_indices(size)
        weights = weights - self._shrinking @ (self._shrinking.T @ weights)
        matrix = np.zeros((size, size))
        matrix[upper, lower] = matrix[lower, upper] = weights
        matrix[np.diag_indices(size)] *= np.sqrt(2)
        matrix = self._root @ matrix @ self._root
        matrix -= covariance * (self._solver @ np.diag(matrix)) @ covariance
        return np.asarray(matrix[sources, targets] * self._family)

    def _whitened(self, edges: Floats) -> Floats:
        size, covariance = len(self._root), self._covariance
        (sources, targets), (upper, lower) = edge_indices(size, False), np.triu_indices(size)
        matrices = np.zeros((len(edges), size, size), np.float32)
        matrices[:, sources, targets] = matrices[:, targets, sources] = edges * self._family
        excess = np.einsum("ijk,jk->ij", covariance @ matrices, covariance)
        np.einsum("ijj->ij", matrices)[:] = -excess @ self._solver
        entries = (self._root @ matrices @ self._root)[:, upper, lower]
        entries[:, upper == lower] *= np.sqrt(0.5)  # Any other stands in the matrix twice.
        return np.asarray(entries)


def columns_in_metric(values: Connectomes, family: Bools, workers: Workers) -> Iterator[Floats]:
    """Yield the ``family``'s values, some columns at a time; direct ones in their own metric."""
    data = values.data
    if values.pooled is not None:
        data = Metric(values.pooled, family).apply(data, workers)
        family = np.ones(data.shape[1], dtype=bool)
    for chunk in edge_chunks(data.shape[1], len(data)):
        if family[chunk].any():
            yield np.asarray(data[:, chunk], dtype=float)[:, family[chunk]]
