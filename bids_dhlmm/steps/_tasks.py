"""A run's task: from its files of events, and into its sidecar."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.errors import BadData, UsageError
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.io.read._events import EventsFile, read_events
from bids_dhlmm.io.read._timeseries import read_output
from bids_dhlmm.io.write._tables import write_timeseries
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._denoise import Recipe, denoise, make_recipe, passband
from bids_dhlmm.signal._task import Task
from bids_dhlmm.stats._cohort import kept_frames

#: The sidecar's entry.
KEY = "TaskResponses"


def task_of(
    files: Sequence[EventsFile],
    tr: float | None,
    cleaning: Cleaning,
    start_time: float,
    band: tuple[float | None, float | None] = (None, None),
) -> Task | None:
    if not files:
        return None
    if tr is None:
        raise UsageError("Task responses need the repetition time. Give it with --tr.")
    if (events := read_events(files, cleaning.condition_column)).empty:
        raise BadData(f"{files[0][0]} holds no event. Give the run's own events.")
    return Task(events, tr, start_time, band, str(files[0][0]))


def task_facts(recipe: Recipe) -> dict[str, Any]:
    """What was removed, what that cost, and which frames each condition has."""
    if (task := recipe.task) is None or recipe.responses is None:
        return {}
    frames = task.frames(len(recipe.keep))
    facts = {
        "Description": "Each condition's mean response was regressed out, as cubic splines.",
        "DegreesOfFreedom": recipe.responses.shape[1],
        "RegressorFilter": dict(zip(("HighPass", "LowPass"), task.band, strict=True)),
        "Events": task.events.to_dict("list"),
        "ConditionFrames": {name: np.flatnonzero(own).tolist() for name, own in frames.items()},
    }
    return {KEY: facts}


def remove_from_file(
    in_file: Path,
    out_file: Path,
    files: Sequence[EventsFile],
    cleaning: Cleaning,
    tr: float | None,
    start_time: float | None,
    confounds: Path | None,
) -> int:
    """Every column of ``confounds`` goes too. Returns the responses' degrees of freedom."""
    series, sidecar = read_output(in_file)
    tr, keep = tr or series.tr, kept_frames(series.values)
    start_time = sidecar.get("StartTime", 0.0) if start_time is None else start_time
    task = task_of(files, tr, cleaning, start_time, passband(series.values, tr or 1))
    frames = pd.DataFrame(index=range(len(keep)))
    nuisance = frames if confounds is None else read_confounds(confounds).bfill()
    if len(nuisance) != len(keep):
        raise BadData(
            f"{confounds} has {len(nuisance)} rows, but {in_file} has {len(keep)} frames."
        )
    recipe = make_recipe(frames, tr, cleaning, keep, task, nuisance)
    facts = task_facts(recipe)
    cleaned = series._replace(values=denoise(series.values, recipe), tr=tr)
    write_timeseries(out_file, cleaned, sidecar | facts | {"StartTime": start_time})
    return int(facts[KEY]["DegreesOfFreedom"])
