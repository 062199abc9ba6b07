"""What an analysis is, and what several found."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self, TypeVar

from bids_dhlmm.analyses._study import Study
from bids_dhlmm.report._section import Page, PersonalPart, Section
from bids_dhlmm.report._tables import Output, SharedTable

_Analysis = TypeVar("_Analysis", bound="Analysis")


@dataclass(frozen=True)
class Analysis:
    """One question's results. A subclass adds them as fields, and overrides what it has to say."""

    study: Study

    @classmethod
    def run(cls, study: Study, earlier: "Findings") -> Self | None:
        """Do the computing. None if it does not apply to this study."""
        return cls(study)

    def tables(self) -> Iterable[Output | SharedTable]:
        return ()

    def section(self, page: Page, findings: "Findings") -> Section | None:
        """Its part of the report. Import Matplotlib only in here."""
        return None

    def methods(self, page: Page) -> list[str]:
        """Sentences on what it did."""
        return []

    def announcements(self) -> list[str]:
        """Lines for the terminal."""
        return []

    def follow_ups(self) -> dict[str, str]:
        """By a contrast's name, a sentence to follow its verdict."""
        return {}

    def doubts(self) -> dict[str, str]:
        """By a contrast's name, what its term cannot be told apart from."""
        return {}

    def notes(self) -> dict[str, list[str]]:
        """By participant, sentences for their own page."""
        return {}

    def personal_parts(self) -> Iterable[PersonalPart]:
        """What else participants' pages are to show."""
        return ()


@dataclass
class Findings:
    """The analyses of one study that have run."""

    study: Study
    analyses: list[Analysis] = field(default_factory=list)

    def get(self, kind: type[_Analysis]) -> _Analysis | None:
        return next((each for each in self.analyses if isinstance(each, kind)), None)

    def tables(self) -> Iterator[Output | SharedTable]:
        for analysis in self.analyses:
            yield from analysis.tables()

    def sections(self, page: Page) -> list[Section]:
        return list(filter(None, (analysis.section(page, self) for analysis in self.analyses)))

    def personal_parts(self) -> Iterator[PersonalPart]:
        for analysis in self.analyses:
            yield from analysis.personal_parts()

    def methods(self, page: Page) -> str:
        return " ".join(sentence for each in self.analyses for sentence in each.methods(page))

    def announcements(self) -> list[str]:
        return [line for analysis in self.analyses for line in analysis.announcements()]

    def follow_ups(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for analysis in self.analyses:
            for name, sentence in analysis.follow_ups().items():
                found.setdefault(name, []).append(sentence)
        return found

    def doubts(self) -> dict[str, str]:
        return {name: what for each in self.analyses for name, what in each.doubts().items()}

    def notes(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for analysis in self.analyses:
            for participant, own in analysis.notes().items():
                found.setdefault(participant, []).extend(own)
        return found
