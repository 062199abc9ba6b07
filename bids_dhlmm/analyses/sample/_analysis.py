"""The sample, as the report and the methods describe it."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Sample(Analysis):
    """The command writes its table, ``inclusion``, even where no analysis could run."""

    needs = ("files",)
    of_question = False

    origin: Origin

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        assert study.origin is not None
        return cls(study, study.origin)

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.sample import _figures

        study, origin, compared = self.study, self.origin, findings.get(Contrasts)
        groups = _people.groups_of(study, origin, compared.contrasts if compared else [])
        figure = None
        if (frames := _people.attendance(study)) is not None:
            figure = page.figure(Name("visits", study.desc()), _figures.visits, frames)
        values = {
            "who": _people.who(study, origin, groups),
            "covariates": study.covariates,
            "sample": _people.sample_table(origin, groups, study.by_person("motion")),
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
        return Section(TEMPLATE, values, [("sample", "Sample")])

    def notes(self) -> dict[str, list[str]]:
        return _people.notes(self.origin)

    def methods(self, page: Page) -> list[str]:
        text = series_methods(self.origin, self.study.regions, page.cleaning)
        if where := self.study.question.where:
            text.append(f"Subjects were chosen by {where}.")
        return [*text, _people.left_out(self.origin)]


def inclusion_table(rows: pd.DataFrame) -> SharedTable:
    return SharedTable("inclusion", rows, "Every run, subject and region: used, or why not.")
