"""Write ``logs/study.toml``, which repeats a folder's questions, and watch their inputs."""

import logging
import os
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from bids_dhlmm import __version__
from bids_dhlmm.app._commands import Command, Given, settings_of
from bids_dhlmm.app._study_file import (
    FILE_OR_NAME,
    INPUTS,
    KEYS,
    NOT_REPEATED,
    QUESTIONS,
    RECORD,
    UNNAMED,
    StudyFile,
    moved_to,
)
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import label, without_prefix
from bids_dhlmm.io.find._runs import Found
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_json, write_text
from bids_dhlmm.io.write._derivative import OUTDATED
from bids_dhlmm.io.write._fingerprint import digest
from bids_dhlmm.io.write._locks import BRIEF_WAIT, in_turn
from bids_dhlmm.pipeline._inputs import (
    VALUES,
    Inputs,
    changes,
    find_runs,
    inputs_of,
    phenotypes_of,
)
from bids_dhlmm.pipeline._questions import update_pages
from bids_dhlmm.pipeline._run import Outcome
from bids_dhlmm.settings import Settings

log = logging.getLogger(__name__)

STUDY_LOG = Path("logs/study.toml")
_HEADER = (
    "# To repeat this: bids-dhlmm --config-file {name}\n# Paths are relative to this file.\n\n"
)
_HOUSEKEEPING = {"housekeeping": True}


def record(command: Command, words: list[str], outcome: Outcome) -> None:
    """Add a finished command to the folder's study file. A participant's job gets its own."""
    if outcome.inputs is None:
        return
    _warn_if_not_repeated(command, outcome.inputs)
    settings, typed = command.settings, shlex.join(["bids-dhlmm", *words])
    name, path = settings.execution.question or UNNAMED, settings.output_dir / STUDY_LOG
    entry = {"command": typed, "version": __version__, INPUTS: outcome.inputs}
    if settings.analysis_level == "participant" and (start := _job_name(settings)):
        _write(path.with_name(f"{start}_study.toml"), {UNNAMED: command.given}, {UNNAMED: entry})
        return
    with in_turn(path.parent, ["study"], BRIEF_WAIT):
        questions, records = _recorded(path)
        if settings.analysis_level == "participant":
            path, name = path.with_name("participant_study.toml") if questions else path, UNNAMED
            questions, records = {}, {}
        _write(path, questions | {name: command.given}, records | {name: entry})


def check_other_questions(settings: Settings, outcome: Outcome | None) -> None:
    """Mark each question whose inputs have changed, and clear one whose inputs are back.

    There is no ``outcome`` if the command was refused.
    """
    root, is_group = settings.output_dir, settings.analysis_level == "group"
    if settings.execution.dry_run or settings.execution.block is not None:
        return
    if not (root / STUDY_LOG).exists() or not (is_group or (outcome and outcome.made_series)):
        return
    present, find, is_altered = outcome.inputs if outcome else None, _finder(), False
    with suppress(OSError), in_turn(root / "logs", ["study"], BRIEF_WAIT):
        questions, records = _recorded(root / STUDY_LOG)
        for name in sorted(questions.keys() & records.keys()):
            mark = root / "logs" / ("" if name == UNNAMED else name) / OUTDATED
            before, then = "", records[name][INPUTS]
            with suppress(AppError, KeyError):
                before = read_json(mark)["Changed"]
            try:
                is_gone = not questions[name]["bids_dir"].exists()
                other = settings_of(
                    moved_to(settings.bids_dir if is_gone else None, questions[name])
                )
            except (AppError, KeyError):  # Someone has edited it.
                continue
            if not is_group:
                changed = before or _changes_in_part(other, then, settings, present or {})
            elif present and _read_the_same(other, then, settings, present):
                changed = ""
            else:
                changed = _changes(other, then, find)
            if changed and changed != before:
                log.warning(
                    "The question %s is out of date. %s", name, changed, extra=_HOUSEKEEPING
                )
                write_json(mark, {"Changed": changed})
            elif not changed:
                mark.unlink(missing_ok=True)
            is_altered |= changed != before
        if is_altered and (root / "questions.html").exists():
            update_pages(root, set())


def _read_the_same(other: Settings, then: Inputs, settings: Settings, now: Inputs) -> bool:
    """Say whether another question read the very files that this command has just read."""
    sources = [(s.bids_dir, s.selection, s.question.participants_file) for s in (other, settings)]
    return sources[0] == sources[1] and then | {VALUES: ""} == now | {VALUES: ""}


def _changes(settings: Settings, then: Inputs, find: Callable[[Settings], Found]) -> str:
    """Look for a question's inputs as it would itself."""
    try:
        with _quietly():
            dataset = find(settings)
            return changes(then, inputs_of(dataset, settings, phenotypes_of(dataset, settings)))
    except (AppError, OSError) as error:
        return f"Its inputs can no longer be read: {error}"


def _changes_in_part(other: Settings, then: Inputs, job: Settings, now: Inputs) -> str:
    """Judge by what a participant's job has read, since it must open nobody else's files."""
    takes_all = other.selection == replace(job.selection, participant_label=())
    now = {name: value for name, value in now.items() if takes_all or name in then}
    return changes({name: then[name] for name in now if name in then}, now)


def _finder() -> Callable[[Settings], Found]:
    """Return ``find_runs``, which searches once for all questions that choose the same runs."""
    searched: dict[object, Found] = {}

    def find(settings: Settings) -> Found:
        table = settings.question.participants_file
        key = settings.bids_dir, settings.selection, settings.cleaning, table
        if key not in searched:
            searched[key] = find_runs(settings)
        return searched[key]

    return find


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back what another question has said already."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _warn_if_not_repeated(command: Command, inputs: Inputs) -> None:
    if command.record is None:
        return
    if (version := command.record.get("version")) != __version__:
        log.warning(
            "The study file was written by version %s, and this is %s, so results may differ.",
            version,
            __version__,
        )
    if changed := changes(command.record[INPUTS], inputs):
        log.warning("The inputs are not those that the study file records. %s", changed)


def _job_name(settings: Settings) -> str:
    """Name a participant-level job after the first person, session and task that it chooses."""
    selection = settings.selection
    chosen = {"sub": selection.participant_label, "ses": selection.session_label}
    chosen["task"] = selection.task_id
    names = [f"{k}-{label(without_prefix(labels[0], k))}" for k, labels in chosen.items() if labels]
    return "_".join(names) if selection.participant_label or selection.session_label else ""


def _recorded(path: Path) -> tuple[dict[str, Given], dict[str, Any]]:
    """Return the questions in a folder's study file, and the records of those that were run."""
    if not path.exists():
        return {}, {}
    try:
        with _quietly():
            file = StudyFile(path)
    except AppError as error:
        kept = path.replace(path.with_suffix(".unreadable.toml"))
        log.warning("%s It was renamed %s.", error, kept.name, extra=_HOUSEKEEPING)
        return {}, {}
    records = {name: file.record_of(name) for name in file.questions if name in file.records}
    return file.questions, records


def _write(path: Path, questions: dict[str, Given], records: dict[str, Any]) -> None:
    """What all questions share stands once, at the top; and so does each list of checksums."""
    tables = {name: _as_toml(questions[name], path.parent) for name in sorted(questions)}
    first = next(iter(tables.values()))
    shared = {k: v for k, v in first.items() if all(t.get(k) == v for t in tables.values())}
    content: dict[str, Any] = dict(shared)
    if shared.get("analysis-level") != "participant":
        content[QUESTIONS] = {
            name: {key: value for key, value in table.items() if key not in shared}
            for name, table in tables.items()
        }
    content[RECORD] = {
        k: entry | {INPUTS: digest(entry[INPUTS])} for k, entry in sorted(records.items())
    }
    content[INPUTS] = {digest(entry[INPUTS]): entry[INPUTS] for _, entry in sorted(records.items())}
    write_text(path, _HEADER.format(name=path.name) + tomli_w.dumps(content))


def _as_toml(given: Given, folder: Path) -> dict[str, Any]:
    table = {}
    for name in (name for name in KEYS if name in given and name not in NOT_REPEATED):
        value = given[name]
        if isinstance(value, Path) or (name in FILE_OR_NAME and Path(value).is_absolute()):
            path = Path(value)
            real = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
            value = os.path.relpath(real, folder)
        table[KEYS[name].key] = "auto" if value is None else value
    return table
