"""The CNI 2019 children (Schirmer et al. 2021), which are not part of this project."""

import os
from functools import cache
from pathlib import Path

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.signal.serial import prewhiten, zscore

DATA = Path(os.environ.get("BIDS_DHLMM_DATA", Path(__file__).parents[2] / "shared" / "data"))
CNI = DATA / "cni2019"


@cache
def children(atlas: str, whitened: bool = True) -> list[Floats]:
    """The 200 children's series for "aal" or "cc200", prepared as the app prepares them."""
    files = sorted(CNI.glob(f"*/timeseries_{atlas}.csv"))
    if not files:
        raise SystemExit(f"{CNI} is absent. Set BIDS_DHLMM_DATA to the folder that holds cni2019.")
    runs = [zscore(np.loadtxt(file, delimiter=",").T) for file in files]
    return [zscore(prewhiten(run)) for run in runs] if whitened else runs
