"""Run the checks of each question whose verdict is yes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.confounds._analysis import Confounds
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.report._answer import FAILED, NOT_TRIED, PASSED, Remark
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, SharedTable
from bids_dhlmm.report._words import p_text, sided

TEMPLATE = Path(__file__).with_name("section.html")
MOST_NAMED = 2
_COLUMNS = {
    "left_out": "A site; motion, for the quarter who moved most; or influence, for the few people "
    "who add most to the result.",
    "n": "The people who remain.",
    "p_overall": "The whole connectome's p-value without them; n/a if nothing is left to compare.",
    "leans": "Whether p_weaker is at most 0.05, or nothing is left to compare. Never for "
    "influence: those people were picked for their effect.",
    "p_leading": "The uncorrected p-value, without them, of the finding's edges together; or of "
    "the leading edge, where the finding is the whole connectome or is of another measure.",
    "p_weaker": "How often leaving out as many at random weakens the result as much, multiplied by "
    "the number of sites and motion's one.",
    "judged_by": "What p_weaker is about: the whole connectome, its pattern, or p_leading's test.",
    "n_left_out": "The people left out.",
    "kind": "site, motion or influence.",
    "effect_size": "The term's size within this site, in scores from the other sites' pattern.",
    "finding": "What made the verdict, in the rows of the measure that did.",
    "p_finding": "Its p-value without them, corrected as the verdict was.",
    "holds": "Whether p_finding is at most alpha.",
}


@dataclass(frozen=True)
class Robustness(Analysis):
    compared: Contrasts
    #: Empty if no verdict is yes.
    rows: pd.DataFrame
    #: By question, what its term cannot be told apart from.
    rivals: dict[str, str]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        compared, confounds = findings.get(Contrasts), findings.get(Confounds)
        if compared is None or confounds is None:
            return None
        rows = pd.DataFrame(columns=["measure", "contrast"])
        if names := [name for name in compared.presented if compared.by_name[name][0].says_yes]:
            rows = study.cached(_robustness, compared, names)
        return cls(study, compared, rows, confounds.doubts())

    def tables(self) -> Iterator[SharedTable]:
        about = "Each result whose verdict is yes, without some of its people."
        yield self.study.shared("robustness", self.rows, about, _COLUMNS)

    def remarks(self) -> Iterator[Remark]:
        for name in self.compared.presented:
            if name in self._checked:
                yield from self._checks(name)
            else:
                yield Remark(name, NOT_TRIED, "leaving people out, as there is no finding to check")

    def _checks(self, name: str) -> Iterator[Remark]:
        """Yield, for sites, motion and influence, whether the finding is still there without."""
        rows = self._of_finding(name).sort_values("p_finding", ascending=False, na_position="first")
        lost = rows[~rows["holds"].astype(bool) | rows["leans"]]
        passed = rows[~rows["kind"].isin(lost["kind"])].sort_index()
        if len(passed):
            doubt = f", which does not rule out {self.rivals[name]}" if name in self.rivals else ""
            yield Remark(name, PASSED, f"without {self._sets(passed)}{doubt}")
        for row in lost.head(MOST_NAMED).itertuples():
            p = _p_of(row, self._side(name))
            weaker = ", far weaker than without as many at random" if row.leans else ""
            yield Remark(name, FAILED, f"without {_who(row)} ({p}{weaker})")
        if len(lost) > MOST_NAMED:
            yield Remark(name, FAILED, f"without {counted(len(lost) - MOST_NAMED, 'other set')}")
        if not (rows["kind"] == "site").any():
            yield Remark(name, NOT_TRIED, "without each site, as no second site is known")

    def announcements(self) -> list[str]:
        return [f"{name}. {self._sentence(name)}" for name in self._checked]

    def section(self, page: Page, findings: Findings) -> Section | None:
        parts = [self._part(name, page) for name in self._checked]
        values = {"questions": parts, "link": page.link(Name("robustness"))}
        return Section(TEMPLATE, values) if parts else None

    def methods(self, page: Page) -> list[str]:
        if not len(self.rows):
            return []
        text = [
            "Where the verdict was yes, the finding that made it was tested again, with the "
            f"verdict's correction, without {self._sets(self.rows)}."
        ]
        if (self.rows["kind"] != "influence").any():
            text.append(
                "A result was said to lean on a site or on motion if it was weaker without those "
                "people than in 95% of tries without as many at random, after Bonferroni's "
                "correction."
            )
        if self.rows["effect_size"].notna().any():
            text.append("Each site's people were scored by the pattern of the other sites.")
        return [" ".join(text)]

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

    def _side(self, name: str) -> int:
        return self.compared.by_name[name][0].side

    def _of_finding(self, name: str) -> pd.DataFrame:
        return self.rows[(self.rows["contrast"] == name) & self.rows["finding"].notna()]

    def _sentence(self, name: str) -> str:
        rows = self._of_finding(name)
        unknown = [kind for kind in ("site", "motion") if not (rows["kind"] == kind).any()]
        leaning, lost = rows[rows["leans"]], rows[~rows["holds"].astype(bool)]
        measure = self.study.title(rows["measure"].iloc[0]).lower()
        text = f"the verdict rests on {rows['finding'].iloc[0]}, in {measure}. That "
        if len(leaning):
            text += f"leans on {_with_p(leaning, self._side(name))}"
        elif len(lost):
            lost = lost.sort_values("p_finding", ascending=False)
            text += f"is lost without {_with_p(lost, self._side(name))}"
        elif name in self.rivals:
            text += f"is still found without {self._sets(rows)}, which does not rule out "
            text += self.rivals[name]
        else:
            text += f"holds without {self._sets(rows)}"
        if unknown:
            causes = {"site": "there is one site or none is known", "motion": "motion is not known"}
            text += f"; {listed(unknown)} {'were' if unknown[1:] else 'was'} not checked, as "
            text += ", and ".join(causes[kind] for kind in unknown)
        return f"Robustness: {text}."

    def _part(self, name: str, page: Page) -> dict[str, Any]:
        from bids_dhlmm.analyses.robustness import _figures

        rows, first = self.rows[self.rows["contrast"] == name], self.compared.by_name[name][0]
        assert first.hypothesis is not None
        checked = self._of_finding(name).sort_values(
            "p_finding", ascending=False, na_position="first"
        )
        # Other measures are drawn too, if their whole connectome differs.
        rows = rows[rows["finding"].notna() | (rows["judged_by"] == "overall")]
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
        return {
            "label": label_of(first),
            "sided": sided(first.side),
            "finding": checked["finding"].iloc[0],
            "values": self.study.plural(checked["measure"].iloc[0]),
            "picked": checked["judged_by"].iloc[0] == "leading",
            "sets": [(_who(row), row) for row in checked.sort_index().itertuples()],
            "figure": figure,
        }


def _robustness(study: Study, compared: Contrasts, names: list[str]) -> pd.DataFrame:
    return study.model.robustness(names, compared.comparison)


def _p_of(row: Any, side: int) -> str:
    return "no test is possible" if pd.isna(row.p_finding) else p_text(row.p_finding, side=side)


def _with_p(rows: pd.DataFrame, side: int) -> str:
    """Name the first few sets of people, each with the finding's p without them."""
    named = []
    for row in rows.head(MOST_NAMED).itertuples():
        named.append(f"{_who(row)} ({_p_of(row, 0)} without them{sided(side)})")
    if len(rows) > MOST_NAMED:
        named.append(counted(len(rows) - MOST_NAMED, "other set"))
    return listed(named)


def _who(row: Any) -> str:
    if row.kind == "site":
        return f"the site {row.left_out}"
    if row.kind == "motion":
        return "the quarter who moved most"
    count = row.n_left_out
    return "the most influential person" if count == 1 else f"the {count} most influential people"
