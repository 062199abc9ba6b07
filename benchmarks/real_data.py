"""Real cohorts, which are not part of this project.

They are the CNI 2019 children (Schirmer et al. 2021), six sites of ABIDE I (Di Martino et al. 2014;
Craddock et al. 2013), patients who were scanned twice (Pope et al. 2025), people of all ages
(Gatica et al. 2021), and resting runs of the Human Connectome Project (Van Essen et al. 2013;
Sip et al. 2023).
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.signal.serial import prewhiten, zscore

DATA = Path(os.environ.get("BIDS_DHLMM_DATA", Path(__file__).parents[2] / "shared" / "data"))
CNI = DATA / "cni2019"


@cache
def children(atlas: str, prepared: bool = True) -> list[Floats]:
    """The 200 children's series for "aal" or "cc200", prepared as the app prepares them."""
    files = sorted(CNI.glob(f"*/timeseries_{atlas}.csv"))
    if not files:
        raise SystemExit(f"{CNI} is absent. Set BIDS_DHLMM_DATA to the folder that holds cni2019.")
    runs = [zscore(np.loadtxt(file, delimiter=",").T) for file in files]
    return [zscore(prewhiten(run)) for run in runs] if prepared else runs


@cache
def networks(atlas: str) -> np.ndarray:
    return pd.read_csv(DATA / "networks" / f"{atlas}.tsv", sep="\t")["network"].to_numpy()


@cache
def abide() -> tuple[list[Floats], pd.DataFrame, np.ndarray]:
    """The prepared series of those who have all usual regions, their table, and the networks."""
    files = sorted((DATA / "abide6").glob("*_rois_ho.1D"))
    runs = {file.name.removesuffix("_rois_ho.1D"): np.loadtxt(file) for file in files}
    usual = np.mean([run.std(axis=0) == 0 for run in runs.values()], axis=0) <= 0.05
    runs = {name: run[:, usual] for name, run in runs.items() if run[:, usual].std(axis=0).all()}
    people = pd.read_csv(
        DATA / "abide6" / "Phenotypic_V1_0b_preprocessed1.csv", index_col="FILE_ID"
    )
    prepared = [zscore(prewhiten(zscore(run))) for run in runs.values()]
    return prepared, people.loc[list(runs)], networks("ho")[usual]


@cache
def lifespan() -> tuple[list[Floats], Floats]:
    """Return the prepared series of 161 people, and their ages, which run from 11 to 80."""
    people = pd.read_csv(DATA / "lifespan" / "participants.tsv", sep="\t")
    files = [DATA / "lifespan" / f"{name}.npy" for name in people["participant_id"]]
    return [whitened(np.load(file).T.astype(float)) for file in files], people["age"].to_numpy()


@cache
def retest() -> list[list[Floats]]:
    """Each patient's two sessions, prepared."""
    firsts = sorted((DATA / "retest").glob("*_ses-1.npy"))
    files = [(file, file.with_name(file.name.replace("ses-1", "ses-2"))) for file in firsts]
    return [[zscore(prewhiten(zscore(np.load(f).astype(float)))) for f in pair] for pair in files]


@cache
def hcp_rest() -> list[list[Floats]]:
    """Forty people's four runs, two on each of two days, z-scored: 1,200 frames of 68 regions."""

    def read(file: Path) -> Floats:
        with np.load(file) as arrays:
            return zscore(next(iter(arrays.values())).T.astype(float))

    people = sorted((DATA / "hcp_rest").glob("sub-*"))
    return [[read(file) for file in sorted(person.glob("*.npz"))] for person in people]


def whitened(run: Floats) -> Floats:
    return zscore(prewhiten(zscore(run)))


def without_global_signal(rng: np.random.Generator, run: Floats, closeness: float = 1.0) -> Floats:
    """Regress out of a run a signal whose correlation with the regions' mean is ``closeness``."""
    run = run - run.mean(axis=0)
    mean, noise = run.mean(axis=1), rng.normal(size=len(run))
    signal = closeness * mean / mean.std() + np.sqrt(1 - closeness**2) * (noise - noise.mean())
    return run - np.outer(signal, signal @ run / (signal @ signal))
