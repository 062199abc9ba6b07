"""Test each claim of an earlier finding, as ``--replicate`` asks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.compare import Finding
from bids_dhlmm.compare._sizes import MEANINGS, symbol
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.replication._replicate import NOT_TESTED, REPLICATED, SMALLER
from bids_dhlmm.compare.replication._term import described
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.report._answer import FAILED, PASSED, Remark
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, Output, table
from bids_dhlmm.report._words import p_text

_COLUMNS = {
    "claim": "pattern (all edges, by the discovery's ridge weights), networks, component or edges.",
    "name": "Which pair of networks, connected set or edge it is.",
    "n_edges": "How many of the claim's edges this study has.",
    "effect_size": "Its standardised size in this study, positive in the finding's direction.",
    "p": "The one-sided test of that size.",
    "p_corrected": "That, corrected over the claims of its kind under all measures.",
    "outcome": "replicated, if p_corrected is within alpha; else smaller than expected, if the "
    "interval lies below expected; else inconclusive.",
    "picked": "Its size in the discovery, which picking it overstates.",
    "expected": "Its size in the discovery's people held out.",
    "expected_low": "Lower end of that size's interval.",
    "expected_high": "Upper end of that interval.",
}


class Attempt(NamedTuple):
    """An attempt has one finding, the hypothesis that stands for it here, and a row for each
    claim.
    """

    finding: Finding
    hypothesis: Hypothesis
    rows: pd.DataFrame

    @property
    def patterns(self) -> pd.DataFrame:
        """Return the rows that make the answer, clearest first."""
        rows = self.rows[(self.rows["claim"] == "pattern") & (self.rows["outcome"] != NOT_TESTED)]
        return rows.sort_values(["p_corrected", "p"])

    @property
    def is_replicated(self) -> bool:
        return bool((self.patterns["outcome"] == REPLICATED).any())

    @property
    def is_smaller(self) -> bool:
        """Say whether every measure's pattern is clearly smaller than in the discovery."""
        return bool(len(self.patterns) and (self.patterns["outcome"] == SMALLER).all())

    @property
    def p(self) -> str:
        return p_text(self.patterns["p_corrected"].min(), side=1)

    @property
    def question(self) -> str:
        return f"Does the finding on {described(self.finding.axes)} replicate?"

    @property
    def verdict(self) -> str:
        if self.is_replicated:
            return f"Yes ({self.p})."
        if self.is_smaller:
            return f"No: it is smaller than expected, if it is there at all ({self.p})."
        return f"Inconclusive ({self.p})."


@dataclass(frozen=True)
class Replication(Analysis):
    """A replication has an attempt for each finding that this study can test."""

    needs = ("values",)

    attempts: list[Attempt]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if study.discovery is None or not study.discovery.findings:
            return None
        findings.get(Contrasts)  # Its warnings come first.
        tested, attempts = study.question.test, []
        for file, finding in study.discovery.findings.items():
            term = tested[0] if len(tested) == len(study.discovery.findings) == 1 else None
            try:
                rows = study.model.replicate(finding, term)
            except BadData as error:
                raise BadData(f"{file} cannot be tested here. {error}") from None
            (hypothesis,) = study.model.design_.named([rows["contrast"][0]])
            attempts.append(Attempt(finding, hypothesis, rows))
        return cls(study, attempts)

    def name(self, attempt: Attempt) -> Name:
        """Return that of an attempt's table and figure."""
        labels = distinct_labels(attempt.hypothesis.name for attempt in self.attempts)
        desc = self.study.desc() if self.study.directed else ""
        return Name("replication", desc, f"contrast-{labels[attempt.hypothesis.name]}")

    def tables(self) -> Iterator[Output]:
        for attempt in self.attempts:
            sidecar = {
                "Description": f"An earlier finding on {described(attempt.finding.axes)}, from "
                f"{attempt.finding.n_people} people, as tested in this study.",
                "ContrastName": attempt.hypothesis.name,
                "Covariates": self.study.covariates,
                "EffectSize": MEANINGS[symbol(attempt.hypothesis)],
            }
            yield table(self.name(attempt), attempt.rows, sidecar, _COLUMNS)

    def remarks(self) -> Iterator[Remark]:
        for attempt in self.attempts:
            name, what = attempt.hypothesis.name, "the replication of an earlier study's pattern"
            if attempt.is_replicated:
                yield Remark(name, PASSED, f"{what} ({attempt.p})")
            else:
                outcome = SMALLER if attempt.is_smaller else "inconclusive"
                yield Remark(name, FAILED, f"{what}, which is {outcome} ({attempt.p})")

    def answers(self, findings: Findings) -> list[str]:
        return [
            f"{attempt.question} {self.verdict(attempt, findings)}" for attempt in self.attempts
        ]

    def verdict(self, attempt: Attempt, findings: Findings) -> str:
        """Return an attempt's verdict, unless something else could account for a yes."""
        rivals = findings.doubts().get(attempt.hypothesis.name)
        if rivals and attempt.is_replicated:
            return f"Unclear: the pattern is there ({attempt.p}), but it may be due to {rivals}."
        return attempt.verdict

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.replication._section import section_of

        return section_of(self, page, findings)

    def methods(self, page: Page) -> list[str]:
        sizes = sorted({str(attempt.finding.n_people) for attempt in self.attempts})
        return [
            f"A finding from an earlier study of {' or '.join(sizes)} people was tested in this "
            "one. Its ridge weights gave each scan a score for the pattern, and each of its "
            "significant pairs of networks, components and edges gave another. Each score got a "
            "one-sided test in this study's model, corrected over the claims of its kind. The "
            "expected sizes were cross-validated in the earlier study."
        ]
