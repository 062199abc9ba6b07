"""Read a time series in any of its usual forms, and write one in this app's."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read.cifti import read_ptseries
from bids_dhlmm.io.text import parse_number, read_json, require_file
from bids_dhlmm.io.text.grids import FRAME_COLUMNS, REGION_COLUMNS, Grid, read_grid
from bids_dhlmm.io.text.margins import frame_positions
from bids_dhlmm.stats.limits import MAX_FRAMES, MAX_REGIONS


class TimeSeries(NamedTuple):
    """Frames × regions. A row of NaN is a censored frame, and a column of NaN a missing region."""

    values: Floats
    #: None if the file does not name its regions.
    names: list[str] | None
    tr: float | None = None

    @property
    def regions(self) -> list[str]:
        return self.names or [str(k + 1) for k in range(self.values.shape[1])]


def read_timeseries(
    path: Path, regions_in_rows: bool = False, has_header: bool | None = None
) -> TimeSeries:
    """Read delimited text, ``.npy`` or ``.ptseries.nii``."""
    if path.name.endswith(".ptseries.nii"):
        series = TimeSeries(*read_ptseries(path))
    else:
        grid = _read_npy(path) if path.suffix == ".npy" else read_grid(path, has_header)
        series = _orient(grid, regions_in_rows, path)
    _check(series, path)
    return series


def read_output(path: Path) -> tuple[TimeSeries, dict[str, Any]]:
    """Read a time series with its sidecar, if it has one that this app wrote."""
    sidecar = sidecar_of(path)
    metadata = read_json(sidecar) if sidecar.exists() else {}
    if "RegionsNamed" not in metadata:
        return read_timeseries(path), {}
    series = read_timeseries(path, has_header=True)
    names = series.names if metadata["RegionsNamed"] else None
    return TimeSeries(series.values, names, metadata.get("RepetitionTime")), metadata


def sidecar_of(path: Path) -> Path:
    return path.with_suffix(".json")


def _read_npy(path: Path) -> Grid:
    require_file(path)
    try:
        values = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise BadData(f"{path} is not an array of numbers ({error}). Save it again.") from None
    if values.ndim != 2 or values.dtype.kind not in "fiu":
        raise BadData(
            f"{path} holds {values.dtype} of shape {values.shape}. Save one run as a real array "
            "of frames × regions."
        )
    return Grid(values.astype(float), None)


def _orient(grid: Grid, regions_in_rows: bool, path: Path) -> TimeSeries:
    values, names, frames, corner = grid
    if regions_in_rows:
        values, names, frames = values.T.copy(), frames, names
    index = np.array([parse_number(label, "," in label) for label in frames or ()], dtype=float)
    worded = bool(np.isnan(index).all()) and bool(frames)
    numbered = names is None or all(parse_number(name, False) is not None for name in names)
    if regions_in_rows and worded and numbered and not _counts_frames(frames or []):
        raise BadData(f"{path} names its columns, which look like regions. Drop --regions-in-rows.")
    if not regions_in_rows and (
        corner in REGION_COLUMNS
        or (
            worded
            and (numbered or corner not in FRAME_COLUMNS)
            and not _counts_frames(frames or [])
        )
    ):
        raise BadData(
            f"{path} has a column of names, so its rows look like regions. Add --regions-in-rows, "
            "or remove that column."
        )
    if (positions := frame_positions(index)) is not None:
        spaced = np.full((positions[-1] + 1, values.shape[1]), np.nan)
        spaced[positions] = values
        values = spaced
    return TimeSeries(values, names)


def _counts_frames(labels: list[str]) -> bool:
    """Whether labels are of the kind t1, frame_2, V3 or 4[?], and so name no regions."""
    stems = {"".join(filter(str.isalpha, label)).lower() for label in labels}
    return len(stems) == 1 and stems <= FRAME_COLUMNS | {"t", "tr", "v", "x", "vol", "var"}


def _check(series: TimeSeries, path: Path) -> None:
    n_frames, n_regions = series.values.shape
    if n_regions > MAX_REGIONS or n_frames > MAX_FRAMES:
        raise BadData(
            f"{path} has {n_frames} frames of {n_regions} regions; the limits are {MAX_FRAMES} and "
            f"{MAX_REGIONS}. Check --regions-in-rows, split the run, or use a coarser atlas."
        )
    if odd := [name for name, count in Counter(series.names).items() if count > 1 or not name]:
        raise BadData(f"{path} has duplicate or empty region names: {odd[:5]}. Name each once.")
    missing = np.isnan(series.values)
    holes = missing & ~missing.all(axis=0) & ~missing.all(axis=1, keepdims=True)
    for cells, kind in ((np.isinf(series.values), "an infinite"), (holes, "a missing")):
        if cells.any():
            frame, region = np.argwhere(cells)[0]
            raise BadData(
                f"{path} has {kind} value in frame {frame + 1}, region {series.regions[region]!r}. "
                "Correct it, or write n/a for that whole frame or that whole region."
            )
