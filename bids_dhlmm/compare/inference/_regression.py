"""Fit weighted least squares for many outcomes, with tests that let each group have its own
variance.

Variances are leverage-corrected sandwiches: HC2, or CR2 with clusters. Each group's share of a
variance gets Bell and McCaffrey's degrees of freedom, and the shares combine by Satterthwaite's
rule. With equal weights and groups as the whole design, the tests are Welch's t-test and ANOVA.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse, special, stats
from scipy.linalg import null_space, orth

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats._clusters import Clusters

#: A contrast cannot be tested if more than this share of its variance leaves no residual.
UNSEEN = 0.2
#: Below this p-value, a joint test allows for its smallest group.
FAR_TAIL = 1e-3


class LinearModel:
    """A linear model has a ``design`` (n, k), the rows' weights and the numbers of their clusters.

    With ``people``, each person's own level is removed: the model's rows are then orthonormal
    contrasts of a person's rows, one fewer than there are of those.
    """

    def __init__(
        self,
        design: Floats,
        weights: Floats | None = None,
        clusters: Ints | None = None,
        people: Ints | None = None,
    ) -> None:
        self.roots = np.sqrt(np.ones(len(design)) if weights is None else weights)[:, None]
        scales = np.maximum(np.linalg.norm(design * self.roots, axis=0), 1e-300)
        #: For each of the model's rows, a row of the design that is of the same person.
        self.origins, self._contrasts = np.arange(len(design)), None
        self.people = people
        if people is not None:
            self.origins, self._contrasts = _within(people, self.roots[:, 0] ** 2, design)
            units = (people if clusters is None else clusters)[self.origins]
            clusters = np.unique(units, return_inverse=True)[1]
        left, sizes, right = np.linalg.svd(
            self.weighted(design) / scales, full_matrices=len(self.origins) < design.shape[1]
        )
        rank = np.sum(sizes > 1e-9 * max(sizes[0], 1))
        self.basis = left[:, :rank]
        #: (k, any): the directions in which the coefficients are not determined.
        self.undetermined = orth((right[rank:] / scales).T) if rank < len(right) else right[:0].T
        #: (k, rows): the coefficients of weighted values.
        self.solver = (right[:rank] / scales).T / sizes[:rank] @ self.basis.T
        self.clusters = Clusters.of(clusters, len(self.origins))
        self.restore, self.exact = self.clusters.restoring(self.basis)

    @property
    def n_free(self) -> int:
        """Return the residuals' degrees of freedom, if all rows were independent."""
        return max(len(self.basis) - self.basis.shape[1], 1)

    @property
    def within(self) -> bool:
        return self._contrasts is not None

    def unweighted(self, rows: Floats) -> Floats:
        """Return the values that have these rows; within people, less each person's mean."""
        return (
            rows / self.roots
            if self._contrasts is None
            else self._contrasts.T @ rows / self.roots**2
        )

    def weighted(self, values: Floats) -> Floats:
        """Return the model's rows of ``values``."""
        return self.roots * values if self._contrasts is None else self._contrasts @ values


def _within(people: Ints, weights: Floats, design: Floats) -> tuple[Ints, sparse.csr_array]:
    """Return Helmert's contrasts: each of a person's rows against the mean of those before it."""
    order = np.lexsort([*design.T, people])
    origins, entries, columns = [], [], []
    for rows in np.split(order, np.flatnonzero(np.diff(people[order])) + 1):
        for k in range(1, len(rows)):
            before, last = weights[rows[:k]], weights[rows[k]]
            size = np.sqrt(before.sum() * last / (before.sum() + last))
            origins.append(rows[k])
            entries.append(size * np.append(-before / before.sum(), 1))
            columns.append(rows[: k + 1])
    layout = (np.concatenate(entries), np.concatenate(columns), np.cumsum([0, *map(len, columns)]))
    return np.array(origins), sparse.csr_array(layout, (len(origins), len(people)))


def residuals(values: Floats, basis: Floats) -> Floats:
    """Return what an orthonormal ``basis`` leaves of ``values``."""
    return values - basis @ (basis.T @ values)


class LinearTest:
    """This tests that all ``rows`` of contrasts are zero. Its methods take weighted values.

    ``rows`` may be redundant. ``groups`` (n,) says which subjects share a variance.
    """

    def __init__(self, model: LinearModel, rows: Floats, groups: Ints) -> None:
        self.model = model
        if not np.allclose(rows @ model.undetermined, 0):
            raise DesignError("the design does not determine it")
        loadings = np.atleast_2d(rows) @ model.solver
        span = orth(loadings.T, rcond=1e-9)
        unseen, directions = np.linalg.eigh(span.T @ (model.exact @ span))
        #: (n, rank): an orthonormal basis of what is tested.
        self.span = span @ directions[:, unseen < UNSEEN]
        self.rank = self.span.shape[1]
        if not self.rank:
            raise DesignError("it rests on a single subject or cluster, whose error is unknown")
        loadings = loadings @ self.span @ self.span.T
        norms = np.linalg.norm(loadings, axis=1)
        #: (rows, n): each row's estimate is its loadings times the values.
        self.loadings = loadings[norms > 1e-9 * norms.max()]
        # A family with members in several groups belongs to none of them.
        clusters, groups = model.clusters, groups[model.origins]
        first = groups[np.unique(clusters.codes, return_index=True)[1]]
        mixed = np.bincount(clusters.codes, groups != first[clusters.codes]) > 0
        cluster_groups = np.where(mixed, groups.max() + 1, first)
        #: Each row's group; and for each group, which clusters it has.
        self.groups = cluster_groups[clusters.codes]
        self.members = [cluster_groups == group for group in np.unique(cluster_groups)]
        self._restored = model.restore @ self.span
        #: What all variances but those of ``rows`` have been multiplied by.
        self.inflation = 1.0
        self.dofs = np.array([self._dof(member) for member in self.members])
        #: (groups, rank, rank): the groups' shares of the covariance, if all vary alike.
        parts = (self.span[member[clusters.codes]] for member in self.members)
        self.even = np.array([part.T @ part for part in parts])

    def widen(self, inflation: float, dof_shares: Floats) -> None:
        """Multiply the variances, and each group's degrees of freedom."""
        self._restored = self._restored * np.sqrt(inflation)
        self.inflation, self.dofs = inflation, np.maximum(self.dofs * dof_shares, 1)

    @property
    def nuisance(self) -> Floats:
        """Return (n, any): an orthonormal basis of the model without what is tested."""
        return self.model.basis @ null_space(self.span.T @ self.model.basis)

    def rows(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each row's estimate and standard error, as (rows, outcomes)."""
        left, sums = residuals(values, self.model.basis), self.model.clusters.sum
        restored = (self.model.restore @ self.loadings.T).T
        variances = [np.sum(sums(left, loadings) ** 2, axis=0) for loadings in restored]
        return self.loadings @ values, np.sqrt(variances)

    def single(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the first row's estimate, its standard error and its degrees of freedom."""
        shares = self.shares(values)[:, :, 0, 0] * np.sum(self.loadings[0] ** 2)
        return self.loadings[0] @ values, np.sqrt(shares.sum(axis=0)), self.df_of(shares)

    def joint(self, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return F, its second df and p; and the largest SE of two rows' gap.

        Between people the test is Johansen's. Within people it is Hotelling's, which lets the
        occasions differ in their variances and correlations.
        """
        rank, shares = self.rank, self.shares(values)
        covariance = shares.sum(axis=0)
        precision = np.linalg.pinv(covariance, hermitian=True)
        estimate = values.T @ self.span
        wald = np.einsum("ea,eab,eb->e", estimate, precision, estimate)
        parts = precision @ shares
        moments = np.einsum("geab,geba->ge", parts, parts) + np.einsum("geaa->ge", parts) ** 2
        excess = 1e-300 + (0.5 / self.dofs) @ moments
        if not self.model.within:
            statistic = wald / (rank + 2 * excess * (rank - 1) / (rank + 2))
            df = rank * (rank + 2) / (3 * excess)
        elif self.dofs.min() > rank:
            wishart = np.minimum(rank * (rank + 1) / (2 * excess), self.dofs.sum())
            df = wishart - rank + 1
            statistic = wald * df / (wishart * rank)
        else:  # Hardly more people than occasions.
            sizes, variances, direction = self.along(values, np.eye(rank))
            wald = sizes**2 / np.maximum(variances.sum(axis=0), 1e-300)
            even = np.einsum("ae,gab,be->ge", direction, self.even, direction)
            statistic, df = wald / rank, self.df_of(even)
        p = stats.f.sf(statistic, rank, df)
        far = p < FAR_TAIL
        p[far] = np.clip(self._tail(wald[far]), p[far], FAR_TAIL)
        return statistic, df, p, widest_gap(self, covariance)

    def along(self, values: Floats, shape: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the estimate's length, the groups' shares of its variance, and its direction.

        Lengths are measured against a covariance of this ``shape``. Their test needs no inverse of
        an outcome's own covariance. It is exact if that has this shape, and otherwise cautious.
        """
        estimate, left = self.span.T @ values, residuals(values, self.model.basis)
        sizes = np.sqrt(np.einsum("ae,ae->e", estimate, np.linalg.solve(shape, estimate)))
        direction: Any = np.linalg.solve(shape, np.where(sizes > 0, estimate, 1.0))
        direction /= np.sqrt(np.einsum("ae,ab,be->e", direction, shape, direction))
        squares = self.model.clusters.sum(left * (self._restored @ direction)) ** 2
        return sizes, np.array(self.members) @ squares, direction

    def scorer(self, chosen: Ints) -> tuple[Callable[[Floats], Floats], float]:
        """Return what gives the ``chosen`` clusters a residual each, on one scale; and the share
        of their degrees of freedom that the fit leaves."""
        sums, basis = self.model.clusters.sum, self.model.basis
        loadings = self._loadings
        norms = np.sqrt(np.maximum(sums(loadings, loadings)[chosen], 1e-12 * np.sum(loadings**2)))[
            :, None
        ]
        kept = 1 - np.mean(np.sum((sums(basis, loadings)[chosen] / norms) ** 2, axis=1))
        return lambda values: sums(residuals(values, basis), loadings)[chosen] / norms, max(
            kept, 0.1
        )

    @property
    def _loadings(self) -> Floats:
        """Several contrasts count by their joint leverage, which no choice of reference changes."""
        return np.linalg.norm(self._restored, axis=1) if self.rank > 1 else self._restored[:, 0]

    def df_of(self, shares: Floats, dofs: Floats | None = None) -> Floats:
        """Return Satterthwaite's df of a variance with these ``shares`` (groups, any)."""
        total, spread = shares.sum(axis=0), (1 / (self.dofs if dofs is None else dofs)) @ shares**2
        return np.divide(total**2, spread, out=np.ones_like(total), where=spread > 0)

    @property
    def design_df(self) -> float:
        """Return the degrees of freedom of a single contrast if all groups vary alike."""
        return float(self.df_of(self.even[:, 0, :1])[0])

    def _tail(self, wald: Floats) -> Floats:
        """Return the chance of ``wald`` if only the least certain group's variance were estimated.

        That is a t² plus a chi-square. Johansen's formula pools the groups' degrees of freedom,
        but far in the tail, where Holm's correction reads, the smallest group decides.
        """
        shares = np.linalg.eigvalsh(self.even)[:, -1]
        nodes, weights = special.roots_genlaguerre(16, (self.rank - 3) / 2)
        left = np.maximum(wald[:, None] - 2 * nodes, 0)
        df = 1 / np.max(shares**2 / self.dofs)
        return stats.f.sf(left, 1, df) @ weights / weights.sum()

    def shares(self, values: Floats) -> Floats:
        """Return (groups, outcomes, rank, rank): each group's share of the covariance."""
        left = residuals(values, self.model.basis)
        scores = np.array([self.model.clusters.sum(left, column) for column in self._restored.T])
        parts = (scores[:, member] for member in self.members)
        return np.array([np.einsum("age,bge->eab", part, part) for part in parts])

    def _dof(self, member: np.ndarray) -> float:
        """Return the degrees of freedom of some clusters' share, under equal variances."""
        if self.model.within and self.rank > 1:
            return self._wishart_dof(member)
        clusters, loadings = self.model.clusters, self._loadings
        squares = clusters.sum(loadings, loadings)[member]
        fitted = clusters.sum(self.model.basis, loadings)[member]
        taken = np.sum(fitted**2, axis=1)
        spread = squares @ (squares - 2 * taken) + np.sum((fitted.T @ fitted) ** 2)
        return max(float(np.sum(squares - taken) ** 2 / spread), 1.0) if spread > 0 else 1.0

    def _wishart_dof(self, member: np.ndarray) -> float:
        """Return a matrix's degrees of freedom, after Tipton and Pustejovsky (2015)."""
        sums, loadings = self.model.clusters.sum, self._restored
        products = np.stack([sums(loadings, column)[member] for column in loadings.T], axis=1)
        fitted = np.stack([sums(self.model.basis, column)[member] for column in loadings.T], axis=1)
        taken = fitted @ fitted.mT
        pairs = np.tensordot(fitted, fitted, (0, 0))

        def moments(blocks: Floats) -> float:
            return float(np.sum(blocks**2) + np.sum(np.einsum("...aa", blocks) ** 2))

        across = np.sum(pairs**2) + np.einsum("satb,tasb", pairs, pairs)
        spread = across - moments(taken) + moments(products - taken)
        return max(moments(np.sum(products - taken, axis=0)) / spread, 1.0) if spread > 0 else 1.0


def widest_gap(test: LinearTest, covariance: Floats) -> Floats:
    """Return the largest SE of two rows' gap, or of the only row, under each ``covariance``."""
    rows = test.loadings @ test.span
    gaps = np.array([a - b for a, b in combinations(rows, 2)] or rows)
    return np.sqrt(np.sum(gaps @ covariance * gaps, axis=2).max(axis=1))
