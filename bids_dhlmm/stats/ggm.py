"""The mixed-effect Gaussian graphical model."""

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.stats.cohort import Cohort, centre, check_columns, kept_frames
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.problem import Problem, Subject, build_problem


class MixedEffectGGM(NetworkModel):
    """Which regions are directly connected in the population, when people's connections differ.

    Each region is regressed on all the others, and an edge is the mean of its two coefficients.
    Matrices are symmetric; their diagonal is no edge, and holds 0 (1 in ``pvalue_``).

    The parameters are those of :class:`~bids_dhlmm.stats.base.MixedModel`, and the attributes
    those of :class:`~bids_dhlmm.stats.network.NetworkModel`.
    """

    directed = False

    def _problem(self, cohort: Cohort) -> Problem:
        subjects = []
        for runs in cohort.subjects:
            kept = [centre(run[kept_frames(run)]) for run in runs]
            kept = [rows for rows in kept if len(rows) > 1]
            rows = np.vstack(kept)
            subjects.append(Subject(rows, rows, tuple(map(len, kept))))
        check_columns([subject.design for subject in subjects], cohort.regions, "region")
        return build_problem(subjects, self._seed(), nodewise=True)

    def _combine(self, values: Floats) -> Floats:
        mean = (values + values.T) / 2
        np.fill_diagonal(mean, 0.0)
        return mean
