"""An answer on a report's first screen has a verdict, pictures, and a few lines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from markupsafe import Markup

WHERE, WHICH_WAY, HOW_LARGE = "Where", "Which way", "How large"
PASSED, FAILED, NOT_TRIED = OUTCOMES = "Passed", "Failed", "Not tried"
#: The topic of remarks that are about the population's network, and not about a contrast.
POPULATION = ""


class Panel(NamedTuple):
    """A panel is a figure that ``Page.figure`` was asked for, with its caption."""

    name: str
    caption: str


class Remark(NamedTuple):
    """A remark is a line that any analysis may add to an answer."""

    #: The name of the contrast that it is about, or ``POPULATION``.
    topic: str
    #: The line that it goes on, such as ``HOW_LARGE``; or for a check, one of the ``OUTCOMES``.
    label: str
    #: A sentence; or for a check, a phrase.
    text: str


@dataclass(frozen=True, eq=False)
class Answer:
    """An answer's texts are escaped on the page, unless they are ``Markup``."""

    question: str
    #: A few words, which are shown in bold; and what must be known to understand them.
    verdict: str
    detail: str = ""
    panels: Sequence[Panel] = ()
    remarks: Sequence[Remark] = ()
    #: The anchor of the section that has the evidence.
    anchor: str = ""
    #: If given, its checks have places with this mark, which ``filled_checks`` fills later.
    slot: str = ""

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
        for outcome in (PASSED, FAILED) if self.slot else ():
            place, default = ("after", "") if checks[outcome] else ("alone", "none")
            checks[outcome] += Markup("<!--{0}-->{1}<!--{0}-->").format(
                f"{self.slot} {outcome} {place}", default
            )
        return checks if any(checks.values()) else {}

    @property
    def has_failed(self) -> bool:
        """Say whether any check failed."""
        return bool(self._texts(FAILED))

    def _texts(self, label: str) -> list[str]:
        return list(dict.fromkeys(remark.text for remark in self.remarks if remark.label == label))


def filled_checks(slot: str, checks: Mapping[str, Markup]) -> dict[str, str]:
    """Return what goes in each place of an answer's ``slot``, to add these checks by outcome."""
    places: dict[str, str] = {}
    for outcome in (PASSED, FAILED):
        text = checks.get(outcome, "")
        if text and outcome == FAILED:
            text = Markup('<span class="alarm">{}</span>').format(text)
        places[f"{slot} {outcome} after"] = f"; {text}" if text else ""
        places[f"{slot} {outcome} alone"] = text or "none"
    return places


def joined(parts: Iterable[str]) -> Markup:
    """List some phrases as a sentence does, keeping their links."""
    *others, last = parts
    return Markup(" and ").join(filter(None, [Markup(", ").join(others), last]))
