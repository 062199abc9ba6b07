"""Read repetition times, and the frames behind matrices, from the participants table."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from bids_dhlmm.errors import BadData, NoInput
from bids_dhlmm.io.find._runs import Found, Skipped
from bids_dhlmm.io.read._participants import ParticipantsTable, session_key
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats._limits import FEWEST_MATRIX_FRAMES, MAX_FRAMES


def add_repetition_times(found: Found, settings: Settings) -> None:
    """Take the repetition time from ``--tr-column`` where no sidecar gives it, before ``--tr``."""
    if (column := settings.selection.tr_column) is None:
        return
    path, times = _listed(found, settings, column, "--tr-column")
    runs, found.runs = found.runs, []
    for run, listed in zip(runs, times, strict=True):
        if listed is not None and not 0 < listed < 100:
            raise BadData(
                f"{path}: {column} is {listed:g} for {run.participant}. Write the "
                "repetition time in seconds."
            )
        if (tr := run.tr or listed or settings.selection.tr) is None:
            reason = f"{path} has no {column} for {run.participant}. Fill it in, or give --tr."
            found.skipped.append(Skipped(run.path, run.participant, reason, BadData.exit_code, run))
        else:
            found.runs.append(replace(run, tr=float(tr)))


def add_matrix_frames(dataset: Found, settings: Settings) -> None:
    """Take each matrix's frames from the column that ``--matrix-frames`` names, if it does."""
    column = settings.selection.matrix_frames
    if column is None or column.isdecimal():
        return
    path, counts = _listed(dataset, settings, column, "--matrix-frames")
    runs, dataset.runs = dataset.runs, []
    for run, count in zip(runs, counts, strict=True):
        assert run.matrix is not None
        if count is None:
            reason = f"{path} has no {column} for {run.participant}. Fill it in."
            dataset.skipped.append(
                Skipped(run.address, run.participant, reason, BadData.exit_code, run)
            )
        elif count % 1 or not FEWEST_MATRIX_FRAMES <= count <= MAX_FRAMES:
            raise BadData(
                f"{path}: {column} is {count:g} for {run.participant}. Write the frames as a whole "
                f"number from {FEWEST_MATRIX_FRAMES} to {MAX_FRAMES}."
            )
        else:
            dataset.runs.append(replace(run, matrix=run.matrix._replace(frames=int(count))))


def _listed(
    dataset: Found, settings: Settings, column: str, flag: str
) -> tuple[Path | None, list[float | None]]:
    """Return the table's path, and each run's number in its ``column``."""
    names, question = sorted({run.participant for run in dataset.runs}), settings.question
    folders = [settings.bids_dir, dataset.root]
    source = ParticipantsTable(
        question.participants_file,
        folders,
        names,
        None,
        question.missing_values,
        by_position=any(run.by_position for run in dataset.runs),
        by_order=any(run.by_order for run in dataset.runs),
    )
    if not source.exists:
        raise NoInput(
            f"{flag} needs a table, and {folders[0]} has no participants.tsv. Give "
            "--participants-file."
        )
    numbers, by_run = source.by_session(column), []
    for run in dataset.runs:
        sessions = (session_key(run.entities.get("ses", "")), None)
        listed = (numbers.get((run.participant, session)) for session in sessions)
        by_run.append(next((number for number in listed if pd.notna(number)), None))
    return source.path, by_run
