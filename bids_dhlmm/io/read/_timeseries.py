"""Read a time series in any of its usual forms, and write one in this app's."""

import csv
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, NoInput, TooLarge
from bids_dhlmm.io.read._arrays import check_arrays, is_stack, read_array
from bids_dhlmm.io.read._cifti import read_ptseries
from bids_dhlmm.io.read._containers import is_container, open_npy
from bids_dhlmm.io.read._labels import told_apart
from bids_dhlmm.io.text import parse_number, present, read_json, require_file
from bids_dhlmm.io.text._decoding import check_text_size
from bids_dhlmm.io.text._grids import (
    FRAME_COLUMNS,
    REGION_COLUMNS,
    Grid,
    check_either_way,
    not_a_series,
    read_grid,
    too_large,
)
from bids_dhlmm.io.text._margins import frame_positions
from bids_dhlmm.io.text._squares import open_sheet, read_square
from bids_dhlmm.io.text._tables import unguard
from bids_dhlmm.io.text._workbooks import is_workbook
from bids_dhlmm.io.write._fingerprint import content_digest
from bids_dhlmm.stats._limits import MAX_FRAMES, MAX_REGIONS
from bids_dhlmm.stats._matrix_checks import is_undirected

#: The sidecar of a stored matrix has this key, with the kind of what it was made from.
MATRIX_KIND = "MatrixKind"


class TimeSeries(NamedTuple):
    """Values are frames × regions. A row of NaN is a censored frame, and a column a missing region.

    A scan's matrix is stored as such a table too, with a row for each region.
    """

    values: Floats
    #: None if the file does not name its regions.
    names: list[str] | None
    tr: float | None = None

    @property
    def regions(self) -> list[str]:
        return self.names or [str(k + 1) for k in range(self.values.shape[1])]


def read_timeseries(
    path: Path,
    regions_in_rows: bool = False,
    has_header: bool | None = None,
    variable: str | None = None,
    part: int | None = None,
) -> TimeSeries:
    """Read delimited text, ``.npy``, ``.ptseries.nii``, or a ``variable`` of a file of several."""
    require_file(path)
    if path.name.endswith(".ptseries.nii"):
        series = TimeSeries(*read_ptseries(path))
    elif is_container(path):
        grid, tr = read_array(path, variable, part, regions_in_rows)
        series = _orient(grid, regions_in_rows, path)._replace(tr=tr)
    else:
        check_limits(path, regions_in_rows)
        if path.suffix != ".npy":
            return _from_text(path, has_header, regions_in_rows)
        series = _orient(Grid(np.array(_open_npy(path), dtype=float), None), regions_in_rows, path)
    return _checked(series, path)


def with_distinct_names(series: TimeSeries, path: Path) -> TimeSeries:
    repeated = [name for name, count in Counter(series.names).items() if count > 1 and name]
    if series.names is None or not repeated or "" in series.names:
        return series
    warnings.warn(
        f"{path} gives several regions the names {repeated[:5]}. They are kept apart, each with "
        "its column's number after its name.",
        stacklevel=3,
    )
    return series._replace(names=told_apart(series.names, range(1, len(series.names) + 1)))


def check_limits(path: Path, regions_in_rows: bool) -> None:
    """Refuse a time series that is too large, or of another format, from its size and its start."""
    require_file(path)
    if path.name.endswith(".ptseries.nii") or is_workbook(path):
        return
    if is_container(path):
        check_arrays(path)
        return
    if path.name.endswith(".pconn.nii"):
        raise not_a_series(path, "a matrix")
    if path.name.endswith((".nii", ".nii.gz", ".gii", ".npz", ".pkl", ".rds", ".RData")):
        raise BadData(
            f"{path} is in a format that is not supported for time series. Give delimited text, "
            ".npy, .npz, .mat, HDF5 or .ptseries.nii; images are read from fMRIPrep's output, with "
            "--atlas."
        )
    if path.suffix == ".npy":
        shape = _open_npy(path).shape
        check_either_way(path, *shape)
        width = shape[1]
    else:
        check_text_size(path)
        with path.open("rb") as stream:
            lines = [line for line in stream.read(2**14).splitlines() if not line.startswith(b"#")]
        width = 0 if len(lines) > 20 else _width_of_last_line(path)  # Many lines mean short ones.
    if width > (MAX_FRAMES if regions_in_rows else MAX_REGIONS) + 100:
        raise too_large(path, f"over {width - 10} columns")


def _width_of_last_line(path: Path) -> int:
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - 2**23))
        last = stream.read().replace(b"\0", b"").rstrip().replace(b"\r", b"\n").rpartition(b"\n")[2]
    counts = [last.count(delimiter) for delimiter in (b"\t", b";", b"|")]
    return max(counts) or (last.count(b",") if b"." in last else 0) or len(last.split())


def read_output(path: Path) -> tuple[TimeSeries, dict[str, Any]]:
    """Read a time series with its sidecar, if it has one that this app wrote."""
    sidecar = sidecar_of(path)
    metadata = read_json(sidecar) if present(sidecar) else {}
    if "RegionsNamed" not in metadata:
        return read_timeseries(path), {}
    if verified := read_verified(path, metadata.get("Checksum"), metadata):
        return verified
    return _described(read_timeseries(path, has_header=True), metadata)


def read_verified(
    path: Path, checksum: str | None, metadata: dict[str, Any] | None = None
) -> tuple[TimeSeries, dict[str, Any]] | None:
    """Return our own table and its sidecar; None unless it has this checksum.

    It needs no tolerance.
    """
    try:
        content, metadata = path.read_bytes(), metadata or read_json(sidecar_of(path))
    except (FileNotFoundError, NoInput):
        return None
    if not content_digest(content) == checksum == metadata.get("Checksum"):
        return None
    # A quoted name may hold a line break, but no number holds a quote.
    end = content.index(b"\n", content.rfind(b'"') + 1)
    names = next(csv.reader([content[:end].decode()], delimiter="\t"))
    rows = content[end:].strip().replace(b"n/a", b"null").replace(b"\t", b",")
    values = np.array(msgspec.json.decode(b"[[" + rows.replace(b"\n", b"],[") + b"]]"), dtype=float)
    return _described(TimeSeries(values, list(map(unguard, names))), metadata)


def _described(series: TimeSeries, metadata: dict[str, Any]) -> tuple[TimeSeries, dict[str, Any]]:
    names = series.names if metadata["RegionsNamed"] else None
    return TimeSeries(series.values, names, metadata.get("RepetitionTime")), metadata


def sidecar_of(path: Path) -> Path:
    return path.with_name(re.sub(r"\.(ptseries|pconn)\.nii$", ".nii", path.name)).with_suffix(
        ".json"
    )


def _open_npy(path: Path) -> np.ndarray:
    values = open_npy(path)
    if is_stack(values.shape):
        raise not_a_series(path, "a stack of matrices")
    if values.ndim != 2 or values.dtype.kind == "b":
        raise BadData(
            f"{path} holds {values.dtype} of shape {values.shape}. Save one run as a real array "
            "of frames × regions."
        )
    return values


def _refuse_matrix(values: Floats, path: Path) -> None:
    if len(values) == values.shape[1] > 2 and np.nan_to_num(values).any() and is_undirected(values):
        raise not_a_series(path, "a matrix, square and symmetric or triangular")


def _from_text(path: Path, has_header: bool | None, regions_in_rows: bool) -> TimeSeries:
    """A matrix may fail to read as a series in many ways, none of which names its real fault."""
    try:
        return _checked(_orient(read_grid(path, has_header), regions_in_rows, path), path)
    except BadData as error:
        values = np.zeros((0, 0))
        with suppress(BadData):
            values = values if isinstance(error, TooLarge) else read_square(open_sheet(path)).values
        _refuse_matrix(values, path)
        raise


def _checked(series: TimeSeries, path: Path) -> TimeSeries:
    series = with_distinct_names(series, path)
    _check(series, path)
    return series


def _orient(grid: Grid, regions_in_rows: bool, path: Path) -> TimeSeries:
    values, names, frames, corner = grid
    _refuse_matrix(values, path)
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
    """Say whether labels are of the kind t1, frame_2, V3 or 4[?], and so name no regions."""
    stems = {"".join(filter(str.isalpha, label)).lower() for label in labels}
    return len(stems) == 1 and stems <= FRAME_COLUMNS | {"t", "tr", "v", "x", "vol", "var"}


def _check(series: TimeSeries, path: Path) -> None:
    n_frames, n_regions = series.values.shape
    if n_regions > MAX_REGIONS or n_frames > MAX_FRAMES:
        raise too_large(path, f"{n_frames} frames of {n_regions} regions")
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
