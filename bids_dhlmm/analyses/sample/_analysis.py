"""Describe the sample for the report and the methods."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.sample import _people
from bids_dhlmm.analyses.sample._series import series_methods
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
    SharedTable,
)

TEMPLATE = Path(__file__).with_name("section.html")
_OWN_COLUMNS = {"characteristic": "What is counted or averaged.", "model": "Whose sample it is."}


@dataclass(frozen=True)
class Sample(Analysis):
    """The command itself writes the table ``inclusion``, even where no analysis could run."""

    needs = ("files",)
    of_question = False

    origin: Origin
    #: Each participant's group, and the terms that were tested.
    groups: pd.Series
    tested: list[str]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        assert study.origin is not None
        contrasts = compared.contrasts if (compared := findings.get(Contrasts)) else []
        tested = [contrast.hypothesis.term for contrast in contrasts[:1] if contrast.hypothesis]
        return cls(study, study.origin, _people.groups_of(study, study.origin, contrasts), tested)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return _people.sample_table(self.study, self.origin, self.groups)

    def tables(self) -> Iterator[SharedTable]:
        rows = self._table.rename(columns=lambda name: f"{name} " if name in _OWN_COLUMNS else name)
        meanings = dict.fromkeys(rows, "That group's count (share), or its mean (SD).")
        rows = rows.rename_axis("characteristic").reset_index().assign(model=self.study.desc())
        about = "Who was studied, rounded for a paper."
        yield SharedTable("sample", rows, about, meanings | _OWN_COLUMNS)

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.sample import _figures

        study, origin, figure = self.study, self.origin, None
        if (frames := _people.attendance(study)) is not None:
            figure = page.figure(Name("visits", study.desc()), _figures.visits, frames)
        values = {
            "who": _people.who(study, origin, self.groups, self.tested),
            "sample": self._table,
            "link": page.link(Name("sample")),
            "understood": origin.understood,
            "attendance": figure,
            "visits": _people.visits(study),
            "occasion": _people.occasion_word(study),
            "pages": [(name, page_of(name)) for name in origin.subjects.index],
            "page_of": page_of,
            "left_out": _people.left_out(origin),
            "inclusion": page.link(Name("inclusion")),
            "excluded": origin.inclusion.query("not included").to_dict("records"),
        }
        return Section(TEMPLATE, values)

    def notes(self) -> dict[str, list[str]]:
        return _people.notes(self.origin)

    def methods(self, page: Page) -> list[str]:
        chosen = (
            f"Subjects were chosen by {where}. " if (where := self.study.question.where) else ""
        )
        series = series_methods(self.origin, self.study.regions, page.cleaning)
        return [chosen + _people.left_out(self.origin), " ".join(series)]


def inclusion_table(rows: pd.DataFrame) -> SharedTable:
    return SharedTable("inclusion", rows, "Every run, subject and region: used, or why not.")
