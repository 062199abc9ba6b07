"""Run checks of the cohort's quality."""

import warnings
from collections.abc import Iterator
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
from bids_dhlmm.report._answer import FAILED, NOT_TRIED, PASSED, POPULATION, Answer, Panel, Remark
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Page, Section, Standing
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

    quality: Quality

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        people = pd.factorize(study.store.scans["participant_id"])[0]
        quality = Quality(study.by_person("motion"), study.by_person("site"), people=people)
        kinds = ["direct"] if study.direct else []
        if not kinds or (quality.has_nuisance and study.has("correlations")):
            kinds.append(study.plain_measure)
        results = study.store.cache.call(_checked, study.store, quality, kinds)
        quality.with_motion, quality.by_site, quality.influence = results
        checks = cls(study, quality)
        if (shares := checks._shares).iloc[0] > INFLUENTIAL:
            where = f" ({study.where()})" if study.where() else ""
            warnings.warn(
                f"{shares.index[0]} has {shares.iloc[0]:.1f} times an equal share of the variance"
                f"{where}. Look at that participant's {'page' if study.origin else 'series'}.",
                stacklevel=2,
            )
        return checks

    def remarks(self) -> Iterator[Remark]:
        name, share = next(iter(self._shares.items()))
        if share > INFLUENTIAL:
            text = f"{name} has {share:.1f} times an equal share of the variance"
            yield Remark(POPULATION, FAILED, text)
        elif len(self.study.store.people) > 2 * INFLUENTIAL:  # With fewer, hardly anyone could.
            text = f"nobody has over {INFLUENTIAL} times an equal share of the variance"
            yield Remark(POPULATION, PASSED, text)
        if self.quality.motion is None:
            yield Remark(POPULATION, NOT_TRIED, "head motion, which is not known")
        else:
            yield Remark(POPULATION, "Motion", self._motion()[0])
        yield Remark(POPULATION, NOT_TRIED, "other pipelines; a new sample")

    def standing(self) -> dict[str, list[Standing]]:
        study, people = self.study, self.study.store.people
        if study.origin is None:
            return {}
        frames = study.origin.subjects.loc[people, ["frames", "frames_kept"]].astype(float)
        respects = {
            "Mean framewise displacement, mm": (study.by_person("motion"), ".2f"),
            "Frames kept": (frames["frames_kept"], ",.0f"),
            "Share of frames censored": (1 - frames["frames_kept"] / frames["frames"], ".0%"),
            "Distance from the mean connectome (1 is average)": (
                pd.Series(self.quality.influence, people),
                ".2f",
            ),
        }
        rows: dict[str, list[Standing]] = {name: [] for name in people}
        for what, (values, style) in respects.items():
            if values is None or (values := values.dropna()).nunique() < 2:
                continue
            low, middle, high = values.quantile([0, 0.5, 1])
            everyone = f"{middle:{style}} ({low:{style}} to {high:{style}})"
            below = (values.rank() - 1) / (len(values) - 1)
            for name, value, share in zip(values.index, values, below, strict=True):
                rows[name].append(Standing(what, format(value, style), everyone, round(share, 3)))
        return rows

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.quality import _figures

        study, quality, shares = self.study, self.quality, self._shares
        assert study.origin is not None
        first = study.direct or study.store.measured(study.plain_measure)
        serial = None if study.directed else first.measure.serial
        names = {measure: study.title(measure) for measure in ("direct", study.plain_measure)}
        distances = {
            m: study.regions.distances(len(correlations))
            for m, correlations in quality.with_motion.items()
        }
        named = shares[(shares > OUTLYING) | (np.arange(len(shares)) < 3)]
        values: dict[str, Any] = {
            "answers": self._motion() + self._sites(),
            "of_matrices": study.store.of_matrices,
            "outlying": [(name, page_of(name), share) for name, share in named.items()],
            "figure": page.figure(
                Name("quality", study.desc()), _figures.motion_and_site, quality, names, distances
            ),
            "diagnostics": page.figure(
                Name("diagnostics", study.desc()),
                _figures.diagnostics,
                study.store.autocorrelation(),
                _TREATMENTS.get(str(serial)),
                study.origin.subjects.loc[study.store.people, ["frames", "frames_kept"]],
                quality.influence,
            ),
        }
        # This leads the report only if nothing else has an answer.
        answer = Answer(
            "What are the scans like?",
            "Nothing was tested.",
            panels=[Panel(values["diagnostics"], "The scans' diagnostics.")],
            remarks=list(self.remarks()),
            anchor="quality",
        )
        return Section(TEMPLATE, values, [answer])

    @property
    def _shares(self) -> pd.Series:
        """Return the largest shares of the variance, by participant."""
        return pd.Series(self.quality.influence, self.study.store.people).nlargest(10)

    def _motion(self) -> list[str]:
        quality, text = self.quality, []
        if quality.motion is None:
            return ["Head motion is not known, so its effect on the edges could not be checked."]
        df = max(
            quality.motion.count() - 1 - (1 if quality.sites is None else quality.sites.nunique()),
            1,
        )
        for measure, r in quality.with_motion.items():
            t = np.abs(r) * np.sqrt(df / np.maximum(1 - r**2, 1e-12))
            sentence = (
                f"{np.mean(t > stats.t.isf(0.025, df)):.0%} of {self.study.plural(measure)} go "
                "with motion at p < 0.05, where chance gives 5%."
            )
            distances = self.study.regions.distances(len(r))
            if distances is not None and np.ptp(distances) and np.ptp(r):
                rho = stats.spearmanr(r, distances).statistic
                sentence += f" That association correlates {rho:.2f} with distance."
            text.append(sentence)
        return text

    def _sites(self) -> list[str]:
        quality, sample = self.quality, self.study.origin.sample if self.study.origin else None
        if quality.sites is None:
            return []
        shares = [
            f"{max(np.mean(by_site), 0):.1%} in {self.study.plural(m)}"
            for m, by_site in quality.by_site.items()
        ]
        modelled = sample is not None and quality.sites.name in sample
        return [
            f"Of a typical edge's variance, {quality.sites.name} accounts for {listed(shares)}. "
            f"It is {'' if modelled else 'not '}in the model."
        ]


def _checked(store: Store, quality: Quality, kinds: list[str]) -> tuple[Any, ...]:
    with single_blas_thread():
        for kind in kinds:
            quality.add(store.measured(kind).values)
    return quality.with_motion, quality.by_site, quality.influence
