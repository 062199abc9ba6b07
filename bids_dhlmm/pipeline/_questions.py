"""Write the pages that a folder's questions share: their list, and the participants' pages."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_json, write_text
from bids_dhlmm.io.write._derivative import OUTDATED, Derivative
from bids_dhlmm.io.write._locks import BRIEF_WAIT, in_turn
from bids_dhlmm.report._index import telling_flags
from bids_dhlmm.report._pages import fill_slot, render
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Standing

#: Releases up to 0.3.0 kept no such record of a question that had no name.
_UNRECORDED = {
    "Question": "See its report; the release that made it kept no summary.",
    "Who": "",
}


class _Asked(NamedTuple):
    """This is what one question's report says of each participant."""

    name: str
    #: By participant: its notes, by model; and the files of its parts of their page.
    notes: dict[str, dict[str, list[str]]]
    parts: dict[str, list[str]]
    #: How its inputs have changed since, if they have.
    changed: str


def list_questions(
    output: Derivative,
    about: dict[str, Any],
    notes: dict[str, dict[str, list[str]]],
    parts: dict[str, list[str]],
    standing: dict[str, list[Standing]],
) -> None:
    """Record this question. ``notes`` are by participant, and then by model.

    ``parts`` has the files that go into each one's page, and ``standing`` where each stands.
    """
    earlier = set(_read(output.logs / "participants.json"))
    write_json(output.logs / "question.json", about)
    write_json(output.logs / "participants.json", notes)
    write_json(output.logs / "pages.json", parts)
    write_json(output.logs / "standing.json", {k: list(map(list, v)) for k, v in standing.items()})
    update_pages(output.root, earlier)


def unlist_question(output: Derivative) -> None:
    """Take a question off the shared pages, because its report has been set aside."""
    if people := set(_read(output.logs / "participants.json")):
        update_pages(output.root, people)


def update_pages(root: Path, people: set[str]) -> None:
    """Renew the list, the reports' warnings, and the pages of these people and any question's."""
    with in_turn(root / "logs", ["questions"], BRIEF_WAIT):
        folders = {"group": root / "logs"} | {p.name: p for p in sorted(root.glob("logs/*/"))}
        folders = {name: logs for name, logs in folders.items() if (root / f"{name}.html").exists()}
        about = {
            name: _read(logs / "question.json") or _UNRECORDED for name, logs in folders.items()
        }
        changed = {
            name: _read(logs / OUTDATED).get("Changed", "") for name, logs in folders.items()
        }
        flags = telling_flags(
            {name: _read(logs / "settings.json") for name, logs in folders.items()}
        )
        listing = render("questions.html", questions=about, changed=changed, flags=flags)
        write_text(root / "questions.html", listing)
        questions: list[_Asked] = []
        standing = _standing(root)
        for name, logs in folders.items():
            fill_slot(root / f"{name}.html", "outdated", changed=changed[name])
            if notes := _read(logs / "participants.json"):
                questions.append(_Asked(name, notes, _read(logs / "pages.json"), changed[name]))
        for participant in people.union(*(question.notes for question in questions)):
            entries = _entries(root, participant, questions)
            page, theirs = root / page_of(participant), standing.get(participant)
            fill_slot(page, "questions", questions=entries, standing=theirs)


def _standing(root: Path) -> dict[str, Any]:
    """Take each person's standing from the earliest question, so that later ones change no page."""
    files = sorted(root.glob("logs/**/standing.json"), key=lambda file: -file.stat().st_mtime)
    return {name: rows for file in files for name, rows in _read(file).items()}


def _entries(root: Path, participant: str, questions: list[_Asked]) -> list[dict[str, Any]]:
    """Name only the questions that say something particular, so that most leave a page alone."""
    all_notes = [_notes(question, participant) for question in questions]
    usual = next((notes for notes in all_notes if notes[0] == "Included."), None)
    entries, shown = [], set()
    if usual:
        entries.append(_entry("questions.html", "Every question that is not named here", usual, []))
    for question, notes in zip(questions, all_notes, strict=True):
        parts = []
        for part in _texts(root, question.parts.get(participant, [])):
            if (pictures := tuple(re.findall('src="(.*?)"', part)) or part) not in shown:
                shown.add(pictures)
                parts.append(part)
        if notes != usual or parts:
            title = (
                "The group's report"
                if question.name == "group"
                else f"The question {question.name}"
            )
            entries.append(
                _entry(f"{question.name}.html", title, [] if notes == usual else notes, parts)
            )
    return entries


def _notes(question: _Asked, participant: str) -> list[str]:
    by_model = question.notes.get(
        participant, {"": ["Left out: not among the people it was given."]}
    )
    notes = next(iter(by_model.values()))
    if any(other != notes for other in by_model.values()):
        notes = [f"{model}. {' '.join(sentences)}" for model, sentences in by_model.items()]
    return [f"Out of date. {question.changed}", *notes] if question.changed else notes


def _entry(page: str, title: str, notes: list[str], parts: list[str]) -> dict[str, Any]:
    is_caution = any(re.search("(?i)left out|out of date", note) for note in notes)
    return {"page": page, "title": title, "notes": notes, "parts": parts, "is_caution": is_caution}


def _texts(root: Path, files: list[str]) -> list[str]:
    paths = (root / file for file in files if ".." not in Path(file).parts)
    return [p.read_text(encoding="utf-8") for p in paths if p.is_relative_to(root) and p.exists()]


def _read(path: Path) -> dict[str, Any]:
    with suppress(AppError, FileNotFoundError):
        return read_json(path)
    return {}
