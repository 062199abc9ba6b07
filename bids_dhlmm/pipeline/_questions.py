"""The pages that all of an output folder's questions share: their list, and participants'."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_json, write_text
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.io.write._locks import BRIEF_WAIT, in_turn
from bids_dhlmm.report._pages import render
from bids_dhlmm.report._participant import page_of, show_questions

#: Releases up to 0.3.0 kept no such record of a question that had no name.
_UNRECORDED = {
    "Question": "See its report; the release that made it kept no summary.",
    "Who": "",
    "Model": [],
}


def list_questions(
    output: Derivative,
    about: dict[str, Any],
    notes: dict[str, dict[str, list[str]]],
    parts: dict[str, list[str]],
) -> None:
    """Record this question. ``notes`` are by participant, and then by model.

    ``parts`` has the files that go into each one's page.
    """
    write_json(output.logs / "question.json", about)
    write_json(output.logs / "participants.json", notes)
    write_json(output.logs / "pages.json", parts)
    _update_pages(output.root, set())


def unlist_question(output: Derivative) -> None:
    """Its report has been set aside, so no other page may go on speaking of it."""
    if people := set(_read(output.logs / "participants.json")):
        _update_pages(output.root, people)


def _update_pages(root: Path, people: set[str]) -> None:
    """The list; and the pages of these ``people``, and of all whom any question has."""
    with in_turn(root / "logs", ["questions"], BRIEF_WAIT):
        folders = {"group": root / "logs"} | {p.name: p for p in sorted(root.glob("logs/*/"))}
        folders = {name: own for name, own in folders.items() if (root / f"{name}.html").exists()}
        asked = {name: _read(own / "question.json") or _UNRECORDED for name, own in folders.items()}
        write_text(root / "questions.html", render("questions.html", questions=asked))
        said = {name: _read(own / "participants.json") for name, own in folders.items()}
        files = {name: _read(own / "pages.json") for name, own in folders.items()}
        for participant in people.union(*said.values()):
            show_questions(
                root / page_of(participant),
                [
                    _entry(name, own[participant])
                    | {"parts": _texts(root, files[name].get(participant, []))}
                    for name, own in said.items()
                    if participant in own
                ],
            )


def _entry(question: str, by_model: dict[str, list[str]]) -> dict[str, Any]:
    notes = next(iter(by_model.values()))
    if any(own != notes for own in by_model.values()):
        notes = [f"{model}. {' '.join(own)}" for model, own in by_model.items()]
    return {
        "page": f"{question}.html",
        "title": "The group's report" if question == "group" else f"The question {question}",
        "notes": notes,
        "left_out": any("left out" in note.lower() for note in notes),
    }


def _texts(root: Path, files: list[str]) -> list[str]:
    paths = (root / file for file in files if ".." not in Path(file).parts)
    return [p.read_text(encoding="utf-8") for p in paths if p.is_relative_to(root) and p.exists()]


def _read(path: Path) -> dict[str, Any]:
    with suppress(AppError, FileNotFoundError):
        return read_json(path)
    return {}
