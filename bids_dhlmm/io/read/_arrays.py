"""Find the time series among a file's variables, with its regions' names and its TR."""

import os
import re
import warnings
from pathlib import Path

import numpy as np

from bids_dhlmm.errors import BadData, UsageError
from bids_dhlmm.io.read._conn import is_conn, is_conn_result, read_conn, sessions_of
from bids_dhlmm.io.read._containers import Variable, Variables, fitting, is_container, variables
from bids_dhlmm.io.text import require_file
from bids_dhlmm.io.text._grids import Grid, check_either_way, not_a_series
from bids_dhlmm.stats._matrix_checks import is_undirected

_NAMES = re.compile(r"(?i).*(names?|labels?|regions|rois|parcels|columns|block0_items)_?")
#: Among several lists, these name the regions, and those others something else.
_OF_REGIONS = re.compile(r"(?i)roi|region|parcel|column")
_OF_OTHERS = re.compile(r"(?i)network|hemi|colou?r|file|subject|cond|event|atlas.?name$|confound")
_TR = re.compile(r"(?i)(.*[./_@])?(t_?r|repetition_?time)")
_BACKGROUND = {"background", "unknown", "???", "0"}


def read_array(
    path: Path, variable: str | None, part: int | None, regions_in_rows: bool
) -> tuple[Grid, float | None]:
    """Return the series as it is stored, and its TR. ``part`` is one of the runs of a CONN file."""
    with variables(path) as stored:
        if is_conn_result(stored):
            raise not_a_series(path, "CONN's matrices")
        if is_conn(stored):
            if regions_in_rows:
                raise UsageError(f"{path} is CONN's, which has one layout. Drop --regions-in-rows.")
            return read_conn(stored, path, variable, part), None
        chosen = _choose(stored, path, variable)
        values = np.array(stored[chosen].load(), dtype=float)
        values = values.squeeze() if values.ndim > 2 else values
        sizes = values.shape if regions_in_rows else values.shape[::-1]
        names, tr = (
            region_names(stored, chosen, sizes, path),
            _repetition_time(stored, chosen, path),
        )
    by_row = len(names) == len(values) and (regions_in_rows or len(names) != values.shape[1])
    by_column = len(names) == values.shape[1] and not by_row
    return Grid(values, names if by_column else None, names if by_row else None), tr


def check_arrays(path: Path) -> None:
    """Refuse a file in which every table of numbers is past the limits."""
    with variables(path) as stored:
        if (shapes := _tables(stored).values()) and not is_conn(stored):
            check_either_way(path, *min(shapes, key=np.prod))


def runs_in(path: Path) -> list[int | None]:
    """Return the numbers of the runs that CONN has joined in one file.

    Any other file is one run.
    """
    if path.suffix != ".mat":
        return [None]
    require_file(path)
    if not is_container(path):
        return [None]
    with variables(path) as stored:
        sessions = sessions_of(stored, path) if is_conn(stored) else {}
    return [*sessions] if len(sessions) > 1 else [None]


def _tables(stored: Variables) -> dict[str, tuple[int, ...]]:
    shapes = {
        name: tuple(n for n in v.shape if n != 1)
        for name, v in stored.items()
        if v.numeric and "@" not in name
    }
    return {name: shape for name, shape in shapes.items() if len(shape) == 2 and all(shape)}


def _choose(stored: Variables, path: Path, variable: str | None) -> str:
    tables = _tables(stored)
    shown = [(name, item.shape) for name, item in stored.items() if item.shape][:12]
    held = ", ".join(f"{name} ({' × '.join(map(str, shape))})" for name, shape in shown)
    chosen = fitting(tables, variable.lstrip("/")) if variable else list(tables)
    if len(chosen) > 1:
        chosen = [
            name for name in chosen if not _is_connectome(stored[name], tables[name])
        ] or chosen[:1]
    if len(chosen) > 1:
        raise UsageError(
            f"{path} holds {held}. Name the time series with --variable, in which * and "
            "{participant} may stand for what differs between files."
        )
    # Beside a stack, a table with three columns holds the regions' coordinates.
    for stack in (item.shape for item in stored.values() if item.numeric and is_stack(item.shape)):
        if all(sorted(tables[name]) == sorted([stack[1], 3]) for name in chosen):
            raise not_a_series(path, "a stack of matrices")
    if not chosen:
        called = f" called {variable!r}" if variable else ""
        remedy = "Save each run in a file of its own, as an array of frames × regions"
        if tables:
            remedy = "If names differ between files, put * or {participant} in --variable"
        raise BadData(
            f"{path} has no table of numbers{called}; it holds "
            f"{held or 'nothing that can be read'}. {remedy}."
        )
    check_either_way(path, *tables[chosen[0]])
    return chosen[0]


def is_stack(shape: tuple[int, ...]) -> bool:
    """Say whether an array has the shape of several square matrices."""
    return len(shape) == 3 and min(shape) > 1 and shape[1] in (shape[0], shape[2])


def _is_connectome(variable: Variable, shape: tuple[int, ...]) -> bool:
    return shape[0] == shape[1] and is_undirected(variable.load().reshape(shape))


def region_names(stored: Variables, series: str, sizes: tuple[int, ...], path: Path) -> list[str]:
    """Return the list that names each region once. ``sizes`` has the expected count first."""
    usable: dict[str, list[str]] = {}
    unusable = []
    for name in (name for name in _nearest_first(stored, series) if _NAMES.fullmatch(name)):
        words = _words(stored[name], sizes)
        if words is None:
            continue
        if len(words) - 1 in sizes and words[0].lower() in _BACKGROUND:
            words = words[1:]
        of_others = _OF_OTHERS.search(re.split("[./@]", name)[-1]) and not _OF_REGIONS.search(name)
        if len(words) in sizes and len(set(words)) == len(words):
            usable[name] = words
        elif not of_others:
            unusable.append(name)
    if not usable:
        if unusable:
            warnings.warn(
                f"{path}: the names in {unusable[0]!r} are not used, so regions are matched by "
                f"position. Save them as a list or a cell array of {sizes[0]} different words.",
                stacklevel=2,
            )
        return []

    def fit(name: str) -> tuple[bool, ...]:
        merits = (
            len(usable[name]) == sizes[0],
            not stored[name].numeric,
            not _OF_OTHERS.search(name),
        )
        return *merits, bool(_OF_REGIONS.search(name))

    best = max(usable, key=fit)
    if rivals := [n for n in usable if fit(n) == fit(best) and usable[n] != usable[best]]:
        warnings.warn(f"{path}: regions take the names in {best!r}, not {rivals}.", stacklevel=2)
    return usable[best]


def _words(variable: Variable, sizes: tuple[int, ...]) -> list[str] | None:
    """Return a list of names: empty if unreadable, and None if it is no list or only counts."""
    if variable.numeric:
        if max(variable.shape, default=0) != np.prod(variable.shape):
            return None
        numbers = variable.load().ravel()
        whole = len(numbers) - sizes[0] in (0, 1) and not (numbers % 1).any()
        in_order = whole and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
        return [str(int(n)) for n in numbers] if whole and not in_order else None
    items = variable.load()
    if isinstance(items, str):
        return None
    return items if isinstance(items, list) and {*map(type, items)} == {str} else []


def _repetition_time(stored: Variables, series: str, path: Path) -> float | None:
    for name in _nearest_first(stored, series):
        if _TR.fullmatch(name) and stored[name].numeric and {*stored[name].shape} <= {1}:
            if 0 < (tr := float(stored[name].load().item())) < 100:
                return tr
            warnings.warn(f"{path}: {name!r} is {tr:g}, which is no TR in seconds.", stacklevel=2)
    return None


def _nearest_first(stored: Variables, series: str) -> list[str]:
    """Return the other variables, beginning with those in the series' own group or structure."""
    others = sorted(name for name in stored if name != series)
    return sorted(others, key=lambda name: -len(os.path.commonprefix([name, series])))  # noqa: RUF071 - no paths
