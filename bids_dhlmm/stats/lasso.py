"""The lasso on Gram matrices, with its penalty chosen by cross-validation."""

from dataclasses import dataclass

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.stats import kernels

#: Candidate penalties, as shares of the smallest one that leaves every coefficient at zero.
PATH = np.geomspace(1.0, 1e-4, 33)
#: How many candidates past the best are tried before the search ends.
PATIENCE = 3
#: Fold fits only rank the candidates, but coarser ones let the order of columns sway the choice.
FOLD_TOL = 1e-6
#: In single precision the path is walked at this tolerance. Candidates whose loss is then within
#: ``CLOSE_CALL`` of the best, on the same scale, are fitted again at ``FOLD_TOL``.
ROUGH_TOL, CLOSE_CALL = 1e-4, 1e-4


@dataclass(frozen=True)
class LassoFit:
    """A lasso at its cross-validated penalty."""

    coef: Floats
    #: λ. Column l's penalty is ``λ · factors[l] · sqrt(gram[l, l])``.
    strength: float
    #: (folds, columns): the fit without each fold.
    fold_coefs: Floats
    converged: bool


def lasso(
    gram: Floats, rhs: Floats, penalty: Floats, *, positive: bool = False, tol: float = 1e-8
) -> tuple[Floats, bool]:
    """Minimise ``bᵀ gram b / 2 − rhsᵀ b + Σ penalty |b|``; return b and whether it converged."""
    coef = np.zeros(len(rhs))
    threshold = tol**2 * _best_single_gain(gram, rhs, penalty)
    converged = kernels.descend(
        gram, np.zeros(len(rhs)), rhs.copy(), coef, penalty, positive, threshold
    )
    return coef, converged


def cross_validated_lasso(
    grams: Floats, rhs: Floats, factors: Floats, *, positive: bool = False, tol: float = 1e-8
) -> LassoFit:
    """Fit the lasso on standardised columns, leaving out one fold at a time to choose λ.

    Parameters
    ----------
    grams, rhs : (folds, p, p) and (folds, p)
        Each fold's share of the normal equations.
    factors : (p,)
        1 for an ordinary column, 0 for an unpenalised one, infinity for one to leave out.
    """
    gram, total = grams.sum(axis=0, dtype=float), rhs.sum(axis=0, dtype=float)
    spread = np.sqrt(np.maximum(gram.diagonal(), 0.0))
    usable = np.isfinite(factors) & (spread > 0)
    penalised = usable & (factors > 0)
    units = factors[penalised] * spread[penalised]

    null_penalty = np.where(usable & ~penalised, 0.0, np.inf)
    pull = (total - gram @ lasso(gram, total, null_penalty, positive=positive)[0])[penalised]
    strengths = PATH * np.max((pull if positive else np.abs(pull)) / units, initial=0.0)
    penalties = np.tile(null_penalty, (len(PATH), 1))
    penalties[:, penalised] = np.outer(strengths, units)

    # A training set can enter a column at the full data's largest penalty; start with none.
    training_penalties = penalties * (1 - 1 / len(grams))
    training_penalties[0] = null_penalty
    scale = _best_single_gain(gram, total, penalties[0])
    best, fold_coefs = _search_path(grams, rhs, training_penalties, positive, scale)
    penalty = penalties[best] if best else null_penalty
    coef, converged = lasso(gram, total, penalty, positive=positive, tol=tol)
    return LassoFit(coef, float(strengths[best]), fold_coefs, converged)


def _search_path(
    grams: Floats, rhs: Floats, penalties: Floats, positive: bool, scale: float
) -> tuple[int, Floats]:
    """The row of ``penalties`` with the least held-out loss, and the folds' fits there."""
    rough, tie = grams.dtype == np.float32, FOLD_TOL**2 * scale
    rhs, penalties = rhs.astype(grams.dtype), penalties.astype(grams.dtype)
    training, gradients, coefs = (
        grams.sum(axis=0) - grams,
        rhs.sum(axis=0) - rhs,
        np.zeros_like(rhs),
    )
    threshold = ROUGH_TOL**2 * scale if rough else tie
    best, losses, states = 0, [], []
    for step, penalty in enumerate(penalties):
        losses.append(
            kernels.fold_losses(
                training, gradients, grams, rhs, penalty, positive, threshold, coefs
            )
        )
        states.append((gradients.copy(), coefs.copy()))
        if losses[step] < losses[best] - tie:
            best = step
        elif step - best >= PATIENCE:
            break
    close = np.flatnonzero(np.array(losses) <= losses[best] + CLOSE_CALL * scale).tolist()
    if rough and len(close) > 1:
        for step in close:
            gradients, coefs = states[step]
            losses[step] = kernels.fold_losses(
                training, gradients, grams, rhs, penalties[step], positive, tie, coefs
            )
        best = min(close, key=losses.__getitem__)
    return best, states[best][1].astype(float)


def _best_single_gain(gram: Floats, rhs: Floats, penalty: Floats) -> float:
    """The most that one column can take off the squared error: the scale for tolerances."""
    usable = np.isfinite(penalty) & (gram.diagonal() > 0)
    return float(np.max(rhs[usable] ** 2 / gram.diagonal()[usable], initial=0.0))
