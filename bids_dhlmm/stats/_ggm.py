"""Fit the mixed-effect Gaussian graphical model."""

from collections.abc import Sequence

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._cohort import Cohort, centre, kept_frames
from bids_dhlmm.stats._dealt import as_one_window
from bids_dhlmm.stats._dependence import check_dependence
from bids_dhlmm.stats._docstrings import fill_doc
from bids_dhlmm.stats._global_signal import RESTORED, Pooled, with_signal
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._problem import Problem, Subject, build_problem


@fill_doc
class MixedEffectGGM(NetworkModel):
    """Estimate which regions are directly connected in a population whose people differ.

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
    global_loadings_ : array of shape (p,), or None
        If the global signal had been regressed out, the size of the signal that each region was
        given to undo that, in its own SDs.
    pooled_correlations_ : array of shape (p, p)
        The correlations of all fitted frames together.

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
    # The defaults are for a fit of 0.4.0 or earlier.
    global_loadings_: Floats | None = None
    pooled_correlations_: Floats | None = None

    def _rows(self, run: Floats) -> tuple[Floats, Floats]:
        return frames_as_rows(run, self.global_loadings_)

    def _subject(self, runs: Sequence[Floats], position: int) -> Subject:
        kept = [as_one_window(self._rows(run)[0], run) for run in runs]
        kept = [rows for rows in kept if len(rows) > 1]
        rows = np.vstack(kept)
        return Subject(rows, rows, tuple(map(len, kept)))

    def _problem(self, cohort: Cohort) -> Problem:
        self.global_loadings_ = check_dependence(cohort, RESTORED.format(what="direct edges"))
        subjects = self._subjects(cohort)
        self.pooled_correlations_ = Pooled.of(subject.design for subject in subjects).correlations()
        return build_problem(subjects, self._seed(), nodewise=True)

    def _combine(self, values: Floats) -> Floats:
        mean = (values + values.mT) / 2
        np.einsum("...jj->...j", mean)[:] = 0.0
        return mean


def frames_as_rows(run: Floats, global_loadings: Floats | None) -> tuple[Floats, Floats]:
    """Return a run's design and responses, which in a GGM are both its centred, kept frames."""
    rows = with_signal(centre(run[kept_frames(run)]), global_loadings)
    return rows, rows
