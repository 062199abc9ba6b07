"""The formulas of docs/method.md, written out with m × m matrices and scikit-learn's lasso.

Nothing here calls the package.
"""

import numpy as np
from sklearn.linear_model import Lasso


def whiten(X, weights):
    values, vectors = np.linalg.eigh(np.eye(len(X)) + X @ np.diag(weights) @ X.T)
    return vectors @ np.diag(values**-0.5) @ vectors.T


def lasso(X, y, strength, positive=False):
    """Minimise |y − Xb|² / 2 + strength Σ |X_l| |b_l|."""
    norms = np.linalg.norm(X, axis=0)
    model = Lasso(
        strength / len(y), fit_intercept=False, tol=1e-14, max_iter=10**6, positive=positive
    )
    return model.fit(X / norms, y).coef_ / norms


def regression(Xs, ys, weights, strength):
    roots = [whiten(X, weights) for X in Xs]
    X = np.vstack([root @ X for root, X in zip(roots, Xs, strict=True)])
    return lasso(X, np.concatenate([root @ y for root, y in zip(roots, ys, strict=True)]), strength)


def without(weights, k):
    return np.where(np.arange(len(weights)) == k, 0.0, weights)


def projection(Xs, weights, k, strength):
    X = np.vstack([whiten(X, without(weights, k)) @ X for X in Xs])
    kappa = lasso(np.delete(X, k, axis=1), X[:, k], strength * np.linalg.norm(X[:, k]))
    return np.insert(kappa, k, 0.0)


def scores(Xs, ys, weights, beta, k, kappa):
    """s_i and d_i."""
    s, d = [], []
    for X, y in zip(Xs, ys, strict=True):
        root = whiten(X, without(weights, k))
        w = root @ (X[:, k] - X @ kappa)
        s.append(w @ root @ (y - X @ beta))
        d.append(w @ root @ X[:, k])
    return np.array(s), np.array(d)


def estimate(s, d, beta, kappa, k, n_rows):
    """The effect, the influences, their leverage-corrected form, and the paper's variance."""
    D, chosen = d.sum(), {*np.flatnonzero(beta), *np.flatnonzero(kappa)}
    influence = (s - d * s.sum() / D) / D * np.sqrt(n_rows / (n_rows - len(chosen)))
    return beta[k] + s.sum() / D, influence, influence / np.sqrt(1 - d / D), np.sum(s**2) / D**2


def moment_system(Zs, residuals, block_labels):
    """Least squares of r_s r_t on Z_sl Z_tl, over pairs of rows from different blocks."""
    design, products = [], []
    for Z, r, labels in zip(Zs, residuals, block_labels, strict=True):
        apart = labels[:, None] != labels
        design.append(np.column_stack([np.outer(z, z)[apart] for z in Z.T]))
        products.append(np.outer(r, r)[apart])
    design = np.vstack(design)
    return design.T @ design, design.T @ np.concatenate(products)
