"""Each question's held-out prediction, and its leading findings' size in other people."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import pandas as pd

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.compare.checks._held_out import FOLDS, SHARED_TRAINING, TooFewToHoldOut
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, Output, SharedTable, table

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
        for (name, measure), own in self.scores.groupby(["contrast", "measure"], sort=False):
            contrast = self._contrast(str(name), str(measure))
            who = self.study.named(own["row"].to_numpy(dtype=int))
            rows = who.join(own[["fold", "term", "score"]].reset_index(drop=True))
            meanings = dict.fromkeys(who.columns[1:], "The occasion.") | _SCORES
            sidecar = self.compared.sidecar(contrast)
            yield table(self.compared.name(contrast, "scores"), rows, sidecar, meanings)

    def follow_ups(self) -> dict[str, str]:
        return {name: self._sentence(name) for name in self.compared.presented}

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
        return Section(TEMPLATE, values, [("size", "Size")]) if rows else None

    def methods(self, page: Page) -> list[str]:
        if (self.rows["note"] != "").all():
            return []
        return [
            f"Each term was predicted from each measure by ridge regression, in {FOLDS} folds of "
            "whole people or families, with the other terms' effects and the penalty learned "
            f"inside each fold. The standard error of r was multiplied by {SHARED_TRAINING}, as "
            "folds share their training data. Each fold's leading edges were measured in the "
            "people whom it left out."
        ]

    def _contrast(self, name: str, measure: str) -> Contrast:
        return self.compared.of(name)[measure]

    def _sentence(self, name: str) -> str:
        rows = self.rows[self.rows["contrast"] == name]
        if (found := rows[rows["note"] == ""]).empty:
            return self._as_picked(name, rows["note"].iloc[0])
        predictions = [
            f"r = {row.r:.2f} ({row.r_low:.2f} to {row.r_high:.2f}"
            + ("" if pd.isna(row.auc) else f"; AUC {row.auc:.2f}")
            + f") from {self.study.title(str(row.measure)).lower()}"
            for row in found.itertuples()
            if self._contrast(name, str(row.measure)).features is None
        ]
        text = f"Size: in people held out, this was predicted with {listed(predictions)}."
        if (finding := self.compared.finding(name)) is None:
            return text
        for row in found[found["measure"] == finding.contrast.measure].itertuples():
            text += (
                f" In {self.study.title(str(row.measure)).lower()}, which made the verdict, the "
                f"leading findings had {_symbol(finding.contrast)} = "
                f"{row.leading_size_held_out:.2f} ({row.leading_size_held_out_low:.2f} to "
                f"{row.leading_size_held_out_high:.2f}), against {row.leading_size:.2f} as picked."
            )
        return text

    def _as_picked(self, name: str, note: str) -> str:
        """Quote a size only if it is of the finding that made the verdict."""
        why = f"({note[0].lower()}{note[1:-1]})"
        finding = self.compared.finding(name)
        if finding is not None and finding.level in ("overall", "nodes", "components"):
            finding = replace(finding, level="edges")  # Those have no size of their own.
        if finding is None or not finding.rows["p_perm"].iloc[0] <= finding.contrast.alpha:
            return f"Size: no single finding has one to quote, and none was held out {why}."
        row, title = finding.rows.iloc[0], self.study.title(finding.contrast.measure).lower()
        return (
            f"Size: the clearest finding, {finding.names[0]} in {title}, has "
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
