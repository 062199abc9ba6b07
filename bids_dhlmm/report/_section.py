"""Define what an analysis gives the report, and what it is given to do so."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bids_dhlmm.report._answer import Answer
from bids_dhlmm.report._tables import Name
from bids_dhlmm.settings import Cleaning


class Drawing(NamedTuple):
    """A drawing is a function with its arguments. It returns a figure, or None if there is none.

    It is drawn again only if they change, so they should hold what is shown and little else.
    """

    draw: Callable[..., Any]
    arguments: tuple[Any, ...]
    #: Slow ones are begun first.
    slow: bool = False

    def figure(self) -> Any:
        return self.draw(*self.arguments)


class Section(NamedTuple):
    """A section is a Jinja template that is given ``values``, and defines the macro ``body()``.

    That puts its content in ``{% call fold(anchor, title) %}``, or under one of its ``answers`` in
    ``{% call answered(answer) %}``. It may use ``parts``, the macros that all share.
    """

    template: Path
    values: dict[str, Any]
    #: The first answer of the first section that has any makes the report's first screen.
    answers: Sequence[Answer] = ()
    #: Whether its answers come before those of the sections above it.
    leads: bool = False


class PersonalPart(NamedTuple):
    """This Jinja template makes a part of a participant's own page.

    ``prepare`` gives its values, and may be called in another process. A ``Drawing`` among them
    becomes the address of its picture, or None.
    """

    participant: str
    name: Name
    template: Path
    prepare: Callable[[], dict[str, Any]]


class Standing(NamedTuple):
    """This says where one person stands among the others in some respect."""

    what: str
    #: As text: their value, and everyone's median and range.
    theirs: str
    everyone: str
    #: The share of the others who are lower, with ties as half.
    share_below: float


@dataclass
class Page:
    """A page is the part of a report that is about one model on one task and atlas."""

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
        """Return the address of a table."""
        return f"{self.folder}/{name.after(self.stem)}.tsv"

    def anchor(self, name: Name) -> str:
        """Return what the page calls the listing of a table."""
        return name.after(self.stem or "table")
