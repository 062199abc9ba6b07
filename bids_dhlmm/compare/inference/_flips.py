"""Compute a contrast's statistics when the signs of subjects' residuals are flipped (a wild
bootstrap).

The residuals are those of the model without the contrast. Each draw is fitted and given a sandwich
standard error anew. Both are linear in the signs, so all draws come from one matrix product.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.inference._regression import LinearTest, residuals
from bids_dhlmm.stats._kernels import kernel

#: A draw refits this many columns divided by the number of subjects, and at least two. The others
#: have too little leverage to matter, and each would cost two more products.
REFIT_BUDGET = 600
#: A part of a unit vector that is smaller than this is rounding error.
NEGLIGIBLE = 1e-9


class Flippable(NamedTuple):
    """These outcomes are prepared so that any signs can be applied to them."""

    #: (rows, 2, refitted columns, outcomes, clusters): the terms that the signs multiply.
    terms: np.ndarray
    #: (rows, outcomes, 1): each variance before the refit takes its share.
    totals: np.ndarray
    #: (outcomes,): the observed squared estimates, summed over rows, on a common scale.
    observed: Floats
    #: The weight that moderation gives to the variances' levels, and those (rows, outcomes).
    fixed: tuple[float, np.ndarray] | None = None
    #: The clusters that ``terms`` are of. No other's sign has any effect.
    involved: Ints | slice = slice(None)
    #: The sign that the first refitted column's coefficient needs for a t² above zero; 0 for any.
    side: float = 0.0

    def draw(
        self, signs: np.ndarray, largest: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' mean t² and summed squares, under ``signs`` (clusters, draws).

        Each draw's ``largest`` is raised to its largest moderated t².
        """
        signs = signs[self.involved]
        products = self.terms.reshape(-1, len(signs)) @ signs
        products = products.reshape(*self.terms.shape[:-1], -1)
        ratios, squares = np.empty((2, *products.shape[3:]), np.float32)
        share, levels = self.fixed or (0.0, np.zeros_like(self.totals[..., 0]))
        largest = np.zeros(signs.shape[1], np.float32) if largest is None else largest
        totals, side = self.totals[..., 0], np.float32(self.side)
        _statistics(products, totals, np.float32(share), levels, side, ratios, squares, largest)
        return ratios, squares


@kernel
def _statistics(
    products: np.ndarray,
    totals: np.ndarray,
    share: np.float32,
    levels: np.ndarray,
    side: np.float32,
    ratios: np.ndarray,
    squares: np.ndarray,
    largest: np.ndarray,
) -> None:
    n_rows, _, n_columns, n_outcomes, n_draws = products.shape
    variance, moderated = np.empty(n_draws, np.float32), np.empty(n_draws, np.float32)
    floor, mean, kept = np.float32(1e-12), np.float32(1 / n_rows), np.float32(1) - share
    for e in range(n_outcomes):
        ratio, square = ratios[e], squares[e]
        for b in range(n_draws):
            ratio[b] = square[b] = moderated[b] = 0
        for r in range(n_rows):
            total, level = totals[r, e], share * levels[r, e]
            for b in range(n_draws):
                variance[b] = total
            for j in range(n_columns):
                coef, taken = products[r, 0, j, e], products[r, 1, j, e]
                for b in range(n_draws):
                    variance[b] -= coef[b] * taken[b]
            coef = products[r, 0, 0, e]
            for b in range(n_draws):
                estimate, left = coef[b] * coef[b], max(variance[b], floor)
                square[b] += estimate
                estimate *= np.float32(side * coef[b] >= 0)
                ratio[b] += mean * estimate / left
                moderated[b] += mean * estimate / (kept * left + level)
        for b in range(n_draws):
            largest[b] = max(largest[b], moderated[b])


class Flips:
    """This draws a contrast's statistics. ``chunks`` are the weighted values, some outcomes at a
    time.

    With a ``side`` of 1 or −1, only estimates of that sign have a t².
    """

    def __init__(self, test: LinearTest, chunks: Iterable[Floats], side: int = 0) -> None:
        model = test.model
        self._clusters = clusters = model.clusters
        self._rows = test.loadings / np.linalg.norm(test.loadings, axis=1, keepdims=True)
        self._nuisance = test.nuisance
        self._restore = clusters.restoring(self._nuisance)[0]
        self._refits = [self._refit(row, model.basis) for row in self._rows]
        self._involved: Ints | slice = slice(None)
        if len(self._rows) == 1:
            self._narrow()
        self._side = side * float(np.sign(self._refits[0][0][:, 0] @ self._rows[0]))
        #: The subjects' covariance, within clusters, averaged over outcomes.
        self._covariance = sparse.csr_array((len(model.basis),) * 2)
        for values in chunks:
            left = residuals(values, self._nuisance)
            self._covariance += clusters.products(self._restore @ (left * _scales(left)))
        variances = self._covariance.diagonal()
        self._spreads = np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))[:, None]
        self._whitened = np.linalg.qr(self._nuisance / self._spreads)[0]

    @property
    def width(self) -> int:
        """Return how many products a draw needs for each outcome."""
        return 2 * sum(columns.shape[1] for columns, _ in self._refits)

    def signs(self, n_draws: int, seed: int, keys: Floats | None = None) -> np.ndarray:
        """Return (clusters, draws) as packed bits, dealt by the data and not by their order.

        ``keys`` (clusters,) stand in for these values, to give several measures the same signs.
        """
        keys = self._clusters.sum(self._covariance.diagonal()) if keys is None else keys
        return dealt_signs(keys, n_draws, seed)

    def distinct(self, bits: np.ndarray, n_draws: int) -> tuple[np.ndarray, Ints]:
        """Return the draws that can differ in their statistics, as bits, and each draw's.

        Few clusters have few patterns of signs. In a two-sided test, a pattern is the same as its
        opposite.
        """
        if len(bits[self._involved]) - 1 > np.log2(n_draws):
            return bits, np.arange(n_draws)
        flipped = np.unpackbits(bits, axis=1, count=n_draws)
        involved = flipped[self._involved]
        patterns = 2 ** np.arange(len(involved)) @ (
            involved if self._side else involved ^ involved[0]
        )
        _, firsts, which = np.unique(patterns, return_index=True, return_inverse=True)
        return np.packbits(flipped[:, firsts], axis=1), which

    def scaled(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the residuals without the contrast, on one scale, and their multipliers."""
        left = residuals(values, self._nuisance)
        # Scaled by residuals that allow for noisy subjects. Plain ones would tie the scale to the
        # observed estimate more than to a draw's, by little, but alike on thousands of edges.
        scales = _scales(residuals(left / self._spreads, self._whitened))
        scales /= np.sqrt(np.mean(self._spreads**2))
        return left * scales, scales

    def prepare(self, values: Floats, fixed: tuple[float, Floats] | None = None) -> Flippable:
        """``fixed`` is as in ``Flippable``, in the units of ``null_variances``."""
        left, scales = self.scaled(values)
        if fixed:
            fixed = (fixed[0], (fixed[1] * scales**2).astype(np.float32))
        restored = (self._restore @ left).astype(np.float32)

        def sums(values: Floats, loadings: Floats) -> Floats:
            return self._clusters.sum(values, loadings)[self._involved]

        terms, totals = [], []
        for columns, loadings in self._refits:
            coefs = np.array([sums(restored, column) for column in columns.T])
            scores, overlap = sums(restored, loadings), sums(columns, loadings).astype(np.float32)
            taken = 2 * overlap.T[:, :, None] * scores - np.tensordot(overlap.T @ overlap, coefs, 1)
            terms.append([coefs, taken])
            totals.append(np.sum(scores**2, axis=0)[:, None])
        observed = np.sum((self._rows @ left) ** 2, axis=0)
        return Flippable(
            np.ascontiguousarray(np.array(terms).mT),
            np.array(totals),
            observed,
            fixed,
            self._involved,
            self._side,
        )

    def null_variances(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Return (rows, outcomes): each estimate's variance over the draws, which no flip changes.

        With ``weights``, each cluster's share of the variance is multiplied by its weight.
        """
        restored = self._restore @ residuals(values, self._nuisance)
        weights = np.ones(len(self._clusters)) if weights is None else weights
        return np.array([weights @ self._clusters.sum(restored, row) ** 2 for row in self._rows])

    def expected(self, signs: np.ndarray | None = None) -> Floats:
        """Return what subjects' products with themselves add to a sum of squared estimates.

        It varies a little from draw to draw, and a sum over many edges would show that.
        """
        total = np.zeros(1 if signs is None else signs.shape[1])
        for row in self._rows[:, :, None]:
            if signs is not None:
                row = residuals(self._restore @ (row * signs[self._clusters.codes]), self._nuisance)
            total += np.sum(row * (self._covariance @ row), axis=0)
        return np.maximum(total, 1e-300)

    def _narrow(self) -> None:
        """A pair of many groups involves only its own people, unless a covariate joins in."""
        ((columns, loadings),) = self._refits
        involved = self._clusters.sum(np.abs(loadings)) > NEGLIGIBLE
        if involved.all():
            return
        _, sizes, turn = np.linalg.svd(columns[involved[self._clusters.codes], 1:], False)
        others = columns[:, 1:] @ turn[sizes > NEGLIGIBLE].T
        columns = np.column_stack([columns[:, 0], others])
        involved |= self._clusters.sum(np.abs(columns).sum(axis=1)) > NEGLIGIBLE
        self._refits, self._involved = [(columns, loadings)], np.flatnonzero(involved)

    def _refit(self, row: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """Return the columns to refit, ``row`` first; and the loadings of its variance given those.

        Next comes the column that ties the variance to the estimate, which among groups is the
        one that gives each its own mean.
        """
        count = min(basis.shape[1], max(2, REFIT_BUDGET // len(row)))
        weighted = basis.T * row**2 @ basis
        first = basis.T @ row
        candidates = np.column_stack(
            [first, weighted @ first, np.linalg.eigh(weighted)[1][:, ::-1]]
        )
        columns = basis @ np.linalg.qr(candidates)[0][:, :count]
        return columns, self._clusters.restoring(columns)[0] @ row


def are_seats(keys: Floats) -> bool:
    """Say whether keys are the whole numbers that stand for IDs, and not summaries of scans."""
    return bool(np.issubdtype(keys.dtype, np.integer))


def dealt_signs(keys: Floats, n_draws: int, seed: int) -> np.ndarray:
    """Return (clusters, draws) of random signs as packed bits, dealt in the order of the keys.

    A cluster that has a seat gets the same signs whoever else is there.
    """
    n_bytes = -(-n_draws // 8)
    if are_seats(keys):
        generators = (np.random.default_rng([seed, int(seat)]) for seat in keys)
        return np.array([rng.integers(0, 256, n_bytes, np.uint8) for rng in generators])
    bits = np.random.default_rng(seed).integers(0, 256, (len(keys), n_bytes), np.uint8)
    return bits[np.argsort(np.argsort(keys, kind="stable"))]


def _scales(values: Floats) -> Floats:
    """Return what gives each column a mean square of 1; 0 for a column of zeros."""
    norms = np.sqrt(np.mean(values**2, axis=0))
    return 1 / np.where(norms > 0, norms, np.inf)
