"""Read fMRIPrep's confounds, of any generation, under today's column names."""

import re
from pathlib import Path

import pandas as pd

from bids_dhlmm.io.read.timeseries import sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.text.grids import read_grid

_LEGACY = {
    **{axis: f"trans_{axis.lower()}" for axis in "XYZ"},
    "CSF": "csf",
    "stdDVARS": "std_dvars",
}


def read_confounds(path: Path) -> pd.DataFrame:
    """Of the anatomical CompCor columns, only those of the combined mask are kept."""
    grid = read_grid(path, has_header=True)
    table = pd.DataFrame(grid.values, columns=[_modern(name) for name in grid.column_labels or []])
    described = read_json(sidecar_of(path)) if sidecar_of(path).exists() else {}
    separate = [
        name
        for name in table
        if name.startswith("a_comp_cor")
        and described.get(name, {}).get("Mask", "combined") != "combined"
    ]
    return table.drop(columns=separate)


def _modern(name: str) -> str:
    snake = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=Cor)(?=\d)", "_", name).lower()
    return _LEGACY.get(name, snake)
