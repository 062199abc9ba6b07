"""Write ``group.html``, one page of all sections that needs no other file or network."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bids_dhlmm._cautions import Caution, Rank
from bids_dhlmm._helpers import Helpers
from bids_dhlmm._words import listed
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.report._answer import Answer
from bids_dhlmm.report._drawing import begin_drawing
from bids_dhlmm.report._pages import render, template_in
from bids_dhlmm.report._pictures import Picture, for_page, picture_files
from bids_dhlmm.report._references import references_in
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import File
from bids_dhlmm.settings import Cleaning, Settings

MOST_ALIKE = 3
#: Further warnings of one rank are counted, and folded.
MOST_WARNINGS = 5


class Chapter(NamedTuple):
    """A chapter has the report's sections for one model on one task and atlas."""

    title: str
    page: Page
    sections: list[Section]
    #: Paragraphs, with a blank line between them.
    methods: str

    @property
    def answers(self) -> list[Answer]:
        return [answer for section in self.sections for answer in section.answers]

    @property
    def lead(self) -> Answer:
        """Return the answer that makes the first screen."""
        return self.answers[0] if self.answers else Answer(self.title, "")

    @property
    def who(self) -> str:
        """Return the sentence on who was studied."""
        return next((str(s.values["who"]) for s in self.sections if "who" in s.values), "")


class GroupReport:
    def __init__(
        self, settings: Settings, cleaning: Cleaning, helpers: Helpers | None = None
    ) -> None:
        self.settings, self.cleaning = settings, cleaning
        self._cache, self._helpers = Cache(settings.work_dir), helpers or Helpers()
        self._folder = "/".join(filter(None, ("group", settings.execution.question)))
        self._chapters: list[Chapter] = []
        self._pictures: dict[str, Picture] = {}

    def page(self, stem: str) -> Page:
        return Page(stem, self._folder, self.cleaning)

    def begin(self, chapters: Sequence[Chapter]) -> Callable[[], list[File]]:
        """Add chapters, and have helpers start on their figures. Call the result for the files."""
        self._chapters += chapters
        drawings = {
            name: drawing for chapter in chapters for name, drawing in chapter.page.drawings.items()
        }
        finish = begin_drawing(drawings, self._cache, self._helpers)

        def files() -> list[File]:
            self._pictures |= (pictures := finish())
            return picture_files(pictures)

        return files

    def about(self) -> dict[str, Any]:
        """Return what the list of questions says of this report."""
        first = self._chapters[0]
        return {"Question": first.lead.question, "Who": first.who, "Answer": first.lead.verdict}

    def methods(self) -> str:
        """Return the methods paragraphs and their references, as Markdown."""
        text = "".join(f"## {chapter.title}\n\n{chapter.methods}\n\n" for chapter in self._chapters)
        references = "".join(f"- {reference}\n" for reference in references_in(text))
        return f"# Methods\n\n{text}## References\n\n{references}"

    def html(self, cautions: Sequence[str]) -> str:
        ranked = [Caution(text) for text in cautions]
        ranked = [caution for caution in ranked if not _said_of_everyone(caution, cautions)]
        ranked = _gathered(ranked)
        pictures, behind = for_page(self._pictures)
        return render(
            "group.html",
            chapters=self._chapters,
            macros_of=lambda section, **given: template_in(section.template).make_module(
                section.values | given
            ),
            folder=self._folder,
            also=self._also(),
            shown=set(),
            MOST_WARNINGS=MOST_WARNINGS,
            pictures=pictures,
            inches={name: picture.inches for name, picture in self._pictures.items()},
            behind=behind,
            cautions={rank.name: [c for c in ranked if c.rank == rank] for rank in Rank},
            question=self.settings.question,
            name=self.settings.execution.question,
            references=references_in(self.methods()),
        )

    def _also(self) -> list[tuple[str, str, Answer]]:
        """Return each later chapter's first answer, with its anchor and the chapter's title."""
        later = enumerate(self._chapters[1:], 2)
        return [(f"chapter-{number}", chapter.title, chapter.lead) for number, chapter in later]


def _said_of_everyone(caution: str, cautions: Sequence[str]) -> bool:
    """Say whether one group's fit only repeats a warning about its whole analysis."""
    where, _, text = caution.partition(": ")
    return f"{where.rpartition(', ')[0]}: {text}" in cautions


def _gathered(cautions: Sequence[Caution]) -> list[Caution]:
    """What is said alike of many groups or pairs is said once."""
    alike: dict[str, list[Caution]] = {}
    for caution in cautions:
        alike.setdefault(re.sub(r"\d+", "", caution.partition(": ")[2] or caution), []).append(
            caution
        )
    gathered = []
    for first, *others in alike.values():
        if len(others) < MOST_ALIKE:
            gathered += [first, *others]
            continue
        names = [other.partition(": ")[0].rpartition(", ")[2] for other in others[:MOST_ALIKE]]
        text = f"{first} The like holds for {len(others)} more, such as {listed(names)}."
        gathered.append(Caution(text, first.rank))
    return gathered
