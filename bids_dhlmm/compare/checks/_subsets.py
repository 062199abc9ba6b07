"""Compute a contrast's statistic without some people, from the rows' products alone."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.compare.inference._regression import LinearTest, residuals
from bids_dhlmm.compare.inference._resampling import BATCH, exceeded


class Subsets:
    """This tests subsets of people. ``chunks`` are the residuals without the contrast, on one
    scale.

    Only the products within each of ``blocks``, which are sets of the model's rows, are kept.
    """

    def __init__(self, test: LinearTest, chunks: Iterable[Floats], blocks: Sequence[Ints]) -> None:
        self._test, self._nuisance, self._blocks = test, test.nuisance, blocks
        self._clusters = clusters = test.model.clusters
        self._products = [np.zeros((len(block), len(block)), np.float32) for block in blocks]
        self._own = sparse.csr_array((len(test.span),) * 2)
        restore = clusters.restoring(self._nuisance)[0]
        for left in chunks:
            self._own += clusters.products(restore @ left)
            for total, block in zip(self._products, blocks, strict=True):
                rows = left[block].astype(np.float32)
                total += rows @ rows.T

    def loadings(self, kept: Bools) -> Floats:
        """Return (subsets, rows, rank): the term, less the others, among the ``kept`` rows."""
        nuisance, span = self._nuisance, self._test.span
        spanned = kept[:, :, None] * span
        for block in self._blocks:  # Apart, as the products between blocks are not known.
            columns = kept[:, block, None] * nuisance[block]
            inverse = np.linalg.pinv(columns.mT @ columns, rcond=1e-10, hermitian=True)
            spanned[:, block] -= columns @ (inverse @ (columns.mT @ span[block]))
        return spanned

    def strength(self, kept: Bools) -> Floats:
        """For each subset, return its statistic, over what its clusters would give by chance."""
        return self._ratio(list(self.loadings(kept).T))

    def influence(self) -> Floats:
        """Return what each row adds to the agreement."""
        span = self._test.span
        return np.sum(span * (self.times(span) - self._own @ span), axis=1)

    def p(self, kept: Bools, signs: np.ndarray) -> float:
        """Test subsets by the same wild bootstrap as everyone. ``signs`` are clusters × draws."""
        loadings = self.loadings(kept[None])[0]
        nuisance = self._nuisance * kept[:, None]
        nuisance = orth(nuisance, rcond=1e-9) if nuisance.size else nuisance
        restore, codes = self._clusters.restoring(nuisance)[0], self._clusters.codes

        drawn = []
        for start in range(0, signs.shape[1], BATCH):
            batch = signs[codes, start : start + BATCH]
            drawn.append(
                self._ratio(
                    [residuals(restore @ (batch * row[:, None]), nuisance) for row in loadings.T]
                )
            )
        observed = self._ratio([column[:, None] for column in loadings.T])
        return float(exceeded(observed, np.concatenate(drawn))[0])

    def times(self, columns: Floats) -> Floats:
        """Return the products times some ``columns``."""
        products = np.empty(columns.shape)
        for matrix, block in zip(self._products, self._blocks, strict=True):
            products[block] = matrix @ columns[block].astype(np.float32)
        return products

    def _ratio(self, columns: Sequence[Floats]) -> Floats:
        """``columns`` have, for each row of the contrast, rows × tries of its loadings."""
        total = sum(np.sum(column * self.times(column), axis=0) for column in columns)
        chance = sum(np.sum(column * (self._own @ column), axis=0) for column in columns)
        return np.asarray(total / np.maximum(chance, 1e-300))
