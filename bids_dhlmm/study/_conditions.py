"""Treat a task's conditions as occasions, each with its own frames of every run."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm.errors import AppError, BadData, NoMatch
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._events import condition_key, read_events
from bids_dhlmm.signal._task import BASELINE, own_frames
from bids_dhlmm.study._records import Record

#: A person's runs must give a condition this many frames.
MIN_FRAMES = 20
#: Conditions cannot be compared if one has less than this share of its frames to itself.
MIN_OWN = 0.5
#: It is warned of if this share of a condition's frames is in runs with no other, and one has this
#: many times another's frames.
MOST_ALONE, UNEQUAL = 0.25, 1.5


def warn_if_apart(records: Iterable[Record]) -> None:
    """Conditions are balanced run by run, which cannot be done where they never share one."""
    by_run: dict[Path, dict[str, int]] = defaultdict(dict)
    for record in (record for record in records if record.frames is not None):
        by_run[record.path][record.run.entities["condition"]] = int(record.keep.sum())
    table = pd.DataFrame(by_run.values())
    if table.shape[1] < 2:
        return
    alone = table[table.count(axis=1) == 1]
    sizes = table.mean()
    if (alone.sum() > MOST_ALONE * table.sum()).any() and sizes.max() > UNEQUAL * sizes.min():
        warnings.warn(
            f"Many runs have only one of the conditions, whose frames a run are "
            f"{sizes.round().to_dict()}. They cannot be balanced there, so the tests may be too "
            "liberal. Leave out the runs that lack a condition, if others have both.",
            stacklevel=2,
        )


def runs_by_condition(runs: Iterable[Run], conditions: Sequence[str]) -> list[Run]:
    """Return each run once for each condition, if there are any."""
    if not conditions:
        return list(runs)
    return [
        replace(r, entities=r.entities | {"condition": name}) for r in runs for name in conditions
    ]


def check_events(runs: Sequence[Run], conditions: Sequence[str], column: str) -> None:
    """Refuse a condition that no run has, before any series is made. Other faults come later."""
    known: set[str] = set()
    for files in {run.events for run in runs} if conditions else ():
        with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
            known |= set(read_events(files, column)["condition"])
    if known:
        _check_names(known, conditions)


def _check_names(known: Iterable[str], conditions: Sequence[str]) -> None:
    there = {condition_key(name): name for name in (BASELINE, *known)}
    if absent := [name for name in conditions if condition_key(name) not in there]:
        raise NoMatch(
            f"No run has the condition {absent[0]!r}. The conditions are "
            f"{sorted(there.values())[:30]}. Give those to --conditions, or name their column with "
            "--condition-column."
        )


def records_by_condition(records: Sequence[Record], conditions: Sequence[str]) -> list[Record]:
    """Return a record for each run and condition, with only the frames that this has to itself."""
    if not conditions or not records:
        return list(records)
    _check_names({name for record in records for name in record.conditions}, conditions)
    by_condition, had, kept = [], Counter[str](), Counter[str]()
    for record in records:
        known = {condition_key(name): mask for name, mask in record.conditions.items()}
        frames = {n: known.get(condition_key(n), np.zeros_like(record.keep)) for n in conditions}
        runs = runs_by_condition([record.run], conditions)
        for run, (name, mask) in zip(runs, own_frames(frames).items(), strict=True):
            had[name], kept[name] = had[name] + frames[name].sum(), kept[name] + mask.sum()
            moved = record.displacement
            motion = (
                float(moved[mask].mean()) if moved is not None and mask.any() else record.mean_fd
            )
            by_condition.append(
                replace(record, run=run, keep=record.keep & mask, mean_fd=motion, frames=mask)
            )
    for name in (name for name in conditions if kept[name] < MIN_OWN * had[name]):
        raise BadData(
            f"The conditions overlap too much to compare: {name!r} has only "
            f"{kept[name] / had[name]:.0%} of its frames to itself, as in a rapid design. Compare "
            "others, or drop --conditions and give --task-responses remove."
        )
    return by_condition
