"""Test the pattern of all edges, which is not drowned by how people vary anyway.

It is a ridge form of Hotelling's test, worked out from the scans' products with each other.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, orth

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.compare.inference._metric import columns_in_metric
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest, residuals
from bids_dhlmm.compare.inference._resampling import BATCH, unpacked_signs
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._clusters import Clusters
from bids_dhlmm.stats._parallel import Workers

#: The penalty, over the products' mean eigenvalue. Direct values are whitened by their own metric,
#: and gain nothing from more, so theirs is so large that it leaves the products as they are.
RIDGE, NO_RIDGE = 1.0, 1e3
#: So many times, the rows are weighted to even out their own products.
ROUNDS = 6
#: A larger study is added up over parts, so that time and memory grow only with its size.
MOST_ROWS = 600


def has_pattern(values: Connectomes) -> bool:
    """Say whether a measure has this level. Tangent values are whitened already."""
    if values.measure == "direct":
        return values.pooled is not None
    return values.measure != "tangent" and not values.directed


class _Part(NamedTuple):
    """A part has some of a model's rows, weighted so that each counts alike."""

    rows: Ints
    #: G, the rows' ridge-whitened products; and what each cluster's own would add to them.
    products: Floats
    chance: sparse.csr_array
    #: Orthonormal bases of the other terms and of the tested one, and what restores residuals.
    nuisance: Floats
    term: Floats
    restore: sparse.csr_array

    def sums(self, columns: Floats) -> Floats:
        """Return, for each column c: cᵀGc, and what the clusters' own products add to that."""
        shared = self.products.astype(columns.dtype) @ columns
        return np.array([np.sum(columns * shared, 0), np.sum(columns * (self.chance @ columns), 0)])

    def flipped_sums(self, bits: np.ndarray, draws: range) -> Floats:
        """Return the ``sums`` of the term under some draws of the rows' signs."""
        signs = unpacked_signs(bits[:, draws.start // 8 :], len(draws))
        sums = np.zeros((2, len(draws)))
        for column in self.term.T:
            flipped = residuals(self.restore @ (column[:, None] * signs), self.nuisance)
            sums += self.sums(flipped.astype(np.float32))
        return sums


class Pattern:
    """This holds one measure's products among a model's rows.

    ``keys`` say which clusters share a part.
    """

    def __init__(
        self, values: Connectomes, family: Bools, model: LinearModel, keys: Floats, workers: Workers
    ) -> None:
        self._model, self._workers = model, workers
        self._ridge = RIDGE if values.pooled is None else NO_RIDGE
        ranks = np.argsort(np.argsort(keys, kind="stable"))[model.clusters.codes]
        count = min(-(-len(ranks) // MOST_ROWS), len(keys))
        self._rows = [np.flatnonzero(ranks % count == k) for k in range(count)]
        self._products = [np.zeros((len(rows), len(rows))) for rows in self._rows]
        for columns in pattern_columns(values, family, model, workers):
            products = workers.stream(_products_of, (columns[rows] for rows in self._rows))
            for total, added in zip(self._products, products, strict=True):
                total += added

    def statistics(self, test: LinearTest, bits: np.ndarray, n_draws: int) -> Floats:
        """Return the statistic of the data, and then that of each draw of the clusters' signs."""
        sums, codes = np.zeros((2, 1 + n_draws)), self._model.clusters.codes
        step = 4 * BATCH
        batches = [range(start, min(start + step, n_draws)) for start in range(0, n_draws, step)]
        for part in self._parts(test):
            observed = part.sums(part.term).sum(axis=1, keepdims=True)
            drawn = self._workers.stream(
                partial(part.flipped_sums, bits[codes[part.rows]]), batches
            )
            sums += np.hstack([observed, *drawn])
        return np.asarray(sums[0] / np.maximum(sums[1], 1e-300))

    def features(self, test: LinearTest) -> Iterator[Floats]:
        """Yield columns, with a row for each of the model's, whose products are the pattern's."""
        for part in self._parts(test):
            sizes, vectors = np.linalg.eigh(part.products)
            columns = np.zeros((len(self._model.basis), len(sizes)))
            columns[part.rows] = vectors * np.sqrt(np.maximum(sizes, 0))
            yield residuals(columns, test.nuisance)

    def _parts(self, test: LinearTest) -> Iterator[_Part]:
        return self._workers.stream(partial(self._part, test), range(len(self._rows)))

    def _part(self, test: LinearTest, index: int) -> _Part:
        rows, raw = self._rows[index], self._products[index]
        nuisance = test.nuisance[rows]
        weights = np.ones(len(rows))
        for _ in range(ROUNDS):
            products, basis = _whitened(raw, nuisance, weights, self._ridge)
            free = 1 - np.sum(basis**2, axis=1)
            sizes = np.diag(products) / np.maximum(free, 1e-9)
            counts = (free > 1e-6) & (sizes > 0)
            weights[counts] *= (sizes[counts] / np.mean(sizes[counts])) ** -0.6
        products, basis = _whitened(raw, nuisance, weights, self._ridge)
        clusters = Clusters(np.unique(self._model.clusters.codes[rows], return_inverse=True)[1])
        restore = clusters.restoring(basis)[0]
        chance = clusters.within(restore @ (restore @ products).T)
        term = _basis(residuals(weights[:, None] * test.span[rows], basis))
        return _Part(rows, products, chance, basis, term, restore)


def pattern_columns(
    values: Connectomes, family: Bools, model: LinearModel, workers: Workers
) -> Iterator[Floats]:
    """Yield the model's rows of the values, some columns at a time, each with one spread.

    That spread is about the mean alone, so it depends on no label.
    """
    level = _basis(model.weighted(np.ones((len(values), 1))))
    for data in columns_in_metric(values, family, workers):
        columns = residuals(model.weighted(data), level)
        spreads = np.linalg.norm(columns, axis=0)
        yield columns / np.where(spreads > 0, spreads, np.inf) if values.pooled is None else columns


def _products_of(rows: Floats) -> Floats:
    return rows @ rows.T


def _whitened(
    raw: Floats, nuisance: Floats, weights: Floats, ridge: float
) -> tuple[Floats, Floats]:
    """Return K (K + λI)⁻¹ for the weighted rows' residuals, and the basis that those leave out."""
    basis = _basis(weights[:, None] * nuisance)
    products = residuals(residuals(raw * np.outer(weights, weights), basis).T, basis)
    penalty = ridge * np.trace(products) / max(len(raw) - basis.shape[1], 1) or 1.0
    factor = cho_factor(products + penalty * np.eye(len(raw)), check_finite=False)
    return np.eye(len(raw)) - penalty * cho_solve(
        factor, np.eye(len(raw)), check_finite=False
    ), basis


def _basis(columns: Floats) -> Floats:
    """Return an orthonormal basis, which is empty if the columns are only rounding error."""
    return orth(columns, rcond=1e-9) if np.abs(columns).max(initial=0) > 1e-9 else columns[:, :0]
