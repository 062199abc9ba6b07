"""Repetition times from the participants table."""

from dataclasses import replace

import pandas as pd

from bids_dhlmm.errors import BadData, NoInput
from bids_dhlmm.io.find._runs import Found, Skipped
from bids_dhlmm.io.read._participants import ParticipantsTable, session_key
from bids_dhlmm.settings import Settings


def add_repetition_times(found: Found, settings: Settings) -> None:
    """Take the repetition time from ``--tr-column`` where no sidecar gives it, before ``--tr``."""
    if (column := settings.selection.tr_column) is None:
        return
    names, question = sorted({run.participant for run in found.runs}), settings.question
    folders = [settings.bids_dir, found.root]
    source = ParticipantsTable(
        question.participants_file,
        folders,
        names,
        None,
        question.missing_values,
        by_position=any(run.by_position for run in found.runs),
    )
    if not source.exists:
        raise NoInput(
            f"--tr-column needs a table, and {folders[0]} has no participants.tsv. Give "
            "--participants-file."
        )
    times, runs, found.runs = source.by_session(column), found.runs, []
    for run in runs:
        keys = [
            (run.participant, session_key(run.entities.get("ses", ""))),
            (run.participant, None),
        ]
        listed = next((times[key] for key in keys if pd.notna(times.get(key))), None)
        if listed is not None and not 0 < listed < 100:
            raise BadData(
                f"{source.path}: {column} is {listed:g} for {run.participant}. Write the "
                "repetition time in seconds."
            )
        if (tr := run.tr or listed or settings.selection.tr) is None:
            reason = (
                f"{source.path} has no {column} for {run.participant}. Fill it in, or give --tr."
            )
            found.skipped.append(Skipped(run.path, run.participant, reason, BadData.exit_code, run))
        else:
            found.runs.append(replace(run, tr=float(tr)))
