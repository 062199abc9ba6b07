"""Read a study file: flags as TOML keys, with a table for each named question."""

import argparse
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bids_dhlmm._flags import Flag, Number, absolute_path
from bids_dhlmm.app._commands import LEVELS, POSITIONAL, Command, Given, settings_of
from bids_dhlmm.app._vary import Choices, check_choices, name_of, variants_of
from bids_dhlmm.errors import NoInput, UsageError
from bids_dhlmm.io.text import read_text
from bids_dhlmm.pipeline._remembered import recall
from bids_dhlmm.settings import _FLAGS, VARIANTS, Execution, Question

LIMIT_MB = 100
#: What a study file calls the question that has no name.
UNNAMED = "group"
#: The tables that are no settings. A run writes the last two.
QUESTIONS, VARY, RECORD, INPUTS = "questions", "vary", "record", "inputs"
#: By the name of each field, with the three arguments that are no flags.
KEYS = {
    name: Flag("", "", takes, spellings=(name.replace("_", "-"),), name=name, is_input=is_input)
    for name, takes, is_input in (
        ("bids_dir", absolute_path, True),
        ("output_dir", absolute_path, False),
        ("analysis_level", LEVELS, False),
    )
} | _FLAGS
_BY_SPELLING = {word.lstrip("-"): flag for flag in KEYS.values() for word in flag.spellings}
#: These name a file if there is one, and otherwise something that the app knows.
FILE_OR_NAME = ("atlas", "use_plugin")
#: These change no result and belong to one machine, so a run records them only in its command.
NOT_REPEATED = {field.name for field in fields(Execution)} | {"bids_database_dir"}


class StudyFile:
    """``questions`` has what is given for each, with the file's top level filled in.

    ``choices`` has what is varied for all of them, and ``choices_of`` adds each one's own.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            content = tomllib.loads(read_text(path, LIMIT_MB))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise UsageError(
                f"{path} is not valid TOML: {error}. Text needs straight quotes, and a path with "
                "backslashes needs single ones."
            ) from None
        tables = self._tables(content, QUESTIONS)
        self.records, self.inputs = self._tables(content, RECORD), self._tables(content, INPUTS)
        self.choices = self._choices(content, "")
        self.choices_of = {
            name: self.choices | self._choices(table, f"{QUESTIONS}.{name}.")
            for name, table in tables.items()
        }
        self.shared = self._given(content, "")
        self.questions = {
            name: self.shared | self._given(table, f"{QUESTIONS}.{name}.") | {"question": name}
            for name, table in tables.items()
        }
        self.questions.get(UNNAMED, {}).pop("question", None)

    def record_of(self, name: str) -> dict[str, Any] | None:
        """Return the version and the checksums that a question was answered with, if it was."""
        if (record := self.records.get(name)) is None:
            return None
        return record | {INPUTS: self.inputs.get(str(record.get(INPUTS)), {})}

    def _tables(self, content: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
        tables = content.pop(key, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            raise UsageError(f"{self.path}: {key} must hold named tables, as in [{key}.NAME].")
        return tables

    def _choices(self, table: dict[str, Any], prefix: str) -> Choices:
        choices: Choices = {}
        for choice, options in self._tables(table, VARY).items():
            where = f"{prefix}{VARY}.{choice}"
            if loose := [name for name, given in options.items() if not isinstance(given, dict)]:
                raise UsageError(
                    f"{self.path}: {where}.{loose[0]} must be an option with its settings, as in "
                    "removed = { regress-mean-signal = true }."
                )
            choices[choice] = {
                name: self._given(given, f"{where}.{name}.") for name, given in options.items()
            }
        return choices

    def _given(self, table: dict[str, Any], prefix: str) -> Given:
        given: Given = {}
        for key, value in table.items():
            where = f"{self.path}: {prefix}{key}"
            if (flag := _BY_SPELLING.get(key.replace("_", "-"))) is None:
                known = [*_BY_SPELLING, *([] if prefix else [QUESTIONS]), VARY]
                hint = _nearest(key.lower().replace("_", "-").lstrip("-"), known)
                raise UsageError(f"{where} is no setting. {hint or 'See bids-dhlmm --help-all.'}")
            if flag.name == "question" and (prefix or isinstance(value, dict)):
                raise UsageError(f"{where} is out of place. Name it as in [{QUESTIONS}.NAME].")
            if flag.name in given:
                raise UsageError(f"{where} is given twice, in two spellings. Keep one.")
            if flag.many:
                items = value if isinstance(value, list) else [value]
                given[flag.name] = [self._value(flag, item, where) for item in items]
            else:
                given[flag.name] = self._value(flag, value, where)
        return given

    def _value(self, flag: Flag, value: Any, where: str) -> Any:
        takes, is_number = flag.takes, type(value) in (int, float)
        if takes is bool:
            if not isinstance(value, bool | type(flag.default)):
                raise UsageError(f"{where} must be true or false, without quotes; not {value!r}.")
            return value
        if isinstance(takes, Number):
            if not is_number and not (isinstance(value, str) and takes.reads(value)):
                raise UsageError(
                    f"{where} must be {takes.expected}, without quotes; not {value!r}."
                )
            try:
                return takes(str(value))
            except argparse.ArgumentTypeError:
                raise UsageError(f"{where} must be {takes.expected}, not {value!r}.") from None
        if is_number and (flag.many or flag.name == "matrix_frames"):  # Such texts may be numbers.
            value = str(value)
        if not isinstance(value, str):
            what = "a list of texts" if flag.many else "one text"
            raise UsageError(f"{where} must be {what}, in quotes; not {value!r}.")
        if "\0" in value:
            raise UsageError(f"{where} holds a null character. Remove it.")
        if isinstance(takes, tuple) and value not in takes:
            hint = _nearest(value.lower(), takes)
            raise UsageError(f"{where} must be one of {list(takes)}, not {value!r}. {hint}".strip())
        if takes is absolute_path:
            return self._path(value)
        is_file = flag.name in FILE_OR_NAME and ("/" in value or self._path(value).exists())
        return str(self._path(value)) if is_file else value

    def _path(self, text: str) -> Path:
        """Follow ".." from where the file really is, but leave any other link alone."""
        folder, parts = self.path.parent.resolve(), list(Path(text).expanduser().parts)
        while parts and parts[0] == "..":
            folder, parts = folder.parent, parts[1:]
        return folder.joinpath(*parts)


def commands_in(path: Path, flags: Given) -> list[Command]:
    """Return a command for each question and variant. The command line's ``flags`` outrank it."""
    file = StudyFile(path)
    commands: list[Command] = []
    for name, in_file in _chosen(file, flags).items():
        where = f", in [{QUESTIONS}.{name}]" if name in file.questions else ""
        if choices := file.choices_of.get(name, file.choices):
            commands += _variants(path, where, choices, in_file, flags)
            continue
        given, record = _completed(path, in_file, flags), file.record_of(name)
        if given["analysis_level"] == "group" and record is None:
            given = recall(given["output_dir"], given, has_file=True) | given
        if flags.keys() - {*POSITIONAL, *NOT_REPEATED}:  # It is no longer the recorded question.
            record = None
        with _located(f"{path}{where}"):
            commands.append(Command(given, settings_of(given), record))
    return _without_repeats(commands)


def _variants(
    path: Path, where: str, choices: Choices, in_file: Given, flags: Given
) -> Iterator[Command]:
    """Yield a question's variants, each as an ordinary command with a folder of its own."""
    with _located(f"{path}{where}"):
        check_choices(choices, flags)
    for options, varied in variants_of(choices):
        given = _completed(path, in_file | varied, flags)
        given["draws_by_id"] = True
        study_dir = given["output_dir"].resolve()
        given["output_dir"] = study_dir / VARIANTS / name_of(options)
        with _located(f"{path}{where}, for the variant {name_of(options)}"):
            settings = replace(settings_of(given), study_dir=study_dir)
            if not settings.question.n_permutations:
                raise UsageError("variants are joined by their draws: set n-permutations above 0")
        yield Command(given, settings, options=options)


def _completed(path: Path, in_file: Given, flags: Given) -> Given:
    """Return a file's settings with the command line's, once its inputs are known to exist."""
    in_file = {key: value for key, value in in_file.items() if value != []}
    in_file = moved_to(flags.get("bids_dir"), in_file)
    in_file = {key: value for key, value in in_file.items() if key not in flags}
    for key in in_file:
        _check_exists(path, KEYS[key], in_file[key])
    given: Given = {"analysis_level": "group"} | in_file | flags
    if given.get("question") == UNNAMED:
        del given["question"]
    for key in ("bids_dir", "output_dir"):
        if key not in given:
            raise UsageError(f"{path} has no {KEYS[key].key}. Add it, or give both folders.")
    return given


@contextmanager
def _located(where: str) -> Iterator[None]:
    """Say where in the study file any contradiction is."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{where}: {error}.") from None


def _chosen(file: StudyFile, flags: Given) -> dict[str, Given]:
    """Return all the questions, or the one that --question names, which may be a new one."""
    if (name := flags.get("question")) is None:
        return file.questions or {UNNAMED: file.shared}
    if name in file.questions:
        return {name: file.questions[name]}
    if file.questions and not flags.keys() & {field.name for field in fields(Question)}:
        raise UsageError(
            f"{file.path} has no question {name!r}, only {list(file.questions)}. "
            f"{_nearest(name, file.questions) or 'To ask a new one, add its flags.'}"
        )
    return {name: file.shared}


def moved_to(bids_dir: Path | None, given: Given) -> Given:
    """Let the files within a dataset follow it to another place."""
    if bids_dir is None or (old := given.get("bids_dir")) is None:
        return given
    moved = dict(given)
    for name, value in given.items():
        if (KEYS[name].is_input or name in FILE_OR_NAME) and Path(value).is_relative_to(old):
            path = bids_dir / Path(value).relative_to(old)
            moved[name] = str(path) if name in FILE_OR_NAME else path
    return moved


def _check_exists(file: Path, flag: Flag, value: Any) -> None:
    if flag.name == "replicate":  # An earlier question of the same file may be about to write it.
        return
    if not (flag.is_input or (flag.name in FILE_OR_NAME and "/" in value)):
        return
    if (path := Path(value)).exists() or path.is_symlink():
        return
    folder = next(parent for parent in path.parents if parent.exists())
    names = [entry.name for entry in folder.iterdir()] if folder.is_dir() else []
    raise NoInput(
        f"{file}: {flag.key} is {path}, which does not exist. Paths are relative to the file. "
        f"{_nearest(path.relative_to(folder).parts[0], names)}".strip()
    )


def _without_repeats(commands: list[Command]) -> list[Command]:
    """At the participant level, questions that share their series are one piece of work."""
    distinct: dict[object, Command] = {}
    for command in commands:
        settings = command.settings
        work = settings.bids_dir, settings.output_dir, settings.selection, settings.cleaning
        distinct.setdefault(work if settings.analysis_level == "participant" else settings, command)
    return list(distinct.values())


def _nearest(word: str, known: Any) -> str:
    return "".join(f"Did you mean {match!r}?" for match in get_close_matches(word, list(known), 1))
