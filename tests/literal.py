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
    coef = model.fit(X / norms, y).coef_ / norms
    # Where a column is about to enter, scikit-learn 1.6 leaves 1e-16, which would count as chosen.
    return np.where(np.abs(coef) < 1e-13, 0.0, coef)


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


def stretch_values(subjects, transition=None):
    """(subjects, stretches, source, target), for lists of equally many runs as the stretches."""
    rows = [[(r, r) if transition is None else (r[:-1], r[1:]) for r in runs] for runs in subjects]
    rows = [[(x - x.mean(axis=0), y - y.mean(axis=0)) for x, y in runs] for runs in rows]
    pooled = np.vstack([x for runs in rows for x, _ in runs])
    p = pooled.shape[1]

    def slopes(column, *left_out):
        others = [k for k in range(p) if k not in (column, *left_out)]
        coef = np.zeros(p)
        coef[others] = np.linalg.lstsq(pooled[:, others], pooled[:, column])[0]
        return coef

    values = np.zeros((len(rows), len(rows[0]), p, p))
    for j, k in np.ndindex(p, p):
        first, second = (np.eye(p)[a] - slopes(a, b) for a, b in ((j, k), (k, j)))
        forward, backward = slopes(j)[k], slopes(k)[j]
        for i, runs in enumerate(rows):
            for s, (x, y) in enumerate(runs):
                if transition is not None:
                    source = np.eye(p)[j] - slopes(j)
                    spread = np.mean((np.vstack([x for x, _ in runs]) @ source) ** 2)
                    values[i, s, j, k] = (
                        np.mean((x @ source) * (y[:, k] - x @ transition[k])) / spread
                    )
                elif j != k:
                    units = abs(forward + backward) / 2 / np.sqrt(forward * backward)
                    values[i, s, j, k] = units * np.corrcoef(x @ first, x @ second)[0, 1]
    return values


def variability(values):
    """For (subjects, stretches, edges): the variance, its SE, the reliability and the scaled F."""
    n, k, _ = values.shape
    centred = values - values.mean(axis=0)
    pairs = [centred[:, a] * centred[:, b] for a in range(k) for b in range(a)]
    products = np.mean(pairs, axis=0) * n / (n - 1)
    variance, means = products.mean(axis=0), centred.mean(axis=1)
    within = np.sum((centred - means[:, None]) ** 2, axis=1)
    weights = 1 / np.mean(means**2 * n / (n - 1) + within / k, axis=1)
    between = k * weights @ (means - np.average(means, 0, weights)) ** 2 / (n - 1)
    ratio = between / (weights @ within / ((n - 1) * (k - 1)))
    return (
        variance,
        products.std(axis=0, ddof=1) / n**0.5,
        variance / means.var(axis=0, ddof=1),
        ratio,
    )
