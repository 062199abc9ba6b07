"""The measures that need no model: nilearn's correlation and tangent space."""

import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats.cohort import Cohort, kept_frames
from bids_dhlmm.stats.inference import edge_values
from bids_dhlmm.stats.parallel import Workers
from bids_dhlmm.stats.storage import Stored, empty

#: The tangent space's origin is the geometric mean of this many subjects over regions³, and of at
#: least ``FEWEST_AT_ORIGIN``. Any origin near the cohort's serves, and finding one is slow.
ORIGIN_BUDGET, FEWEST_AT_ORIGIN = 4e7, 20
#: Fisher's z of a perfect correlation is infinite.
LARGEST_CORRELATION = 1 - 1e-7


def scan_keys(cohort: Cohort) -> Floats:
    """A number for each scan that depends neither on its scale nor on the order of its regions."""
    return np.array([np.abs(_frames(runs)).sum() for runs in cohort.subjects])


def edge_data(
    cohort: Cohort, matrix: Callable[[Floats], Floats], kind: str, workers: Workers
) -> Stored:
    """(scans, edges) of the ``matrix`` that each scan's z-scored frames give."""
    n_scans, n_regions = len(cohort.subjects), len(cohort.regions)
    data = empty((n_scans, n_regions * (n_regions - 1) // 2), float, workers.scratch)

    def fill(scan: int) -> None:
        frames = _frames(cohort.subjects[scan])
        if constant := [cohort.regions[k] for k in np.flatnonzero(~frames.any(axis=0))]:
            raise BadData(
                f"Subject {scan} has constant regions, whose {kind} is undefined: "
                f"{constant[:5]}. Leave out the subject or those regions."
            )
        data[scan] = edge_values(matrix(frames)[None], False)

    workers.map(fill, range(n_scans), kind, "subject")
    return data


def fisher_z(frames: Floats) -> Floats:
    """Without shrinkage, whose amount would depend on the length of the scan."""
    from nilearn.connectome import cov_to_corr

    correlation = cov_to_corr(frames.T @ frames)
    return np.arctanh(np.clip(correlation, -LARGEST_CORRELATION, LARGEST_CORRELATION))


def tangent_origin(scans: Sequence[Sequence[Floats]]) -> dict[str, Any]:
    """Tangent values grow with the length of a scan, so all are taken in windows of one length."""
    from nilearn.connectome import ConnectivityMeasure

    lengths, keys = np.array([(len(f), np.abs(f).sum()) for f in map(_frames, scans)]).T
    length = int(lengths.min())
    if length < np.median(lengths) / 4:
        warnings.warn(
            f"The shortest scan has {length} frames and the typical one {np.median(lengths):.0f}. "
            "Tangent values are taken in windows as long as the shortest, which costs power. "
            "Consider leaving out the shortest scans.",
            stacklevel=4,
        )
    count = max(FEWEST_AT_ORIGIN, int(ORIGIN_BUDGET / scans[0][0].shape[1] ** 3))
    chosen = np.argsort(keys)[:: -(-len(keys) // count)]
    space = ConnectivityMeasure(kind="tangent")
    with warnings.catch_warnings(action="ignore"):  # An origin need not converge to 1e-7.
        space.fit([_windows(_frames(scans[i]), length)[0] for i in chosen])
    return {"mean": space.mean_, "whitening": space.whitening_, "length": length}


def tangent_at(mean: Floats, whitening: Floats, length: int) -> Callable[[Floats], Floats]:
    """What gives a scan's matrix in the tangent space at a ``tangent_origin``."""
    from nilearn.connectome import ConnectivityMeasure

    # nilearn cannot be given an origin, so the fit to a stand-in is overwritten.
    space = ConnectivityMeasure(kind="covariance").fit([mean, mean]).set_params(kind="tangent")
    space.mean_, space.whitening_ = mean, whitening

    def matrix(frames: Floats) -> Floats:
        if len(frames) < length:
            warnings.warn(
                f"A scan has fewer than the {length} frames that the measure was fitted with, so "
                "its tangent values are smaller than the others'. Fit it on scans as short.",
                stacklevel=2,
            )
        # nilearn keeps state while it transforms, and refuses a single series.
        windows = _windows(frames, min(length, len(frames)))
        return deepcopy(space).transform(windows * (1 + (len(windows) == 1))).mean(axis=0)

    return matrix


def _frames(runs: Sequence[Floats]) -> Floats:
    return np.vstack([zscore(run[kept_frames(run)]) for run in runs])


def _windows(frames: Floats, length: int) -> list[Floats]:
    starts = np.linspace(0, len(frames) - length, round(len(frames) / length)).astype(int)
    return [zscore(frames[start : start + length]) for start in starts]
