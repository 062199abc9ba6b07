"""The compiled inner loops.

They share a file because Numba renews a cached kernel only when its own file changes, and these
call one another. All release the GIL, so threads run them in parallel.
"""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np

from bids_dhlmm.arrays import Floats, Ints

MAX_SWEEPS = 2000
MAX_NEWTON_STEPS = 200

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile ``function``, caching the machine code if any cache folder is writable."""
    # Not fastmath=True: an infinite penalty is how a column is left out of a regression.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@kernel
def descend(
    gram: Floats,
    spike: Floats,
    gradient: Floats,
    coef: Floats,
    penalty: Floats,
    positive: bool,
    threshold: float,
) -> bool:
    """Coordinate descent for a lasso with Hessian ``gram + spike spikeᵀ``; True if it converged.

    ``gradient`` is minus the gradient of the quadratic at ``coef``. Both change in place, but only
    ``gram``'s share of the change is applied to ``gradient``. The descent stops when no step has
    ``curvature * step²`` above ``threshold``.
    """
    size = len(coef)
    along_spike = 0.0
    for _ in range(MAX_SWEEPS):
        largest = 0.0
        for j in range(size):
            pull = gradient[j] - spike[j] * along_spike
            if coef[j] == 0.0 and abs(pull) <= penalty[j]:
                continue
            curvature = gram[j, j] + spike[j] * spike[j]
            if curvature <= 0.0:
                continue
            pull += curvature * coef[j]
            new = 0.0
            if pull > penalty[j]:
                new = (pull - penalty[j]) / curvature
            elif pull < -penalty[j] and not positive:
                new = (pull + penalty[j]) / curvature
            step = new - coef[j]
            if step != 0.0:
                coef[j] = new
                along_spike += spike[j] * step
                for k in range(size):
                    gradient[k] -= step * gram[j, k]
                largest = max(largest, curvature * step * step)
        if largest <= threshold:
            return True
    return False


@kernel
def held_out_loss(gram: Floats, rhs: Floats, coef: Floats) -> float:
    """``coefᵀ gram coef − 2 rhsᵀ coef``: the squared error, less a constant."""
    loss = 0.0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            fitted = 0.0
            for k in range(len(coef)):
                fitted += gram[j, k] * coef[k]
            loss += coef[j] * (fitted - 2.0 * rhs[j])
    return loss


@kernel
def search_path(
    training: Floats,
    gradients: Floats,
    grams: Floats,
    rhs: Floats,
    penalties: Floats,
    positive: bool,
    threshold: float,
    patience: int,
    best_coefs: Floats,
) -> int:
    """Return the row of ``penalties`` with the least held-out loss, summed over folds.

    The walk ends ``patience`` rows after the best one, whose fits are left in ``best_coefs``.
    """
    n_folds, size = rhs.shape
    coefs = np.zeros((n_folds, size))
    no_spike = np.zeros(size)
    best, best_loss = 0, np.inf
    for step in range(len(penalties)):
        loss = 0.0
        for fold in range(n_folds):
            coef = coefs[fold]
            descend(
                training[fold], no_spike, gradients[fold], coef, penalties[step], positive, threshold
            )
            loss += held_out_loss(grams[fold], rhs[fold], coef)
        if loss < best_loss - threshold:
            best, best_loss = step, loss
            for fold in range(n_folds):
                for j in range(size):
                    best_coefs[fold, j] = coefs[fold, j]
        elif step - best >= patience:
            break
    return best


@kernel
def factor_update(
    design: Floats,
    cross: Floats,
    columns: Ints,
    changes: Floats,
    factors: Floats,
    response_factors: Floats,
) -> None:
    """Factor the effect of changing the proxy weights of ``columns``, one after another.

    Subject i's Gram matrix becomes ``M_i − Σ_r sign(changes[r]) f_ir f_irᵀ``. The design's part of
    f goes to ``factors[i, r]`` and the response's to ``response_factors[i, r]``.
    """
    n_subjects, size = cross.shape
    row = np.empty(size)
    for i in range(n_subjects):
        for r in range(len(columns)):
            column = columns[r]
            for k in range(size):
                row[k] = design[i, column, k]
            response = cross[i, column]
            for earlier in range(r):
                overlap = np.sign(changes[earlier]) * factors[i, earlier, column]
                response -= overlap * response_factors[i, earlier]
                for k in range(size):
                    row[k] -= overlap * factors[i, earlier, k]
            scale = np.sqrt(abs(changes[r]) / (1.0 + changes[r] * row[column]))
            response_factors[i, r] = scale * response
            for k in range(size):
                factors[i, r, k] = scale * row[k]


@kernel
def _subtract_product(gram: Floats, vector: Floats, out: Floats) -> None:
    """``out −= gram @ vector``, for a symmetric ``gram`` and a sparse ``vector``."""
    for j in range(len(vector)):
        value = vector[j]
        if value != 0.0:
            for k in range(len(vector)):
                out[k] -= value * gram[j, k]


@kernel
def _apply_update(rows: Floats, gains: Floats, vector: Floats, out: Floats) -> None:
    """``out = Σ_i gains[i] rows[i] rows[i]ᵀ vector``, without forming the matrix."""
    size = len(vector)
    for k in range(size):
        out[k] = 0.0
    for i in range(len(gains)):
        along = 0.0
        for k in range(size):
            along += rows[i, k] * vector[k]
        along *= gains[i]
        for k in range(size):
            out[k] += along * rows[i, k]


@kernel
def project(
    gram: Floats,
    rows: Floats,
    column: int,
    weight: float,
    factors: Floats,
    strength: float,
    tol: float,
    coef: Floats,
) -> bool:
    """Regress ``column`` on the others with its own proxy weight removed; True if it converged.

    ``rows[i]`` is row ``column`` of subject i's Gram matrix, and ``gram`` is the sum of those
    matrices. Removing the weight adds ``Σ_i gain_i rows[i] rows[i]ᵀ``. Most of that lies along the
    mean row, so proximal Newton steps that know only this spike converge in a few passes over
    ``rows``. ``coef`` (κ) holds the start and receives the solution.
    """
    n_subjects, size = rows.shape
    gains = np.empty(n_subjects)
    gradient, spike, penalty = np.zeros(size), np.zeros(size), np.zeros(size)
    total_gain = 0.0
    for i in range(n_subjects):
        release = 1.0 / (1.0 - weight * rows[i, column])
        gain = gains[i] = weight * release
        total_gain += gain
        for k in range(size):
            gradient[k] += release * rows[i, k]
            penalty[k] += gain * rows[i, k] * rows[i, k]
    own = gradient[column]
    spike_scale = weight / np.sqrt(total_gain) if total_gain > 0.0 else 0.0
    for k in range(size):
        spike[k] = spike_scale * gradient[k]
        if k == column or factors[k] == np.inf:
            penalty[k], coef[k] = np.inf, 0.0
        else:
            penalty[k] = strength * factors[k] * np.sqrt(own * (gram[k, k] + penalty[k]))

    update, step = np.empty(size), np.empty(size)
    trial, trial_gradient = np.empty(size), np.empty(size)
    _subtract_product(gram, coef, gradient)
    _apply_update(rows, gains, coef, update)
    for k in range(size):
        gradient[k] -= update[k]

    threshold = tol * tol * own
    rough = max(threshold, 1e-6 * own)
    for _ in range(MAX_NEWTON_STEPS):
        for k in range(size):
            trial[k], trial_gradient[k] = coef[k], gradient[k]
        descend(gram, spike, trial_gradient, trial, penalty, False, rough)
        largest = 0.0
        for k in range(size):
            step[k] = trial[k] - coef[k]
            largest = max(largest, (gram[k, k] + spike[k] * spike[k]) * step[k] * step[k])
        if largest <= threshold:
            for k in range(size):
                coef[k] = trial[k]
            return True
        _apply_update(rows, gains, step, update)
        descent, curvature = 0.0, 0.0
        for k in range(size):
            update[k] += gradient[k] - trial_gradient[k]
            if step[k] != 0.0:
                descent += gradient[k] * step[k] - penalty[k] * (abs(trial[k]) - abs(coef[k]))
                curvature += update[k] * step[k]
        length = 1.0 if descent > 0.7 * curvature or descent <= 0.0 else descent / curvature
        for k in range(size):
            coef[k] += length * step[k]
            gradient[k] -= length * update[k]
        rough = max(threshold, min(rough, 1e-4 * largest))
    return False


@kernel
def score_columns(
    design: Floats,
    corrections: Floats,
    gram: Floats,
    residual_products: Floats,
    columns: Ints,
    weights: Floats,
    factors: Floats,
    strengths: Floats,
    tol: float,
    refit: bool,
    projections: Floats,
    scores: Floats,
    information: Floats,
) -> int:
    """Fill each column's scores and information; return how many projections did not converge.

    Row ``columns[c]`` of subject i's Gram matrix is ``design[i, columns[c]] − corrections[i, c]``,
    and ``residual_products[i]`` is that matrix times v. With ``refit``, ``projections[c]`` is only
    the start of κ̂, and is overwritten.
    """
    n_subjects, size = residual_products.shape
    rows = np.empty((n_subjects, size))
    failures = 0
    for c in range(len(columns)):
        column, coef = columns[c], projections[c]
        weight = weights[column]
        for i in range(n_subjects):
            for k in range(size):
                rows[i, k] = design[i, column, k] - corrections[i, c, k]
        if refit and not project(gram, rows, column, weight, factors, strengths[c], tol, coef):
            failures += 1
        for i in range(n_subjects):
            along_row, along_residual = 0.0, 0.0
            for k in range(size):
                along_row += coef[k] * rows[i, k]
                along_residual += coef[k] * residual_products[i, k]
            own_residual = residual_products[i, column]
            information[c, i] = (rows[i, column] - along_row) / (1.0 - weight * rows[i, column])
            scores[c, i] = own_residual - along_residual + weight * information[c, i] * own_residual
    return failures
