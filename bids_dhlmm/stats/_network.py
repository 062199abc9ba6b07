"""Hold what the GGM and the VAR share: fitting a list of subjects, and the tables of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.settings import COMPONENTS, INFERENCES
from bids_dhlmm.stats._agreement import Stretches
from bids_dhlmm.stats._base import MixedModel
from bids_dhlmm.stats._cohort import Cohort, as_cohort, check_has_frames, with_regions
from bids_dhlmm.stats._engine import Options
from bids_dhlmm.stats._graph import as_graph
from bids_dhlmm.stats._inference import (
    decided,
    edge_indices,
    edge_matrix,
    edge_names,
    edge_values,
    effect_table,
    with_edge_names,
)
from bids_dhlmm.stats._matching import index_of, matched
from bids_dhlmm.stats._moderation import Edges, Posterior
from bids_dhlmm.stats._parallel import Workers, single_blas_thread
from bids_dhlmm.stats._problem import Problem, Subject
from bids_dhlmm.stats._proxy import Grams
from bids_dhlmm.stats._staged import StagedFit
from bids_dhlmm.stats._storage import Stored, batches, derived, empty
from bids_dhlmm.stats._stretches import KINDS
from bids_dhlmm.stats._variability import Variability

if TYPE_CHECKING:
    import networkx

#: How many new subjects are scored at once.
BATCH = 128

_Class = TypeVar("_Class", bound=type)


def _taking_x(cls: _Class) -> _Class:
    """Let the data be called ``X`` or ``subjects``. scikit-learn's own wrapper knows only ``X``."""

    def either(method: Any) -> Any:
        @wraps(method)
        def call(self: Any, *arguments: Any, **options: Any) -> Any:
            data = [options.pop(name) for name in ("X", "subjects") if name in options]
            n_given = len(data) + 1 if arguments else len(data)
            if n_given != 1:
                raise TypeError(f"{method.__name__}() takes the data once, as X or as subjects.")
            return method(self, *data, *arguments, **options)

        return call

    for name in ("fit", "transform", "fit_transform"):
        setattr(cls, name, either(getattr(cls, name)))
    return cls


@_taking_x
class NetworkModel(TransformerMixin, MixedModel, ABC):
    """A network model has one mixed regression a region.

    See the GGM or the VAR for its parameters.
    """

    directed: ClassVar[bool]
    _inferences = INFERENCES
    _components = COMPONENTS
    # Defaults for a model that an earlier version pickled.
    stretches: str | None = "auto"
    _scoring: Any = None
    #: How many scans were fitted, in a loaded model, which has no ``subject_weights_``.
    _n_fitted = 0.0
    # They are the data, and no metadata for a pipeline to route.
    __metadata_request__fit: ClassVar = {"subjects": UNUSED}
    __metadata_request__transform: ClassVar = {"subjects": UNUSED}

    def __init__(
        self,
        a: float | str = "adaptive",
        inference: str = "robust",
        variance_components: str | None = "variability",
        n_jobs: int | None = 1,
        random_state: int | np.random.RandomState | None = 0,
        tol: float = 1e-6,
        verbose: bool = False,
        stretches: str | None = "auto",
    ) -> None:
        super().__init__(a, inference, variance_components, n_jobs, random_state, tol, verbose)
        self.stretches = stretches

    def fit(
        self,
        subjects: Sequence[Any],
        y: Any = None,
        *,
        clusters: Sequence[Hashable] | None = None,
        sessions: Sequence[Sequence[Hashable]] | None = None,
    ) -> Self:
        """Fit the population's network, and its variability between people.

        Parameters
        ----------
        subjects : list or Series
            For each subject a frames × regions array or DataFrame, or a list of such runs. A row
            of NaN is a censored frame. Runs are centred but not scaled. It may be given as ``X``.
            A GGM also takes ``Matrices`` of correlations.
        y : ignored
            No label is ever used.
        clusters : array of shape (n,), optional
            Subjects with the same label, such as relatives, need not be independent.
        sessions : list of lists, optional
            For each subject, the session of each run. By default all are of one session.

        Returns
        -------
        self
        """
        labels = matched(index_of(subjects), clusters=clusters, sessions=sessions)
        stages = StagedFit(self, subjects, *labels)
        plan, stages.scorers = stages.plan(), {}
        stages.merge(plan, stages.solve(plan, [range(len(stages.regions))]))
        return self

    def transform(self, subjects: Sequence[Any]) -> Floats:
        """Return each subject's own estimate of every edge, under the fitted model.

        Parameters
        ----------
        subjects : list
            As for ``fit``, prepared in the same way. One subject's values do not depend on others.

        Returns
        -------
        array of shape (subjects, edges)
            In the order of ``edges()``.
        """
        return self._scored(subjects)[0]

    def _scored(self, subjects: Sequence[Any]) -> tuple[Floats, Floats]:
        """Return the subjects' values, and their weights, where the fitted subjects' mean is 1."""
        check_is_fitted(self)
        if self._scoring is None:
            raise ValueError(
                "This fit did not keep what values new scans, as none that 0.3.0 or earlier wrote "
                "to a file did. Fit the model again."
            )
        cohort = with_regions(as_cohort(subjects), self.regions_)
        if self.directed:
            check_has_frames(cohort, "A VAR")
        rows = self._subjects(cohort)
        with single_blas_thread():
            parts = [self._score(rows[i : i + BATCH]) for i in range(0, len(rows), BATCH)]
        values, shares = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
        return values, shares * (self._n_fitted or len(self.subject_weights_))

    def fit_transform(self, subjects: Sequence[Any], y: Any = None, **options: Any) -> Floats:
        """Fit, and return the values that ``transform`` would give the same subjects."""
        return self.fit(subjects, **options).subject_values()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the edges' names, such as ``"A -- B"``, or ``"A -> B"`` in a VAR."""
        check_is_fitted(self)
        return np.array(edge_names(self.regions_, self.directed), dtype=object)

    def variability(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each edge's variance between people, in the order of ``edges()``.

        The table also has the variance's ``1 − alpha`` interval, the edge's reliability, and
        whether it ``stands_out`` from the typical edge at a false discovery rate of ``alpha``.
        ``variability_note_`` says what the variance includes.
        """
        return self._measured().edges(alpha)

    def region_variability(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance between people, summed over each region's edges."""
        return self._measured().by_region(alpha)

    def network_variability(self, networks: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance between people, summed over each pair of ``networks``."""
        return self._measured().by_networks(networks, alpha)

    def reliability_curve(
        self, frames: Sequence[float] | None = None, sessions: Sequence[int] | None = None
    ) -> pd.DataFrame:
        """Return a typical edge's reliability with so many ``frames`` a session, and ``sessions``.

        Unless the subjects have two sessions, it is an upper bound, and n/a for further sessions.
        """
        if (growth := self._measured().growth) is None:
            needs_frames = "The curve needs time series, and these were matrices."
            raise ValueError(self.variability_note_ if self.stretches_ is None else needs_frames)
        return growth.table(frames, sessions)

    def edges(
        self, alpha: float = 0.05, correction: str = "holm", min_effect: float = 0.0
    ) -> pd.DataFrame:
        """Return the edge table, with ``1 − alpha`` intervals and significance by "holm" or "fdr".

        The p-values test whether an effect's size exceeds ``min_effect``.
        """
        check_is_fitted(self)
        sources, targets = edge_indices(len(self.regions_), self.directed)
        at, family = (targets, sources), sources != targets
        table = effect_table(
            self.effect_[at], self.se_[at], self.df_, alpha, correction, family, min_effect
        )
        table["heterogeneity"] = self.heterogeneity_[at]
        if self.inference == "moderated":
            table = self._moderated(table, alpha, min_effect)
        table = self._decided(table, family, alpha, correction)
        table = table.assign(heterogeneity_low=np.nan, heterogeneity_high=np.nan)
        if self.variance_components == "variability" and hasattr(self, "_variability"):
            table = self._variability.as_heterogeneity(table, alpha)
        return with_edge_names(table, self.regions_, self.directed)

    def to_networkx(
        self, alpha: float = 0.05, correction: str = "holm", significant_only: bool = True
    ) -> "networkx.Graph":
        """Return the significant edges as a ``Graph``, or for a VAR a ``DiGraph`` without own lags.

        Each edge has the columns of ``edges(alpha, correction)``, and its effect as ``weight``.
        """
        edges = self.edges(alpha, correction)
        return as_graph(edges, self.regions_, self.directed, significant_only)

    def subject_values(self, scratch: Path | None = None) -> Stored:
        """Return (subjects, edges): each fitted subject's own estimate of every edge.

        Unlike pseudo-values, they do not scale with the length of a subject's scan. Their mean,
        weighted by ``subject_weights_``, is the effect. They are held in a file in the folder
        ``scratch``, if that is given.
        """
        check_is_fitted(self)
        size = len(edge_indices(len(self.regions_), self.directed)[0])
        values = empty((len(self.subject_effects_), size), float, scratch)
        for part in batches(values.shape):
            values[part] = self._values(part)
        return values

    def _decided(
        self, table: pd.DataFrame, family: Bools, alpha: float, correction: str
    ) -> pd.DataFrame:
        """Return an edge table, corrected over the rows in ``family``."""
        return decided(table, family, alpha, correction)

    def _reversal_gaps(self, cohort: Cohort, scratch: Path | None = None) -> Stored | None:
        """In a VAR, return the scans' values less those with time reversed."""
        return None

    def _moderated(self, table: pd.DataFrame, alpha: float, min_effect: float) -> pd.DataFrame:
        table = table.assign(p_plain=table["p"])
        edges, variance = Edges(len(self.regions_), self.directed), table["se"].to_numpy() ** 2
        if (usable := edges.usable(variance)).any():
            posterior = Posterior(variance[usable], edges.level(variance, usable), self.df_)
            posterior.retest(
                table, usable, table["effect"].abs().to_numpy()[usable], alpha, min_effect
            )
        return table

    def _values(self, part: slice) -> Floats:
        effect = edge_values(self.effect_[None], self.directed)
        deviations = edge_values(self.subject_effects_[part], self.directed) - effect
        return effect + deviations / self.subject_weights_[part, None]

    def _options(self) -> Options:
        if self.stretches not in ("auto", *KINDS, "none", None):
            raise ValueError(
                f"stretches must be 'auto', one of {KINDS} or None, not {self.stretches!r}."
            )
        return super()._options()

    def _subjects(self, cohort: Cohort) -> Sequence[Subject]:
        return derived(cohort.subjects, lambda i: self._subject(cohort.subjects[i], i))

    def _cut(
        self, cohort: Cohort, sessions: Any, workers: Workers | None = None, *occasions: Any
    ) -> Stretches:
        transition, workers = self.effect_ if self.directed else None, workers or self._workers()
        with single_blas_thread():
            return Stretches(cohort, self._rows, transition, sessions, workers, *occasions)

    def _set_variability(self, variability: Variability) -> None:
        self._variability, self.stretches_, self.variability_note_ = (
            variability,
            variability.kind,
            variability.note,
        )
        table = variability.edges()
        self.variability_, self.reliability_ = (
            edge_matrix(table[column], len(variability.regions), self.directed, 0.0)
            for column in ("variance", "reliability")
        )
        if self.variance_components == "variability":
            self.heterogeneity_ = self.variability_

    def _measured(self) -> Variability:
        check_is_fitted(self)
        return replace(self._variability, regions=self.regions_)

    def _score(self, subjects: Sequence[Subject]) -> tuple[Floats, Floats]:
        scale, scorers = self._scoring
        problem = scale.with_subjects(subjects)
        weights = problem.common_weights(self.a_)
        parts = [Grams(problem, weights), *(Grams(h, 2 * weights) for h in self._halves(problem))]
        influence, shares = np.zeros((*problem.shape, len(subjects))), np.zeros(len(subjects))
        influences = self._workers().imap(
            lambda j: scorers[j].influence(j, parts), range(len(scorers)), "scores"
        )
        for response, (of_response, share) in enumerate(influences):
            influence[response, scorers[response].columns] = of_response
            shares += share / len(scorers)
        deviations = self._combine(np.moveaxis(influence / shares, 2, 0) * problem.units)
        return edge_values(self.effect_ + deviations, self.directed), shares

    @abstractmethod
    def _rows(self, run: Floats) -> tuple[Floats, Floats]:
        """Return one run's centred design and responses."""

    @abstractmethod
    def _subject(self, runs: Sequence[Floats], position: int) -> Subject: ...

    @abstractmethod
    def _problem(self, cohort: Cohort) -> Problem: ...

    def _halves(self, problem: Problem) -> list[Problem]:
        return []

    def _combine(self, values: Floats) -> Floats:
        """Turn (..., responses, columns) into values per edge."""
        return values
