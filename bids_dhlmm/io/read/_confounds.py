"""Read fMRIPrep's confounds, of any generation, under today's column names."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import BadData, NoInput
from bids_dhlmm.io.find._names import without_hash
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import parse_number, present, read_json
from bids_dhlmm.io.text._grids import read_grid

_LEGACY = {
    **{axis: f"trans_{axis.lower()}" for axis in "XYZ"},
    "CSF": "csf",
    "stdDVARS": "std_dvars",
}
#: Before it described them in a sidecar, fMRIPrep wrote this many components, of the combined mask.
UNDESCRIBED_COMPONENTS = 6


def read_confounds(path: Path, compcor: bool = True) -> pd.DataFrame:
    """Of the anatomical CompCor columns, keep the combined mask's, or without ``compcor`` none."""
    grid = read_grid(path, has_header=True)
    names, values = grid.column_labels or [], grid.values
    if len(names) == 1 and (first := parse_number(names[0], False)) is not None:
        names, values = (
            ["framewise_displacement"],
            np.vstack([[first], values]),
        )  # It had no header.
    table = pd.DataFrame(values, columns=[_modern(name) for name in names])
    table = table.loc[:, ~table.columns.duplicated()]
    anatomical = [name for name in table if name.startswith("a_comp_cor")]
    combined = _combined(path, anatomical, table) if compcor and anatomical else []
    return table.drop(columns=[name for name in anatomical if name not in combined])


def _combined(path: Path, names: list[str], table: pd.DataFrame) -> list[str]:
    """From version 21, the other masks' components have names of their own."""
    if table.columns.str.match("[cw]_comp_cor").any():
        return names
    sidecar = sidecar_of(path)
    described = read_json(sidecar) if present(sidecar) else {}
    masks = {n: entry.get("Mask") for n in names if isinstance(entry := described.get(n), dict)}
    if len(names) > UNDESCRIBED_COMPONENTS and not all(map(masks.get, names)):
        raise NoInput(
            f"{sidecar} is absent or incomplete, and only it says which CompCor components are the "
            "combined mask's. Restore it, or choose another --denoise-strategy."
        )
    return [name for name in names if masks.get(name) in (None, "combined")]


def _modern(name: str) -> str:
    snake = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=Cor)(?=\d)", "_", without_hash(name)).lower()
    return _LEGACY.get(name, snake)


def uncensored(outliers: Path, path: Path, n_frames: int) -> Bools:
    """XCP-D either deletes censored frames or interpolates them; only the length tells which."""
    table = read_confounds(outliers, False)
    # Its "exact" columns are random subsets for other outputs, and censor nothing here.
    keep: Bools = ~(table.filter(regex="^(?!exact)") > 0).any(axis=1).to_numpy()
    if n_frames not in (len(keep), keep.sum()):
        raise BadData(
            f"{path} has {n_frames} frames, but {outliers} lists {len(keep)}, of which "
            f"{keep.sum()} are kept. Use both files from one run of XCP-D."
        )
    return keep


def with_gaps(values: Floats, outliers: Path | None, path: Path) -> Floats:
    """Return the series at ``path``, with XCP-D's censored frames in their places as NaN."""
    if outliers is None:
        return values
    keep = uncensored(outliers, path, len(values))
    restored = np.full((len(keep), values.shape[1]), np.nan)
    restored[keep] = values[keep] if len(values) == len(keep) else values
    return restored
