"""CONN's files of regions' series, which hold several atlases, sessions and conditions."""

import re
import warnings
from pathlib import Path

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._containers import Variables, fitting
from bids_dhlmm.io.text._grids import Grid

_NO_REGION = re.compile(
    r"(?i)gr[ae]y matter|white matter|csf|realignment|scrubbing|qc_.*|effect of .*"
)
_FILE_NAME = re.compile(r"ROI_Subject(\d+)_(Condition|Session)(\d+)\.mat$")


def is_conn(stored: Variables) -> bool:
    return all(name in stored and not stored[name].numeric for name in ("data", "names"))


def is_conn_result(stored: Variables) -> bool:
    """Say whether a file has CONN's matrices of regions, from its first-level analysis."""
    return {"Z", "names", "names2"} <= set(stored)


def is_all_subjects(path: Path) -> bool:
    """Say whether a file is named as CONN's matrices of a whole project are."""
    return path.name.startswith("resultsROI_Condition")


def read_conn_result(stored: Variables, path: Path, atlas: str | None) -> tuple[Floats, list[str]]:
    """Return (people, regions, regions) and the regions, which are the sources of an ``atlas``."""
    sources, targets = (list(np.atleast_1d(stored[name].load())) for name in ("names", "names2"))
    values = np.atleast_3d(stored["Z"].load())
    if values.shape[:2] != (len(sources), len(targets)):
        raise BadData(f"In {path}, Z does not have the size of names by names2. Copy it again.")
    regions = [str(name) for name in sources if name in targets and not _NO_REGION.fullmatch(name)]
    regions = _of_atlas(regions, path, None if atlas == "Z" else atlas)
    rows, columns = ([names.index(name) for name in regions] for names in (sources, targets))
    return np.moveaxis(values[np.ix_(rows, columns)], 2, 0), regions


def is_position(participant: str, path: Path) -> bool:
    """Say whether a participant is known only by their place in a CONN project."""
    named = _FILE_NAME.search(path.name)
    number = re.fullmatch(r"(?:(?:results)?ROI_)?(?:Subject)?(\d+)", participant)
    return bool(named and number and int(named[1]) == int(number[1]))


def condition_of(path: Path) -> int | None:
    named = _FILE_NAME.search(path.name)
    return int(named[3]) if named and named[2] == "Condition" else None


def sessions_of(stored: Variables, path: Path) -> dict[int, Ints]:
    """Return, by session, the file's rows, with −1 wherever frames lie between two."""
    if "sampledata" in stored or re.search(r"Subject\d+_Session\d+\.mat$", path.name):
        raise BadData(
            f"{path} is what CONN's denoising starts from, and is not denoised. Give "
            "results/preprocessing/ROI_Subject{participant}_Condition000.mat."
        )
    if "conditionweights" in stored:
        return _sessions_of_condition(stored, path)
    if condition_of(path):
        raise BadData(
            f"{path} has no conditionweights, which alone say which frames are its condition's. "
            "Give the files of Condition000."
        )
    if "data_sessions" not in stored:
        return {}
    sessions = stored["data_sessions"].load().ravel()
    return {int(number): np.flatnonzero(sessions == number) for number in np.unique(sessions)}


def _sessions_of_condition(stored: Variables, path: Path) -> dict[int, Ints]:
    """The first weights select the frames, and the fourth count them within their session."""
    weights = [cell.ravel() for cell in stored["conditionweights"].load()]
    if not len(rows := np.flatnonzero(weights[0] > 0)):
        raise BadData(f"{path} has no frame of its condition. Leave out this person's file.")
    frames = weights[3][rows] if len(weights) > 3 else rows
    starts = np.diff(frames) <= 0
    if "crop" in stored and not stored["crop"].load().any():
        starts = np.diff(frames) != np.diff(rows)
    sessions = np.append(0, np.cumsum(starts))
    return {
        k + 1: np.insert(
            rows[sessions == k], np.flatnonzero(np.diff(frames[sessions == k]) > 1) + 1, -1
        )
        for k in range(sessions[-1] + 1)
    }


def read_conn(stored: Variables, path: Path, atlas: str | None, part: int | None) -> Grid:
    """Return one session, of the regions whose ``atlas`` fits that pattern."""
    sessions = sessions_of(stored, path)
    if part is None and len(sessions) > 1:
        raise BadData(f"{path} holds several runs. Give it to the command by --timeseries-pattern.")
    cells = dict(zip(stored["names"].load(), stored["data"].load(), strict=True))
    if len(cells) != np.prod(stored["names"].shape):
        raise BadData(f"{path} has two regions of one name. Name each once.")
    names = _of_atlas(_regions(stored, cells), path, atlas)
    if others := [name for name in cells if name not in names and "." not in name]:
        warnings.warn(f"Of CONN's entries, {others[:12]} are not taken as regions.", stacklevel=2)
    values: Floats = np.column_stack([cells[name][:, 0] for name in names]).astype(float)
    if sessions:
        rows = sessions[min(sessions) if part is None else part]
        values = np.where(rows[:, None] < 0, np.nan, values[rows])
    if atlas and "*" in atlas:  # Projects spell one atlas differently.
        names = [name.partition(".")[2] for name in names]
    return Grid(values, names)


def _regions(stored: Variables, cells: dict[str, Floats]) -> list[str]:
    """Tissues and confounds stand among the regions. Only a region has a place in ``xyz``."""
    places = stored["xyz"].load() if "xyz" in stored and not stored["xyz"].numeric else []
    placed = [name for name, xyz in zip(cells, places, strict=False) if _is_place(xyz)]
    names = placed or [name for name, cell in cells.items() if cell.shape[1] == 1]
    return [name for name in names if not _NO_REGION.fullmatch(name)]


def _of_atlas(names: list[str], path: Path, wanted: str | None) -> list[str]:
    atlases = sorted({name.partition(".")[0] for name in names if "." in name})
    if wanted is not None and wanted != "data":
        chosen = fitting(atlases, wanted) if "*" in wanted else [wanted]
        if len(chosen) > 1:
            raise BadData(
                f"In {path}, --variable fits the atlases {chosen}. Write out more of one."
            )
        names = [name for name in names if chosen and name.startswith(f"{chosen[0]}.")]
    elif len(atlases) > 1:
        warnings.warn(
            f"CONN's files hold the atlases {atlases}, which may overlap, and all are used. "
            "Choose one with --variable.",
            stacklevel=2,
        )
    if len(names) < 2:
        raise BadData(
            f"{path} has fewer than 2 such regions. Its atlases are {atlases}. If projects spell "
            "one differently, give --variable a pattern with * that fits both."
        )
    return names


def _is_place(xyz: object) -> bool:
    return isinstance(xyz, np.ndarray) and xyz.size == 3 and bool(np.isfinite(xyz).all())
