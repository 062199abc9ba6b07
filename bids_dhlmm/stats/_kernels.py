"""Hold the compiled inner loops.

They share a file because Numba renews a cached kernel only when its own file changes, and these
call one another. All release the GIL, so threads run them in parallel. Each works in the precision
of its arrays, so the inner loops cast their scalars: a Python float would widen a whole loop.
"""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache

from bids_dhlmm._arrays import Floats, Ints

MAX_SWEEPS = 2000
MAX_NEWTON_STEPS = 200

_Function = TypeVar("_Function", bound=Callable[..., object])


class _MendingCache(FunctionCache):
    """This is Numba's cache, except that a kernel is compiled again if its file was cut short."""

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except (UnpicklingError, EOFError):
            self.flush()
            return None


def kernel(function: _Function, inline: str = "never") -> _Function:
    """Compile ``function``, caching the machine code if any cache folder is writable."""
    # Not fastmath=True: an infinite penalty is how a column is left out of a regression.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}}
    options["inline"] = inline
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):
        compiled._cache = _MendingCache(function)
    return compiled


def inlined(function: _Function) -> _Function:
    """Compile a kernel too short to be worth a call, which would count references to its arrays."""
    return kernel(function, "always")


@inlined
def dot(first: Floats, second: Floats) -> float:
    total = first.dtype.type(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inlined
def add_multiple(out: Floats, factor: float, values: Floats) -> None:
    """Do ``out += factor * values``."""
    narrow = out.dtype.type(factor)
    for k in range(len(out)):
        out[k] += narrow * values[k]


@inlined
def add_rows(out: Floats, factors: Floats, rows: Floats) -> None:
    """Do ``out += factors @ rows``, with four rows to each load and store of ``out``."""
    whole = len(rows) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        w, x, y, z = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        for k in range(len(out)):
            out[k] += a * w[k] + b * x[k] + c * y[k] + d * z[k]
    for i in range(whole, len(rows)):
        add_multiple(out, factors[i], rows[i])


@inlined
def _step(coef: float, move: float, low: float, high: float) -> float:
    """Return what is left of a ``move`` once all between ``low`` and ``high`` is shrunk to zero."""
    free = coef + move
    taken = free if free < high else high
    return free - (taken if taken > low else low) - coef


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
    """Descend on a lasso with Hessian ``gram + spike spikeᵀ``, and say whether it converged.

    ``gradient`` is minus the gradient of the quadratic at ``coef``. Both change in place, but only
    ``gram``'s share of the change is applied to ``gradient``. The descent stops when no step has
    ``curvature * step²`` above ``threshold``.
    """
    real, size = gram.dtype.type, len(coef)
    work, movers = np.empty((5, size), gram.dtype), np.empty(size + 1, np.uint32)
    curvatures, rates, lows, highs, gains = work[0], work[1], work[2], work[3], work[4]
    for j in range(size):
        curvatures[j] = gram[j, j] + spike[j] * spike[j]
        rates[j] = 1 / curvatures[j] if curvatures[j] > 0 else 0
        highs[j] = penalty[j] * rates[j] if curvatures[j] > 0 else 0
        lows[j] = -np.inf if positive else -highs[j]
    # The steps that are left untaken add up, so each must be well within the threshold.
    along, large = real(0), real(threshold / (2 if gram.itemsize == 4 else 50))
    small = real(large / 10)
    for _ in range(MAX_SWEEPS):
        # Finding the few that would move needs no branch, and so is far quicker than visiting all.
        unsettled, count = 0, np.uint64(0)
        for j in range(size):
            step = _step(coef[j], (gradient[j] - spike[j] * along) * rates[j], lows[j], highs[j])
            gains[j] = curvatures[j] * step * step
            unsettled += gains[j] > large
        if not unsettled:
            return True
        for j in range(size):
            movers[count] = j
            count += np.uint64(gains[j] > small)
        for j in movers[:count]:
            step = _step(coef[j], (gradient[j] - spike[j] * along) * rates[j], lows[j], highs[j])
            coef[j] += step
            along += spike[j] * step
            for k in range(size):
                gradient[k] -= step * gram[j, k]
    return False


@kernel
def leave_out_folds(grams: Floats, total: Floats, training: Floats) -> None:
    """Fill ``total`` with the sum of the folds' ``grams``, and ``training`` with all but each."""
    for j in range(len(total)):
        row = total[j]
        row[:] = 0.0
        for fold in range(len(grams)):
            add_multiple(row, 1.0, grams[fold, j])
        for fold in range(len(grams)):
            fold_row, rest = grams[fold, j], training[fold, j]
            for k in range(len(row)):
                rest[k] = row[k] - fold_row[k]


@kernel
def held_out_loss(gram: Floats, rhs: Floats, coef: Floats) -> float:
    """Return ``coefᵀ gram coef − 2 rhsᵀ coef``: the squared error, less a constant."""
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


@kernel
def factor_rows(
    cross: Floats, columns: Ints, changes: Floats, factors: Floats, response_factors: Floats
) -> None:
    """Factor the effect of changing the proxy weights of ``columns``, one after another.

    Subject i's Gram matrix becomes ``M_i − Σ_r sign(changes[r]) f_ir f_irᵀ``. ``factors[i, r]``
    holds row ``columns[r]`` of M_i and receives the design's part of f. The response's part goes
    to ``response_factors[i, r]``.
    """
    signs, overlaps = np.sign(changes), np.empty(len(columns), factors.dtype)
    for i in range(len(cross)):
        for r, column in enumerate(columns):
            row, response = factors[i, r], cross[i, column]
            for earlier in range(r):
                overlaps[earlier] = -signs[earlier] * factors[i, earlier, column]
                response += overlaps[earlier] * response_factors[i, earlier]
            add_rows(row, overlaps, factors[i, :r])
            scale = row.dtype.type(np.sqrt(abs(changes[r]) / (1.0 + changes[r] * row[column])))
            response_factors[i, r] = scale * response
            for k in range(len(row)):
                row[k] *= scale


@kernel
def form_corrections(
    factors: Floats, signs: Floats, start: int, stop: int, out: Floats, gram: Floats
) -> None:
    """Put these subjects' ``Σ_r signs[r] f_ir f_irᵀ`` in ``out[:, i]``, and take it off ``gram``.

    A subject at a time, so that its matrix is still in the cache when it is summed.
    """
    signed, scratch = np.empty(factors.shape[1:], gram.dtype), np.zeros_like(gram)
    for i in range(start, stop):
        for r in range(len(signs)):
            for k in range(len(gram)):
                signed[r, k] = signs[r] * factors[i, r, k]
        np.dot(signed.T, factors[i], scratch)
        for j in range(len(gram)):
            row = out[j, i]
            for k in range(len(gram)):
                row[k] = scratch[j, k]
                gram[j, k] -= scratch[j, k]


@kernel
def subtract_product(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Do ``out −= vector @ matrix``, for a sparse ``vector``."""
    chosen, real = np.flatnonzero(vector), out.dtype.type
    whole = len(chosen) // 4 * 4
    for i in range(0, whole, 4):
        w, x, y, z = chosen[i], chosen[i + 1], chosen[i + 2], chosen[i + 3]
        a, b, c, d = real(vector[w]), real(vector[x]), real(vector[y]), real(vector[z])
        for k in range(len(out)):
            out[k] -= a * matrix[w, k] + b * matrix[x, k] + c * matrix[y, k] + d * matrix[z, k]
    for j in chosen[whole:]:
        add_multiple(out, -vector[j], matrix[j])


#: The rows of a column's ``vectors``, which carry its lasso from one pass to the next.
SPIKE, DIAGONAL, PULLING, PULLED, GRADIENT, TRIAL, TRIAL_GRADIENT = range(N_VECTORS := 7)
#: And of its ``numbers``.
ROUND, OUTCOME, RELEASED, SCALE, ROUGH = range(N_NUMBERS := 5)
RUNNING, CONVERGED, FAILED = range(3)


@inlined
def _alongs(design: Floats, rows: Floats, coef: Floats, alongs: Floats) -> None:
    """Turn the corrections in ``rows`` into rows, and multiply each by ``coef``."""
    for i in range(len(rows)):
        along = rows.dtype.type(0)
        for k in range(len(coef)):
            rows[i, k] = value = design[i, k] - rows[i, k]
            along += value * coef[k]
        alongs[i] = along


@kernel
def _evaluate(
    design: Floats,
    rows: Floats,
    fresh: bool,
    column: int,
    weight: float,
    vectors: Floats,
    numbers: Floats,
    information: Floats,
) -> None:
    """Add these subjects' pull on the trial κ, once the column's own weight is removed.

    If ``fresh``, ``rows`` still hold corrections. The first round also sums the lasso's right-hand
    side, and what its diagonal gains.
    """
    trial, (alongs, releases, pulls) = vectors[TRIAL], np.empty((3, len(rows)), rows.dtype)
    if fresh:
        _alongs(design, rows, trial, alongs)
    for i in range(len(rows)):
        along = alongs[i] if fresh else dot(rows[i], trial)
        releases[i] = release = 1.0 / (1.0 - weight * rows[i, column])
        information[i] = release * (rows[i, column] - along)
        pulls[i] = release * (1.0 - weight * along)
        numbers[RELEASED] += release * (numbers[ROUND] == 0)
    if numbers[ROUND] > 0:
        add_rows(vectors[PULLING], pulls, rows)
        return
    target, diagonal, pulling = vectors[SPIKE], vectors[DIAGONAL], vectors[PULLING]
    for i in range(0, len(rows), 2):
        j = min(i + 1, len(rows) - 1)  # A last odd row is its own partner, at no weight.
        a, b, c, d = releases[i], releases[j] * (j > i), pulls[i], pulls[j] * (j > i)
        for k in range(len(trial)):
            x, y = rows[i, k], rows[j, k]
            target[k] += a * x + b * y
            diagonal[k] += a * x * x + b * y * y
            pulling[k] += c * x + d * y


@kernel
def _begin(
    gram: Floats, column: int, weight: float, coef: Floats, vectors: Floats, numbers: Floats
) -> None:
    """Turn the first round's sums into the lasso's gradient, diagonal and spike."""
    numbers[SCALE], along = vectors[SPIKE, column], np.sqrt(weight / numbers[RELEASED])
    numbers[ROUGH] = 1e-8 * numbers[SCALE]
    for k in range(len(coef)):
        vectors[SPIKE, k] *= along
        vectors[DIAGONAL, k] = gram[k, k] + weight * vectors[DIAGONAL, k]
        vectors[GRADIENT, k] = vectors[PULLED, k] = vectors[PULLING, k]
    subtract_product(gram, coef, vectors[GRADIENT])


@kernel
def _accept(coef: Floats, penalty: Floats, vectors: Floats) -> bool:
    """Move to the trial; or if that overshoots, as under a large weight, only part of the way."""
    trial, gradient, pulled = vectors[TRIAL], vectors[GRADIENT], vectors[PULLED]
    reached, pulling, descent, curvature = vectors[TRIAL_GRADIENT], vectors[PULLING], 0.0, 0.0
    for k in range(len(coef)):
        reached[k] += pulling[k] - pulled[k]
    for k in range(len(coef)):
        step = trial[k] - coef[k]
        if step != 0.0:
            descent += gradient[k] * step - penalty[k] * (abs(trial[k]) - abs(coef[k]))
            curvature += (gradient[k] - reached[k]) * step
    short = coef.dtype.type(1 - descent / curvature if 0.0 < descent < 0.7 * curvature else 0.0)
    for k in range(len(coef)):
        coef[k] = trial[k] + short * (coef[k] - trial[k])
        gradient[k] = reached[k] + short * (gradient[k] - reached[k])
        pulled[k] = pulling[k] + short * (pulled[k] - pulling[k])
    return bool(short == 0)


@kernel
def _propose(gram: Floats, coef: Floats, penalty: Floats, vectors: Floats, rough: float) -> float:
    """Make the next trial, and return the size of its largest step.

    Removing the column's weight adds ``Σ_i gain_i row_i row_iᵀ`` to ``gram``. That sum is never
    formed. Most of it lies along the mean row, so proximal Newton steps that know just this spike
    converge in two or three passes over the rows.
    """
    trial, gradient, largest = vectors[TRIAL], vectors[TRIAL_GRADIENT], 0.0
    for k in range(len(coef)):
        trial[k], gradient[k], vectors[PULLING, k] = coef[k], vectors[GRADIENT, k], 0
    descend(gram, vectors[SPIKE], gradient, trial, penalty, False, rough)
    for k in range(len(coef)):
        largest = max(largest, vectors[DIAGONAL, k] * (trial[k] - coef[k]) ** 2)
    return largest


@kernel
def advance_projections(
    design: Floats,
    corrections: Floats,
    first: int,
    opens: bool,
    closes: bool,
    gram: Floats,
    columns: Ints,
    weights: Floats,
    factors: Floats,
    strengths: Floats,
    tol: float,
    projections: Floats,
    information: Floats,
    vectors: Floats,
    numbers: Floats,
) -> None:
    """Regress each of ``columns`` on the others, with its own proxy weight removed.

    Row k of subject i's Gram matrix is ``design[k − first, i] − corrections[k − first, i]``, and
    ``gram`` is the sum of those matrices over all subjects. The subjects come in parts, of which
    one ``opens`` a pass and one ``closes`` it. A pass takes one step; but a part that has everyone
    takes them all. ``projections[c]`` holds the start and receives κ̂, ``information[c]`` receives
    each d_i, and ``corrections`` is used up. ``vectors`` and ``numbers`` start as zeros.
    """
    penalty = np.empty(len(gram), gram.dtype)
    for c, column in enumerate(columns):
        coef, vector, state, weight = projections[c], vectors[c], numbers[c], weights[column]
        plain, rows, fresh = design[column - first], corrections[column - first], True
        if opens and state[ROUND] == 0:
            for k in range(len(coef)):
                vector[TRIAL, k] = coef[k] = 0 if k == column or factors[k] == np.inf else coef[k]
        while state[OUTCOME] == RUNNING:
            _evaluate(plain, rows, fresh, column, weight, vector, state, information[c])
            if not closes:
                break
            if state[ROUND] == 0:
                _begin(gram, column, weight, coef, vector, state)
            for k in range(len(coef) * fresh):
                size = strengths[c] * factors[k] * np.sqrt(state[SCALE] * vector[DIAGONAL, k])
                penalty[k] = np.inf if k == column or factors[k] == np.inf else size
            evaluated = state[ROUND] == 0 or _accept(coef, penalty, vector)
            threshold = tol * tol * state[SCALE]
            largest = _propose(gram, coef, penalty, vector, max(threshold, state[ROUGH]))
            if largest <= threshold < state[ROUGH]:  # Too rough a search may find no step.
                largest = _propose(gram, coef, penalty, vector, threshold)
            state[ROUND] += 1
            state[ROUGH], fresh = min(state[ROUGH], 1e-5 * largest), False
            if largest <= threshold and evaluated:
                state[OUTCOME] = CONVERGED
            elif state[ROUND] > MAX_NEWTON_STEPS:
                state[OUTCOME] = FAILED
            if not opens:
                break


@kernel
def row_products(design: Floats, columns: Ints, vectors: Floats, out: Floats) -> None:
    """Set ``out[c, i] = design[columns[c], i] @ vectors[c]``."""
    for c in range(len(columns)):
        for i in range(design.shape[1]):
            out[c, i] = dot(design[columns[c], i], vectors[c])
