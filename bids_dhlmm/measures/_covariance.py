"""Compute the measures that need no model: nilearn's correlation and tangent space."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.signal._windows import (
    Runs,
    dealt_parts,
    equal_windows,
    part_length,
    scored,
    window_length,
)
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Stored, empty

#: The tangent space's origin is the geometric mean of this many subjects over regions³, and of at
#: least ``FEWEST_AT_ORIGIN``. Any origin near the cohort's serves, and finding one is slow.
ORIGIN_BUDGET, FEWEST_AT_ORIGIN = 4e7, 20
#: Fisher's z of a perfect correlation is infinite.
LARGEST_CORRELATION = 1 - 1e-7


def scan_keys(cohort: Cohort) -> Floats:
    """Return a number for each scan that ignores its scale and the order of its regions."""
    return np.array([np.abs(_frames(runs)).sum() for runs in cohort.subjects])


def edge_data(
    cohort: Cohort, matrix: Callable[[Runs], Floats], kind: str, workers: Workers
) -> Stored:
    """Return (scans, edges) of the ``matrix`` that each scan's z-scored runs give."""
    n_scans, n_regions = len(cohort.subjects), len(cohort.regions)
    data = empty((n_scans, n_regions * (n_regions - 1) // 2), float, workers.scratch)

    def fill(scan: int) -> None:
        parts = dealt_parts(cohort.subjects[scan])
        varying = np.any([run.any(axis=0) for run in parts[0]], axis=0)
        if constant := [cohort.regions[k] for k in np.flatnonzero(~varying)]:
            raise BadData(
                f"Subject {scan} has constant regions, whose {kind} is undefined: "
                f"{constant[:5]}. Leave out the subject or those regions."
            )
        data[scan] = edge_values(np.array(list(map(matrix, parts))), False).mean(axis=0)

    workers.map(fill, range(n_scans), kind, "subject")
    return data


def fisher_z(runs: Runs) -> Floats:
    """Use no shrinkage, whose amount would depend on the length of the scan."""
    products = sum(run.T @ run for run in runs)
    correlation = products / np.sqrt(np.outer(*[np.diag(products)] * 2))
    return np.arctanh(np.clip(correlation, -LARGEST_CORRELATION, LARGEST_CORRELATION))


def tangent_origin(scans: Sequence[Sequence[Floats]]) -> dict[str, Any]:
    """Tangent values grow with the length of a scan, so all are taken in windows of one length."""
    from nilearn.connectome import ConnectivityMeasure

    if len(scans) < 2:
        warnings.warn(
            "Tangent values are relative to the mean of the scans that are fitted, so those of a "
            "lone scan are all zero. Fit the measure to the whole cohort, and then transform.",
            stacklevel=5,
        )
    lengths, keys = np.array([(part_length(runs), np.abs(_frames(runs)).sum()) for runs in scans]).T
    length = window_length(lengths, "Tangent values")
    count = max(FEWEST_AT_ORIGIN, int(ORIGIN_BUDGET / scans[0][0].shape[1] ** 3))
    chosen = np.argsort(keys)[:: -(-len(keys) // count)]
    space = ConnectivityMeasure(kind="tangent")
    with warnings.catch_warnings(action="ignore"):  # An origin need not converge to 1e-7.
        space.fit([equal_windows(scored(scans[i]), length)[0] for i in chosen])
    return {"mean": space.mean_, "whitening": space.whitening_, "length": length}


def tangent_at(mean: Floats, whitening: Floats, length: int) -> Callable[[Runs], Floats]:
    """Return what gives a scan's matrix in the tangent space at a ``tangent_origin``.

    These are nilearn's values. It cannot be given an origin, and does not run on several threads.
    """
    from sklearn.covariance import ledoit_wolf

    def logarithm(window: Floats) -> Floats:
        covariance = ledoit_wolf(window, assume_centered=True)[0]
        values, vectors = np.linalg.eigh(whitening @ covariance @ whitening)
        return vectors * np.log(values) @ vectors.T

    def matrix(runs: Runs) -> Floats:
        if (n_frames := sum(map(len, runs))) < length:
            warnings.warn(
                f"A scan has fewer than the {length} frames that the measure was fitted with, so "
                "its tangent values are smaller than the others'. Fit it on scans as short.",
                stacklevel=2,
            )
        return np.mean(
            [logarithm(window) for window in equal_windows(runs, min(length, n_frames))], 0
        )

    return matrix


def _frames(runs: Runs) -> Floats:
    return np.vstack(scored(runs))
