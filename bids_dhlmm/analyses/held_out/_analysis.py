"""Measure each question's held-out prediction, and its leading findings' size in other people."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.compare.checks._held_out import FOLDS, SHARED_TRAINING, TooFewToHoldOut
from bids_dhlmm.compare.designs._levels import levels_of
from bids_dhlmm.report._answer import HOW_LARGE, Panel, Remark
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, Output, SharedTable, table
from bids_dhlmm.report._words import group_name

TEMPLATE = Path(__file__).with_name("section.html")
_COLUMNS = {
    "r": "The correlation of held-out scores with the term, both less the model's other terms.",
    "r_low": "Lower end of its 1 − alpha interval, which allows for the folds' shared training.",
    "r_high": "Upper end of that interval.",
    "auc": "For two groups or occasions: the chance that a scan of the first scores higher.",
    "leading": "The mean absolute effect of the ten leading edges, in the people who chose them.",
    "leading_held_out": "Their mean effect in the people left out, in the direction chosen.",
    "leading_size": "leading, standardised as the edge table's effect_size is.",
    "leading_size_held_out": "leading_held_out, standardised alike.",
    "leading_size_held_out_low": "Lower end of its 1 − alpha interval.",
    "leading_size_held_out_high": "Upper end of that interval.",
    "n": "Number of people.",
    "n_trained": "The people whom each predictor learned from.",
    "note": "Why there is no number.",
}
_SCORES = {
    "row": "The scan's position among those given, from 0.",
    "fold": "The set of people that was left out together.",
    "term": "The term, less what the other terms predict; for a joint test, the length of that.",
    "score": "Its prediction, in SDs, by what was learned without this fold; for a joint test, "
    "along the scan's own level. Within people, it is from the person's mean.",
}


@dataclass(frozen=True)
class HeldOutSizes(Analysis):
    compared: Contrasts
    rows: pd.DataFrame
    scores: pd.DataFrame

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if not ((compared := findings.get(Contrasts)) and compared.contrasts):
            return None
        return cls(study, compared, *study.cached(_held_out, compared.presented))

    def tables(self) -> Iterator[Output | SharedTable]:
        about = "How well each measure predicts each term in people whom it has not seen."
        yield self.study.shared("heldout", self.rows, about, _COLUMNS)
        for (name, measure), scores in self.scores.groupby(["contrast", "measure"], sort=False):
            contrast = self._contrast(str(name), str(measure))
            who = self.study.named(scores["row"].to_numpy(dtype=int))
            rows = who.join(scores[["fold", "term", "score"]].reset_index(drop=True))
            meanings = dict.fromkeys(who.columns[1:], "The occasion.") | _SCORES
            sidecar = self.compared.sidecar(contrast)
            yield table(self.compared.name(contrast, "scores"), rows, sidecar, meanings)

    def remarks(self) -> Iterator[Remark]:
        return (Remark(name, HOW_LARGE, self._sentence(name)) for name in self.compared.presented)

    def panels(self, page: Page, topic: str) -> list[Panel]:
        from bids_dhlmm.analyses.held_out import _figures

        if topic not in self.compared.presented:
            return []
        contrast, scores = self._quoted(topic), self.scores
        scores = scores[(scores["contrast"] == topic) & (scores["measure"] == contrast.measure)]
        if scores.empty or (asked := contrast.hypothesis) is None:
            return []
        if asked.numeric and not asked.directions:  # A curve's scores have no one axis.
            return []
        by = scores["term"].astype(float).rename(f"{asked.term or 'change'}, less the other terms")
        caption = "each scan's score by a pattern that was learned from other people."
        if (asked.pair or asked.kind == "omnibus") and not asked.change:
            levels = self.study.model.design_.factors_of(asked)[0].values
            order = self.study.in_order(levels_of(levels))
            names = {level: group_name(str(level), asked.term) for level in order}
            labels = levels.iloc[scores["row"].to_numpy(dtype=int)].astype(object).map(names)
            by = pd.Series(pd.Categorical(labels, list(names.values())), scores.index)
        if asked.kind == "omnibus":
            caption += " Above 0, it points towards the scan's own level."
        name = self.compared.name(contrast, "scores")
        figure = page.figure(name, _figures.scores, scores["score"].astype(float), by)
        return [Panel(figure, f"{self.study.title(contrast.measure)}: {caption}")]

    def section(self, page: Page, findings: Findings) -> Section | None:
        rows = []
        for row in self.rows[self.rows["note"] == ""].to_dict("records"):
            contrast = self._contrast(row["contrast"], row["measure"])
            about = {
                "question": label_of(contrast),
                "title": self.study.title(row["measure"]),
                "symbol": _symbol(contrast),
                "link": page.link(self.compared.name(contrast, "scores")),
            }
            rows.append(row | about)
        rows.sort(key=lambda row: self.compared.presented.index(row["contrast"]))
        values = {"rows": rows, "link": page.link(Name("heldout"))}
        return Section(TEMPLATE, values) if rows else None

    def methods(self, page: Page) -> list[str]:
        if (self.rows["note"] != "").all():
            return []
        units = "people" if self.study.store.clusters is None else "families"
        return [
            f"Each term was predicted from each measure by ridge regression, in {FOLDS} folds of "
            f"whole {units}, with the other terms' effects and the penalty learned "
            f"inside each fold. The standard error of r was multiplied by {SHARED_TRAINING}, as "
            "folds share their training data. Each fold's leading edges were measured in the "
            "people whom it left out."
        ]

    def _contrast(self, name: str, measure: str) -> Contrast:
        return self.compared.of(name)[measure]

    def _quoted(self, name: str) -> Contrast:
        """Return the measure that made the verdict. To quote the best would overstate the size."""
        finding = self.compared.finding(name)
        return finding.contrast if finding else self.compared.by_name[name][0]

    def _sentence(self, name: str) -> str:
        contrast, rows = self._quoted(name), self.rows[self.rows["contrast"] == name]
        row = rows[rows["measure"] == contrast.measure].iloc[0]
        if row["note"]:
            return self._as_picked(name, row["note"])
        r = f"r = {row['r']:.2f}, {row['r_low']:.2f} to {row['r_high']:.2f}"
        text = f"A pattern of {self.study.plural(contrast.measure)}, learned from other people, "
        if not row["r_low"] > 0:
            auc = "" if pd.isna(row["auc"]) else f"AUC {row['auc']:.2f}; "
            text += f"does not clearly beat chance ({auc}{r})."
        elif pd.isna(row["auc"]):
            text += f"predicts {label_of(contrast)} with {r.replace(', ', ' (')})."
        else:
            text += f"tells the two apart with an AUC of {row['auc']:.2f} ({r})."
        if not contrast.says_yes:
            return text
        return (
            f"{text} The leading {'edges' if contrast.features is None else 'measures'} have "
            f"{_symbol(contrast)} = {row['leading_size_held_out']:.2f} "
            f"({row['leading_size_held_out_low']:.2f} to {row['leading_size_held_out_high']:.2f}) "
            "in people held out."
        )

    def _as_picked(self, name: str, note: str) -> str:
        """Quote a size only if the answer is yes, and a finding that has one is significant."""
        finding, why = self.compared.finding(name), f"({note[0].lower()}{note[1:-1]})"
        if finding is not None and finding.level in ("overall", "pattern", "nodes", "components"):
            clearest = self.compared.clearest(name)  # Those levels have no size of their own.
            level = "edges" if clearest.singles.any() or clearest.networks.empty else "networks"
            finding = replace(finding, contrast=clearest.contrast, level=level)
        if finding is None or not finding.rows["p_perm"].iloc[0] <= finding.contrast.alpha:
            return f"No size was measured in people held out {why}."
        row, values = finding.rows.iloc[0], self.study.plural(finding.contrast.measure)
        return (
            f"The clearest finding in {values}, {finding.names[0]}, has "
            f"{_symbol(finding.contrast)} = {row['effect_size']:.2f} ({row['effect_size_low']:.2f} "
            f"to {row['effect_size_high']:.2f}). Picking it overstates that, and the study is too "
            f"small to say by how much {why}."
        )


def _held_out(study: Study, names: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    with warnings.catch_warnings(action="ignore", category=TooFewToHoldOut):
        return study.model.held_out(names, return_scores=True)


def _symbol(contrast: Contrast) -> str:
    assert contrast.hypothesis is not None
    return symbol(contrast.hypothesis)
