"""Read a file's connectivity matrices: one, or a stack of them, in any usual form."""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, TooLarge, UsageError
from bids_dhlmm.io.read._arrays import is_stack, region_names
from bids_dhlmm.io.read._cifti import Cifti
from bids_dhlmm.io.read._conn import is_conn_result, read_conn_result
from bids_dhlmm.io.read._containers import Variables, fitting, is_container, open_npy, variables
from bids_dhlmm.io.read._people import ID_COLUMNS
from bids_dhlmm.io.read._unwrapped import from_lines, from_named_edges, named_edges
from bids_dhlmm.io.text import Sheet, require_file
from bids_dhlmm.io.text._squares import named_matrix, open_sheet, read_square
from bids_dhlmm.io.text._tables import column_key, find_table, is_comment
from bids_dhlmm.stats._limits import MAX_REGIONS, MAX_SUBJECTS
from bids_dhlmm.stats._matrix_checks import is_undirected

#: By how a file's name ends: XCP-D's, giga_connectome's and ours; and HALFpipe's two.
_KINDS_BY_NAME = {
    r"(?i)-pearsoncorrelation_.*(relmat\.tsv|conmat\.tsv|\.pconn\.nii)$": "correlation",
    r"_(desc-correlation_matrix|stat-correlation_relmat)\.tsv$": "correlation",
    r"_desc-covariance_matrix\.tsv$": "covariance",
}
_IDS = {column_key(name) + plural for name in ID_COLUMNS for plural in ("", "s")}


class Stack(NamedTuple):
    """A stack has a file's matrices as they were saved, along the first axis of ``values``."""

    values: Any
    #: The regions' names and the scans' IDs, where the file has them.
    names: list[str] | None = None
    ids: list[str] | None = None
    #: What the values are, if the tool that wrote them is known.
    kind: str | None = None


def read_stack(path: Path, variable: str | None = None, kind: str | None = None) -> Stack:
    """Read a file's matrices. The last file is kept, as a stack is read once for each scan."""
    require_file(path)
    status = path.stat()
    return _read_stack(path, variable, kind, (status.st_ino, status.st_mtime_ns, status.st_size))


def forget_stack() -> None:
    """Free the memory of the last file that was read."""
    _read_stack.cache_clear()


@lru_cache(maxsize=1)
def _read_stack(path: Path, variable: str | None, kind: str | None, _state: object) -> Stack:
    known = next((k for name, k in _KINDS_BY_NAME.items() if re.search(name, path.name)), None)
    if path.name.endswith(".pconn.nii"):
        image = Cifti(path, "ParcelsAxis", "ParcelsAxis")
        _check_size((len(image.rows), len(image.columns)), path)
        stack = Stack(image.matrix()[None], list(map(str, image.columns.name)))
    elif is_container(path):
        with variables(path) as stored:
            stack = _from_variables(stored, path, variable, kind)
    elif path.suffix == ".npy":
        stack = Stack(_as_stack(open_npy(path), kind, path))
    elif path.name.endswith((".nii", ".nii.gz", ".gii", ".npz", ".pkl", ".rds", ".RData")):
        raise BadData(
            f"{path} is in a format that is not supported for matrices. Give delimited text, "
            ".npy, .npz, .mat, HDF5 or .pconn.nii."
        )
    else:
        stack = _from_text(open_sheet(path), kind)
    return stack._replace(kind=stack.kind or known)


def _from_text(sheet: Sheet, kind: str | None) -> Stack:
    lines = (row.cells for row in sheet.rows() if any(row.cells[1:]) and not is_comment(row))
    header = next(lines, [])
    if (named := named_edges(header)) and (table := find_table(sheet, header)):
        (regions, edges), column = named, table.find(*ID_COLUMNS)
        ids = None if column is None else table.text(column)
        return Stack(from_named_edges(table, len(regions), edges), regions, ids)
    grid = read_square(sheet)
    if len(grid.values) == grid.values.shape[1]:
        values, names = named_matrix(grid, sheet.path)
        return Stack(values[None], names)
    values = _as_stack(grid.values, kind, sheet.path)
    if len(values) == len(grid.values):
        return Stack(values, ids=grid.row_labels)
    return Stack(values, grid.column_labels)


def _as_stack(values: Floats, kind: str | None, path: Path) -> Floats:
    """Put the scans in the first axis, wherever they were."""
    values = values.squeeze() if values.ndim > 2 else values
    shape = values.shape
    _check_size(shape, path)
    stack = None
    if len(shape) == 2 and all(shape):
        stack = values[None] if shape[0] == shape[1] else from_lines(values, kind, path)
    elif len(shape) == 3 and len(set(shape)) == 1:  # As many scans as regions.
        stack = values if is_undirected(values[0]) else np.moveaxis(values, 2, 0)
    elif is_stack(shape):
        stack = values if shape[1] == shape[2] else np.moveaxis(values, 2, 0)
    if stack is None or not stack.size:
        raise BadData(
            f"{path} has numbers in the shape {' × '.join(map(str, shape))}, which is no square "
            "matrix and no stack of them. If it is a time series, give it by --timeseries-pattern."
        )
    return stack


def _check_size(shape: tuple[int, ...], path: Path) -> None:
    regions = max((size for size in shape if shape.count(size) > 1), default=0)
    if regions > MAX_REGIONS or (len(shape) == 3 and max(shape) > MAX_SUBJECTS):
        raise TooLarge(
            f"{path} has the shape {' × '.join(map(str, shape))}; the limits are {MAX_REGIONS} "
            f"regions and {MAX_SUBJECTS} scans. Use a coarser atlas, or fewer scans."
        )


def _from_variables(stored: Variables, path: Path, variable: str | None, kind: str | None) -> Stack:
    if is_conn_result(stored):
        values, names = read_conn_result(stored, path, variable)
        return Stack(values, names, kind="fisher-z")
    chosen = _choose(stored, path, variable)
    _check_size(stored[chosen].shape, path)
    values = _as_stack(np.asarray(stored[chosen].load()), kind, path)
    ids = _ids(stored, len(values)) if len(values) > 1 else None
    others = {name: item for name, item in stored.items() if not _is_id(name)}
    names = region_names(others, chosen, (values.shape[1],), path)
    return Stack(values, names or None, ids)


def _choose(stored: Variables, path: Path, variable: str | None) -> str:
    """Return the variable that holds matrices. Square ones come before unwrapped ones."""
    shapes = {
        name: tuple(size for size in item.shape if size != 1)
        for name, item in stored.items()
        if item.numeric and "@" not in name
    }
    shapes |= {name: shape for name in stored if (shape := _shape_of_cells(stored, name))}
    tables = [name for name, shape in shapes.items() if len(shape) in (2, 3)]
    chosen = fitting(tables, variable.lstrip("/")) if variable else tables
    chosen = [name for name in chosen if len(set(shapes[name])) < len(shapes[name])] or chosen
    if len(chosen) == 1:
        return chosen[0]
    held = ", ".join(f"{name} ({' × '.join(map(str, shapes[name]))})" for name in tables[:12])
    if chosen:
        raise UsageError(f"{path} holds {held}. Name the matrices with --variable.")
    called = f" called {variable!r}" if variable else ""
    raise BadData(
        f"{path} has no matrix{called}; it holds {held or 'no table of numbers'}. Save the "
        "matrices as one array, and name it with --variable."
    )


def _shape_of_cells(stored: Variables, name: str) -> tuple[int, ...]:
    """Return the shape of a MATLAB cell array that has a matrix in each cell; or else nothing."""
    cells = [] if stored[name].numeric else stored[name].load()
    shapes = {np.shape(cell) for cell in cells} if isinstance(cells, list) else set()
    return (len(cells), *shapes.pop()) if len(shapes) == 1 and len(max(shapes)) == 2 else ()


def _is_id(name: str) -> bool:
    return column_key(re.split("[./@]", name)[-1]) in _IDS


def _ids(stored: Variables, count: int) -> list[str] | None:
    for name in filter(_is_id, stored):
        items = stored[name].load()
        items = items.ravel().tolist() if isinstance(items, np.ndarray) else items
        if isinstance(items, list) and len(items) == count:
            return [str(np.squeeze(item)).removesuffix(".0") for item in items]
    return None
