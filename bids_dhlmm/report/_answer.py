"""An answer, as a report's first screen gives it: a verdict, pictures, and a few lines."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from markupsafe import Markup

WHERE, WHICH_WAY, HOW_LARGE = "Where", "Which way", "How large"
PASSED, FAILED, NOT_TRIED = OUTCOMES = "Passed", "Failed", "Not tried"
#: The topic of remarks that are about the population's network, and not about a contrast.
POPULATION = ""


class Panel(NamedTuple):
    """A figure that ``Page.figure`` was asked for, and what to say under it."""

    name: str
    caption: str


class Remark(NamedTuple):
    """What any analysis adds to an answer."""

    #: The name of the contrast that it is about, or ``POPULATION``.
    topic: str
    #: The line that it goes on, such as ``HOW_LARGE``; or for a check, one of the ``OUTCOMES``.
    label: str
    #: A sentence; or for a check, a phrase.
    text: str


@dataclass(frozen=True, eq=False)
class Answer:
    """Texts are escaped on the page, unless they are ``Markup``."""

    question: str
    #: A few words, which are shown in bold; and what must be known to understand them.
    verdict: str
    detail: str = ""
    panels: Sequence[Panel] = ()
    remarks: Sequence[Remark] = ()
    #: The anchor of the section that has the evidence.
    anchor: str = ""

    @property
    def lines(self) -> dict[str, Markup]:
        """Return the sentences under each label, with where, which way and how large first."""
        labels = dict.fromkeys([WHERE, WHICH_WAY, HOW_LARGE, *(r.label for r in self.remarks)])
        lines = {label: Markup(" ").join(self._texts(label)) for label in labels}
        return {label: text for label, text in lines.items() if text and label not in OUTCOMES}

    @property
    def checks(self) -> dict[str, Markup]:
        """Return the checks with each outcome; or nothing, if no analysis spoke of any."""
        checks = {outcome: Markup("; ").join(self._texts(outcome)) for outcome in OUTCOMES}
        return checks if any(checks.values()) else {}

    def _texts(self, label: str) -> list[str]:
        return list(dict.fromkeys(remark.text for remark in self.remarks if remark.label == label))


def joined(parts: Iterable[str]) -> Markup:
    """List some phrases as a sentence does, keeping their links."""
    *others, last = parts
    return Markup(" and ").join(filter(None, [Markup(", ").join(others), last]))
