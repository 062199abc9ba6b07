"""Estimate one scan's precision matrix under a Gaussian prior on its entries.

With S the scan's correlations, Ω minimises tr(SΩ) − log det Ω + ½ Σ P ∘ (Ω − Ω⁰)². The penalties P
are the prior's precisions over the scan's independent frames.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bids_dhlmm._arrays import Floats

#: Newton's method stops once a step is this short, as a root mean square over the regions.
TOLERANCE = 1e-4
MOST_STEPS, MOST_ITERATIONS, MOST_HALVINGS = 100, 200, 40
#: A step is solved for until this share of its squared residual is left.
RESIDUAL = 1e-2
#: Terms in which the likelihood's information is expanded.
N_TERMS = 8


class NoSolution(ArithmeticError):
    """No precision matrix could be found. The caller's message names the scan."""


class Posterior(NamedTuple):
    """This holds partial correlations, their SDs, and the share of each that the scan decides."""

    effect: Floats
    se: Floats
    own_share: Floats


def most_probable(correlations: Floats, centre: Floats, penalties: Floats) -> Floats:
    """Return Ω, which is positive definite however few the frames are."""
    scales = _balancing_scales(penalties)
    S, centre, P = correlations / scales, centre * scales, penalties / scales**2
    typical = _typical(P)
    # If all penalties were equal, this would be the solution.
    values, vectors = np.linalg.eigh(centre - S / typical)
    gaps = np.hypot(values, 2 / np.sqrt(typical)) + np.abs(values)
    values = np.where(values > 0, gaps / 2, 2 / typical / gaps)
    precision = vectors * values @ vectors.T

    def objective(candidate: Floats) -> float:
        root, failed = linalg.lapack.dpotrf(candidate, clean=False)
        if failed:
            return np.inf
        fit = np.vdot(S, candidate) - 2 * np.log(root.diagonal()).sum()
        return float(fit + np.vdot(P, (candidate - centre) ** 2) / 2)

    lowest = objective(precision)
    for _ in range(MOST_STEPS):
        gradient = S - vectors / values @ vectors.T + P * (precision - centre)
        step = _newton_step(gradient, 1 / values, vectors, P, typical)
        decrease = -np.vdot(gradient, step)
        for size in 0.5 ** np.arange(MOST_HALVINGS):
            if (
                reached := objective(precision + size * step)
            ) <= lowest - size * decrease / 10 + 1e-9:
                break
        else:
            break
        precision, lowest = precision + size * step, reached
        if decrease < TOLERANCE**2 * len(S):
            return (precision + precision.T) / 2 / scales
        values, vectors = linalg.eigh(precision, driver="evd", check_finite=False)
    raise NoSolution


def posterior(precision: Floats, penalties: Floats, n_frames: float) -> Posterior:
    """Return Laplace's approximation at the most probable ``precision``.

    What the frames say of an edge is found as if all penalties were typical, which has a closed
    form. It is then combined with the edge's own prior.
    """
    scales = _balancing_scales(penalties)
    precision, P = precision * scales, penalties / scales**2
    typical, diagonal = _typical(P), precision.diagonal()
    values, vectors = np.linalg.eigh(precision)
    weights, terms = np.linalg.eigh(1 / (1 / np.outer(values, values) + typical))
    # A partial correlation moves with its own entry, and with both regions' diagonal ones.
    pull = -precision / diagonal[:, None]

    def variance_under(A: Floats) -> Floats:
        diagonal = A.diagonal()[:, None]
        first, second = pull * diagonal + A, pull * A + diagonal.T
        return (first**2 + first.T**2 + 2 * second * second.T) / 4

    largest = np.argsort(-np.abs(weights))[:N_TERMS]
    combined = np.zeros_like(P)
    for k in largest:
        combined += weights[k] * variance_under(vectors * terms[:, k] @ vectors.T)
    typical_prior = variance_under(np.eye(len(P))) / typical
    prior = 0.5 / P + (pull**2 / P.diagonal()[:, None] + pull.T**2 / P.diagonal()) / 4
    for matrix in (combined, typical_prior):
        np.fill_diagonal(matrix, 1)
    information = np.maximum(1 / combined - 1 / typical_prior, 0)
    variance = 1 / (information + 1 / prior)
    se = np.sqrt(2 / n_frames * variance / np.outer(diagonal, diagonal))
    return Posterior(partial_correlations(precision), se, information * variance)


def partial_correlations(precision: Floats) -> Floats:
    """Return the partial correlations, with 0 on the diagonal."""
    roots = np.sqrt(precision.diagonal())
    partial = -precision / roots / roots[:, None]
    np.fill_diagonal(partial, 0)
    return partial


def _balancing_scales(penalties: Floats) -> Floats:
    """Return the products of the regions' units in which the penalties are most alike."""
    logs = np.log(penalties).mean(axis=1)
    units = np.exp((logs - logs.mean() / 2) / 2)
    return np.outer(units, units)


def _typical(penalties: Floats) -> float:
    return float(np.exp(np.log(penalties).mean()))


def _newton_step(
    gradient: Floats, variances: Floats, vectors: Floats, penalties: Floats, typical: float
) -> Floats:
    """Solve by conjugate gradients among Ω's eigenvectors, where only penalties are not diagonal.

    Single precision serves, as the gradient is exact and the next step mends any error.
    """
    U, P, curvature, slope = (
        array.astype(np.float32)
        for array in (vectors, penalties, np.outer(variances, variances), gradient)
    )
    residual, inverse = -(U.T @ slope @ U), 1 / (curvature + np.float32(typical))
    step, direction = np.zeros_like(U), residual * inverse
    first = left = np.vdot(residual, direction)
    for _ in range(MOST_ITERATIONS):
        if left <= RESIDUAL * first:
            break
        image = curvature * direction + U.T @ (P * (U @ direction @ U.T)) @ U
        length = left / np.vdot(direction, image)
        step += length * direction
        residual -= length * image
        scaled, before = residual * inverse, left
        left = np.vdot(residual, scaled)
        direction = scaled + left / before * direction
    step = (U @ step @ U.T).astype(float)
    return (step + step.T) / 2
