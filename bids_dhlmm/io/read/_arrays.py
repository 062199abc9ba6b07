"""Find the time series among a file's variables, or put CONN's regions together."""

import re
import warnings
from pathlib import Path

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, UsageError
from bids_dhlmm.io.read._containers import Variables, is_container, variables
from bids_dhlmm.io.text import require_file
from bids_dhlmm.io.text._grids import Grid, check_either_way

_NAMES = re.compile(r"(?i)(.*[./_]|roi|region|parcel)?(names?|labels?|regions|rois|columns)")
_TR = re.compile(r"(?i)(.*[./])?(t_?r|repetition_?time)")
_NO_REGION = re.compile(
    r"(?i)gr[ae]y matter|white matter|csf|realignment|scrubbing|qc_.*|effect of .*"
)


def read_array(
    path: Path, variable: str | None, part: int | None, regions_in_rows: bool
) -> tuple[Grid, float | None]:
    """The series as it is stored, and its TR. ``part`` is one of the runs of a CONN file."""
    with variables(path) as found:
        if _is_conn(found):
            if regions_in_rows:
                raise UsageError(f"{path} is CONN's, which has one layout. Drop --regions-in-rows.")
            return _conn(found, path, variable, part), None
        values = np.array(found[_choose(found, path, variable)].load(), dtype=float)
        values = values.squeeze() if values.ndim > 2 else values
        lists = [v.load() for n, v in found.items() if _NAMES.fullmatch(n) and not v.numeric]
        lists = [own for own in lists if {*map(type, own)} == {str} and isinstance(own, list)]
        names = lists[0] if len(lists) == 1 else []
        times = [
            v for n, v in found.items() if _TR.fullmatch(n) and v.numeric and {*v.shape} <= {1}
        ]
        tr = float(times[0].load().item()) if times else 0
    by_row = len(names) == len(values) and (regions_in_rows or len(names) != values.shape[1])
    by_column = len(names) == values.shape[1] and not by_row
    grid = Grid(values, names if by_column else None, names if by_row else None)
    return grid, tr if 0 < tr < 100 else None


def check_arrays(path: Path) -> None:
    """Refuse a file in which every table of numbers is past the limits."""
    with variables(path) as found:
        if (shapes := _tables(found).values()) and not _is_conn(found):
            check_either_way(path, *min(shapes, key=np.prod))


def runs_in(path: Path) -> list[int | None]:
    """The numbers of the runs that CONN has joined in one file. Any other file is one run."""
    if path.suffix != ".mat":
        return [None]
    require_file(path)
    if not is_container(path):
        return [None]
    with variables(path) as found:
        if not (_is_conn(found) and "data_sessions" in found):
            return [None]
        numbers = [int(number) for number in np.unique(found["data_sessions"].load())]
    return [*numbers] if len(numbers) > 1 else [None]


def _tables(found: Variables) -> dict[str, tuple[int, ...]]:
    shapes = {name: tuple(n for n in v.shape if n != 1) for name, v in found.items() if v.numeric}
    return {name: shape for name, shape in shapes.items() if len(shape) == 2 and all(shape)}


def _choose(found: Variables, path: Path, variable: str | None) -> str:
    tables = _tables(found)
    held = ", ".join(f"{n} ({' × '.join(map(str, v.shape))})" for n, v in [*found.items()][:12])
    fitting = [name for name in tables if variable is None or name == variable.lstrip("/")]
    if len(fitting) > 1:
        raise UsageError(f"{path} holds {held}. Name the time series with --variable.")
    if not fitting:
        called = f" called {variable!r}" if variable else ""
        raise BadData(
            f"{path} has no table of numbers{called}; it holds "
            f"{held or 'nothing that can be read'}. Save each run in a file of its own, as an "
            "array of frames × regions."
        )
    check_either_way(path, *tables[fitting[0]])
    return fitting[0]


def _is_conn(found: Variables) -> bool:
    return all(name in found and not found[name].numeric for name in ("data", "names"))


def _conn(found: Variables, path: Path, atlas: str | None, part: int | None) -> Grid:
    """Tissues and confounds stand among the regions. Only a region has a place in ``xyz``."""
    cells = dict(zip(found["names"].load(), found["data"].load(), strict=True))
    if len(cells) != np.prod(found["names"].shape):
        raise BadData(f"{path} has two regions of one name. Name each once.")
    places = found["xyz"].load() if "xyz" in found and not found["xyz"].numeric else []
    placed = [n for n, xyz in zip(cells, places, strict=False) if _is_place(xyz)]
    names = placed or [name for name, own in cells.items() if own.shape[1] == 1]
    names = [name for name in names if not _NO_REGION.fullmatch(name)]
    atlases = sorted({name.partition(".")[0] for name in names if "." in name})
    if atlas not in (None, "data"):
        names = [name for name in names if name.startswith(f"{atlas}.")]
    elif len(atlases) > 1:
        warnings.warn(
            f"CONN's files hold the atlases {atlases}, which may overlap, and all are used. "
            "Choose one with --variable.",
            stacklevel=2,
        )
    if len(names) < 2:
        raise BadData(f"{path} has fewer than 2 such regions. Its atlases are {atlases}.")
    if others := [name for name in cells if name not in names and "." not in name]:
        warnings.warn(f"Of CONN's entries, {others[:12]} are not taken as regions.", stacklevel=2)
    values: Floats = np.column_stack([cells[name][:, 0] for name in names]).astype(float)
    runs = found["data_sessions"].load().ravel() if "data_sessions" in found else np.zeros(1)
    if part is None and np.ptp(runs):
        raise BadData(f"{path} holds several runs. Give it to the command by --timeseries-pattern.")
    return Grid(values if part is None else values[runs == part], names)


def _is_place(xyz: object) -> bool:
    return isinstance(xyz, np.ndarray) and xyz.size == 3 and bool(np.isfinite(xyz).all())
