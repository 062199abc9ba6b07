"""Recognise a file in which a tool has joined runs that are there one by one as well."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import SOURCE_ENTITIES
from bids_dhlmm.io.find._other_tools import read_series
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import read_json

JOINED = "a concatenation of runs that are used one by one"
#: XCP-D names a joined file by the entities that its runs share, and never by run or direction.
_MAY_DIFFER = frozenset(SOURCE_ENTITIES) - {"sub", "task", "rec"}
#: A run is looked for by so many frames of so many regions, which must correlate this closely.
FRAMES, REGIONS, SAME = 30, 5, 0.9999


def joined_among(runs: Sequence[Run], regions_in_rows: bool = False) -> list[Run]:
    """Return the runs that repeat others."""
    alike = defaultdict(list)
    for run in runs:
        shared = frozenset(item for item in run.entities.items() if item[0] not in _MAY_DIFFER)
        alike[run.participant, shared].append(run)
    joined = []
    for group in alike.values():
        for whole in group:
            parts = [run for run in group if whole.entities.items() < run.entities.items()]
            if parts and _is_joined(whole, parts, regions_in_rows):
                joined.append(whole)
    return joined


def _is_joined(whole: Run, parts: list[Run], regions_in_rows: bool) -> bool:
    """A scan of its own can have such a name too, so look at its sources and its frames."""
    sources = _sources(whole)
    if any(part.path.name in sources for part in parts):
        return True
    lacks_run = "run" not in whole.entities and any("run" in part.entities for part in parts)
    if whole.matrix is not None:  # XCP-D's of joined runs has its sources, or else no run.
        return lacks_run and "_relmat" in whole.path.name
    if whole.tool == "fmriprep":
        return whole.denoised and lacks_run
    try:
        with warnings.catch_warnings(action="ignore"):
            values, *pieces = (read_series(run, regions_in_rows).values for run in (whole, *parts))
    except (AppError, OSError):
        return whole.tool == "xcpd" and lacks_run
    return any(_holds(values, piece) for piece in pieces)


def _sources(run: Run) -> str:
    with suppress(AppError, OSError):
        name = run.path.with_name(run.path.name.removesuffix(".gz").replace(".dtseries", ""))
        return str(read_json(sidecar_of(name)).get("Sources", ""))
    return ""


def _holds(whole: Floats, piece: Floats) -> bool:
    """Say whether the start of ``piece`` is somewhere in ``whole``, on whatever scale."""
    if whole.shape[1] != piece.shape[1]:
        return False
    whole, piece = (values[np.nan_to_num(values).any(axis=1)] for values in (whole, piece))
    start = piece[:FRAMES]
    if not 5 <= len(start) <= len(whole):
        return False
    regions = np.flatnonzero(np.ptp(start, axis=0) > 0)[:REGIONS]
    windows = sliding_window_view(whole[:, regions], len(start), axis=0)
    correlations = (_unit(windows) * _unit(start[:, regions].T)).sum(axis=-1)
    return len(regions) > 0 and bool((correlations > SAME).all(axis=1).any())


def _unit(values: Floats) -> Floats:
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-300)
