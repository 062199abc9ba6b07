"""List a command's inputs with their checksums, and say how they have changed."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_dhlmm._words import counted, listed
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._discovery import discover
from bids_dhlmm.io.find._events import add_events
from bids_dhlmm.io.find._runs import Found, Run
from bids_dhlmm.io.find._upstream import Upstream
from bids_dhlmm.io.read._gifti import hemispheres
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import present
from bids_dhlmm.io.write._fingerprint import checksum, digest
from bids_dhlmm.settings import Settings
from bids_dhlmm.signal._atlas import atlas_images, atlas_sidecars
from bids_dhlmm.study._conditions import runs_by_condition
from bids_dhlmm.study._discovery import finding_files
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._timing import add_matrix_frames, add_repetition_times

#: Checksums: of each run's files by their paths within the dataset, and of the rest by a name.
Inputs = dict[str, str]
#: A table's entry is only on record. Its results follow from the values that were taken from it,
#: so a new column changes nothing.
TABLE, VALUES = "table: ", "the values in the participants table"
SIDECARS = "the runs' sidecars"


def find_runs(settings: Settings) -> Found:
    """Return the runs that the settings choose, with their timing and their events."""
    selection = settings.selection
    selection = replace(selection, tr=None) if selection.tr_column else selection
    tables = (
        folder / "participants.tsv"
        for folder in (settings.bids_dir, selection.derivatives)
        if folder
    )
    table = settings.question.participants_file or next(filter(present, tables), None)
    dataset = discover(settings.bids_dir, selection, settings.output_dir, settings.work_dir, table)
    dataset.drop_repeats()
    if selection.matrix_pattern is None:
        upstream = Upstream(dataset.root, settings.bids_dir)
        dataset.runs = upstream.completed(dataset.runs, settings.cleaning.dummy_scans)
    add_repetition_times(dataset, settings)
    add_matrix_frames(dataset, settings)
    add_events(dataset, settings)
    return dataset


def phenotypes_of(dataset: Found, settings: Settings) -> Phenotypes:
    return Phenotypes(
        settings.question,
        [settings.bids_dir, dataset.root],
        sorted({run.participant for run in dataset.runs}),
        dataset.sessions(),
        runs_by_condition(dataset.runs, settings.question.conditions),
    )


def files_of(run: Run) -> tuple[list[Path], list[Path]]:
    """Return the files that a run's series is made from, and the sidecars that it draws on."""
    other_side = hemispheres(run.path)[1:] if run.path.name.endswith(".func.gii") else ()
    files = [run.path, run.confounds, run.mask, run.outliers, *other_side]
    sources = [*filter(None, files), *(file for file, _ in run.events)]
    if run.motion and run.motion.is_file() and run.motion.stat().st_size:
        sources.append(run.motion)
    sidecars = [sidecar_of(run.confounds)] if run.confounds else []
    sidecars += [sidecar_of(run.path)] if run.is_ours else []
    return sources, [sidecar for sidecar in sidecars if sidecar.exists()]


def facts_of(run: Run) -> list[Any]:
    """Return what else a run's series depends on."""
    timing = [run.tr, run.start_time, run.deleted_frames, run.spikes, run.band]
    conditions = [condition for _, condition in run.events]
    tool = [run.tool, run.generator, *(run.matrix or ())]
    return [*tool, run.participant, run.mean_fd, run.variable, run.part, *timing, conditions]


def atlas_files(dataset: Found) -> list[Path]:
    if (atlas := dataset.atlas) is None:
        return []
    return [*atlas_images(atlas.image), *atlas_sidecars(atlas.image), *filter(None, [atlas.labels])]


def inputs_of(dataset: Found, settings: Settings, phenotypes: Phenotypes | None) -> Inputs:
    """Return the checksums of all that a command reads. They stay the same if it is moved."""
    inputs = {
        os.path.relpath(file, dataset.root): _checksum(file)
        for run in dataset.runs
        for file in _readable_files(run)
    }
    for file in (*atlas_files(dataset), *filter(None, [settings.selection.atlas_labels])):
        inputs[f"atlas: {file.name}"] = _checksum(file)
    if phenotypes is None:
        return inputs
    inputs |= {TABLE + file.name: _checksum(file) for file in phenotypes.files}
    inputs |= {f"finding: {file.name}": _checksum(file) for file in finding_files(settings)}
    sidecars = digest(*map(facts_of, dataset.runs))
    return inputs | {SIDECARS: sidecars, VALUES: digest(phenotypes.to_csv())}


def _readable_files(run: Run) -> list[Path]:
    try:
        sources, sidecars = files_of(run)
    except (AppError, OSError):  # The participant level reports the fault.
        return [run.path]
    return sources + sidecars


def _checksum(path: Path) -> str:
    try:
        return checksum(path)
    except (AppError, OSError):
        return "unreadable"


def changes(then: Inputs, now: Inputs) -> str:
    """Say in a sentence how the inputs differ, or return nothing if they do not."""
    then, now = ({k: v for k, v in sums.items() if not k.startswith(TABLE)} for sums in (then, now))
    added, removed = now.keys() - then.keys(), then.keys() - now.keys()
    changed = {name for name in then.keys() & now.keys() if then[name] != now[name]}
    if added or removed:  # Then these differ too.
        changed -= {SIDECARS, VALUES}
    kinds = {"changed": changed, "been added": added, "been removed": removed}
    parts = [f"{_some(names)} {what}" for what, names in kinds.items() if names]
    return f"Since it was run, {listed(parts)}." if parts else ""


def _some(names: Iterable[str]) -> str:
    first, *others = sorted(names)
    if others:
        return f"{first} and {counted(len(others), 'other input')} have"
    return f"{first} {'have' if first in (SIDECARS, VALUES) else 'has'}"
