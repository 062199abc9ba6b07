"""The checks of each question whose verdict is yes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import is_exploratory, label_of
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, SharedTable

TEMPLATE = Path(__file__).with_name("section.html")
MOST_LISTED = 12
_COLUMNS = {
    "left_out": "A site; motion, for the quarter who moved most; or influence, for the few people "
    "who add most to the result.",
    "n": "The people who remain.",
    "p_overall": "The whole connectome's p-value without them; n/a if nothing is left to compare.",
    "leans": "Whether p_weaker is at most 0.05, or nothing is left to compare. Never for "
    "influence: those people were picked for their effect.",
    "p_leading": "The uncorrected p-value of the leading edge without them, by resampling.",
    "p_weaker": "How often leaving out as many at random weakens the result as much, multiplied by "
    "the number of sites and motion's one.",
    "judged_by": "What p_weaker is about: overall if the whole connectome differs in everyone, and "
    "otherwise the leading edge.",
    "n_left_out": "The people left out.",
    "kind": "site, motion or influence.",
    "effect_size": "The term's size within this site, in scores from the other sites' pattern.",
}


@dataclass(frozen=True)
class Robustness(Analysis):
    compared: Contrasts
    #: Empty if no verdict is yes.
    rows: pd.DataFrame

    @classmethod
    def run(cls, study: Study, earlier: Findings) -> Self | None:
        compared, model = earlier.get(Contrasts), study.model
        if model is None or compared is None or not compared.contrasts:
            return None
        names = [name for name in compared.presented if _is_yes(compared.by_name[name][0])]
        if not names:
            return cls(study, compared, pd.DataFrame(columns=["measure", "contrast"]))
        return cls(
            study, compared, study.memory.result("robustness", lambda: model.robustness(names))
        )

    def tables(self) -> Iterator[SharedTable]:
        about = "Each result whose verdict is yes, without some of its people."
        yield self.study.shared("robustness", self.rows, about, _COLUMNS)

    def follow_ups(self) -> dict[str, str]:
        unchecked = "Robustness: not checked, as there is no finding to check."
        return {
            name: self._sentence(name) if name in self._checked else unchecked
            for name in self.compared.presented
        }

    def announcements(self) -> list[str]:
        return [f"{name}. {self._sentence(name)}" for name in self._checked]

    def section(self, page: Page, findings: Findings) -> Section | None:
        parts = [self._part(name, page) for name in self._checked]
        values = {"questions": parts, "link": page.link(Name("robustness"))}
        return Section(TEMPLATE, values, [("robustness", "Robustness")]) if parts else None

    def methods(self, page: Page) -> list[str]:
        if not len(self.rows):
            return []
        text = [
            f"Where the verdict was yes, the test was repeated without {self._sets(self.rows)}."
        ]
        if (self.rows["kind"] != "influence").any():
            text.append(
                "A result was said to lean on a site or on motion if it was weaker without those "
                "people than in 95% of tries without as many at random, after Bonferroni's "
                "correction."
            )
        if self.rows["effect_size"].notna().any():
            text.append("Each site's people were scored by the pattern of the other sites.")
        return text

    @property
    def _checked(self) -> list[str]:
        return list(self.rows["contrast"].unique())

    @staticmethod
    def _sets(rows: pd.DataFrame) -> str:
        words = {
            "site": "each site",
            "motion": "the quarter who moved most",
            "influence": "the most influential people",
        }
        return listed([words[kind] for kind in rows["kind"].unique()])

    def _sentence(self, name: str) -> str:
        rows, alpha = self.rows[self.rows["contrast"] == name], self.study.testing.alpha
        unknown = [kind for kind in ("site", "motion") if not (rows["kind"] == kind).any()]
        measures = [k for k, each in self.compared.of(name).items() if _shows_something(each)]
        rows = rows[rows["measure"].isin(measures)] if measures else rows
        rows = rows.assign(
            p=rows["p_overall"].where(rows["judged_by"] == "overall", rows["p_leading"])
        )

        def described(row: Any) -> str:
            p = "nothing is left to compare" if pd.isna(row.p) else f"p = {row.p:.2g}"
            p += (
                " for the leading finding" if row.judged_by == "leading" and pd.notna(row.p) else ""
            )
            return f"{_who(row)} ({self.study.title(row.measure).lower()}: {p} without them)"

        checked = listed(
            [{"site": "one site"}.get(k, k) for k in ("site", "motion") if k not in unknown]
        )
        if rows["leans"].any():
            text = f"it leans on {listed(list(map(described, rows[rows['leans']].itertuples())))}"
        elif rows["p"].max() > alpha:
            weakest = described(next(rows.nlargest(1, "p").itertuples()))
            start = (
                f"it does not clearly lean on {checked.replace(' and ', ' or ')}, but "
                if checked
                else ""
            )
            text = f"{start}some of it is lost without {weakest}"
        else:
            text = f"it holds without {self._sets(rows)}"
        if unknown:
            causes = {"site": "there is one site or none is known", "motion": "motion is not known"}
            text += f"; {listed(unknown)} {'were' if unknown[1:] else 'was'} not checked, as "
            text += ", and ".join(causes[kind] for kind in unknown)
        return f"Robustness: {text}."

    def _part(self, name: str, page: Page) -> dict[str, Any]:
        from bids_dhlmm.analyses.robustness import _figures

        rows, first = self.rows[self.rows["contrast"] == name], self.compared.by_name[name][0]
        assert first.hypothesis is not None
        shown = [
            measure
            for measure, each in self.compared.of(name).items()
            if each.features is None or _shows_something(each)
        ]
        rows = rows[rows["measure"].isin(shown)]
        rows = rows.assign(title=rows["measure"].map(self.study.title))
        sized, figure = rows[rows["effect_size"].notna()], None
        if len(sized):
            columns = ["title", "left_out", "n_left_out", *sized.filter(like="effect_size")]
            figure = page.figure(
                self.compared.name(first, "sites"),
                _figures.forest,
                sized[columns],
                symbol(first.hypothesis),
            )
        sets = [own for _, own in rows.groupby(["kind", "left_out"], sort=False)]
        weakest = sorted(range(len(sets)), key=lambda k: sets[k]["p_weaker"].fillna(0).min())
        return {
            "label": label_of(first),
            "sentence": self._sentence(name),
            "measures": [
                (own["title"].iloc[0], own["judged_by"].iloc[0] == "leading")
                for _, own in rows.groupby("measure", sort=False)
            ],
            "sets": [
                (_who(next(sets[k].itertuples())), sets[k].to_dict("records"))
                for k in sorted(weakest[:MOST_LISTED])
            ],
            "n_sets": len(sets),
            "figure": figure,
        }


def _is_yes(contrast: Contrast) -> bool:
    return contrast.p_study <= contrast.alpha and not is_exploratory(contrast)


def _shows_something(contrast: Contrast) -> bool:
    counts = contrast.summary()
    levels = ("edges_perm", "networks", "nodes", "components", "features")
    return contrast.overall <= contrast.alpha or any(counts.get(f"n_{level}") for level in levels)


def _who(row: Any) -> str:
    if row.kind == "site":
        return f"the site {row.left_out}"
    if row.kind == "motion":
        return "the quarter who moved most"
    count = row.n_left_out
    return "the most influential person" if count == 1 else f"the {count} most influential people"
