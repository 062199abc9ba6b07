"""Simulate cohorts whose population network is known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from bids_dhlmm._arrays import Floats

Generator = np.random.Generator


class SimulatedCohort(NamedTuple):
    """Each subject is frames × regions.

    The true effects' variances are NaN where they are unknown.
    """

    subjects: list[Floats]
    effect: Floats
    heterogeneity: Floats


def sparse_cohort(
    rng: Generator, n_regions: int = 60, n_frames: int = 120, n_subjects: int = 60
) -> SimulatedCohort:
    """Simulate five edges a node, of which half vary between subjects, as do two other pairs."""
    effect, spread = sparse_network(rng, n_regions)
    return SimulatedCohort(
        sample_network(rng, effect, spread, n_frames, n_subjects), effect, spread**2
    )


def sparse_network(rng: Generator, n_regions: int) -> tuple[Floats, Floats]:
    """Draw the effects of ``sparse_cohort``, and their SDs between subjects."""
    rows, columns = np.triu_indices(n_regions, 1)
    shuffled = rng.permutation(len(rows))
    n_edges = min(5 * n_regions // 2, len(rows) // 2)
    edges = shuffled[:n_edges]
    varying = np.concatenate([edges[: n_edges // 2], shuffled[n_edges : n_edges + n_regions]])
    effect, spread = np.zeros((2, n_regions, n_regions))
    signs = np.where(rng.random(n_edges) < 0.25, -1, 1)
    effect[rows[edges], columns[edges]] = signs * rng.uniform(0.05, 0.25, n_edges)
    spread[rows[varying], columns[varying]] = 0.08
    effect += effect.T
    return effect * min(1.0, 0.7 / np.linalg.eigvalsh(effect)[-1]), spread + spread.T


def sample_network(
    rng: Generator, effect: Floats, spread: Floats, n_frames: int, n_subjects: int
) -> list[Floats]:
    """Draw subjects whose precision is ``I − effect − E``, where E is normal with SD ``spread``."""
    precision = np.eye(len(effect)) - effect
    subjects = []
    for _ in range(n_subjects):
        personal = _symmetric_draw(
            lambda: mirror(rng.normal(size=effect.shape) * spread), precision, positive_definite
        )
        subjects.append(_with_precision(rng.normal(size=(n_frames, len(effect))), personal))
    return subjects


def fmri_like_cohort(
    rng: Generator,
    n_regions: int = 100,
    n_frames: int = 156,
    n_subjects: int = 80,
    identical: bool = False,
) -> SimulatedCohort:
    """Simulate strongly correlated neighbours, band-passed at 0.01–0.1 Hz with a TR of 2.5 s.

    Subjects' precisions are Wishart around the population's, unless they are ``identical``.
    """
    adjacency = neighbour_graph(rng, n_regions)
    precision = laplacian_precision(adjacency)
    dof = max(300, 3 * n_regions)
    root = np.linalg.cholesky(precision / dof)
    subjects = []
    for _ in range(n_subjects):
        personal = precision
        if not identical:
            draws = root @ rng.normal(size=(n_regions, dof))
            personal = draws @ draws.T
        subjects.append(band_passed_series(rng, personal, n_frames))
    effect = adjacency / precision.diagonal()[:, None]
    # Given the diagonal, a Wishart's regression coefficients have this variance.
    psi = (precision.diagonal() / precision.diagonal()[:, None] - effect**2) / (dof - 2)
    psi = (psi + psi.T) / 2 * (not identical)
    np.fill_diagonal(psi, 0.0)
    return SimulatedCohort(subjects, (effect + effect.T) / 2, psi)


def neighbour_graph(rng: Generator, n_regions: int) -> Floats:
    """Join each of some random points in space to its six nearest."""
    points = rng.random((n_regions, 3))
    adjacency = np.zeros((n_regions, n_regions))
    np.put_along_axis(adjacency, KDTree(points).query(points, 7)[1][:, 1:], 1.0, axis=1)
    return np.maximum(adjacency, adjacency.T)


def laplacian_precision(adjacency: Floats, ridge: float = 0.02) -> Floats:
    """The smaller ``ridge`` is, the more strongly the regions are correlated."""
    return np.diag(adjacency.sum(axis=1) + ridge) - adjacency


def band_passed_series(rng: Generator, precision: Floats, n_frames: int) -> Floats:
    """Draw frames 2.5 s apart, filtered to 0.01–0.1 Hz."""
    band = signal.butter(4, [0.01, 0.1], "bandpass", fs=1 / 2.5, output="sos")
    noise = signal.sosfiltfilt(band, rng.normal(size=(n_frames + 200, len(precision))), axis=0)
    return _with_precision(noise[100:-100], precision)


def ring_cohort(
    rng: Generator, n_regions: int = 40, n_frames: int = 156, n_subjects: int = 400
) -> SimulatedCohort:
    """Simulate a ring, where each node has a second neighbour whose link varies around zero."""
    nodes = np.arange(n_regions)
    effect, width = np.zeros((2, n_regions, n_regions))
    effect[nodes, (nodes + 1) % n_regions] = 0.35
    first = nodes[(nodes % 4 < 2) & (nodes + 2 < n_regions)]
    width[first, first + 2] = 0.28
    effect += effect.T
    subjects = []
    for _ in range(n_subjects):
        personal = np.eye(n_regions) - effect + mirror(rng.uniform(-1, 1, width.shape) * width)
        subjects.append(_with_precision(rng.normal(size=(n_frames, n_regions)), personal))
    return SimulatedCohort(subjects, effect, mirror(width**2 / 3))


def var_cohort(
    rng: Generator, n_regions: int = 30, n_frames: int = 150, n_subjects: int = 80
) -> SimulatedCohort:
    """Simulate the paper's VAR, with smaller effects and variances so that subjects are stable."""
    effect, psi = var_network(rng, n_regions)
    return SimulatedCohort(sample_var(rng, effect, psi, n_frames, n_subjects), effect, psi)


def var_network(rng: Generator, n_regions: int) -> tuple[Floats, Floats]:
    """Draw Φ and ψ for ``var_cohort``. Above 30 regions, the number of edges a node stays put."""
    shape, thinning = (n_regions, n_regions), min(1.0, 30 / n_regions)
    while True:
        effect = rng.normal(0, 0.04, shape) * (rng.random(shape) < 0.2 * thinning)
        np.fill_diagonal(effect, rng.uniform(0.2, 0.8, n_regions))
        if _stable(effect):
            return effect, 0.2 * rng.uniform(0.05, 0.15, shape) * (
                rng.random(shape) < 0.1 * thinning
            )


def sample_var(
    rng: Generator, effect: Floats, psi: Floats, n_frames: int, n_subjects: int
) -> list[Floats]:
    """Draw stationary subjects with transition ``effect + Γ``, where Γ has variances ``psi``."""
    burn_in, subjects = 100, []
    for _ in range(n_subjects):
        personal = _symmetric_draw(
            lambda: rng.normal(size=psi.shape) * np.sqrt(psi), effect, _stable
        )
        series = rng.normal(0, np.sqrt(0.5), (burn_in + n_frames, len(effect)))
        for frame in range(1, len(series)):
            series[frame] += personal @ series[frame - 1]
        subjects.append(series[burn_in:])
    return subjects


def mirror(matrix: Floats) -> Floats:
    """Return the symmetric matrix with this upper triangle and a zero diagonal."""
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


def positive_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _stable(transition: Floats) -> bool:
    return bool(np.abs(np.linalg.eigvals(transition)).max() < 1)


def _symmetric_draw(
    draw: Callable[[], Floats], mean: Floats, valid: Callable[[Floats], bool]
) -> Floats:
    """Return ``mean`` plus a draw that is valid with either sign, which keeps the mean."""
    for _ in range(10_000):
        deviation = draw()
        if valid(mean + deviation) and valid(mean - deviation):
            return mean + deviation
    raise ValueError("Subjects vary too much for this network: no valid one could be drawn.")


def _with_precision(noise: Floats, precision: Floats) -> Floats:
    return solve_triangular(np.linalg.cholesky(precision).T, noise.T).T
