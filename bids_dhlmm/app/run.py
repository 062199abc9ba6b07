"""One command, from discovery to its exit code."""

import io
import logging
import sys

from bids_dhlmm.app.execution import Executor
from bids_dhlmm.app.folders import check_folders
from bids_dhlmm.app.group import GroupLevel
from bids_dhlmm.app.participant import ParticipantLevel
from bids_dhlmm.io.find.discovery import discover
from bids_dhlmm.io.write.derivative import Derivative
from bids_dhlmm.settings import Settings
from bids_dhlmm.signal.atlas import load_atlas
from bids_dhlmm.steps.records import split_analyses

log = logging.getLogger(__name__)


def run(settings: Settings, cautions: list[str]) -> int:
    """Check everything, then do the work. A faulty run costs only itself and the exit code."""
    executor = Executor(settings)
    found = discover(settings.bids_dir, settings.selection, settings.output_dir)
    check_folders(settings, found.root)
    n_subjects = len({run.participant for run in found.runs})
    log.info("Found %d runs of %d subjects in %s.", len(found.runs), n_subjects, found.root)
    if found.atlas is not None:
        load_atlas(found.atlas.image, found.atlas.labels)
    output = Derivative(settings.output_dir, found.root)
    participants = ParticipantLevel(found, settings, executor, output)
    group = GroupLevel(participants, cautions) if settings.analysis_level == "group" else None
    if group:
        group.check()
    participants.check()

    if settings.execution.dry_run:
        _list_plan(participants)
    else:
        output.create()
        participants.run()
        if group and found.runs:
            group.run()
    unread = [skipped.exit_code for skipped in participants.skipped if skipped.exit_code]
    if unread:
        log.error(
            "%d run(s) could not be used, for the reasons above.",
            len(unread),
            extra={"housekeeping": True},
        )
    return next(iter(unread + (group.faults if group else [])), 0)


def _list_plan(participants: ParticipantLevel) -> None:
    root = participants.found.root
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit an ASCII locale.
    left_out = {skipped.path for skipped in participants.skipped}
    for stem, runs in split_analyses(
        participants.found.runs, participants.settings.question.paired
    ).items():
        runs = [run for run in runs if run.path not in left_out]
        print(f"{stem}: {len(runs)} runs of {len({run.participant for run in runs})} subjects")
        for run in runs:
            done = " (finished)" if run.output in participants.records else ""
            print(f"  use   {run.path.relative_to(root)}{done}")
    if participants.skipped:
        print("Not used:")
    for skipped in participants.skipped:
        print(
            f"  {'fault' if skipped.exit_code else 'skip '} {skipped.path.relative_to(root)}: "
            f"{skipped.reason}"
        )
