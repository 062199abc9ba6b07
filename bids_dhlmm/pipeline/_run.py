"""Run one command, from discovery to its exit code."""

import io
import logging
import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from bids_dhlmm._helpers import Helpers, started
from bids_dhlmm._progress import working
from bids_dhlmm._words import counted
from bids_dhlmm.io.find._runs import Found
from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.pipeline._execution import Executor
from bids_dhlmm.pipeline._folders import check_folders
from bids_dhlmm.pipeline._for_matrices import for_matrices
from bids_dhlmm.pipeline._group import GroupLevel
from bids_dhlmm.pipeline._inputs import Inputs, find_runs, inputs_of
from bids_dhlmm.pipeline._participant import ParticipantLevel
from bids_dhlmm.pipeline._resources import allowed_memory_mb
from bids_dhlmm.pipeline._variants import VariantRecord
from bids_dhlmm.report._drawing import warm_up
from bids_dhlmm.settings import Settings
from bids_dhlmm.signal._atlas import load_atlas
from bids_dhlmm.stats._storage import keep_freed_memory
from bids_dhlmm.study._records import split_analyses

log = logging.getLogger(__name__)

#: What a helper process takes, and the share of the memory that all of them may.
HELPER_MB, HELPERS_SHARE = 250, 0.15
#: A report has figures enough for this many; and reading is worth one more for so many runs.
FIGURE_HELPERS, RUNS_PER_HELPER = 7, 30


class Outcome(NamedTuple):
    """An outcome has a command's exit code, its answers and its inputs."""

    exit_code: int
    answers: list[str]
    #: The checksums of its inputs, if it wrote series or results from them.
    inputs: Inputs | None
    #: Whether any series had to be made.
    made_series: bool
    #: Whether the question's results are there, from this command or for a variant an earlier one.
    has_results: bool = False


def carry_out(settings: Settings, cautions: list[str]) -> Outcome:
    """Check everything, then do the work. A faulty run costs only itself and the exit code."""
    settings = for_matrices(settings)
    executor = Executor(settings)
    keep_freed_memory()
    with working("finding the runs"):
        dataset = find_runs(settings)
    check_folders(settings, dataset.root)
    n_subjects = len({run.participant for run in dataset.runs})
    log.info("Found %d runs of %d subjects in %s.", len(dataset.runs), n_subjects, dataset.root)
    if dataset.atlas is not None:
        load_atlas(dataset.atlas.image, dataset.atlas.labels)
    output = Derivative(
        settings.output_dir, dataset.root, settings.execution.question, settings.bids_dir
    )
    participants = ParticipantLevel(dataset, settings, executor, output)
    with _helpers(executor, settings, len(dataset.runs)) as participants.helpers:
        return _work(participants, cautions)


def _work(participants: ParticipantLevel, cautions: list[str]) -> Outcome:
    settings = participants.settings
    group = GroupLevel(participants, cautions) if settings.analysis_level == "group" else None
    with working("checking the inputs"):
        participants.check()
        if group:
            group.check()
    inputs = inputs_of(participants.found, settings, group.phenotypes if group else None)
    record = None
    if group and settings.study_dir is not None:
        record = VariantRecord(participants.output, settings, inputs)
        if not participants.pending and record.is_finished():
            log.info("It is finished already.")
            return Outcome(0, [], None, made_series=False, has_results=True)

    if settings.execution.dry_run:
        participants.rehearse()
        _list_plan(participants, group.rehearse() if group else {})
    else:
        # Before any series is touched: a job that is refused must not have changed another's.
        with group.exclusive() if group else nullcontext():
            participants.output.create()
            if settings.execution.work_dir is None:  # So that DataLad does not save it.
                write_text(settings.work_dir / ".gitignore", "*\n")
            _keep_indexes(participants.found, settings)
            if group:
                group.make_series()
            else:
                participants.run()
            if group and participants.found.runs:
                group.run()
    unread = [skipped.exit_code for skipped in participants.skipped if skipped.exit_code]
    if unread:
        log.error(
            "%s could not be used, for the reasons above.",
            counted(len(unread), "run"),
            extra={"housekeeping": True},
        )
    code = next(iter(unread + (group.faults if group else [])), 0)
    wrote = group.published if group else not settings.execution.dry_run
    answers, has_results = (group.answers, group.published) if group else ([], False)
    if record and group and has_results:
        record.write(group.written, cautions, had_faults=bool(code))
    return Outcome(
        code, answers, inputs if wrote else None, bool(participants.pending), has_results
    )


def _keep_indexes(dataset: Found, settings: Settings) -> None:
    """Keep pybids's work for later commands. That of one person's job is too little to keep."""
    is_job = settings.analysis_level == "participant" and settings.selection.participant_label
    if settings.selection.bids_database_dir or not is_job:
        for index in dataset.indexes:
            index.keep()


def _helpers(
    executor: Executor, settings: Settings, n_runs: int
) -> AbstractContextManager[Helpers]:
    """Start a helper for each CPU, as far as there is work and memory for at least two."""
    if settings.execution.dry_run:
        return started(0)
    draws = settings.analysis_level == "group" and settings.execution.block is None
    room = HELPERS_SHARE * min(executor.memory_mb, allowed_memory_mb()) / HELPER_MB
    useful = max(n_runs // RUNS_PER_HELPER, FIGURE_HELPERS if draws else 0)
    if (count := min(executor.cpus, int(room), useful)) < 2:
        return started(0)
    if not draws or settings.execution.skip_report:
        return started(count)
    if settings.study_dir is not None:  # Every later variant's helpers then start warm.
        warm_up()
        return started(count)
    # Every process needs it, so load it once, before they part.
    import_module("bids_dhlmm.plotting")
    return started(count, warm_up)


def _list_plan(participants: ParticipantLevel, unused: dict[Path, str]) -> None:
    """``unused`` says why the group level would leave out runs that can be read."""
    root = participants.found.root
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit an ASCII locale.
    skips = [(s.path, s.reason, s.exit_code) for s in participants.skipped]
    skips += [(path, reason, 0) for path, reason in unused.items()]
    left_out = {path for path, *_ in skips}
    pending = {run.output for run, _ in participants.pending}
    for stem, runs in split_analyses(
        participants.found.runs, participants.settings.question.occasions
    ).items():
        runs = [run for run in runs if run.address not in left_out]
        print(f"{stem}: {len(runs)} runs of {len({run.participant for run in runs})} subjects")
        for run in runs:
            done = "" if run.output in pending else " (finished)"
            print(f"  use   {run.address.relative_to(root)}{done}")
    if skips:
        print("Not used:")
    for path, reason, code in skips:
        print(f"  {'fault' if code else 'skip '} {path.relative_to(root)}: {reason}")
    if any(run.tool == "fmriprep" for run, _ in participants.pending):
        print("No voxel was read, so a run may still be left out for regions that it lacks.")
