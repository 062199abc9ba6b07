"""Test lagged effects against reversed time (Haufe et al. 2013).

Measurement noise turns simultaneous correlation into lagged effects, which look the same backwards.
Reversing a scan transposes its lagged covariance, so its effects change by the antisymmetric part
of that, through the population's precision.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.stats._inference import decisions
from bids_dhlmm.stats._problem import Subject


def pooled_precision(subjects: Iterable[Subject]) -> Floats:
    """Invert with a ridge as large as the sampling error, as regions may outnumber frames."""
    products, n_rows = np.zeros(()), 0
    for subject in subjects:
        products, n_rows = (
            products + subject.design.T @ subject.design,
            n_rows + len(subject.design),
        )
    covariance = products / n_rows
    ridge = len(covariance) / n_rows * np.diag(covariance.diagonal())
    return np.asarray(np.linalg.inv(covariance + ridge), float)


def reversal_gap(subject: Subject, precision: Floats) -> Floats:
    """Return [target, source]: one scan's effects, less those of the same scan backwards."""
    lagged = subject.responses.T @ subject.design / len(subject.design)
    return (lagged - lagged.T) @ precision


def mean_gap(clusters: Iterable[list[Subject]], precision: Floats) -> tuple[Floats, Floats, float]:
    """Return the mean over frames, its leverage-corrected standard error, and its df.

    ``clusters`` is gone through twice.
    """
    sizes = np.array([sum(len(subject.design) for subject in members) for members in clusters])
    shares = sizes / sizes.sum()
    mean, first, second = np.zeros((3, *precision.shape))
    factors = shares**2 / (1 - shares)
    for members, size, share, factor in zip(clusters, sizes, shares, factors, strict=True):
        gap = sum(
            len(subject.design) / size * reversal_gap(subject, precision) for subject in members
        )
        mean, first, second = mean + share * gap, first + factor * gap, second + factor * gap**2
    variance = np.maximum(second - 2 * mean * first + factors.sum() * mean**2, 0)
    return mean, np.sqrt(variance), max(np.sum(shares) ** 2 / np.sum(shares**2) - 1, 1.0)


def with_direction(
    edges: pd.DataFrame, gap: Floats, p: Floats, family: Bools, alpha: float, correction: str
) -> pd.DataFrame:
    """Return the table with ``p_reversal`` and ``directional``.

    ``gap`` has the effect's sign if so.
    """
    differs = decisions(np.where(family, p, np.nan), alpha, correction)["significant"]
    same_sign = np.sign(gap) == np.sign(edges["effect"]) if "effect" in edges else True
    return edges.assign(p_reversal=p, directional=edges["significant"] & differs & same_sign)
