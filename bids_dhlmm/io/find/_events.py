"""Find each run's events: by BIDS's inheritance, or by a pattern."""

import glob
import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache
from pathlib import Path

from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError, NoInput, NoMatch, UsageError
from bids_dhlmm.io.find._cut_frames import with_cuts_settled
from bids_dhlmm.io.find._names import extension_of, same_scan, without_prefix
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._plain import PLACEHOLDERS, _compile
from bids_dhlmm.io.find._runs import Found, Run, Skipped
from bids_dhlmm.io.find._upstream import Upstream
from bids_dhlmm.io.read._events import EventsFile, NoEvents, condition_key, is_blank, read_events
from bids_dhlmm.io.text import present
from bids_dhlmm.settings import Settings

log = logging.getLogger(__name__)

_Finder = Callable[[Run], list[EventsFile]]


def add_events(dataset: Found, settings: Settings) -> None:
    """If responses are removed, give the runs their events. If not, warn where there are any."""
    pattern = settings.selection.events_pattern
    upstream = Upstream(dataset.root, settings.bids_dir)
    find = _inherited(dataset, upstream.raw)
    if pattern:
        find = _by_pattern(settings.bids_dir, pattern, settings.question.conditions)
    has_any = cache(_has_any)
    listed = {run.path: tuple(find(run)) for run in dataset.runs}
    files = [listed[run.path] if has_any(listed[run.path]) else () for run in dataset.runs]
    done = [run.responses_removed for run in dataset.runs]
    tasks = {
        run.entities.get("task")
        for run, *events in zip(dataset.runs, files, done, strict=True)
        if any(events)
    }
    if settings.cleaning.task_responses == "keep":
        if kept := [
            events for events, removed in zip(files, done, strict=True) if events and not removed
        ]:
            log.warning(
                "There are events for %s, such as %s, and the task responses are kept. Regions "
                "that merely respond to the same events will look connected. Add --task-responses "
                "remove.",
                counted(len(kept), "run"),
                kept[0][0][0].name,
            )
        return
    if not tasks and (empty := next(filter(None, listed.values()), None)):
        raise NoInput(
            f"The files of events, such as {empty[0][0]}, are empty or have only a header. Fill "
            "in their events, or keep the task responses."
        )
    if dataset.runs and not tasks:
        raise NoInput(
            f"No run in {dataset.root} has events, so there are no task responses to remove. Give "
            "the raw dataset as BIDS_DIR and its derivatives with --derivatives, or give "
            "--events-pattern."
        )
    runs, dataset.runs = dataset.runs, []
    for run, events in zip(runs, files, strict=True):
        if events or run.responses_removed:
            dataset.runs.append(run if run.responses_removed else replace(run, events=events))
        elif run.entities.get("task") in tasks:
            remedy = f"Fill in {listed[run.path][0][0]}" if listed[run.path] else "Add its file"
            reason = (
                f"{run.path} has no events, although other runs of its task do, so its responses "
                f"would stay in. {remedy}, or leave the run out."
            )
            dataset.skipped.append(Skipped(run.path, run.participant, reason, NoInput.exit_code))
        elif settings.question.conditions:
            dataset.skipped.append(Skipped(run.path, run.participant, "its task has no events"))
        else:
            dataset.runs.append(run)
    dataset.runs = with_cuts_settled(dataset.runs, upstream, settings.selection)


def _has_any(files: tuple[EventsFile, ...]) -> bool:
    """A resting run often has a file with none. A faulty one is reported with its run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(files) and not read_events(files).empty
    except (AppError, OSError):
        return True


def _inherited(discovered: Found, datasets: list[Neighbours]) -> _Finder:
    def find(run: Run) -> list[EventsFile]:
        stem = run.path.name.removesuffix(extension_of(run.path)).removesuffix(run.path.suffix)
        if run.tool == "plain" and present(beside := run.path.with_name(f"{stem}_events.tsv")):
            return [(beside, None)]
        for dataset in datasets:
            place = dataset.root / run.path.relative_to(discovered.root)
            if applicable := dataset.inherited(place, r"(^|_)events\.tsv$", same_scan):
                return [(applicable[-1], None)]
        return []

    return find


def _by_pattern(root: Path, pattern: str, asked: Collection[str]) -> _Finder:
    wildcard, expression = _compile(pattern.removeprefix("./"), "--events-pattern")
    keys = {name: PLACEHOLDERS[name] for name in expression.groupindex if name != "condition"}
    files = defaultdict(list)
    for name in sorted(glob.glob(wildcard, root_dir=root)):  # noqa: PTH207 - lists dangling links
        if match := expression.fullmatch(name):
            scan = same_scan({key: without_prefix(match[k], key) for k, key in keys.items()})
            files[tuple(scan.values())].append((root / name, match.groupdict().get("condition")))
    if not files:
        raise NoMatch(
            f"No file in {root} matches --events-pattern {pattern!r}. The pattern is a path within "
            "that folder."
        )

    def find(run: Run) -> list[EventsFile]:
        events = files.get(tuple(same_scan(run.entities).get(key, "") for key in keys.values()), [])
        if len({condition for _, condition in events}) < len(events):
            raise UsageError(
                f"--events-pattern gives {run.path} both {events[0][0].name} and "
                f"{events[1][0].name}. "
                "Put {run}, {task} or {session} in it, or {condition} if each is one condition's."
            )
        return _without_strays(events, asked)

    return find


def _without_strays(files: list[EventsFile], asked: Collection[str]) -> list[EventsFile]:
    """A condition that did not occur may be an empty file, and other files lie among them."""
    files = [file for file in files if not is_blank(file[0])]
    wanted = set(map(condition_key, asked))
    strays = [
        file
        for file in files
        if file[1] and condition_key(file[1]) not in wanted and _is_stray(file)
    ]
    if len(strays) == len(files):
        return files  # Their fault is then reported with the run.
    for _, name in strays:
        warnings.warn(
            f"--events-pattern fits the files of {name!r}, which are no tables of events. They "
            "are passed over.",
            stacklevel=2,
        )
    return [file for file in files if file not in strays]


def _is_stray(file: EventsFile) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            read_events([file])
    except (AppError, OSError) as error:
        return isinstance(error, NoEvents)
    return False
