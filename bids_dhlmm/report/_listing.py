"""Write a table of findings on the page, and the counts in sentences that lead to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd
from markupsafe import Markup

#: A longer table is cut, and says so. Its file has every row.
MOST_LISTED = 1000


@dataclass(frozen=True, eq=False)
class Listing:
    anchor: str
    title: str
    #: By heading: the columns of words, and then those of numbers. Both are given as text.
    words: Mapping[str, Sequence[str]]
    numbers: Mapping[str, Sequence[str]]
    #: How many rows there were before any cut, and the address of the file that has all.
    total: int
    link: str
    #: The figure in which these findings are marked.
    figure: str = ""
    #: For each row, the kinds of finding that it is, if a sentence counts them apart.
    kinds: Sequence[str] = ()
    note: str = ""
    #: Further tables' addresses, by what to call them.
    links: Mapping[str, str] = field(default_factory=dict)

    @property
    def rows(self) -> list[tuple[str, tuple[str, ...]]]:
        """Return each row's kinds and its cells."""
        cells = list(zip(*self.words.values(), *self.numbers.values(), strict=True))
        return list(zip(self.kinds or [""] * len(cells), cells, strict=True))


def count_of(count: int, noun: str, anchor: str, kind: str = "") -> Markup:
    """Return a count that links to the listing of its findings, or of that ``kind`` of them."""
    link = Markup('<a class="count" href="#{}" data-count="{}" data-kind="{}">{}</a>')
    return link.format(anchor, count, kind, f"{count:,} {noun}".strip())


def linked(text: str, address: str) -> Markup:
    """Return a link, in which the text stays text."""
    return Markup('<a href="{}">{}</a>').format(address, text)


def texts(values: pd.Series, style: str = "") -> list[str]:
    """Return a column as text, in a ``style`` of ``format``."""
    return ["n/a" if pd.isna(value) else format(value, style) for value in values]


def intervals(rows: pd.DataFrame, columns: Sequence[str], style: str) -> list[str]:
    """Return each row's value with its interval. ``columns`` name the value and the two ends."""
    return [
        "n/a" if pd.isna(value) else f"{value:{style}} ({low:{style}} to {high:{style}})"
        for value, low, high in rows[list(columns)].to_numpy(dtype=float)
    ]
