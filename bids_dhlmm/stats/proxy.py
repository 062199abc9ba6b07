"""Gram matrices under the proxy covariance, ``M_i = W_iᵀ (I + Z_i diag(w) Z_iᵀ)⁻¹ W_i``."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.stats import kernels
from bids_dhlmm.stats.problem import Problem


class Grams:
    """Every subject's M at one set of weights, which all responses start from.

    Attributes
    ----------
    design : (columns, subjects, columns)
    cross : (responses, subjects, columns)
        Subjects come second because the fit reads one row of every subject's matrix at a time.
    fold_design : (folds, columns, columns), ``design`` summed over each fold.
    """

    def __init__(self, problem: Problem, weights: Floats) -> None:
        n_responses, n_columns = problem.shape
        n_subjects = len(problem.subjects)
        self.weights = weights
        self.folds = problem.folds
        self.design = np.empty((n_columns, n_subjects, n_columns))
        self.cross = (
            self.design if problem.nodewise else np.empty((n_responses, n_subjects, n_columns))
        )
        for i, (design, responses, _) in enumerate(problem.subjects):
            products = design.T @ design
            if not problem.nodewise:
                products = np.hstack([products, design.T @ responses])
            weighted = _under_proxy(products, weights)
            self.design[:, i] = (weighted[:, :n_columns] + weighted[:, :n_columns].T) / 2
            if not problem.nodewise:
                self.cross[:, i] = weighted[:, n_columns:].T
        self.fold_design = np.stack([self.design[:, fold].sum(axis=1) for fold in self.folds])


def _under_proxy(products: Floats, weights: Floats) -> Floats:
    """Turn ``XᵀW`` into ``XᵀP⁻¹W``.

    Weighted rows come from a solve with no subtraction. Woodbury's form would cancel, when the
    weights are large, the very digits that removing a weight later needs.
    """
    weighted, others = np.flatnonzero(weights), np.flatnonzero(weights == 0)
    if not len(weighted):
        return products
    root = np.sqrt(weights[weighted])[:, None]
    rows = root * products[weighted]
    system = rows[:, weighted] * root.T + np.eye(len(weighted))
    solved = cho_solve(cho_factor(system, check_finite=False), rows, check_finite=False)
    result = np.empty_like(products)
    result[weighted] = solved / root
    result[others] = products[others] - rows[:, others].T @ solved
    return result


class Reweighted:
    """One response's Gram matrices at its own weights, kept as a low-rank update of ``grams``.

    ``cross`` is the response's row of each subject's matrix in ``grams``, (subjects, columns).
    """

    def __init__(self, grams: Grams, cross: Floats, weights: Floats) -> None:
        self.grams = grams
        self.weights = weights
        changes = weights - grams.weights
        lowered, raised = np.flatnonzero(changes < 0), np.flatnonzero(changes > 0)
        columns = np.concatenate([lowered, raised])
        self._n_lowered = len(lowered)
        self._signs = np.sign(changes[columns])
        self._factors = np.empty((len(cross), len(columns), len(weights)))
        response_factors = np.empty(self._factors.shape[:2])
        kernels.factor_update(
            grams.design, cross, columns, changes[columns], self._factors, response_factors
        )
        self.cross = cross - self._combine(response_factors)

    def fold_equations(self) -> tuple[Floats, Floats]:
        """Each fold's summed Gram matrix and right-hand side."""
        grams = self.grams.fold_design.copy()
        for gram, fold in zip(grams, self.grams.folds, strict=True):
            lowered = self._factors[fold, : self._n_lowered].reshape(-1, len(gram))
            raised = self._factors[fold, self._n_lowered :].reshape(-1, len(gram))
            if len(lowered):
                gram += lowered.T @ lowered
            if len(raised):
                gram -= raised.T @ raised
        return grams, np.stack([self.cross[fold].sum(axis=0) for fold in self.grams.folds])

    def residual_products(self, coef: Floats) -> Floats:
        """(subjects, columns): ``M_i v`` for ``v = e_y − coef``."""
        products = self.cross + self._combine(self._factors @ coef)
        kernels.subtract_product(self.grams.design.reshape(len(coef), -1), coef, products.ravel())
        return products

    def corrections(self, columns: Ints, out: Floats) -> Floats:
        """Fill ``out[c, i]`` with what the update takes off subject i's row ``columns[c]``."""
        np.matmul(self._signed(columns), self._factors, out=out.transpose(1, 0, 2))
        return out

    def row_products(self, columns: Ints, vectors: Floats) -> Floats:
        """(len(columns), subjects): row ``columns[c]`` of each M times ``vectors[c]``."""
        products = np.empty((len(columns), len(self.cross)))
        kernels.row_products(self.grams.design, columns, vectors, products)
        along = self._factors.reshape(-1, len(self.weights)) @ vectors.T
        along = along.reshape(*self._factors.shape[:2], len(columns))
        return products - np.einsum("icr,irc->ci", self._signed(columns), along)

    def diagonal(self, columns: Ints) -> Floats:
        """(len(columns), subjects): those diagonal elements of each M."""
        taken = self._signs @ self._factors[:, :, columns] ** 2
        return self.grams.design[columns, :, columns] - taken.T

    def _signed(self, columns: Ints) -> Floats:
        return self._factors.transpose(0, 2, 1)[:, columns] * self._signs

    def _combine(self, amounts: Floats) -> Floats:
        return ((amounts * self._signs)[:, None, :] @ self._factors)[:, 0]
