"""From an analysis's finished fits to everything that is published about it."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.compare.measures import companion_values, direct_values
from bids_dhlmm.results import CohortFit
from bids_dhlmm.settings import MEASURES, Question
from bids_dhlmm.stats.cohort import Cohort
from bids_dhlmm.stats.parallel import single_blas_thread
from bids_dhlmm.steps.cells import Cell
from bids_dhlmm.steps.cohorts import Prepared
from bids_dhlmm.steps.comparing import Study
from bids_dhlmm.steps.fitting import load_fit
from bids_dhlmm.study.quality import Quality

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Answers:
    """``prepared`` gives a cell's series for a model. ``regions`` are the fitted regions' names."""

    title: str
    model: str
    question: Question
    study: Study
    regions: list[str]
    prepared: Callable[[Cell, str], Prepared]

    def load(self, cell: Cell, sources: list[str]) -> CohortFit:
        estimator, facts = load_fit(cell.fit_file, self.study.testing.workers.scratch is not None)
        estimator.regions_ = list(self.regions)
        for warning in facts["warnings"]:
            log.warning("%s: %s", self._where(cell), warning)
        if floored := int(estimator.noise_floored_.sum()):
            log.warning(
                "%s: the noise variance of %d region(s) fell to its floor, so their ψ is "
                "unreliable. The node table marks them.",
                self._where(cell),
                floored,
            )
        question = self.question
        edges = estimator.edges(question.alpha, question.correction, question.min_effect)
        participants = [records[0].run.participant for records in cell.runs.values()]
        conditions = [key[1] for key in cell.runs if isinstance(key, tuple)]
        return CohortFit(cell.name, participants, estimator, edges, facts, sources, conditions)

    def contrasts(
        self, cell: Cell, fit: CohortFit, quality: Quality, companions: bool
    ) -> list[Contrast]:
        """Test the common fit's measures, and add each to ``quality`` while it is at hand."""
        found, workers = [], self.study.testing.workers
        for measure in MEASURES if companions else MEASURES[:1]:
            tested = measure in self.question.measure and self.study.asked
            checked = measure == "direct" or (measure == "correlation" and quality.has_nuisance)
            if measure == "direct":
                outcome = direct_values(fit.estimator, workers.scratch)
            elif tested or checked:
                outcome = companion_values(self._cohort(cell, "ggm"), measure, workers)
            if checked:
                with single_blas_thread():
                    quality.add(outcome)
            found += self.study.contrasts(outcome) if tested else []
        return found

    def with_variability(
        self, cell: Cell, fit: CohortFit, contrasts: Sequence[Contrast] = ()
    ) -> tuple[CohortFit, list[Contrast]]:
        """A group's own; or for the common fit, what the design leaves and its tests."""
        if (wanted := self.question.stretches) == "none":
            return fit, list(contrasts)
        study = self.study.of_cell(len(cell.runs), cell.clusters) if cell.name else self.study
        sessions = self.prepared(cell, self.model).facts["sessions"]
        cohort = self._cohort(cell, self.model)
        found, tested = study.variability(fit.estimator, cohort, sessions, wanted, list(contrasts))
        if not found.complete:
            log.warning("%s: %s", self._where(cell), found.note)
        return replace(fit, variability=found), tested

    def _cohort(self, cell: Cell, model: str) -> Cohort:
        return Cohort(self.prepared(cell, model).cohort.subjects, list(self.regions))

    def _where(self, cell: Cell) -> str:
        return f"{self.title}, {cell.name}" if cell.name else self.title
