import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm.stats._lasso import PATH, cross_validated_lasso, lasso
from tests import literal


def regression(rng, n, p):
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    return X, X[:, :3] @ [1.0, -0.7, 0.4] + rng.normal(size=n)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("n", "p"), [(100, 10), (20, 40)])
def test_agrees_with_scikit_learn(rng, n, p, positive):
    X, y = regression(rng, n, p)
    penalty = 0.5 * np.linalg.norm(X, axis=0)
    coef, converged = lasso(X.T @ X, X.T @ y, penalty, positive=positive, tol=1e-11)
    assert converged
    assert_allclose(coef, literal.lasso(X, y, 0.5, positive), atol=1e-7)


def test_no_penalty_is_least_squares_and_an_infinite_one_drops_the_column(rng):
    X, y = regression(rng, 50, 4)
    coef, _ = lasso(X.T @ X, X.T @ y, np.array([0, 0, 0, np.inf]), tol=1e-12)
    assert_allclose(coef, [*np.linalg.lstsq(X[:, :3], y)[0], 0], atol=1e-9)


def test_cross_validation_picks_the_least_held_out_error(rng):
    X, y = regression(rng, 100, 15)
    folds = np.arange(100).reshape(5, -1)
    grams = np.array([X[fold].T @ X[fold] for fold in folds])
    fit = cross_validated_lasso(grams, np.array([X[f].T @ y[f] for f in folds]), np.ones(15))
    norms = np.linalg.norm(X, axis=0)

    def error(strength):
        total = 0
        for fold in folds:
            train = np.delete(X, fold, axis=0), np.delete(y, fold)
            coef, _ = lasso(train[0].T @ train[0], train[0].T @ train[1], 0.8 * strength * norms)
            total += np.sum((y[fold] - X[fold] @ coef) ** 2)
        return total

    assert fit.strength == pytest.approx(min(PATH * np.max(np.abs(X.T @ y) / norms), key=error))
    assert_allclose(fit.coef, literal.lasso(X, y, fit.strength), atol=1e-6)


def test_empty_equations_give_zeros():
    fit = cross_validated_lasso(np.zeros((5, 3, 3)), np.zeros((5, 3)), np.ones(3))
    assert fit.converged
    assert not fit.coef.any()
