"""Fit the lasso on Gram matrices, with its penalty chosen by cross-validation."""

from dataclasses import dataclass

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats import _kernels as kernels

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
    """This is a lasso's fit at its cross-validated penalty."""

    coef: Floats
    #: λ. Column l's penalty is ``λ · factors[l] · sqrt(gram[l, l])``.
    strength: float
    #: (folds, columns): the fit without each fold.
    fold_coefs: Floats
    converged: bool


class _Folds:
    """This prepares each fold's Gram matrix for any number of right-hand sides.

    With ``narrow``, a copy in single precision is what the path is walked with.
    """

    def __init__(self, grams: Floats, narrow: bool = False) -> None:
        self.grams, self.total = grams, np.empty(grams.shape[1:])
        self.training = np.empty_like(grams)
        kernels.leave_out_folds(grams, self.total, self.training)
        self.walked = _Folds(grams.astype(np.float32)) if narrow else None


def lasso(
    gram: Floats, rhs: Floats, penalty: Floats, *, positive: bool = False, tol: float = 1e-8
) -> tuple[Floats, bool]:
    """Minimise ``bᵀ gram b / 2 − rhsᵀ b + Σ penalty |b|``; return b and whether it converged."""
    return _descend_from(np.zeros(len(rhs)), gram, rhs, penalty, positive, tol)


def _descend_from(
    coef: Floats, gram: Floats, rhs: Floats, penalty: Floats, positive: bool, tol: float
) -> tuple[Floats, bool]:
    threshold, gradient = tol**2 * _best_single_gain(gram, rhs, penalty), rhs.copy()
    kernels.subtract_product(gram, coef, gradient)
    no_spike = np.zeros(len(rhs))
    return coef, kernels.descend(gram, no_spike, gradient, coef, penalty, positive, threshold)


def cross_validated_lasso(
    grams: Floats | _Folds,
    rhs: Floats,
    factors: Floats,
    *,
    positive: bool = False,
    tol: float = 1e-8,
) -> LassoFit:
    """Fit the lasso on standardised columns, leaving out one fold at a time to choose λ.

    Parameters
    ----------
    grams, rhs : (folds, p, p) and (folds, p)
        Each fold's share of the normal equations.
    factors : (p,)
        1 for an ordinary column, 0 for an unpenalised one, infinity for one to leave out.
    """
    folds = grams if isinstance(grams, _Folds) else _Folds(grams)
    gram, total = folds.total, rhs.sum(axis=0, dtype=float)
    spread = np.sqrt(np.maximum(gram.diagonal(), 0.0))
    usable = np.isfinite(factors) & (spread > 0)
    penalised = usable & (factors > 0)
    units = factors[penalised] * spread[penalised]

    null_penalty = np.where(usable & ~penalised, 0.0, np.inf)
    pull = total.copy()
    kernels.subtract_product(gram, lasso(gram, total, null_penalty, positive=positive)[0], pull)
    pull = pull[penalised]
    strengths = PATH * np.max((pull if positive else np.abs(pull)) / units, initial=0.0)
    penalties = np.tile(null_penalty, (len(PATH), 1))
    penalties[:, penalised] = np.outer(strengths, units)

    # A training set can enter a column at the full data's largest penalty; start with none.
    training_penalties = penalties * (1 - 1 / len(rhs))
    training_penalties[0] = null_penalty
    scale = _best_single_gain(gram, total, penalties[0])
    best, fold_coefs = _search_path(folds, rhs, training_penalties, positive, scale)
    penalty = penalties[best] if best else null_penalty
    coef, converged = _descend_from(fold_coefs.mean(axis=0), gram, total, penalty, positive, tol)
    return LassoFit(coef, float(strengths[best]), fold_coefs, converged)


def _search_path(
    folds: _Folds, rhs: Floats, penalties: Floats, positive: bool, scale: float
) -> tuple[int, Floats]:
    """Return the row of ``penalties`` with the least held-out loss, and the folds' fits there."""

    def loss_at(
        step: int, equations: _Folds, gradients: Floats, coefs: Floats, tol: float
    ) -> float:
        sides, penalty = (array.astype(coefs.dtype) for array in (rhs, penalties[step]))
        return kernels.fold_losses(
            equations.training,
            gradients,
            equations.grams,
            sides,
            penalty,
            positive,
            tol**2 * scale,
            coefs,
        )

    walked, totals = folds.walked or folds, rhs.sum(axis=0) - rhs
    rough, tie = walked.grams.dtype == np.float32, FOLD_TOL**2 * scale
    gradients, coefs = totals.astype(walked.grams.dtype), np.zeros(rhs.shape, walked.grams.dtype)
    best, losses, fits = 0, [], []
    for step in range(len(penalties)):
        losses.append(loss_at(step, walked, gradients, coefs, ROUGH_TOL if rough else FOLD_TOL))
        fits.append(coefs.astype(folds.grams.dtype))
        if losses[step] < losses[best] - tie:
            best = step
        elif step - best >= PATIENCE:
            break
    close = np.flatnonzero(np.array(losses) <= losses[best] + CLOSE_CALL * scale).tolist()
    if rough and len(close) > 1:
        for step in close:
            gradients = totals.astype(folds.grams.dtype)
            for fold in zip(folds.training, fits[step], gradients, strict=True):
                kernels.subtract_product(*fold)
            losses[step] = loss_at(step, folds, gradients, fits[step], FOLD_TOL)
        best = min(close, key=losses.__getitem__)
    return best, fits[best].astype(float)


def _best_single_gain(gram: Floats, rhs: Floats, penalty: Floats) -> float:
    """Return the most that one column can take off the squared error: the scale for tolerances."""
    usable = np.isfinite(penalty) & (gram.diagonal() > 0)
    return float(np.max(rhs[usable] ** 2 / gram.diagonal()[usable], initial=0.0))
