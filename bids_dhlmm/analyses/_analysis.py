"""Define an analysis, and gather what several have found."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd

from bids_dhlmm.analyses._study import Study
from bids_dhlmm.report._answer import Panel, Remark
from bids_dhlmm.report._section import Page, PersonalPart, Section, Standing
from bids_dhlmm.report._tables import Output, SharedTable

_Analysis = TypeVar("_Analysis", bound="Analysis")


@dataclass(frozen=True)
class Analysis:
    """An analysis holds results. A subclass adds them as fields, and overrides what it reports."""

    #: What the study must have; see ``Study.has``.
    needs: ClassVar[tuple[str, ...]] = ()
    #: Whether it is about the question, and not about the data whatever is asked.
    of_question: ClassVar[bool] = True

    study: Study

    @classmethod
    def run(cls, study: Study, findings: "Findings") -> Self | None:
        """Do the computing, or return None if it was not asked for."""
        return cls(study)

    def tables(self) -> Iterable[Output | SharedTable]:
        return ()

    def section(self, page: Page, findings: "Findings") -> Section | None:
        """Return its part of the report. Import Matplotlib only in here."""
        return None

    def methods(self, page: Page) -> list[str]:
        """Return short paragraphs on what it did."""
        return []

    def announcements(self) -> list[str]:
        """Return lines for the terminal."""
        return []

    def answers(self, findings: "Findings") -> list[str]:
        """Return the lines on which a command ends."""
        return []

    def remarks(self) -> Iterable[Remark]:
        """Return what it adds to other analyses' answers, such as a size or a check."""
        return ()

    def panels(self, page: Page, topic: str) -> list[Panel]:
        """Return the pictures that it adds to the answer on a contrast, or on the population."""
        return []

    def doubts(self) -> dict[str, str]:
        """Return, by a contrast's name, what its term cannot be told apart from."""
        return {}

    def notes(self) -> dict[str, list[str]]:
        """Return, by participant, sentences for their own page."""
        return {}

    def standing(self) -> dict[str, list[Standing]]:
        """Return, by participant, where they stand among the others."""
        return {}

    def personal_parts(self) -> Iterable[PersonalPart]:
        """Return what else participants' pages are to show."""
        return ()


@dataclass
class Findings:
    """Findings are a study's analyses, each of which runs when it is first wanted."""

    study: Study
    kinds: Sequence[type[Analysis]]
    results: dict[type[Analysis], Any] = field(default_factory=dict)

    def get(self, kind: type[_Analysis]) -> _Analysis | None:
        """Return one analysis, or None if it does not apply."""
        if kind not in self.results:
            applies = kind in self.kinds and all(map(self.study.has, kind.needs))
            self.results[kind] = kind.run(self.study, self) if applies else None
        return self.results[kind]

    def run_all(self) -> list[Analysis]:
        """Return every analysis that applies, in the order of the report."""
        return list(filter(None, map(self.get, self.kinds)))

    def tables(self) -> Iterator[Output | SharedTable]:
        for analysis in self.run_all():
            yield from analysis.tables()

    def data_frames(self) -> dict[str, pd.DataFrame]:
        """Return each table that would be written, by the name of its file."""
        return {
            output.kind if isinstance(output, SharedTable) else output.name.after(""): output.rows
            for output in self.tables()
            if output.rows is not None
        }

    def sections(self, page: Page) -> list[Section]:
        """Return the sections: the one with the first answer, the question's, and the data's."""
        in_order = sorted(self.run_all(), key=lambda analysis: not analysis.of_question)
        sections = list(filter(None, (analysis.section(page, self) for analysis in in_order)))
        answering = [section for section in sections if section.answers]
        leading = max(answering, key=lambda section: section.leads, default=None)
        return sorted(sections, key=lambda section: section is not leading)

    def personal_parts(self) -> Iterator[PersonalPart]:
        for analysis in self.run_all():
            yield from analysis.personal_parts()

    def methods(self, page: Page) -> str:
        paragraphs = (text for analysis in self.run_all() for text in analysis.methods(page))
        return "\n\n".join(filter(None, paragraphs))

    def announcements(self) -> list[str]:
        """Return the lines for the terminal, but for the ``answers``."""
        in_order = sorted(self.run_all(), key=lambda analysis: analysis.of_question)
        lines, answers = (
            (line for analysis in in_order for line in analysis.announcements()),
            self.answers(),
        )
        return [line for line in lines if line not in answers]

    def answers(self) -> list[str]:
        """Return what answers the question; or if none was asked, what the data show."""
        asked = [line for analysis in self.run_all() for line in analysis.answers(self)]
        about_data = [analysis for analysis in self.run_all() if not analysis.of_question]
        return asked or [line for analysis in about_data for line in analysis.announcements()]

    def remarks(self, topic: str) -> list[Remark]:
        """Return what all analyses add to the answer on a contrast, or on the population."""
        return [remark for remark in self._remarks if remark.topic == topic]

    @cached_property
    def _remarks(self) -> list[Remark]:
        return [remark for analysis in self.run_all() for remark in analysis.remarks()]

    def panels(self, page: Page, topic: str) -> list[Panel]:
        """Return the pictures that all analyses add to that answer."""
        return [panel for analysis in self.run_all() for panel in analysis.panels(page, topic)]

    def standing(self) -> dict[str, list[Standing]]:
        """Return, by participant, where they stand among the others."""
        return {
            name: rows for analysis in self.run_all() for name, rows in analysis.standing().items()
        }

    def doubts(self) -> dict[str, str]:
        return {
            name: what for analysis in self.run_all() for name, what in analysis.doubts().items()
        }

    def notes(self) -> dict[str, list[str]]:
        by_participant: dict[str, list[str]] = {}
        for analysis in self.run_all():
            for participant, sentences in analysis.notes().items():
                by_participant.setdefault(participant, []).extend(sentences)
        return by_participant
