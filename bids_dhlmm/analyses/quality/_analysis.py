"""Checks of the cohort's quality."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.quality._checks import Quality
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
)
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.study._store import Store

TEMPLATE = Path(__file__).with_name("section.html")
#: A subject with this many times an equal share of the variance is listed; and warned of.
OUTLYING, INFLUENTIAL = 2, 5
_TREATMENTS = {"prewhiten": "prewhitening", "downsample": "downsampling"}


@dataclass(frozen=True)
class QualityChecks(Analysis):
    needs = ("frames",)
    of_question = False

    found: Quality

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        people = pd.factorize(study.store.scans["participant_id"])[0]
        found = Quality(study.by_person("motion"), study.by_person("site"), people=people)
        kinds = ["direct"] if study.direct else []
        if not kinds or (found.has_nuisance and study.has("correlations")):
            kinds.append("correlation")
        results = study.store.cache.call(_checked, study.store, found, kinds)
        found.with_motion, found.by_site, found.influence = results
        checks = cls(study, found)
        if (shares := checks._shares).iloc[0] > INFLUENTIAL:
            where = f" ({study.where()})" if study.where() else ""
            warnings.warn(
                f"{shares.index[0]} has {shares.iloc[0]:.1f} times an equal share of the variance"
                f"{where}. Look at that participant's {'page' if study.origin else 'series'}.",
                stacklevel=2,
            )
        return checks

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.quality import _figures

        study, found, shares = self.study, self.found, self._shares
        assert study.origin is not None
        first = study.direct or study.store.measured("correlation")
        serial = None if study.directed else first.measure.serial
        names = {measure: study.title(measure) for measure in ("direct", "correlation")}
        distances = {m: study.regions.distances(len(own)) for m, own in found.with_motion.items()}
        named = shares[(shares > OUTLYING) | (np.arange(len(shares)) < 3)]
        values = {
            "answers": self._motion() + self._sites(),
            "outlying": [(name, page_of(name), share) for name, share in named.items()],
            "figure": page.figure(
                Name("quality", study.desc()), _figures.motion_and_site, found, names, distances
            ),
            "diagnostics": page.figure(
                Name("diagnostics", study.desc()),
                _figures.diagnostics,
                study.store.autocorrelation(),
                _TREATMENTS.get(str(serial)),
                study.origin.subjects.loc[study.store.people, ["frames", "frames_kept"]],
                found.influence,
            ),
        }
        return Section(TEMPLATE, values, [("quality", "Quality")])

    @property
    def _shares(self) -> pd.Series:
        """The largest shares of the variance, by participant."""
        return pd.Series(self.found.influence, self.study.store.people).nlargest(10)

    def _plural(self, measure: str) -> str:
        return "correlations" if measure == "correlation" else self.study.title(measure).lower()

    def _motion(self) -> list[str]:
        found, text = self.found, []
        if found.motion is None:
            return ["Head motion is not known, so its effect on the edges could not be checked."]
        df = max(
            found.motion.count() - 1 - (1 if found.sites is None else found.sites.nunique()), 1
        )
        for measure, r in found.with_motion.items():
            t = np.abs(r) * np.sqrt(df / np.maximum(1 - r**2, 1e-12))
            sentence = (
                f"{np.mean(t > stats.t.isf(0.025, df)):.0%} of {self._plural(measure)} go with "
                "motion at p < 0.05, where chance gives 5%."
            )
            distances = self.study.regions.distances(len(r))
            if distances is not None and np.ptp(distances) and np.ptp(r):
                rho = stats.spearmanr(r, distances).statistic
                sentence += f" That association correlates {rho:.2f} with distance."
            text.append(sentence)
        return text

    def _sites(self) -> list[str]:
        found, sample = self.found, self.study.origin.sample if self.study.origin else None
        if found.sites is None:
            return []
        shares = [
            f"{max(np.mean(own), 0):.1%} in {self._plural(m)}" for m, own in found.by_site.items()
        ]
        modelled = sample is not None and found.sites.name in sample
        return [
            f"Of a typical edge's variance, {found.sites.name} accounts for {listed(shares)}. "
            f"It is {'' if modelled else 'not '}in the model."
        ]


def _checked(store: Store, quality: Quality, kinds: list[str]) -> tuple[Any, ...]:
    with single_blas_thread():
        for kind in kinds:
            quality.add(store.measured(kind).values)
    return quality.with_motion, quality.by_site, quality.influence
