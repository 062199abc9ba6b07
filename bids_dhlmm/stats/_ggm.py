"""The mixed-effect Gaussian graphical model."""

from collections.abc import Sequence

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._cohort import Cohort, centre, check_columns, kept_frames
from bids_dhlmm.stats._dealt import as_one_window
from bids_dhlmm.stats._docstrings import fill_doc
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._problem import Problem, Subject, build_problem


@fill_doc
class MixedEffectGGM(NetworkModel):
    """Which regions are directly connected in the population, when people's connections differ.

    In this Gaussian graphical model (GGM), each region is regressed on all the others, and an
    edge is the mean of its two coefficients.
    Matrices are symmetric; their diagonal is no edge, and holds 0 (1 in ``pvalue_``).

    Parameters
    ----------
    %(parameters)s
    %(stretches)s

    Attributes
    ----------
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import MixedEffectGGM
    >>> subjects = np.random.default_rng(0).normal(size=(30, 100, 5))
    >>> subjects[:, :, 1] += 0.5 * subjects[:, :, 0]
    >>> model = MixedEffectGGM().fit(list(subjects))
    >>> model.edges().query("significant")[["source", "target"]].to_numpy().tolist()
    [[0, 1]]
    >>> model.transform([subjects[0]]).shape
    (1, 10)
    """

    directed = False

    @staticmethod
    def _rows(run: Floats) -> tuple[Floats, Floats]:
        rows = centre(run[kept_frames(run)])
        return rows, rows

    def _subject(self, runs: Sequence[Floats], position: int) -> Subject:
        kept = [as_one_window(self._rows(run)[0], run) for run in runs]
        kept = [rows for rows in kept if len(rows) > 1]
        rows = np.vstack(kept)
        return Subject(rows, rows, tuple(map(len, kept)))

    def _problem(self, cohort: Cohort) -> Problem:
        subjects = self._subjects(cohort)
        check_columns((subject.design for subject in subjects), cohort.regions, "region")
        return build_problem(subjects, self._seed(), nodewise=True)

    def _combine(self, values: Floats) -> Floats:
        mean = (values + values.mT) / 2
        np.einsum("...jj->...j", mean)[:] = 0.0
        return mean
