"""Read a run's task from its files of events, and record it in its sidecar."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import BadData, UsageError
from bids_dhlmm.io.find._clock import Band
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.io.read._events import EventsFile, condition_key, read_events
from bids_dhlmm.io.write._tables import write_timeseries
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._denoise import Recipe, denoise, make_recipe, passband
from bids_dhlmm.signal._task import Task, own_frames
from bids_dhlmm.stats._cohort import kept_frames
from bids_dhlmm.steps._given import read_given, run_at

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


def task_of_series(run: Run, values: Floats, cleaning: Cleaning) -> Task | None:
    """Filters that are not on record are told from the spectrum of its ``values``."""
    if not run.events:
        return None
    if run.deleted_frames:
        raise BadData(
            f"{run.path} had scrubbed frames deleted with no record of where, so its events cannot "
            "be placed. Denoise it without scrubbing, or start from fMRIPrep's images."
        )
    band = run.band or passband(values, run.tr or 1)
    return task_of(run.events, run.tr, cleaning, run.start_time, band)


def filter_facts(band: Band | None) -> dict[str, Any]:
    return {"InputFilter": {"HighPass": band[0], "LowPass": band[1]}} if band else {}


def task_facts(recipe: Recipe) -> dict[str, Any]:
    """Return what was removed, what that cost, and which frames each condition has."""
    if (task := recipe.task) is None or recipe.responses is None:
        return {}
    frames = task.frames(len(recipe.keep))
    facts = {
        "Description": "Each condition's mean response was regressed out, as cubic splines.",
        "DegreesOfFreedom": recipe.responses.shape[1],
        "RegressorFilter": dict(zip(("HighPass", "LowPass"), task.band, strict=True)),
        "Events": task.events.to_dict("list"),
        "ConditionFrames": {name: np.flatnonzero(mask).tolist() for name, mask in frames.items()},
    }
    return {KEY: facts}


def recorded_task(
    sidecar: Mapping[str, Any], tr: float, conditions: Sequence[str], n_frames: int
) -> tuple[Task, dict[str, Bools]]:
    """From a clean series' ``task_facts``, return its task and the frames of these conditions."""
    facts = sidecar[KEY]
    known = {condition_key(name): indices for name, indices in facts["ConditionFrames"].items()}
    frames = {
        name: np.isin(range(n_frames), known.get(condition_key(name), [])) for name in conditions
    }
    task = Task(pd.DataFrame(facts["Events"]), tr, sidecar.get("StartTime", 0.0))
    return task, own_frames(frames)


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
    series, sidecar = read_given(in_file)
    run = run_at(in_file, tr or series.tr, start_time, has_events=True)
    tr, start_time, keep = run.tr, run.start_time, kept_frames(series.values)
    task = task_of_series(replace(run, events=tuple(files)), series.values, cleaning)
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
