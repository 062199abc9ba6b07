"""Read files that are handed over one by one, as to a Nipype node, and read as the command
would.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._atlases import kind_of
from bids_dhlmm.io.find._clock import is_image, is_preprocessed, read_clock, sidecars, tool_of
from bids_dhlmm.io.find._cut_frames import by_length
from bids_dhlmm.io.find._fmriprep import CONFOUNDS, as_denoised, mask_of
from bids_dhlmm.io.find._names import entities_of
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._other_tools import describe_series, series_entities
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.find._upstream import Upstream
from bids_dhlmm.io.read._timeseries import MATRIX_KIND, TimeSeries, read_output, sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.steps._censoring import read_censored


def run_at(
    path: Path, tr: float | None = None, start_time: float | None = None, has_events: bool = False
) -> Run:
    """Return a file's run, with all that its dataset says of it. What is given comes first."""
    neighbours = Neighbours(_dataset_of(path))
    run = _described(path, neighbours, None)
    if tr and not run.tr:  # Cut frames take no time without it.
        run = _described(path, neighbours, tr)
    if has_events and start_time is None:
        run = by_length(run, Upstream(neighbours.root, neighbours.root))
        if run.cut_doubt:
            warnings.warn(
                f"The events may be misplaced in {path}: {run.cut_doubt}. Give start_time.",
                stacklevel=2,
            )
    return replace(
        run, tr=tr or run.tr, start_time=run.start_time if start_time is None else start_time
    )


def with_upstream(run: Run, dummy_scans: int | None) -> Run:
    """Give a denoised image what fMRIPrep's dataset has for it."""
    root = _dataset_of(run.path)
    return Upstream(root, root).completed([run], dummy_scans)[0]


def read_given(path: Path) -> tuple[TimeSeries, dict[str, Any]]:
    """Read any tool's series with its censored frames as n/a, and what a sidecar of ours says."""
    if is_stored_matrix(path) or (run := run_at(path)).is_ours:
        return read_output(path)
    facts = {"Participant": run.participant, "FramesDeleted": run.deleted_frames}
    facts["MeanFramewiseDisplacement"] = run.mean_fd
    series = read_censored(run)
    return series._replace(tr=run.tr or series.tr), {k: v for k, v in facts.items() if v}


def is_stored_matrix(path: Path) -> bool:
    """Say whether a file is a scan's matrix, as this app stores one."""
    with suppress(AppError, OSError):
        return path.name.endswith("_relmat.tsv") and MATRIX_KIND in read_json(sidecar_of(path))
    return False


def whose(path: Path) -> str:
    """Return the participant that a file's sidecar, name or folder gives; or else nothing."""
    with suppress(AppError, OSError, KeyError):
        return str(read_json(sidecar_of(path))["Participant"])
    if "sub" in (entities := entities_of(path)):
        return f"sub-{entities['sub']}"
    folders = (folder.name for folder in path.parents[:3])
    return next((name for name in folders if re.fullmatch(r"sub-[^_]+", name)), "")


def _dataset_of(path: Path) -> Path:
    participant = f"sub-{entities_of(path).get('sub')}"
    return next(
        (folder.parent for folder in path.parents[:4] if folder.name == participant), path.parent
    )


def _described(path: Path, neighbours: Neighbours, tr: float | None) -> Run:
    entities = entities_of(path)
    if is_image(path):
        run = Run(
            path, whose(path), entities, "fmriprep", **read_clock(path, neighbours, tr)._asdict()
        )
        if kind_of(path) == "NIfTI" and "sub" in entities:
            run = replace(run, mask=mask_of(path, neighbours))
        if is_preprocessed(path):
            return run
        confounds = neighbours.companion(path, CONFOUNDS)
        return as_denoised(replace(run, confounds=confounds), neighbours)
    metadata = sidecars(path, neighbours)
    if "sub" in entities and tool_of(path, neighbours, metadata):
        run = describe_series(path, series_entities(path), "", tr, neighbours)
        return replace(run, participant=whose(path))
    return Run(
        path,
        whose(path),
        series_entities(path),
        "plain",
        mean_fd=metadata.get("MeanFramewiseDisplacement"),
        **read_clock(path, neighbours, tr)._asdict(),
    )
