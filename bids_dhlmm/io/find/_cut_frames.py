"""Settle how many frames were cut from the start of runs whose events are used."""

import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._other_tools import read_series
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.find._upstream import Upstream
from bids_dhlmm.io.read._bold import open_bold
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.settings import Selection

#: More frames than last this many seconds are no dummy scans, and may be gone from anywhere.
LONGEST_DUMMIES = 30


def with_cuts_settled(runs: list[Run], upstream: Upstream, selection: Selection) -> list[Run]:
    """Go by the tool's record and the raw run's length; where those leave a doubt, by the flag."""
    settled, doubted = [], defaultdict(list)
    for run in runs:
        if run.events:
            run = by_length(run, upstream, selection.regions_in_rows)
            run = _by_flag(run, selection.cut_frames)
        if run.events and run.cut_doubt:
            doubted[run.cut_doubt].append(run)
        settled.append(run)
    for doubt, affected in doubted.items():
        warnings.warn(
            f"The events may be misplaced in {counted(len(affected), 'run')}: {doubt}. In "
            f"{affected[0].path.name}, {affected[0].cut_frames or 0} frames are taken to have "
            "been cut from the start. Give the right number with --cut-frames.",
            stacklevel=2,
        )
    return settled


def _by_flag(run: Run, given: int | None) -> Run:
    if given is None:
        return run
    if run.cut_frames is None or run.cut_doubt:
        return _cut(run, given)
    if given != run.cut_frames:
        warnings.warn(
            f"--cut-frames {given} is overruled where {run.cut_frames} are on record.", stacklevel=2
        )
    return run


def by_length(run: Run, upstream: Upstream, regions_in_rows: bool = False) -> Run:
    """Compare the run's length with what was acquired.

    Only XCP-D's table of outliers shows that all the frames which are gone were the first.
    """
    if run.deleted_frames or (gone := _frames_gone(run, upstream, regions_in_rows)) is None:
        return run
    if run.cut_doubt and (gone in (0, run.cut_frames) or (gone > 0 and run.outliers)):
        return _cut(run, gone)
    if not run.tr or gone in (run.cut_frames or 0, run.start_time // run.tr):
        return run
    if run.outliers:
        doubt = "XCP-D's count of dummy scans is not what the raw run lacks"
        return replace(run, cut_doubt=run.cut_doubt or doubt)
    if not run.cut_frames and 0 < gone * run.tr <= LONGEST_DUMMIES:
        run = _cut(run, gone)
    doubt = "the run is not as long as it was acquired, and nothing says which frames are gone"
    return replace(run, cut_doubt=run.cut_doubt or doubt)


def _cut(run: Run, count: int) -> Run:
    shift = (count - (run.cut_frames or 0)) * (run.tr or 0)
    return replace(run, start_time=run.start_time + shift, cut_frames=count, cut_doubt="")


def _frames_gone(run: Run, upstream: Upstream, regions_in_rows: bool) -> int | None:
    if (acquired := upstream.frames_acquired(run)) is not None:
        with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
            return acquired - _length(run, regions_in_rows)
    return None


def _length(run: Run, regions_in_rows: bool) -> int:
    if run.outliers:
        return len(read_confounds(run.outliers, False))
    if run.tool == "fmriprep":
        return open_bold(run.path)[1]
    return len(read_series(run, regions_in_rows).values)
