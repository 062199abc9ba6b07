"""Fit the mixed-effect vector autoregression (MEVAR)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._cohort import Cohort, centre, check_columns, kept_frames
from bids_dhlmm.stats._dealt import as_one_window
from bids_dhlmm.stats._dependence import check_dependence
from bids_dhlmm.stats._docstrings import fill_doc
from bids_dhlmm.stats._global_signal import IN_LAGS
from bids_dhlmm.stats._inference import edge_values, two_sided_p
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._problem import Problem, Subject, build_problem
from bids_dhlmm.stats._reversal import mean_gap, pooled_precision, reversal_gap, with_direction
from bids_dhlmm.stats._spectrum import FILTERED, looks_filtered
from bids_dhlmm.stats._storage import Lazy, Stored, derived, empty

#: Each half of a run needs two lag pairs to be centred.
MIN_PAIRS = 4


@fill_doc
class MixedEffectVAR(NetworkModel):
    """Estimate which regions predict which a frame later, by a vector autoregression (VAR).

    Matrices are ``[target, source]``. The diagonal holds each region's own lag, whose test
    is outside the edges' family. Unless ``inference="paper"``, a split-half jackknife removes
    most of the bias that a lagged design causes. Do not prewhiten or downsample the input.

    Measurement noise alone makes lagged effects. So ``edges()`` also has ``p_reversal``, the test
    against reversed time, and ``directional``, for the significant edges that pass it.

    Parameters
    ----------
    %(parameters)s
    %(stretches)s

    Attributes
    ----------
    %(attributes)s
    reversal_gap_, reversal_pvalue_ : array of shape (p, p)
        The effects less those with time reversed, and the uncorrected p-values of that.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import MixedEffectVAR
    >>> subjects = np.random.default_rng(0).normal(size=(30, 100, 5))
    >>> subjects[:, 1:, 1] += 0.5 * subjects[:, :-1, 0]
    >>> model = MixedEffectVAR().fit(list(subjects))
    >>> model.edges().query("significant")[["source", "target"]].to_numpy().tolist()
    [[0, 1]]
    >>> model.transform([subjects[0]]).shape
    (1, 25)
    """

    directed = True
    # The test of reversed time needs this matrix. A fit that 0.3.0 or earlier pickled has none.
    precision_: Floats | None = None

    def _test_reversal(self, cohort: Cohort, clusters: Ints | None) -> None:
        subjects = self._subjects(cohort)
        codes = np.arange(len(subjects)) if clusters is None else clusters
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        by_cluster = Lazy(lambda k: [subjects[i] for i in members[k]], range(len(members)))
        self.precision_ = pooled_precision(subjects)
        self.reversal_gap_, se, df = mean_gap(by_cluster, self.precision_)
        self.reversal_pvalue_ = two_sided_p(self.reversal_gap_, se, df)
        np.fill_diagonal(self.reversal_pvalue_, np.nan)

    def _decided(
        self, table: pd.DataFrame, family: Bools, alpha: float, correction: str
    ) -> pd.DataFrame:
        gap = p = np.full(len(table), np.nan)
        if self.precision_ is not None:
            gap, p = edge_values(np.array([self.reversal_gap_, self.reversal_pvalue_]), True)
        table = super()._decided(table, family, alpha, correction)
        return with_direction(table, gap, p, family, alpha, correction)

    def _reversal_gaps(self, cohort: Cohort, scratch: Path | None = None) -> Stored | None:
        if self.precision_ is None:
            return None
        gaps = empty((len(cohort.subjects), len(self.regions_) ** 2), float, scratch)
        for k, subject in enumerate(self._subjects(cohort)):
            gaps[k] = edge_values(reversal_gap(subject, self.precision_)[None], True)
        return gaps

    def _rows(self, run: Floats) -> tuple[Floats, Floats]:
        past, present = lag_pairs(run)
        return centre(past), centre(present)

    def _subject(self, runs: Sequence[Floats], position: int) -> Subject:
        pairs = [lag_pairs(run) for run in runs]
        if all(len(past) < MIN_PAIRS for past, _ in pairs):
            raise BadData(
                f"Subject {position} has no run with {MIN_PAIRS} pairs of consecutive uncensored "
                "frames. Leave it out."
            )
        both = zip(pairs, runs, strict=True)
        return _stack([(as_one_window(x, run), as_one_window(y, run)) for (x, y), run in both])

    def _problem(self, cohort: Cohort) -> Problem:
        subjects = self._subjects(cohort)
        check_columns((subject.design for subject in subjects), cohort.regions, "region")
        check_columns((subject.responses for subject in subjects), cohort.regions, "region")
        check_dependence(cohort, IN_LAGS)
        sample = cohort.subjects[:: 1 + len(subjects) // 100]
        if looks_filtered([max(runs, key=len) for runs in sample]):
            warnings.warn(FILTERED, stacklevel=4)
        return build_problem(subjects, self._seed())

    def _halves(self, problem: Problem) -> list[Problem]:
        if self.inference == "paper":
            return []
        whole = problem.subjects
        return [
            replace(problem, subjects=derived(whole, partial(_half, whole, which)))
            for which in (0, 1)
        ]


def lag_pairs(run: Floats) -> tuple[Floats, Floats]:
    """Return frames ``t − 1`` and ``t``, for every t at which neither is censored."""
    kept = kept_frames(run)
    usable = kept[:-1] & kept[1:]
    return run[:-1][usable], run[1:][usable]


def _stack(pairs: Sequence[tuple[Floats, Floats]]) -> Subject:
    return Subject(
        np.vstack([centre(past) for past, _ in pairs]),
        np.vstack([centre(present) for _, present in pairs]),
        tuple(len(past) for past, _ in pairs if len(past)),
    )


def _half(subjects: Sequence[Subject], which: int, position: int) -> Subject:
    """Return the first or second half of each run, centred anew so that it bears that bias too."""
    subject = subjects[position]
    runs = np.split(np.arange(len(subject.design)), np.cumsum(subject.run_lengths)[:-1])
    halves = [np.array_split(rows, 2)[which] for rows in runs]
    return _stack([(subject.design[rows], subject.responses[rows]) for rows in halves])
