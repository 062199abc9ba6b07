"""What is compared: each subject's direct edges, correlations or tangent-space values."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats.cohort import Cohort, kept_frames
from bids_dhlmm.stats.inference import edge_values
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.parallel import Workers, single_blas_thread
from bids_dhlmm.stats.storage import Stored, batches, empty

#: The tangent space's origin is the geometric mean of this many subjects over regions³, and of at
#: least ``FEWEST_AT_ORIGIN``. Any origin near the cohort's serves, and finding one is slow.
ORIGIN_BUDGET, FEWEST_AT_ORIGIN = 4e7, 20
#: Fisher's z of a perfect correlation is infinite.
LARGEST_CORRELATION = 1 - 1e-7


class SubjectValues(NamedTuple):
    """The outcome of a comparison."""

    #: (subjects, edges), in the order of an edge table.
    values: Stored
    weights: Floats
    regions: list[Hashable]
    directed: bool = False
    measure: str = "direct"

    def change(self, scratch: Path | None = None) -> "SubjectValues":
        """The first half of the rows minus the second: the same people in two conditions."""
        half, weights = len(self.weights) // 2, self.weights.reshape(2, -1)
        values = empty((half, self.values.shape[1]), float, scratch)
        for part in batches(values.shape):
            values[part] = self.values[part] - self.values[half + part.start : half + part.stop]
        return self._replace(values=values, weights=2 / np.sum(1 / weights, axis=0))


def direct_values(fit: NetworkModel, scratch: Path | None = None) -> SubjectValues:
    """From one fit to everyone, which has seen no label."""
    return SubjectValues(
        fit.subject_values(scratch), fit.subject_weights_, fit.regions_, fit.directed
    )


def companion_values(
    cohort: Cohort,
    measure: str,
    workers: Workers = Workers(),  # noqa: B008 - frozen
) -> SubjectValues:
    """Fisher's z of Pearson's "correlation", or "tangent" values, both from nilearn."""
    n_subjects, n_regions = len(cohort.subjects), len(cohort.regions)
    values = empty((n_subjects, n_regions * (n_regions - 1) // 2), float, workers.scratch)
    with single_blas_thread():
        matrix = _correlation() if measure == "correlation" else _tangent(cohort.subjects)

        def fill(subject: int) -> None:
            frames = _frames(cohort.subjects[subject])
            if constant := [cohort.regions[k] for k in np.flatnonzero(~frames.any(axis=0))]:
                raise ValueError(
                    f"Subject {subject} has constant regions, whose {measure} is undefined: "
                    f"{constant[:5]}. Leave out the subject or those regions."
                )
            values[subject] = edge_values(matrix(frames)[None], False)

        workers.map(fill, range(n_subjects), measure, "subject")
    return SubjectValues(values, np.ones(n_subjects), cohort.regions, False, measure)


def _frames(runs: Sequence[Floats]) -> Floats:
    return np.vstack([zscore(run[kept_frames(run)]) for run in runs])


def _correlation() -> Callable[[Floats], Floats]:
    """Without shrinkage, whose amount would depend on the length of the scan."""
    from nilearn.connectome import cov_to_corr

    def matrix(frames: Floats) -> Floats:
        correlation = cov_to_corr(frames.T @ frames)
        return np.arctanh(np.clip(correlation, -LARGEST_CORRELATION, LARGEST_CORRELATION))

    return matrix


def _tangent(subjects: Sequence[Sequence[Floats]]) -> Callable[[Floats], Floats]:
    """Tangent values grow with the length of a scan, so all are taken in windows of one length."""
    from nilearn.connectome import ConnectivityMeasure

    lengths, keys = np.array([(len(f), np.abs(f).sum()) for f in map(_frames, subjects)]).T
    length = int(lengths.min())
    if length < np.median(lengths) / 4:
        warnings.warn(
            f"The shortest scan has {length} frames and the typical one {np.median(lengths):.0f}. "
            "Tangent values are taken in windows as long as the shortest, which costs power. "
            "Consider leaving out the shortest scans.",
            stacklevel=4,
        )
    count = max(FEWEST_AT_ORIGIN, int(ORIGIN_BUDGET / subjects[0][0].shape[1] ** 3))
    chosen = np.argsort(keys)[:: -(-len(keys) // count)]
    space = ConnectivityMeasure(kind="tangent")
    with warnings.catch_warnings(action="ignore"):  # An origin need not converge to 1e-7.
        space.fit([_windows(_frames(subjects[i]), length)[0] for i in chosen])

    def matrix(frames: Floats) -> Floats:
        # nilearn keeps state while it transforms, and refuses a single series.
        windows = _windows(frames, length)
        return deepcopy(space).transform(windows * (1 + (len(windows) == 1))).mean(axis=0)

    return matrix


def _windows(frames: Floats, length: int) -> list[Floats]:
    starts = np.linspace(0, len(frames) - length, round(len(frames) / length)).astype(int)
    return [zscore(frames[start : start + length]) for start in starts]
