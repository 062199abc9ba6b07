"""The compiled inner loops.

They share a file because Numba renews a cached kernel only when its own file changes, and these
call one another. All release the GIL, so threads run them in parallel. Each works in the precision
of its arrays, so the inner loops cast their scalars: a Python float would widen a whole loop.
"""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np

from bids_dhlmm.arrays import Floats, Ints

MAX_SWEEPS = 2000
MAX_NEWTON_STEPS = 200

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function, inline: str = "never") -> _Function:
    """Compile ``function``, caching the machine code if any cache folder is writable."""
    # Not fastmath=True: an infinite penalty is how a column is left out of a regression.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}}
    options["inline"] = inline
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inlined(function: _Function) -> _Function:
    """A kernel too short to be worth a call, which would count references to its arrays."""
    return kernel(function, "always")


@inlined
def dot(first: Floats, second: Floats) -> float:
    total = first.dtype.type(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inlined
def add_multiple(out: Floats, factor: float, values: Floats) -> None:
    """``out += factor * values``."""
    narrow = out.dtype.type(factor)
    for k in range(len(out)):
        out[k] += narrow * values[k]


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
                add_multiple(gradient, -step, gram[j])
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
            loss += coef[j] * (dot(gram[j], coef) - 2.0 * rhs[j])
    return loss


@kernel
def fold_losses(
    training: Floats,
    gradients: Floats,
    grams: Floats,
    rhs: Floats,
    penalty: Floats,
    positive: bool,
    threshold: float,
    coefs: Floats,
) -> float:
    """Move each fold's ``coefs`` and ``gradients`` to this penalty; return the held-out loss."""
    loss, no_spike = 0.0, np.zeros_like(penalty)
    for fold in range(len(coefs)):
        descend(
            training[fold], no_spike, gradients[fold], coefs[fold], penalty, positive, threshold
        )
        loss += held_out_loss(grams[fold], rhs[fold], coefs[fold])
    return loss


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
    """The row of ``penalties`` with the least ``fold_losses``, whose fits go to ``best_coefs``."""
    best, least, coefs = 0, np.inf, np.zeros_like(rhs)
    for step, penalty in enumerate(penalties):
        loss = fold_losses(training, gradients, grams, rhs, penalty, positive, threshold, coefs)
        if loss < least - threshold:
            best, least, best_coefs[:] = step, loss, coefs
        elif step - best >= patience:
            break
    return best


@kernel
def factor_rows(
    cross: Floats, columns: Ints, changes: Floats, factors: Floats, response_factors: Floats
) -> None:
    """Factor the effect of changing the proxy weights of ``columns``, one after another.

    Subject i's Gram matrix becomes ``M_i − Σ_r sign(changes[r]) f_ir f_irᵀ``. ``factors[i, r]``
    holds row ``columns[r]`` of M_i and receives the design's part of f. The response's part goes
    to ``response_factors[i, r]``.
    """
    for i in range(len(cross)):
        for r, column in enumerate(columns):
            row, response = factors[i, r], cross[i, column]
            for earlier in range(r):
                overlap = np.sign(changes[earlier]) * factors[i, earlier, column]
                response -= overlap * response_factors[i, earlier]
                add_multiple(row, -overlap, factors[i, earlier])
            scale = row.dtype.type(np.sqrt(abs(changes[r]) / (1.0 + changes[r] * row[column])))
            response_factors[i, r] = scale * response
            for k in range(len(row)):
                row[k] *= scale


def factor_update(
    design: Floats,
    cross: Floats,
    columns: Ints,
    changes: Floats,
    factors: Floats,
    response_factors: Floats,
) -> None:
    """``factor_rows``, on the rows of a ``design`` of columns × subjects × columns."""
    factors[:] = design[columns].swapaxes(0, 1)
    factor_rows(cross, columns, changes, factors, response_factors)


@kernel
def subtract_product(matrix: Floats, vector: Floats, out: Floats) -> None:
    """``out −= vector @ matrix``, for a sparse ``vector``."""
    for j in range(len(vector)):
        if vector[j] != 0.0:
            add_multiple(out, -vector[j], matrix[j])


@kernel
def _release(
    design: Floats, rows: Floats, column: int, weight: float, coef: Floats, information: Floats
) -> tuple[Floats, Floats]:
    """Turn the corrections in ``rows`` into rows, and see what removing the column's weight does.

    Returns each subject's factor on its row; and the sums over subjects that give the lasso's
    right-hand side, what its diagonal gains, and its gradient at ``coef``.
    """
    real = rows.dtype.type
    releases, sums = np.empty(len(rows)), np.zeros((3, len(coef)), rows.dtype)
    target, diagonal, gradient = sums[0], sums[1], sums[2]
    for i in range(len(rows)):
        row, plain, along = rows[i], design[i], real(0)
        for k in range(len(row)):
            row[k] = plain[k] - row[k]
            along += row[k] * coef[k]
        releases[i] = 1.0 / (1.0 - weight * row[column])
        information[i] = releases[i] * (row[column] - along)
        release, gain = real(releases[i]), real(weight * releases[i])
        pull = release - gain * along
        for k in range(len(row)):
            target[k] += release * row[k]
            diagonal[k] += gain * row[k] * row[k]
            gradient[k] += pull * row[k]
    return releases, sums


@kernel
def _newton(
    rows: Floats,
    gram: Floats,
    weight: float,
    releases: Floats,
    sums: Floats,
    penalty: Floats,
    scale: float,
    tol: float,
    coef: Floats,
    information: Floats,
) -> bool:
    """Solve one column's lasso from ``coef``, keeping ``information`` in step; True if it did.

    Removing the column's weight adds ``Σ_i gain_i row_i row_iᵀ`` to ``gram``. That sum is only ever
    applied to vectors. Most of it lies along the mean row, so proximal Newton steps that know just
    this spike converge in two or three passes over the rows.
    """
    target, diagonal, gradient = sums[0], sums[1], sums[2]
    work, alongs = np.zeros((5, len(coef)), coef.dtype), np.empty(len(rows))
    spike, step, update, trial, trial_gradient = work[0], work[1], work[2], work[3], work[4]
    add_multiple(spike, np.sqrt(weight / releases.sum()), target)
    threshold = tol * tol * scale
    rough = max(threshold, 1e-8 * scale)
    for _ in range(MAX_NEWTON_STEPS):
        for k in range(len(coef)):
            trial[k], trial_gradient[k] = coef[k], gradient[k]
        descend(gram, spike, trial_gradient, trial, penalty, False, rough)
        largest = 0.0
        for k in range(len(coef)):
            step[k], update[k] = trial[k] - coef[k], gradient[k] - trial_gradient[k]
            largest = max(largest, diagonal[k] * step[k] * step[k])
        if largest <= threshold:
            return True
        for i in range(len(rows)):
            alongs[i] = releases[i] * dot(rows[i], step)
            add_multiple(update, weight * alongs[i], rows[i])
        descent, curvature = dot(gradient, step), dot(update, step)
        for k in range(len(coef)):
            if step[k] != 0.0:
                descent -= penalty[k] * (abs(trial[k]) - abs(coef[k]))
        # Shorten a step that overshoots, which it can when the weight is large.
        length = descent / curvature if 0.0 < descent < 0.7 * curvature else 1.0
        add_multiple(coef, length, step)
        add_multiple(gradient, -length, update)
        for i in range(len(rows)):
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
    first: int = 0,
) -> int:
    """Regress each of ``columns`` on the others, with its own proxy weight removed.

    Row k of subject i's Gram matrix is ``design[k − first, i] − corrections[k − first, i]``, and
    ``gram`` is the sum of those matrices. ``projections[c]`` holds the start and receives κ̂,
    ``information[c]`` receives each d_i, and ``corrections`` is used up. Returns how many of the
    lassos did not converge.
    """
    failures, penalty = 0, np.empty(len(gram), gram.dtype)
    for c, column in enumerate(columns):
        coef, rows, weight = projections[c], corrections[column - first], weights[column]
        for k in range(len(coef)):
            if k == column or factors[k] == np.inf:
                coef[k] = 0.0
        releases, sums = _release(
            design[column - first], rows, column, weight, coef, information[c]
        )
        subtract_product(gram, coef, sums[2])
        scale = float(sums[0, column])
        for k in range(len(coef)):
            sums[1, k] += gram[k, k]
            left_out = k == column or factors[k] == np.inf
            penalty[k] = (
                np.inf if left_out else strengths[c] * factors[k] * np.sqrt(scale * sums[1, k])
            )
        failures += not _newton(
            rows, gram, weight, releases, sums, penalty, scale, tol, coef, information[c]
        )
    return failures


@kernel
def row_products(design: Floats, columns: Ints, vectors: Floats, out: Floats) -> None:
    """``out[c, i] = design[columns[c], i] @ vectors[c]``."""
    for c in range(len(columns)):
        for i in range(design.shape[1]):
            out[c, i] = dot(design[columns[c], i], vectors[c])
