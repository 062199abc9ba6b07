"""Judge each case, and write the tables, the group's section, and the cases' own
pages.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.norm._tables import DESC, outputs_of, tables_of
from bids_dhlmm.measures._source import Source
from bids_dhlmm.report._section import Page, PersonalPart, Section
from bids_dhlmm.report._tables import Name, Output, arrays
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.study._norm import NormScans


@dataclass(frozen=True)
class CasesAgainstNorm(Analysis):
    needs = ("files", "correlations")

    origin: Origin
    scans: NormScans
    #: By what their files are called.
    by_kind: dict[str, pd.DataFrame]
    #: The fitted norm, as it is saved.
    archive: dict[str, Any]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if study.norm is None or study.origin is None:
            return None
        scans, source = study.norm, study.origin.source
        fitted = np.flatnonzero(scans.regions.table["included"]).tolist()
        if source:
            source = replace(source, fitted=fitted, gaps=True)
        store = study.store
        scores, archive = store.cache.call(_scores, scans, source, workers=store.workers)
        people = scores["cases"]["scan"].map(scans.case_table["participant_id"])
        scores["cases"].insert(1, "participant_id", people)
        return cls(study, study.origin, scans, scores, archive)

    def tables(self) -> Iterator[Output]:
        about = {"Description": "The fitted norm, for Norms.load."}
        yield arrays(Name("model", DESC), self.archive, about)
        yield from outputs_of(self.by_kind)

    def answers(self, findings: Findings) -> list[str]:
        return [self._answer(of) for of in self.by_kind["cases"]["of"].unique()]

    def notes(self) -> dict[str, list[str]]:
        controls = dict.fromkeys(self.scans.control_table["participant_id"], "One of the controls.")
        cases = dict.fromkeys(self.scans.case_table["participant_id"], "A case; see below.")
        for name in set(cases) - set(self.study.store.people):
            cases[name] = "That is only for the population's fit. As a case, they are judged below."
        return {name: [note] for name, note in (controls | cases).items()}

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.norm._section import section_of

        return section_of(self, page, self.answers(findings))

    def personal_parts(self) -> Iterator[PersonalPart]:
        from bids_dhlmm.analyses.norm._section import case_pages

        return case_pages(self, self._adjusted)

    def methods(self, page: Page) -> list[str]:
        adjusted = f", less the effects of {self._adjusted} in controls" if self._adjusted else ""
        equal = "" if self.study.store.of_matrices else " of equally many frames"
        text = [
            f"Each case was compared with {self._n_controls} controls "
            f"({self.study.question.norm}) "
            f"on Fisher-transformed correlations{equal}{adjusted}. A region's "
            "score was how unlike the controls' mean its correlations were, and a person's the "
            "mean of those. That score, and the largest of the regions, of any pairs of networks "
            "and of the edges, were compared with the controls' own, each under the others' norm "
            "(Crawford and Howell, 1998). A person's overall strength was tested too, with a fifth "
            "of alpha."
        ]
        if self.scans.norms.cluster is not None:
            text.append("Related controls were left out together.")
        if (self.by_kind["cases"]["of"] == "change").any():
            text.append("Changes between occasions were compared with the controls' changes.")
        return [" ".join(text)]

    @property
    def _n_controls(self) -> int:
        return int(self.scans.control_table["participant_id"].nunique())

    @property
    def _adjusted(self) -> str:
        return listed((self.scans.norms.formula or "").replace("`", "").split(" + "))

    def _answer(self, of: str) -> str:
        cases, alpha = self.by_kind["cases"], self.scans.norms.alpha
        cases = cases[cases["of"] == of]
        judged = cases[cases["p"].notna()]
        count, n_warned = int(judged["atypical"].sum()), int((judged["warning"] != "").sum())
        what = "case" if "visits" not in cases else f"{of} of a case"
        total = counted(len(judged), what, "cases" if what == "case" else f"{of}s of cases")
        sentences = []
        if len(judged):
            sentences.append(
                f"{count:,} of {total} {'is' if 1 in (count, len(judged)) else 'are'} atypical "
                f"among {self._n_controls:,} controls. Chance alone would flag "
                f"{alpha * len(judged):.2g}."
            )
        if n_warned:
            sentences.append(f"For {n_warned:,} of them the comparison may mislead.")
        if len(judged) < len(cases):
            sentences.append(
                f"{len(cases) - len(judged):,} of the {len(cases):,} could not be judged."
            )
        return " ".join(sentences)


def _scores(
    scans: NormScans, source: Source | None, workers: Workers
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Return the cases' tables, and the norm as it is saved."""
    norms = scans.fitted(workers)
    scores = norms.score(scans.cohort(~scans.is_control), scans.case_table)
    return tables_of(scores, norms.controls_), norms._archive(source)
