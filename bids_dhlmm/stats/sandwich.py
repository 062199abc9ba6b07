"""Least squares for many outcomes, with tests that let each group have its own variance."""

import numpy as np
from scipy import stats

from bids_dhlmm.arrays import Floats, Ints


class SandwichRegression:
    """Regress ``values`` (n, outcomes) on a full-rank ``design`` (n, k).

    Variances are leverage-corrected sandwiches (HC2). Each group's share of a variance gets Bell
    and McCaffrey's degrees of freedom, and the shares combine by Satterthwaite's rule. With group
    indicators as the whole design, the tests are exactly Welch's t-test and Welch's ANOVA.
    """

    def __init__(self, values: Floats, design: Floats, groups: Ints) -> None:
        self._basis, triangle = np.linalg.qr(design)
        self._solver = np.linalg.solve(triangle, self._basis.T)
        self._leverage = np.sum(self._basis**2, axis=1)
        # A subject who is fitted exactly, such as a site's only one, tells nothing about variance.
        free = 1 - self._leverage
        self._inflation = np.divide(1, free, out=np.zeros_like(free), where=free > 1e-9)
        self._members = [groups == group for group in np.unique(groups)]
        self.coef = self._solver @ values
        self._squares = (values - design @ self.coef) ** 2

    def contrast(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimate of ``weights @ coef``, its standard error and its degrees of freedom."""
        loadings = (weights @ self._solver) ** 2 * self._inflation
        shares = np.array([(loadings * member) @ self._squares for member in self._members])
        dofs = np.array([self._dof(loadings * member) for member in self._members])
        variance = shares.sum(axis=0)
        spread = (1 / dofs) @ shares**2
        df = np.divide(variance**2, spread, out=np.ones_like(variance), where=spread > 0)
        return weights @ self.coef, np.sqrt(variance), df

    def joint(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Test all rows of ``weights`` at once: F, its second df and p, by Johansen's formula."""
        rank, rows = len(weights), weights @ self._solver
        loadings = rows[:, None] * rows * self._inflation
        shares = [np.moveaxis((loadings * m) @ self._squares, -1, 0) for m in self._members]
        precision = np.linalg.pinv(np.sum(shares, axis=0), hermitian=True)
        estimate = (weights @ self.coef).T
        wald = np.einsum("ea,eab,eb->e", estimate, precision, estimate)
        # Leverage in the space of the contrasts, which no choice of reference group changes.
        influence = np.sum(rows * np.linalg.solve(rows @ rows.T, rows), axis=0) * self._inflation
        excess = np.full(len(wald), 1e-300)
        for share, member in zip(shares, self._members, strict=True):
            part = precision @ share
            moments = np.einsum("eab,eba->e", part, part) + np.einsum("eaa->e", part) ** 2
            excess += moments / (2 * self._dof(influence * member))
        statistic = wald / (rank + 2 * excess * (rank - 1) / (rank + 2))
        df = rank * (rank + 2) / (3 * excess)
        return statistic, df, stats.f.sf(statistic, rank, df)

    def _dof(self, loadings: Floats) -> float:
        """Degrees of freedom of ``Σ loadings · residual²`` under equal variances."""
        mean = loadings @ (1 - self._leverage)
        overlap = (self._basis.T * loadings) @ self._basis
        spread = loadings**2 @ (1 - 2 * self._leverage) + np.sum(overlap**2)
        return max(float(mean**2 / spread), 1.0) if spread > 0 else 1.0
