"""From the common fit and the time series to every measure's contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from bids_dhlmm.arrays import Floats
from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.compare.contrasts import Testing, run_contrasts
from bids_dhlmm.compare.design import Design, build_design
from bids_dhlmm.compare.groups import as_sessions
from bids_dhlmm.compare.hypotheses import Hypothesis, hypotheses
from bids_dhlmm.compare.measures import SubjectValues
from bids_dhlmm.compare.variability import compare_variability
from bids_dhlmm.stats.cohort import Cohort
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.variability import Variability


@dataclass(frozen=True)
class Study:
    """A design, and how to test it. ``conditions`` are the two sessions or tasks, if paired."""

    design: Design
    conditions: Sequence[str] | None
    testing: Testing

    @property
    def asked(self) -> list[Hypothesis]:
        return hypotheses(self.design, self.conditions, self.testing.terms)

    def contrasts(self, outcome: SubjectValues) -> list[Contrast]:
        """``outcome`` is of the common fit's subjects."""
        outcome = outcome.change(self.testing.workers.scratch) if self.conditions else outcome
        return run_contrasts(outcome, self.design, self.conditions, self.testing)

    def of_cell(self, n_subjects: int, clusters: Sequence[int] | None) -> "Study":
        """For one group on its own, of which nothing is asked."""
        testing = replace(self.testing, clusters=None if clusters is None else np.array(clusters))
        return Study(build_design(n_subjects), None, testing)

    def variability(
        self, fit: NetworkModel, cohort: Cohort, sessions: Any, wanted: str, found: list[Contrast]
    ) -> tuple[Variability, list[Contrast]]:
        """What the design leaves; and the contrasts ``found``, with their tests of it."""
        cohort, sessions = as_sessions(cohort) if self.conditions else (cohort, sessions)
        stretches = fit._cut(cohort, sessions, self.testing.workers)
        return compare_variability(stretches, wanted, self.design, self.testing, found)

    def imbalance(self, values: Floats) -> float:
        """The p-value for a difference in ``values`` between the groups that are compared first."""
        groups = next((each.groups for each in self.asked if each.kind == "difference"), None)
        if groups is None or not np.ptp(values):
            return 1.0
        return float(stats.kruskal(*(values[groups == code] for code in np.unique(groups))).pvalue)
