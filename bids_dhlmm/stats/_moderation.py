"""Learn each edge's variance from all the edges, since a small sample says little about one.

An edge's true variance is a level, which its two regions predict, times a factor whose prior is
fitted on a grid. A grid can have whatever tail it needs, as when a few edges vary far more than the
rest. A p-value is the normal one, averaged over the factor's posterior.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.interpolate import interpn

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.stats._groupings import by_region
from bids_dhlmm.stats._inference import edge_indices

#: With fewer edges than this there is no prior to learn.
MIN_EDGES = 100
#: The prior's points and its rounds of EM; the tables' points, and their step in log size.
GRID, ROUNDS, NODES, STEP = 48, 200, 160, 0.02
#: The prior begins with this many edges spread evenly over the grid, so that no tail is empty.
UNSEEN_EDGES = 10.0
POWER = 0.8


class Edges(NamedTuple):
    """This describes the rows of an edge table."""

    n_regions: int
    directed: bool

    def usable(self, variance: Floats) -> Bools:
        """Say which edges can be moderated: all that vary but a VAR's own lags, or else none."""
        sources, targets = edge_indices(*self)
        usable = (sources != targets) & (variance > 1e-20 * variance.max())
        return usable & (usable.sum() >= MIN_EDGES)

    def level(self, variance: Floats, usable: Bools, guide: Floats | None = None) -> Floats:
        """For the ``usable`` edges, return what the others say of each one's ``variance``.

        Its logarithm is the sum of two regions' effects, and of a multiple of the ``guide``'s.
        """
        sources, targets = (ends[usable] for ends in edge_indices(*self))
        size = self.n_regions * (1 + self.directed) + 1
        columns = np.column_stack(
            [sources, targets + self.n_regions * self.directed, np.full(len(sources), size - 1)]
        )
        entries, logs = np.ones(columns.shape), np.log(variance[usable])
        entries[:, 2] = 0 if guide is None else np.log(np.maximum(guide[usable], 1e-300))
        entries[:, 2] -= entries[:, 2].mean()
        layout = (entries.ravel(), columns.ravel(), 3 * np.arange(len(logs) + 1))
        design = sparse.csr_array(layout, (len(logs), size))
        inverse = np.linalg.inv((design.T @ design).toarray() + 1e-6 * np.eye(size))
        left = logs - logs.mean()
        left -= design @ (inverse @ (design.T @ left))
        leverage = sum(
            entries[:, a] * entries[:, b] * inverse[columns[:, a], columns[:, b]]
            for a in range(3)
            for b in range(3)
        )
        return np.exp(logs - left / np.maximum(1 - leverage, 0.5))

    def shared_noise(self, scores: Floats, kept: float) -> float:
        """Return the share of a variance's noise that its level has too, and cannot cancel.

        Correlations, for one, all rise and fall together from person to person. The share is the
        mean squared correlation of the ``scores`` (people, edges), between edges that have a region
        in common and between any. Residuals have ``kept`` that share of their degrees of freedom.
        """
        sources, targets = edge_indices(*self)
        scores = scores * (sources != targets)
        scores = (scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)).astype(np.float32)
        chance = np.sum((np.sum(scores**2, axis=1) / np.sum(scores**2)) ** 2) / kept

        def mean_square(columns: np.ndarray) -> float:
            count = np.count_nonzero(columns.any(axis=0))
            observed = (np.sum((columns @ columns.T) ** 2) - count) / max(count * (count - 1), 1)
            return float((observed - chance) / max(1 - chance, 1e-9))

        members = by_region(range(self.n_regions), self.directed).members.tocsr()
        near = np.mean(
            [
                mean_square(scores[:, edges])
                for edges in np.split(members.indices, members.indptr[1:-1])
            ]
        )
        return float(np.clip(2 * near - mean_square(scores), 0, 0.9))


class Posterior:
    """This infers the true variances behind estimates with ``df`` degrees of freedom and this
    ``level``.

    Methods take the size of an estimate, which for a joint test of ``rank`` contrasts is their
    length. Equal ``df`` share their work, so there should be few different ones. The ``shared``
    part of the noise leaves the level itself uncertain, which turns the normal into Student's t.
    """

    def __init__(
        self, variance: Floats, level: Floats, df: Floats | float, rank: int = 1, shared: float = 0
    ) -> None:
        self.level, self.rank = level, rank
        self._logs, df = np.log(variance / level), np.broadcast_to(df, level.shape)
        dfs, self._which = np.unique(df, return_inverse=True)
        #: The degrees of freedom of the edges' own noise, and of the level.
        self.own_dfs, self.level_df = dfs / (1 - shared), float(np.median(df)) / max(shared, 1e-4)
        self._nodes = np.linspace(self._logs.min() - 1e-6, self._logs.max() + 1e-6, NODES)
        centre, width = np.median(self._logs), min(np.sqrt(2 / self.own_dfs.max()), 0.3)
        ends = np.array([np.quantile(self._logs, 0.02) - width, self._logs.max() + 3 * width])
        #: The factors' logarithms. They are closest together where most edges lie.
        low, high = np.arcsinh((ends - centre) / width)
        self.grid = centre + width * np.sinh(np.linspace(low, high, GRID))
        gaps = self._nodes[:, None] - self.grid
        logged = (gaps - np.exp(gaps)) * self.own_dfs[:, None, None] / 2
        likelihood = np.exp(logged - logged.max(axis=2, keepdims=True))
        self.prior = self._fit_prior(likelihood.reshape(-1, GRID))
        # All that follows is smooth in an edge's own variance, so it is worked out at the nodes.
        self._weights = likelihood * self.prior / (likelihood @ self.prior)[..., None]
        self._sizes = np.arange(self.grid[0] / 2 - 7, self.grid[-1] / 2 + 4, STEP)
        steps = np.arange(
            self._sizes[0] - self.grid[-1] / 2, self._sizes[-1] - self.grid[0] / 2, STEP / 4
        )
        tail = np.log(
            np.maximum(special.fdtrc(rank, self.level_df, np.exp(2 * steps) / rank), 1e-300)
        )
        tails = np.exp(np.interp(self._sizes - self.grid[:, None] / 2, steps, tail))
        self._log_p = np.log(self._weights @ tails)

    @property
    def shrinkage(self) -> float:
        """Return the level's weight in the best blend with an edge's own variance."""
        spread = self.prior @ (self.grid - self.prior @ self.grid) ** 2
        noise = special.polygamma(1, np.median(self.own_dfs[self._which]) / 2)
        return float(noise / (noise + spread))

    def retest(
        self,
        table: pd.DataFrame,
        rows: Bools,
        size: Floats,
        alpha: float,
        margin: float,
        unit: float = 1.0,
    ) -> None:
        """Replace p and the interval in a table's ``rows``, whose effect is ``unit`` × size."""
        table.loc[rows, "p"] = self.p(size, margin / unit)
        if "effect" in table:
            effect, half = table["effect"][rows], unit * self._by_edge(self._critical(alpha))
            table.loc[rows, "ci_low"], table.loc[rows, "ci_high"] = effect - half, effect + half

    def p(self, size: Floats, margin: float = 0.0) -> Floats:
        """Return p for the hypothesis that the true size is at most ``margin``."""
        if margin:
            near = self.p(np.abs(size - margin)) / 2
            return np.where(size > margin, near, 1 - near) + self.p(size + margin) / 2
        logs = np.maximum(np.log(np.maximum(size / np.sqrt(self.level), 1e-300)), self._sizes[0])
        p = np.empty(len(size))
        for k, table in enumerate(self._log_p):
            chosen, axes = self._which == k, (self._nodes, self._sizes)
            p[chosen] = interpn(
                axes, table, (self._logs[chosen], logs[chosen]), "linear", False, None
            )
        return np.exp(np.minimum(p, 0))

    def detectable(self, alpha: float) -> Floats:
        """Return the true size at which a test at ``alpha`` has 80% power."""
        errors, critical = np.exp(self.grid / 2), self._critical(alpha)[..., None]
        low, high = 0 * critical, critical + 2 * errors.max()
        for _ in range(18):
            size = (low + high) / 2
            # The length of a shifted normal vector is close to normal, and for one contrast is.
            beyond = np.sqrt((size / errors) ** 2 + self.rank - 1) - critical / errors
            beyond /= np.sqrt(1 + (critical / errors) ** 2 / (2 * self.level_df))
            enough = np.sum(self._weights * special.ndtr(beyond), axis=2, keepdims=True) > POWER
            low, high = np.where(enough, low, size), np.where(enough, size, high)
        return self._by_edge(high[..., 0])

    def _fit_prior(self, likelihood: Floats) -> Floats:
        """Fit the prior by EM, on counts of edges that the two nearest nodes share."""
        below, share = np.divmod(np.interp(self._logs, self._nodes, range(NODES)), 1)
        below, size = below.astype(int) + NODES * self._which, len(likelihood)
        counts = np.bincount(below, 1 - share, size) + np.bincount(below + 1, share, size)
        prior = even = np.gradient(self.grid) / np.gradient(self.grid).sum()
        for _ in range(ROUNDS):
            prior = prior * (counts / (likelihood @ prior) @ likelihood) + UNSEEN_EDGES * even
            prior /= prior.sum()
        return prior

    def _critical(self, alpha: float) -> Floats:
        """Return (dfs, nodes): the size at which p is ``alpha``."""
        return np.exp(
            [
                [np.interp(-np.log(alpha), -row, self._sizes) for row in table]
                for table in self._log_p
            ]
        )

    def _by_edge(self, at_nodes: Floats) -> Floats:
        sizes = np.empty(len(self.level))
        for k, row in enumerate(np.log(at_nodes)):
            chosen = self._which == k
            sizes[chosen] = np.exp(np.interp(self._logs[chosen], self._nodes, row))
        return sizes * np.sqrt(self.level)
