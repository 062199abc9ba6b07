"""Run the tests of the design's terms, under every measure and at every level."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_dhlmm.analyses import _edge_lists
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._hits import Hits
from bids_dhlmm.analyses.contrasts._methods import comparison_methods
from bids_dhlmm.analyses.contrasts._sentences import (
    EXPLORATORY,
    in_doubt,
    is_hopeless,
    question,
    study_verdict,
)
from bids_dhlmm.compare import Comparison, Contrast
from bids_dhlmm.compare._comparison import summary_table
from bids_dhlmm.compare._leading import MEAN
from bids_dhlmm.compare._sizes import MEANINGS, symbol
from bids_dhlmm.compare.checks._grounds import Grounds
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.io.write._fingerprint import digest
from bids_dhlmm.report._brainnet import brainnet_files
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
    Output,
    SharedTable,
    edge_tables,
    table,
)
from bids_dhlmm.report._words import correction_name, sided

LEVELS = ("networks", "nodes", "components")
#: Of a factor with more pairs than the first, no more than the second get a section.
MAX_PAIRS, MAX_SINGLED_OUT = 10, 6


@dataclass(frozen=True)
class Contrasts(Analysis):
    comparison: Comparison

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self:
        return cls(study, study.cached(_tests) if study.has("values") else Comparison({}, {}))

    def _cache_key(self) -> Study:
        """Stand for the study, which decides the tests."""
        return self.study

    @property
    def contrasts(self) -> list[Contrast]:
        """Return the contrasts that test edges, leaving out those of graph measures."""
        return [
            contrast for contrast in self.comparison.contrasts.values() if contrast.features is None
        ]

    def of(self, name: str) -> dict[str, Contrast]:
        """Return a question under each measure, and under each family of other values."""
        return {c.measure: c for c in self.comparison.contrasts.values() if c.name == name}

    def finding(self, name: str) -> Grounds | None:
        """Return what made a question's verdict, if that is yes."""
        if not self.by_name[name][0].says_yes:
            return None
        return Grounds.of(list(self.of(name).values()), self.study.testing.levels)

    def hits(self, contrast: Contrast) -> Hits:
        """Return what one measure's tests found."""
        return self._hits[contrast.name, contrast.measure]

    @cached_property
    def _hits(self) -> dict[tuple[str, str], Hits]:
        correction = self.study.testing.correction
        return {(c.name, c.measure): Hits(c, correction) for c in self.contrasts}

    def clearest(self, name: str) -> Hits:
        """Return the measure that shows best where a question's findings are.

        That is the one whose edges, regions or networks made the verdict; or if the verdict came
        from elsewhere, the one with findings at most levels.
        """
        finding = self.finding(name)
        if finding and not finding.is_widespread and finding.level != "features":
            return self.hits(finding.contrast)

        def merit(hits: Hits) -> tuple[int, int, bool, bool]:
            made_verdict = finding is not None and finding.contrast is hits.contrast
            return hits.n_levels, int(hits.singles.sum()), made_verdict, hits.anything

        return max(map(self.hits, self.by_name[name]), key=merit)

    def in_users_order(self, people: pd.DataFrame) -> pd.DataFrame:
        """Return a table of people with its groups and levels in the order that the user gave."""
        return people.assign(
            **{
                name: column.cat.reorder_categories(self.study.in_order(column.cat.categories))
                for name, column in people[["group", "at"]].select_dtypes("category").items()
                if not column.cat.ordered
            }
        )

    def name(self, contrast: Contrast, kind: str) -> Name:
        """Return the name of one of a contrast's files."""
        label = self._labels[contrast.name]
        return Name(kind, self.study.desc(contrast.measure), f"contrast-{label}")

    def slot(self, name: str) -> str:
        """Return what marks the place in a question's checks where variants' joint test goes."""
        study = self.study
        if not study.question.draws_by_id or self.is_pair(self.by_name[name][0]):
            return ""
        return digest(study.origin.stem if study.origin else None, study.directed, name)

    def sidecar(self, contrast: Contrast) -> dict[str, Any]:
        return self.study.sidecar(contrast.measure) | {
            "Contrast": contrast.description,
            "ContrastName": contrast.name,
            "Covariates": self.study.covariates,
            "Positive": contrast.direction,
            "Alternative": contrast.alternative,
            "EffectSize": MEANINGS[symbol(contrast.hypothesis)] if contrast.hypothesis else None,
            "Sources": self.study.sources(contrast.measure),
        }

    def tables(self) -> Iterator[Output | SharedTable]:
        regions, correction = self.study.regions.table, self.study.testing.correction
        for contrast in self.contrasts:
            sidecar = self.sidecar(contrast)
            yield from edge_tables(
                self.name(contrast, "edges"), contrast.edges, regions, correction, sidecar
            )
            for level in LEVELS:
                unsigned = {"Alternative": "two-sided"} if level == "nodes" else {}
                if (rows := getattr(contrast, level)) is not None:
                    yield table(self.name(contrast, level), rows, sidecar | unsigned)
            if (rows := self.people(contrast)) is not None:
                yield table(
                    self.name(contrast, "leading"), rows, sidecar | {"Along": rows.attrs["axis"]}
                )
            if contrast.name in self.presented and self.hits(contrast).n_levels:
                yield from self._for_paper(self.hits(contrast), sidecar)
        yield self.summary()

    def _for_paper(self, hits: Hits, sidecar: dict[str, Any]) -> Iterator[Output]:
        regions, name = self.study.regions, self.name(hits.contrast, "findings")
        about = {"Description": "The significant findings, rounded for a paper."}
        yield table(name, hits.for_paper(regions), sidecar | about, _edge_lists.MEANINGS)
        column = "effect" if "effect" in hits.contrast.edges else "F"
        which = "significant edges" if hits.strong.any() else "edges of significant connected sets"
        values = hits.contrast.edges[column].where(hits.lines, 0.0)
        yield from brainnet_files(name, values, f"the {column} of the {which}", regions, sidecar)

    def summary(self) -> SharedTable:
        every = self.comparison.contrasts.values()
        rows = summary_table(every, object)
        if self.study.origin is not None and len(rows):
            models = [self.study.desc(contrast.measure) for contrast in every]
            rows.insert(rows.columns.get_loc("detectable") + 1, "model", models)
        return SharedTable("summary", rows, "What each contrast found, for each measure.")

    def section(self, page: Page, findings: Findings) -> Section | None:
        from bids_dhlmm.analyses.contrasts._section import section_of

        return section_of(self, page, findings) if self.contrasts else None

    def announcements(self) -> list[str]:
        title, lines = self.study.origin.title if self.study.origin else "", []
        start = f"{title}, " if title else ""
        for contrast in (contrast for name in self.presented for contrast in self.by_name[name]):
            edges = contrast.edges[contrast.edges["significant"]]
            line = f"{start}{self.study.desc(contrast.measure)}, {contrast.name}: {len(edges)} of "
            line += f"{contrast.edges['p_holm'].count()} edges are significant by "
            line += correction_name(self.study.testing.correction) + sided(contrast.side)
            ways = self.hits(contrast).ways(edges).value_counts()
            if len(ways) == 1:
                line += f" ({'all: ' if len(edges) > 1 else ''}{ways.index[0]})"
            elif len(ways):
                line += f" ({'; '.join(f'{count:,}: {way}' for way, count in ways.items())})"
            if contrast.nodes is not None and not is_hopeless(contrast) and not contrast.side:
                line += f". Whole connectome: p = {contrast.overall:.2g}"
                line += (
                    f"; its pattern: p = {contrast.pattern:.2g}"
                    if "pattern" in contrast.maxima
                    else ""
                )
            lines.append(f"{line}.")
        return lines

    def answers(self, findings: Findings) -> list[str]:
        title, doubts, lines = (
            self.study.origin.title if self.study.origin else "",
            findings.doubts(),
            [],
        )
        for name, (first, *_) in self.by_name.items():
            if not self.is_pair(first):
                verdict = study_verdict(first, self.study.testing).removesuffix(EXPLORATORY)
                if name in doubts and first.says_yes:
                    verdict = in_doubt(verdict, doubts[name])
                asked = question(first, self.study.testing)
                lines.append(f"{f'{title}: ' if title else ''}{asked} {verdict}")
        return lines

    @cached_property
    def by_name(self) -> dict[str, list[Contrast]]:
        """Return each question's measures. A factor's joint test comes before its pairs."""
        terms = list(dict.fromkeys(map(term_of, self.contrasts)))
        ordered = sorted(
            self.contrasts, key=lambda c: (terms.index(term_of(c)), c.kind != "omnibus")
        )
        grouped: dict[str, list[Contrast]] = {}
        for contrast in ordered:
            grouped.setdefault(contrast.name, []).append(contrast)
        return grouped

    @cached_property
    def pairs(self) -> dict[str, list[Contrast]]:
        """Return the pairs of levels of each factor with a joint test, under one measure."""
        firsts = [measures[0] for measures in self.by_name.values()]
        return {
            term: [pair for pair in firsts if term_of(pair) == term and pair.kind != "omnibus"]
            for term in (term_of(first) for first in firsts if first.kind == "omnibus")
        }

    def is_pair(self, contrast: Contrast) -> bool:
        return contrast.kind != "omnibus" and term_of(contrast) in self.pairs

    @cached_property
    def presented(self) -> list[str]:
        """Return the questions that get a section.

        Of many pairs: the clearest that are singled out.
        """
        passed_over: set[str] = set()
        for pairs in (of_factor for of_factor in self.pairs.values() if len(of_factor) > MAX_PAIRS):
            clearest = sorted(filter(singled_out, pairs), key=lambda c: (c.p_contrast, c.overall))
            passed_over |= {c.name for c in pairs} - {c.name for c in clearest[:MAX_SINGLED_OUT]}
        return [name for name in self.by_name if name not in passed_over]

    def people(self, contrast: Contrast) -> pd.DataFrame | None:
        """Return the table of the leading findings, with people's names."""
        if contrast.people is None or contrast.name not in self.presented:
            return None
        rows, names = contrast.people, np.array(self.study.store.people, dtype=object)
        named = pd.Series(names[rows["person"]], dtype=object).where(rows["person"] != MEAN)
        return rows.assign(person=named).rename(columns={"person": "participant_id"})

    def methods(self, page: Page) -> list[str]:
        return comparison_methods(self.study, self.contrasts) if self.contrasts else []

    @cached_property
    def _labels(self) -> dict[str, str]:
        return distinct_labels(contrast.name for contrast in self.contrasts)


def _tests(study: Study) -> Comparison:
    return study.model.test(study.question.test)


def term_of(contrast: Contrast) -> str:
    return contrast.hypothesis.term if contrast.hypothesis else contrast.name


def singled_out(pair: Contrast) -> bool:
    """Say whether a pair has the reference, or differs where its factor does."""
    differs = pair.p_study <= pair.alpha and pair.p_contrast <= pair.alpha
    return differs or bool(pair.hypothesis and pair.hypothesis.to_reference)
