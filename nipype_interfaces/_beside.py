"""Say what a node reads beside the files that it is given, of which Nipype knows nothing."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from nipype.utils.misc import flatten

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._atlases import describe_atlas
from bids_dhlmm.io.read._gifti import hemispheres
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.write._fingerprint import file_digest
from bids_dhlmm.signal._atlas import atlas_images, atlas_sidecars
from bids_dhlmm.steps._given import run_at, with_upstream


def state_beside(inputs: Mapping[str, Any]) -> list[Any]:
    """Return something that changes whenever those files do. An input may be a MapNode's list."""
    if "checksums" in inputs:  # They vouch for the series.
        return []
    has_events = "events_files" in inputs
    readers: dict[str, Callable[[Path], Any]] = {
        "in_file": lambda path: _of_run(path, has_events),
        **dict.fromkeys(("in_files", "earlier_files", "control_files"), _of_run),
        "atlas": _of_atlas,
        "confounds_file": lambda path: _digests([sidecar_of(path)]),
        "participants_file": _of_participants,
    }
    state = []
    for name in sorted(readers.keys() & inputs.keys()):
        for file in flatten([inputs[name]]):
            try:
                with warnings.catch_warnings(action="ignore"):
                    state.append(readers[name](Path(file)))
            except (AppError, OSError) as error:  # The node reports it when it runs.
                state.append(str(error))
    return state


def _of_run(path: Path, has_events: bool = False) -> list[Any]:
    run = with_upstream(run_at(path, has_events=has_events), None)
    files = [sidecar_of(path), run.outliers, run.confounds, run.mask]
    if path.name.endswith(".func.gii"):
        files += hemispheres(path)
    facts = [run.tool, run.tr, run.start_time, run.band, run.deleted_frames, run.spikes]
    return [*facts, run.participant, run.mean_fd, *_digests(files)]


def _of_atlas(path: Path) -> list[str]:
    pair = [path.with_suffix(suffix) for suffix in (".hdr", ".img")]
    return _digests(
        [describe_atlas(path).labels, *atlas_images(path), *atlas_sidecars(path), *pair]
    )


def _of_participants(path: Path) -> list[str]:
    patterns = ("phenotype/*", "sessions.*", "sub-*/sub-*_sessions.*")
    others = [file for pattern in patterns for file in sorted(path.parent.glob(pattern))]
    return _digests([sidecar_of(path), *others])


def _digests(files: Iterable[Path | None]) -> list[str]:
    return [file_digest(file) for file in files if file and file.is_file() and file.stat().st_size]
