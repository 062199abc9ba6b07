"""What an analysis gives the report, and what it is given to do so."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bids_dhlmm.report._tables import Name
from bids_dhlmm.settings import Cleaning


class Drawing(NamedTuple):
    """A function that returns a figure, or None if there is nothing to show; and its arguments.

    It is drawn again only if they change, so they should hold what is shown and little else.
    """

    draw: Callable[..., Any]
    arguments: tuple[Any, ...]
    #: Slow ones are begun first.
    slow: bool = False

    def figure(self) -> Any:
        return self.draw(*self.arguments)


class Section(NamedTuple):
    """A Jinja template that is given ``values``, and defines any of three macros.

    ``lead()`` opens the report, ``summary()`` follows on its first screen, and ``body()`` has the
    rest. They may use ``parts``, the macros that all share, and ``heading(anchor, title)``.
    """

    template: Path
    values: dict[str, Any]
    #: For the menu: the anchor of each heading, and a word or two.
    links: Sequence[tuple[str, str]] = ()
    #: The question that it answers. The first of these is the report's title.
    question: str = ""


class PersonalPart(NamedTuple):
    """Part of a participant's own page: a Jinja template.

    ``prepare`` gives its values, and may be called in another process. A ``Drawing`` among them
    becomes the address of its picture, or None.
    """

    participant: str
    name: Name
    template: Path
    prepare: Callable[[], dict[str, Any]]


@dataclass
class Page:
    """The part of a report that is about one model on one task and atlas."""

    #: How its files' names begin, and their folder as seen from the page.
    stem: str
    folder: str
    #: How the series were made.
    cleaning: Cleaning
    drawings: dict[str, Drawing] = field(default_factory=dict)

    def figure(
        self, name: Name, draw: Callable[..., Any], *arguments: Any, slow: bool = False
    ) -> str:
        """Have a figure drawn. Returns what to give the macro ``parts.picture``."""
        file = f"figures/{name.after(self.stem)}"
        self.drawings[file] = Drawing(draw, arguments, slow)
        return file

    def link(self, name: Name) -> str:
        """The address of a table."""
        return f"{self.folder}/{name.after(self.stem)}.tsv"
