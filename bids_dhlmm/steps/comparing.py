"""From the common fit and the time series to every measure's contrasts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from bids_dhlmm.arrays import Floats
from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.compare.contrasts import Testing, run_contrasts
from bids_dhlmm.compare.design import Design
from bids_dhlmm.compare.groups import as_sessions
from bids_dhlmm.compare.hypotheses import Hypothesis, hypotheses
from bids_dhlmm.compare.measures import companion_values, direct_values
from bids_dhlmm.compare.variability import compare_variability
from bids_dhlmm.stats.cohort import Cohort
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.reliability import Variability


@dataclass(frozen=True)
class Study:
    """A design, and how to test it. ``conditions`` are the two sessions or tasks, if paired."""

    design: Design
    conditions: Sequence[str] | None
    testing: Testing

    @property
    def asked(self) -> list[Hypothesis]:
        return hypotheses(self.design, self.conditions, self.testing.terms)

    def contrasts(
        self, measures: Sequence[str], common: NetworkModel, cohort: Callable[[], Cohort]
    ) -> list[Contrast]:
        """``cohort`` gives the series of the common fit's subjects, prepared as for the GGM."""
        found: list[Contrast] = []
        if not self.asked:
            return found
        for measure in measures:
            if measure == "direct":
                outcome = direct_values(common)
            else:
                outcome = companion_values(cohort(), measure, self.testing.workers)
            outcome = outcome._replace(regions=common.regions_)
            outcome = outcome.change() if self.conditions else outcome
            found += run_contrasts(outcome, self.design, self.conditions, self.testing)
        return found

    def variability(
        self,
        common: NetworkModel,
        cohort: Cohort,
        sessions: Any,
        wanted: str,
        found: list[Contrast],
    ) -> tuple[Variability, list[Contrast]]:
        """What the design leaves; and the contrasts ``found``, with their tests of it."""
        stretches = common._cut(*(as_sessions(cohort) if self.conditions else (cohort, sessions)))
        return compare_variability(stretches, wanted, self.design, self.testing, found)

    def imbalance(self, values: Floats) -> float:
        """The p-value for a difference in ``values`` between the groups that are compared first."""
        groups = next((each.groups for each in self.asked if each.kind == "difference"), None)
        if groups is None or not np.ptp(values):
            return 1.0
        return float(stats.kruskal(*(values[groups == code] for code in np.unique(groups))).pvalue)
