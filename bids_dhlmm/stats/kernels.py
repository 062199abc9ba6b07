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
                training[fold],
                no_spike,
                gradients[fold],
                coef,
                penalties[step],
                positive,
                threshold,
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
                row[k] = design[column, i, k]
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
def subtract_product(matrix: Floats, vector: Floats, out: Floats) -> None:
    """``out −= vector @ matrix``, for a sparse ``vector``."""
    for j in range(len(vector)):
        value = vector[j]
        if value != 0.0:
            for k in range(len(out)):
                out[k] -= value * matrix[j, k]


@kernel
def _project(
    design: Floats,
    rows: Floats,
    gram: Floats,
    column: int,
    weight: float,
    factors: Floats,
    strength: float,
    tol: float,
    coef: Floats,
    information: Floats,
) -> bool:
    """``project_columns`` for one column; True if it converged.

    Removing the column's weight adds ``Σ_i gain_i row_i row_iᵀ`` to ``gram``. That sum is only ever
    applied to vectors. Most of it lies along the mean row, so proximal Newton steps that know just
    this spike converge in two or three passes over the rows.
    """
    n_subjects, size = rows.shape
    releases = np.empty(n_subjects)
    target, diagonal, gradient = np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(size):
        if k == column or factors[k] == np.inf:
            coef[k] = 0.0
    total_gain = 0.0
    for i in range(n_subjects):
        along = 0.0
        for k in range(size):
            rows[i, k] = design[column, i, k] - rows[i, k]
            along += rows[i, k] * coef[k]
        release = releases[i] = 1.0 / (1.0 - weight * rows[i, column])
        information[i] = release * (rows[i, column] - along)
        gain = weight * release
        total_gain += gain
        for k in range(size):
            value = rows[i, k]
            target[k] += release * value
            diagonal[k] += gain * value * value
            gradient[k] += (release - gain * along) * value
    subtract_product(gram, coef, gradient)

    spike, penalty = np.empty(size), np.empty(size)
    spike_scale = weight / np.sqrt(total_gain) if total_gain > 0.0 else 0.0
    for k in range(size):
        spike[k] = spike_scale * target[k]
        diagonal[k] += gram[k, k]
        left_out = k == column or factors[k] == np.inf
        spread = np.sqrt(target[column] * diagonal[k])
        penalty[k] = np.inf if left_out else strength * factors[k] * spread

    step, update, alongs = np.empty(size), np.empty(size), np.empty(n_subjects)
    trial, trial_gradient = np.empty(size), np.empty(size)
    threshold = tol * tol * target[column]
    rough = max(threshold, 1e-8 * target[column])
    for _ in range(MAX_NEWTON_STEPS):
        for k in range(size):
            trial[k], trial_gradient[k] = coef[k], gradient[k]
        descend(gram, spike, trial_gradient, trial, penalty, False, rough)
        largest = 0.0
        for k in range(size):
            step[k] = trial[k] - coef[k]
            update[k] = gradient[k] - trial_gradient[k]
            largest = max(largest, diagonal[k] * step[k] * step[k])
        if largest <= threshold:
            return True
        for i in range(n_subjects):
            along = 0.0
            for k in range(size):
                along += rows[i, k] * step[k]
            along = alongs[i] = releases[i] * along
            for k in range(size):
                update[k] += weight * along * rows[i, k]
        descent, curvature = 0.0, 0.0
        for k in range(size):
            if step[k] != 0.0:
                descent += gradient[k] * step[k] - penalty[k] * (abs(trial[k]) - abs(coef[k]))
                curvature += update[k] * step[k]
        # Shorten a step that overshoots, which it can when the weight is large.
        length = descent / curvature if 0.0 < descent < 0.7 * curvature else 1.0
        for k in range(size):
            coef[k] += length * step[k]
            gradient[k] -= length * update[k]
        for i in range(n_subjects):
            information[i] -= length * alongs[i]
        rough = max(threshold, min(rough, 1e-5 * largest))
    return False


@kernel
def project_columns(
    design: Floats,
    corrections: Floats,
    gram: Floats,
    columns: Ints,
    weights: Floats,
    factors: Floats,
    strengths: Floats,
    tol: float,
    projections: Floats,
    information: Floats,
) -> int:
    """Regress each of ``columns`` on the others, with its own proxy weight removed.

    Row ``columns[c]`` of subject i's Gram matrix is ``design[columns[c], i] − corrections[c, i]``,
    and ``gram`` is the sum of those matrices. ``projections[c]`` holds the start and receives κ̂,
    ``information[c]`` receives each d_i, and ``corrections`` is used up. Returns how many of the
    lassos did not converge.
    """
    failures = 0
    for c in range(len(columns)):
        column = columns[c]
        failures += not _project(
            design,
            corrections[c],
            gram,
            column,
            weights[column],
            factors,
            strengths[c],
            tol,
            projections[c],
            information[c],
        )
    return failures


@kernel
def row_products(design: Floats, columns: Ints, vectors: Floats, out: Floats) -> None:
    """``out[c, i] = design[columns[c], i] @ vectors[c]``."""
    for c in range(len(columns)):
        for i in range(design.shape[1]):
            total = 0.0
            for k in range(vectors.shape[1]):
                total += design[columns[c], i, k] * vectors[c, k]
            out[c, i] = total
