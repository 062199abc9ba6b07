"""The tests of the design's terms, under every measure and at every level."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts import _sentences
from bids_dhlmm.analyses.contrasts._methods import comparison_methods
from bids_dhlmm.compare import Comparison, Contrast
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
    Output,
    SharedTable,
    edge_tables,
    table,
)
from bids_dhlmm.report._words import top_rows

TEMPLATE = Path(__file__).with_name("section.html")
LEVELS = ("networks", "nodes", "components")
TOP_FINDINGS = 25


@dataclass(frozen=True)
class Contrasts(Analysis):
    comparison: Comparison

    @classmethod
    def run(cls, study: Study, earlier: Findings) -> Self:
        if study.model is None or not study.tested:
            return cls(study, Comparison({}, {}))
        return cls(study, study.model.test(study.terms))

    @property
    def contrasts(self) -> list[Contrast]:
        return list(self.comparison.contrasts.values())

    def name(self, contrast: Contrast, kind: str) -> Name:
        """That of one of a contrast's files."""
        label = self._labels[contrast.name]
        return Name(kind, self.study.desc(contrast.measure), f"contrast-{label}")

    def sidecar(self, contrast: Contrast) -> dict[str, Any]:
        return self.study.sidecar(contrast.measure) | {
            "Contrast": contrast.description,
            "ContrastName": contrast.name,
            "Covariates": self.study.covariates,
            "Positive": contrast.direction,
            "Sources": [source for fit in self.study.fits for source in fit.sources],
        }

    def tables(self) -> Iterator[Output | SharedTable]:
        regions, correction = self.study.regions.table, self.study.testing.correction
        for each in self.contrasts:
            sidecar = self.sidecar(each)
            yield from edge_tables(
                self.name(each, "edges"), each.edges, regions, correction, sidecar
            )
            for level in LEVELS:
                if (rows := getattr(each, level)) is not None:
                    yield table(self.name(each, level), rows, sidecar)
        yield self.summary()

    def summary(self) -> SharedTable:
        rows = pd.DataFrame([each.summary() for each in self.contrasts], dtype=object)
        if self.study.origin is not None and len(rows):
            models = [self.study.desc(each.measure) for each in self.contrasts]
            rows.insert(rows.columns.get_loc("detectable") + 1, "model", models)
        return SharedTable("summary", rows, "What each contrast found, for each measure.")

    def section(self, page: Page, findings: Findings) -> Section | None:
        from bids_dhlmm.plotting._graphs import MAX_EDGES

        by_name: dict[str, list[Contrast]] = {}
        for contrast in self.contrasts:
            by_name.setdefault(contrast.name, []).append(contrast)
        if not by_name:
            return None
        parts = [self._question(page, measures) for measures in by_name.values()]
        # Of three levels or more, the question is whether any differ; the pairs stand behind it.
        terms = list(dict.fromkeys(part["term"] for part in parts))
        parts.sort(key=lambda part: (terms.index(part["term"]), not part["joint"]))
        values = {
            "contrasts": parts,
            "has_networks": self.study.regions.networks is not None,
            "alpha": self.study.testing.alpha,
            "MAX_EDGES": MAX_EDGES,
        }
        links = [(part["anchor"], part["name"]) for part in parts]
        return Section(TEMPLATE, values, links, parts[0]["question"])

    def methods(self, page: Page) -> list[str]:
        if not self.contrasts or self.study.origin is None:
            return []
        return comparison_methods(self.study, self.study.origin, self.contrasts)

    def announcements(self) -> list[str]:
        stem, lines = self.study.origin.stem if self.study.origin else "", []
        for each in self.contrasts:
            found, tested = each.edges["significant"].sum(), each.edges["p_holm"].count()
            line = f"{stem}, {self.study.desc(each.measure)}, {each.name}: "
            line += f"{found} of {tested} edges are significant."
            if each.nodes is not None:
                line += f" Whole connectome: p = {each.overall:.2g}."
            if each.direction and found:
                line += f" Positive: {each.direction}."
            lines.append(line)
        verdicts = {
            self._joint.get(each.hypothesis.term, each.name): each.p_study
            for each in self.contrasts
            if each.maxima and each.hypothesis
        }
        return lines + [
            f"{stem}, {name}: the verdict is p_study = {p:.2g}." for name, p in verdicts.items()
        ]

    @cached_property
    def _labels(self) -> dict[str, str]:
        return distinct_labels(contrast.name for contrast in self.contrasts)

    @cached_property
    def _joint(self) -> dict[str, str]:
        """The name of each term's joint test, if it has one."""
        return {
            each.hypothesis.term: each.name
            for each in self.contrasts
            if each.hypothesis and each.kind == "omnibus"
        }

    def _question(self, page: Page, measures: list[Contrast]) -> dict[str, Any]:
        from bids_dhlmm.analyses.contrasts import _figures

        study, first, asked = self.study, measures[0], measures[0].hypothesis
        titled = {study.title(each.measure): each for each in measures}
        sample = study.origin.sample if study.origin else None
        term = asked and asked.term
        behind = first.kind != "omnibus" and term in self._joint
        return {
            "name": first.name,
            "anchor": self.name(first, "").of,
            "term": term,
            "joint": first.kind == "omnibus",
            "within": asked and asked.within,
            "question": _sentences.question(first),
            "tested": asked.describe("connectivity") if asked else first.description,
            "positive": first.direction,
            "people": first.n_subjects,
            "behind": behind,
            "verdict": _sentences.study_verdict(first, study.testing, behind),
            "exploratory": first.p_study > first.alpha,
            "covers": _sentences.coverage(list(titled), study.testing) if first.maxima else "",
            "measures": [self._measure(page, each) for each in measures],
            "maps": page.figure(self.name(first, "matrices"), _figures.maps, titled, study.layout),
            "subjects": page.figure(
                self.name(first, "subjects"), _figures.subjects, titled, sample, study.firsts
            ),
        }

    def _measure(self, page: Page, contrast: Contrast) -> dict[str, Any]:
        from bids_dhlmm.analyses._figures import glass_brain

        study, (shown, meaning) = self.study, _sentences.shown_edges(contrast)
        verdict, details = _sentences.answer(contrast, study.testing)
        edges, name = contrast.edges.assign(significant=shown), partial(self.name, contrast)
        return {
            "name": study.title(contrast.measure),
            "directed": study.desc(contrast.measure) == "mevar",
            "verdict": verdict,
            "details": details,
            "link": page.link(name("edges")),
            "brain": page.figure(name("brain"), glass_brain, edges, study.layout, slow=True),
            "drawn": (int(shown.sum()), meaning),
            "top": top_rows(contrast.edges, TOP_FINDINGS, study.testing.correction),
            "networks": _significant(contrast.networks),
            "nodes": _significant(contrast.nodes),
            "levels": {k: page.link(name(k)) for k in LEVELS if getattr(contrast, k) is not None},
        }


def _significant(rows: pd.DataFrame | None) -> list[dict[Any, Any]]:
    if rows is None:
        return []
    return list(rows[rows["significant"]].nlargest(TOP_FINDINGS, "z").to_dict("records"))
