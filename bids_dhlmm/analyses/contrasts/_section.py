"""Write the contrasts' part of the report: an answer for each question, and the evidence for it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses.contrasts import _figures, _sentences
from bids_dhlmm.analyses.contrasts._evidence import Evidence
from bids_dhlmm.compare import Contrast
from bids_dhlmm.report._answer import HOW_LARGE, NOT_TRIED, WHERE, WHICH_WAY, Answer, Panel, Remark
from bids_dhlmm.report._listing import MOST_LISTED, Listing, linked, texts
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name
from bids_dhlmm.report._words import a_few, capitalised, p_text, sided

if TYPE_CHECKING:
    from bids_dhlmm.analyses.contrasts._analysis import Contrasts

TEMPLATE = Path(__file__).with_name("section.html")
MOST_PANELS = 3


def section_of(compared: "Contrasts", page: Page, findings: Findings) -> Section:
    """Return the section, with an answer for each question that is presented."""
    study = compared.study
    questions = [_Question(compared, page, findings, name) for name in compared.presented]
    parts = [question.values() for question in questions]
    serials = {
        tested.measure.serial for tested in study.tested if tested.measure.kind == "correlation"
    }
    values = {
        "questions": parts,
        "has_networks": study.regions.networks is not None,
        "prewhitened": "prewhiten" in serials,
        "alpha": study.testing.alpha,
    }
    return Section(TEMPLATE, values, [part["answer"] for part in parts])


@dataclass
class _Question:
    compared: "Contrasts"
    page: Page
    findings: Findings
    name: str

    def __post_init__(self) -> None:
        self.study, self.first = self.compared.study, self.compared.by_name[self.name][0]
        self.measures = [self._evidence(contrast) for contrast in self.compared.by_name[self.name]]
        clearest = self.compared.clearest(self.name).contrast
        self.lead = next(measure for measure in self.measures if measure.contrast is clearest)
        asked, finding = self.first.hypothesis, self.compared.finding(self.name)
        self.rests_on_graphs = finding is not None and finding.level == "features"
        self.pairs = self.compared.pairs.get(asked.term, []) if asked else []

    def _evidence(self, contrast: Contrast) -> Evidence:
        return Evidence(self.compared, self.page, self.compared.hits(contrast))

    def values(self) -> dict[str, Any]:
        """Return what the template shows of this question."""
        first, asked, testing = self.first, self.first.hypothesis, self.study.testing
        titles = [measure.title for measure in self.measures]
        covers = _sentences.coverage(titles, testing, self.study.graph is not None, first.side)
        in_order = sorted(self.measures, key=lambda measure: measure is not self.lead)
        return {
            "answer": self._answer(),
            "tested": asked.describe("connectivity") if asked else first.description,
            "people": _sentences.tested_in(first),
            "covers": covers if first.maxima else "",
            "outside": [
                _sentences.LEVEL_NAMES[level]
                for level in first.maxima
                if level not in testing.levels
            ],
            "overview": self._overview(),
            "measures": [self._measure(measure) for measure in in_order],
            "pairs": self._pairs() if first.kind == "omnibus" else None,
        }

    def _answer(self) -> Answer:
        first, testing, doubts = self.first, self.study.testing, self.findings.doubts()
        verdict = _sentences.study_verdict(first, testing)
        if self.compared.is_pair(first):
            verdict = _sentences.pair_verdict(first, testing, len(self.pairs))
        if self.name in doubts and first.says_yes:
            verdict = _sentences.in_doubt(verdict, doubts[self.name])
        verdict, stop, detail = verdict.replace("p_study", "p").partition(". ")
        remarks = [Remark(self.name, label, text) for label, text in self._lines().items()]
        added = self.findings.remarks(self.name)
        remarks = [*added, *remarks] if self.rests_on_graphs else [*remarks, *added]
        asked = self.study.question
        if first.says_yes and not asked.draws_by_id:
            remarks.append(Remark(self.name, NOT_TRIED, "other pipelines"))
        if first.says_yes and not asked.replicate:
            remarks.append(Remark(self.name, NOT_TRIED, "a new sample"))
        return Answer(
            _sentences.question(first, testing),
            verdict + stop.strip(),
            detail,
            self._panels(),
            remarks,
            self.compared.name(first, "").of,
            self.compared.slot(self.name),
        )

    def _panels(self) -> list[Panel]:
        """Return a picture of the finding, its networks, and the people; or of the null result."""
        lead, others = self.lead, self.findings.panels(self.page, self.name)
        if _sentences.is_exploratory(self.first) or not lead.hits.n_levels:
            chance = [] if self.first.says_yes and others else [lead.chance()]
            return [*chance, *others][:MOST_PANELS]
        if self.rests_on_graphs:
            return others[::-1][:MOST_PANELS]
        lines = None if lead.words.directed else lead.lines(on_brain=True)
        panels = list(filter(None, [lines or lead.lines(on_brain=False), lead.networks]))
        if (len(panels) + len(others) < MOST_PANELS or lead.has_curve) and lead.people:
            panels.append(lead.people)
        return [*panels, *others][:MOST_PANELS]

    def _lines(self) -> dict[str, str]:
        first, lead = self.first, self.lead
        lines: dict[str, str] = {}
        exploratory = _sentences.is_exploratory(first) and not _sentences.is_hopeless(first)
        if lead.hits.anything:
            start = "As a lead only, since the answer is not yes: " if exploratory else ""
            lines[WHERE] = Markup("{}{} {}").format(start, lead.words.where(), self._others())
            if not (exploratory or self.rests_on_graphs):
                lines[WHICH_WAY] = self._which_way()
        else:
            measures = [self.study.plural(measure.contrast.measure) for measure in self.measures]
            lines[WHERE] = Markup("Nothing was found in {}.").format(" or ".join(measures))
        if not first.says_yes and not lead.hits.singles.any():
            lines[HOW_LARGE] = _sentences.power(lead.contrast, self.study)
        return lines

    def _others(self) -> str:
        """Say whether the other measures found anything."""
        others = [measure for measure in self.measures if measure is not self.lead]
        positive, negative = (
            [self.study.plural(m.contrast.measure) for m in others if m.hits.anything == wanted]
            for wanted in (True, False)
        )
        text = [f"{capitalised(listed(positive))} {self.lead.words.verb} too."] if positive else []
        if negative:
            text.append(f"Nothing was found in {' or '.join(negative)}.")
        return " ".join(text)

    def _which_way(self) -> str:
        """A joint test has no direction, so its clearest pair of levels speaks for it."""
        if self.first.kind in ("curve", "curvature") and not self.first.direction:
            return "A curve has no one direction. The picture of people shows the clearest one."
        if self.first.kind != "omnibus":
            return capitalised(self.lead.words.which_way())
        differing = [pair for pair in self.pairs if pair.says_yes]
        if not differing:
            return "No one pair of levels differs after correction, so no direction can be given."
        best = min(differing, key=lambda pair: (pair.p_contrast, pair.overall))
        words = self._evidence(self.compared.clearest(best.name).contrast).words
        names = a_few([pair.name for pair in differing], 4)
        values = self.study.plural(words.hits.contrast.measure)
        return (
            f"Significant: {names}. In the clearest, {best.name}, {values} are {words.which_way()}"
        )

    def _overview(self) -> dict[str, list[Any]]:
        """Return the columns of a table of what each measure found at each level."""
        columns: dict[str, list[Any]] = {"Measure": [measure.title for measure in self.measures]}
        contrasts, draws = [m.contrast for m in self.measures], self.study.testing.n_permutations
        levels = {"edges": "Single edges"}
        if self.first.nodes is not None and not _sentences.is_hopeless(self.first):
            whole = "All tested edges" if self.study.testing.scope() else "Whole connectome"
            whole += ", two-sided and outside the verdict" if self.first.side else ""
            columns[whole] = [p_text(contrast.overall, draws) for contrast in contrasts]
            if any("pattern" in contrast.maxima for contrast in contrasts):
                columns["Pattern"] = [
                    p_text(contrast.pattern, draws)
                    if "pattern" in contrast.maxima
                    else "not tested"
                    for contrast in contrasts
                ]
            levels = {"components": "Connected sets"} | levels
            if not self.first.side:
                levels = {"nodes": "Regions"} | levels
            if self.first.networks is not None:
                levels = {"networks": "Networks"} | levels
        counts = [measure.words.counts() for measure in self.measures]
        for level, heading in levels.items():
            columns[heading] = [by_level.get(level, "none") for by_level in counts]
        return columns

    def _measure(self, measure: Evidence) -> dict[str, Any]:
        """The leading measure of the first question has every picture, and others have fewer."""
        is_main, panels = self.name == self.compared.presented[0], []
        if measure is self.lead:
            on_brain = measure.lines(on_brain=True)
            wants_circle = is_main or not on_brain or measure.words.directed
            panels = [on_brain, measure.lines(on_brain=False) if wants_circle else None]
            panels.append(measure.people)
        panels += [measure.networks, measure.matrix]
        contrast, files = measure.contrast, {"every edge": "edges"}
        if measure.hits.n_levels:
            files["the findings, rounded for a paper"] = "findings"
        if self.compared.people(contrast) is not None:
            files["people's values"] = "leading"
        return {
            "title": measure.title,
            "leads": measure is self.lead,
            "power": "" if measure.hits.singles.any() else _sentences.power(contrast, self.study),
            "panels": list(filter(None, panels)),
            "listings": measure.listings(),
            "files": {
                text: self.page.link(self.compared.name(contrast, kind))
                for text, kind in files.items()
            },
        }

    def _pairs(self) -> dict[str, Any] | None:
        """Return the factor's pairs of levels, from their rows of the summary."""
        pairs, compared = self.pairs, self.compared
        if not pairs or not all(pair.hypothesis and pair.hypothesis.pair for pair in pairs):
            return None
        rows = pd.DataFrame([pair.summary() for pair in pairs])
        ends = [list(map(str, pair.hypothesis.pair)) for pair in pairs if pair.hypothesis]
        rows[["source", "target"]] = ends
        rows["significant"] = [pair.says_yes for pair in pairs]
        rows["link"] = [self.page.link(compared.name(pair, "edges")) for pair in pairs]
        panel, all_presented = None, all(pair.name in compared.presented for pair in pairs)
        if not all_presented and rows["p_contrast"].notna().all():
            table = rows[["source", "target", "significant"]].assign(p=rows["p_contrast"])
            levels = self.study.in_order(sorted({*table["source"], *table["target"]}))
            name = compared.name(self.first, "pairs")
            panel = Panel(
                self.page.figure(name, _figures.pairs, table, levels),
                "Each pair's own test. Dots mark those that differ after Holm's correction.",
            )
        if not all_presented:
            rows = rows.sort_values("p_contrast", kind="stable")[:MOST_LISTED]
        listing = Listing(
            self.page.anchor(compared.name(self.first, "pairs")),
            "Pairs of levels",
            {"Pair": list(map(linked, rows["contrast"], rows["link"]))},
            {
                "People": texts(rows["n_complete"]),
                f"p, alone{sided(pairs[0].side)}": texts(rows["p_contrast"], ".2g"),
                f"p, over the pairs{sided(pairs[0].side)}": texts(rows["p_contrast_holm"], ".2g"),
                "Differs": ["yes" if differs else "no" for differs in rows["significant"]],
            },
            len(pairs),
            self.page.link(Name("summary")),
            note="" if all_presented else "Only the clearest have a section, but all have tables.",
        )
        return {"listing": listing, "panel": panel}
