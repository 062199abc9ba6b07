"""Settle how many frames were cut from the start of runs whose events are used."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import stem_of
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._other_tools import has_header
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.io.read._nifti import load_image
from bids_dhlmm.io.read._timeseries import read_timeseries

_RAW_BOLD = r"^(?!.*_(desc|space)-).*_bold\.nii(\.gz)?$"


def with_cuts_settled(runs: list[Run], raw: Sequence[Neighbours], given: int | None) -> list[Run]:
    """By the tool's record and the raw run's length; where those leave a doubt, as is ``given``."""
    settled, doubted = [], defaultdict(list)
    for run in runs:
        if run.events:
            run = _by_flag(_by_length(run, raw), given)
        if run.events and run.cut_doubt:
            doubted[run.cut_doubt].append(run)
        settled.append(run)
    for doubt, own in doubted.items():
        warnings.warn(
            f"The events may be misplaced in {counted(len(own), 'run')}: {doubt}. In "
            f"{own[0].path.name}, {own[0].cut_frames or 0} frames are taken to have been cut from "
            "the start. Give the right number with --cut-frames.",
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


def _by_length(run: Run, raw: Sequence[Neighbours]) -> Run:
    """Only XCP-D's table of outliers shows that all the frames which are gone were the first."""
    if not (run.cut_doubt or run.outliers) or (gone := _frames_gone(run, raw)) is None:
        return run
    if run.cut_doubt:
        sure = gone in (0, run.cut_frames) or (gone > 0 and run.outliers)
        return _cut(run, gone) if sure else run
    if gone != run.cut_frames and run.tr and gone != run.start_time // run.tr:
        return replace(run, cut_doubt="XCP-D's count of dummy scans is not what the raw run lacks")
    return run


def _cut(run: Run, count: int) -> Run:
    shift = (count - (run.cut_frames or 0)) * (run.tr or 0)
    return replace(run, start_time=run.start_time + shift, cut_frames=count, cut_doubt="")


def _frames_gone(run: Run, raw: Sequence[Neighbours]) -> int | None:
    folders = [stem_of(run.entities, [key]) for key in ("sub", "ses")]
    for dataset in raw:
        place = Path(dataset.root, *folders, "func", run.path.name)
        if image := dataset.companion(place, _RAW_BOLD):
            with suppress(AppError, OSError, IndexError), warnings.catch_warnings(action="ignore"):
                return int(load_image(image).shape[3]) - _length(run)
    return None


def _length(run: Run) -> int:
    if run.outliers:
        return len(read_confounds(run.outliers, False))
    if run.tool == "fmriprep":
        return int(load_image(run.path).shape[3])
    return len(read_timeseries(run.path, has_header=has_header(run.path)).values)
