"""Run each question's check against motion, timing, length, site and cleaning."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare.checks._confounds import GOES_WITH, INSEPARABLE, MATCHED
from bids_dhlmm.report._answer import FAILED, NOT_TRIED, PASSED, Remark
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, SharedTable
from bids_dhlmm.report._words import p_text, sided

TEMPLATE = Path(__file__).with_name("section.html")
_WORDS = {
    "motion": "head motion",
    "repetition time": "repetition time (TR)",
    "frames": "the number of frames",
    "runs": "the number of runs",
}
#: The tests allow for unequal lengths, so those are warned of only if they put a verdict in doubt.
_LENGTHS = ("frames", "runs")
_COLUMNS = {
    "fact": "Something that is known of each scan, and that varies between scans.",
    "r": "Its correlation with the term, given the model's other terms. It has no sign. A number "
    "is taken by its ranks, and categories by the combination that goes with the term best.",
    "p": "The uncorrected p-value of r.",
    "goes_with": f"Whether p is at most {GOES_WITH}.",
    "in_model": "Whether the model adjusts for it already.",
    "p_adjusted": "The p-value of the finding that made the verdict, with this fact in the model. "
    "It is corrected as the verdict was, and n/a if it was not needed or cannot be had.",
    "p_matched": "The same in people who are matched on this fact.",
    "n_matched": f"The people who are left once r is at most {MATCHED}.",
    "separable": f"False if the fact goes with the term, and either explains {INSEPARABLE:.0%} of "
    "it, or the finding is lost on adjusting or matching.",
}


@dataclass(frozen=True)
class Confounds(Analysis):
    compared: Contrasts
    rows: pd.DataFrame

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if not ((compared := findings.get(Contrasts)) and compared.contrasts):
            return None
        rows = study.cached(_confounds, compared)
        if set(study.misled) - set(study.left_out_for_frames):
            rows = rows.assign(
                separable=rows["separable"] & ~(rows["fact"].eq("frames") & rows["goes_with"])
            )
        analysis = cls(study, compared, rows)
        for warning in analysis._warnings():
            warnings.warn(warning, stacklevel=4)
        return analysis

    def tables(self) -> Iterator[SharedTable]:
        about = "Whether anything else that is known of the scans goes with each tested term."
        yield self.study.shared("confounds", self.rows, about, _COLUMNS)

    def doubts(self) -> dict[str, str]:
        inseparable = self.rows[~self.rows["separable"].astype(bool)]
        return {
            str(name): listed(list(map(_words, rows["fact"])))
            for name, rows in inseparable.groupby("contrast", sort=False)
        }

    def remarks(self) -> Iterator[Remark]:
        for name in self.compared.presented:
            yield from self._remarks(name, _checks)

    def remarks_on_replication(self, name: str) -> Iterator[Remark]:
        """Yield the checks of a contrast's replication, which is not repeated with any fact."""
        if name in self.compared.presented:
            yield from self._remarks(name, _checks_without_retest)
        else:
            yield Remark(name, NOT_TRIED, "whether motion or anything else goes with the term")

    def _remarks(
        self, name: str, checks: Callable[[Contrast, dict[Any, Any]], Iterator[Remark]]
    ) -> Iterator[Remark]:
        contrast, rows = self._contrast(name), self.rows[self.rows["contrast"] == name]
        if alike := list(map(_words, rows["fact"][~rows["goes_with"].astype(bool)])):
            facts = listed(alike).replace(" and ", " or ")
            yield Remark(name, PASSED, f"no sign that {_association(contrast, facts)}")
        for row in rows.to_dict("records"):
            yield from checks(contrast, row)
        if not self._knows_motion:
            yield Remark(name, NOT_TRIED, "head motion, which is not known")
        if self.study.left_out_for_frames:
            yield Remark(name, NOT_TRIED, f"{self._left_out}, which unequal frames would mislead")
        elif self._lacks_frames:
            yield Remark(name, NOT_TRIED, "the numbers of frames, which are not known")

    def announcements(self) -> list[str]:
        names = self.rows["contrast"][self.rows["goes_with"].astype(bool)].unique()
        return [f"{name}. {self._sentence(name)}" for name in names]

    def section(self, page: Page, findings: Findings) -> Section | None:
        rows = [
            row
            | {"sided": sided(self._contrast(row["contrast"]).side)}
            | {"question": label_of(self._contrast(row["contrast"])), "fact": _words(row["fact"])}
            for row in self.rows.astype({"n_matched": float}).to_dict("records")
        ]
        values = {"rows": rows, "link": page.link(Name("confounds"))}
        return Section(TEMPLATE, values) if rows else None

    def methods(self, page: Page) -> list[str]:
        if self.rows.empty:
            return []
        facts = listed(list(map(_words, self.rows["fact"].unique())))
        text = f"Each tested term's association with {facts} was checked"
        for column, how in (("p_adjusted", "adjusted for"), ("p_matched", "in people matched on")):
            if len(retested := self.rows["fact"][self.rows[column].notna()].unique()):
                text += (
                    f". The finding was tested again, {how} {listed(list(map(_words, retested)))}"
                )
        return [f"{text}."]

    def _contrast(self, name: str) -> Contrast:
        return self.compared.by_name[name][0]

    def _sentence(self, name: str) -> str:
        rows = self.rows[self.rows["contrast"] == name]
        contrast, associated = self._contrast(name), rows[rows["goes_with"].astype(bool)]
        parts = [
            f"{_association(contrast, row['fact'])} (r = {row['r']:.2f}){_outcome(contrast, row)}"
            for row in associated.to_dict("records")
        ]
        if others := list(map(_words, rows["fact"].drop(associated.index))):
            parts.append(f"none was seen in {listed(others).replace(' and ', ' or ')}")
        if not self._knows_motion:
            parts.append("head motion is not known, and was not checked")
        return f"Other differences: {'; '.join(parts) or 'nothing else that is known varies'}."

    @property
    def _knows_motion(self) -> bool:
        return "motion" in self.study.second_level.facts_

    @property
    def _lacks_frames(self) -> bool:
        is_raw = self.study.plain_measure == "raw"
        unknown = self.study.store.scans["frames"].isna().any()
        return self.study.store.of_matrices and unknown and not is_raw

    @property
    def _left_out(self) -> str:
        return listed(list(map(self.study.plural, self.study.left_out_for_frames)))

    def _warnings(self) -> Iterator[str]:
        if self.study.left_out_for_frames:
            yield (
                "The matrices' numbers of frames go with a tested term, which alone can make "
                f"{self._left_out} differ, so those are left out."
            )
        for row in self.rows[self.rows["goes_with"].astype(bool)].to_dict("records"):
            contrast = self._contrast(row["contrast"])
            in_doubt = contrast.says_yes and not row["separable"]
            if self.compared.is_pair(contrast) and not in_doubt:
                continue  # Its factor has the same warning.
            if not in_doubt and (row["in_model"] or row["fact"] in _LENGTHS):
                continue
            remedy = "Consider adding it to the model."
            if row["r"] ** 2 >= INSEPARABLE or row["in_model"]:
                remedy = "No model can tell the two apart: compare scans that are alike in it."
            yield (
                f"{label_of(contrast)}: {_association(contrast, row['fact'])} "
                f"(r = {row['r']:.2f}), which can pass for a difference in connectivity. {remedy}"
            )


def _confounds(study: Study, compared: Contrasts) -> pd.DataFrame:
    return study.model.confounds(compared.presented, compared.comparison)


def _words(fact: str) -> str:
    return _WORDS.get(fact, str(fact))


def _association(contrast: Contrast, fact: str) -> str:
    asked = contrast.hypothesis
    assert asked is not None
    if contrast.kind == "curvature":
        return f"the curved part of {asked.plain_term} goes with {_words(fact)}"
    if asked.numeric or contrast.kind == "interaction":
        return f"{asked.plain_term} goes with {_words(fact)}"
    which = "occasions" if asked.within and contrast.kind != "difference" else "groups"
    return f"the {which} differ in {_words(fact)}"


def _checks(contrast: Contrast, row: dict[Any, Any]) -> Iterator[Remark]:
    """Yield what came of a fact that goes with the term, or that the finding was adjusted for."""
    name, fact = contrast.name, _words(row["fact"])
    if row["goes_with"]:
        allowed_for = row["separable"] and (
            contrast.says_yes or row["in_model"] or row["fact"] in _LENGTHS
        )
        text = f"{_association(contrast, fact)} (r = {row['r']:.2f})"
        outcome = _outcome(contrast, row)
        if allowed_for and contrast.says_yes:
            matched = " and matching" if pd.notna(row["n_matched"]) else ""
            outcome = f", but the finding survives adjusting{matched}"
        elif allowed_for:
            outcome = outcome or ", which the tests allow for"
        yield Remark(name, PASSED if allowed_for else FAILED, text + outcome)
    elif row["p_adjusted"] <= contrast.alpha:
        yield Remark(name, PASSED, f"adjusted for {fact}")
    elif pd.notna(row["p_adjusted"]):
        yield Remark(
            name, FAILED, f"adjusted for {fact} ({p_text(row['p_adjusted'], 0, contrast.side)})"
        )


def _checks_without_retest(contrast: Contrast, row: dict[Any, Any]) -> Iterator[Remark]:
    """Yield a fact that goes with the term, which passes only if the model has it."""
    if not row["goes_with"]:
        return
    text = f"{_association(contrast, row['fact'])} (r = {row['r']:.2f}), which the model"
    if row["in_model"] and row["separable"]:
        yield Remark(contrast.name, PASSED, f"{text} adjusts for")
    else:
        yield Remark(contrast.name, FAILED, f"{text} does not allow for")


def _outcome(contrast: Contrast, row: dict[Any, Any]) -> str:
    """Say which of the repeated tests a finding passed, and which it failed."""
    if row["r"] ** 2 >= INSEPARABLE:
        return ", and the two cannot be told apart"
    if not contrast.says_yes:
        return ", which the model adjusts for" if row["in_model"] else ""
    tests = {"with it in the model": row["p_adjusted"]}
    if pd.notna(row["n_matched"]):
        tests[f"in {row['n_matched']:.0f} people matched on it"] = row["p_matched"]
    outcomes = []
    for where, p in tests.items():
        if pd.isna(p):
            outcomes.append(f"cannot be tested {where}")
        else:
            outcomes.append(f"{'remains' if p <= contrast.alpha else 'is lost'} {where}")
    return f", and the finding {listed(outcomes)}"
