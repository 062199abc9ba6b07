"""Simulate a small fMRIPrep dataset with its own atlas."""

import gzip
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy.signal import lfilter
from scipy.spatial import KDTree

from bids_dhlmm._arrays import Floats
from bids_dhlmm.io.write._atomic import write_bytes, write_json
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.signal._confounds import MOTION, TISSUE
from bids_dhlmm.simulate.cohorts import mirror, sample_network

SPACE, TR = "MNI152NLin2009cAsym", 2.0
SHAPE = (14, 18, 12)
AFFINE = np.array([[10.0, 0, 0, -65], [0, 10, 0, -103], [0, 0, 10, -35], [0, 0, 0, 1]])
#: The right hemisphere's parcel centres, in mm; the left's mirror them.
CENTRES = {
    "Visual": [(12, -88, 4), (34, -80, 0), (20, -80, 28), (24, -60, -10)],
    "Motor": [(10, -24, 64), (36, -22, 56), (54, -10, 30), (52, -24, 8)],
    "Control": [(42, 30, 26), (32, 52, 10), (44, -50, 46), (28, 8, 54)],
    "Default": [(8, 50, 6), (8, -54, 30), (48, -60, 24), (54, -8, -18)],
}


class SimulatedDataset(NamedTuple):
    atlas: Path
    #: The controls' true effects, by region name. Patients have weaker links between hemispheres
    #: in the default network.
    effect: pd.DataFrame


def write_dataset(
    root: Path, n_subjects: int = 40, n_frames: int = 150, seed: int = 0
) -> SimulatedDataset:
    """Write images, masks, confounds and participants, with the atlas under ``sourcedata/``."""
    rng = np.random.default_rng(seed)
    regions = pd.DataFrame(
        {"name": f"{side}_{network}_{k}", "network": network, "centre": (sign * x, y, z)}
        for network, centres in CENTRES.items()
        for side, sign in (("L", -1), ("R", 1))
        for k, (x, y, z) in enumerate(centres, start=1)
    )
    labels = _parcellate(np.array(regions.pop("centre").tolist()))
    atlas = root / "sourcedata" / f"tpl-{SPACE}_atlas-Demo_dseg.nii.gz"
    write_table(
        atlas.with_name(atlas.name.replace(".nii.gz", ".tsv")),
        regions.set_axis(regions.index + 1).reset_index(),
    )
    _save(labels, atlas)
    description = {"Name": "Simulated", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
    write_json(
        root / "dataset_description.json",
        description | {"GeneratedBy": [{"Name": "simulated fMRIPrep"}]},
    )

    effects, spread = _network(rng)
    people = pd.DataFrame({"participant_id": [f"sub-{i + 1:02d}" for i in range(n_subjects)]})
    people["group"] = np.resize(list(effects), n_subjects)
    people["age"] = rng.integers(20, 70, n_subjects)
    people["sex"] = rng.choice(["F", "M"], n_subjects)
    write_table(root / "participants.tsv", people)
    for participant, group in zip(people["participant_id"], people["group"], strict=True):
        (series,) = sample_network(rng, effects[group], spread, n_frames, 1)
        _write_run(
            rng,
            root / participant / "func" / f"{participant}_task-rest",
            _smooth(series, 0.4),
            labels,
        )
    return SimulatedDataset(
        atlas, pd.DataFrame(effects["control"], regions["name"], regions["name"])
    )


def _parcellate(centres: Floats) -> np.ndarray:
    points = apply_affine(AFFINE, np.indices(SHAPE).reshape(3, -1).T)
    distance, nearest = KDTree(centres).query(points)
    return np.where(distance < 22, nearest + 1, 0).reshape(SHAPE).astype(np.int16)


def _network(rng: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
    """Return chains within networks, links between mirrored regions, and a few between networks."""
    nodes = np.arange(8 * len(CENTRES))
    effect = np.zeros((len(nodes), len(nodes)))
    chained, left = nodes[nodes % 4 < 3], nodes[nodes % 8 < 4]
    effect[chained, chained + 1] = rng.uniform(0.1, 0.2, len(chained))
    effect[left, left + 4] = rng.uniform(0.22, 0.3, len(left))
    effect[[2, 6, 9, 13], [18, 22, 19, 23]] = 0.12
    effect[[16, 20, 18, 22], [24, 28, 25, 29]] = -0.14
    spread = np.zeros_like(effect)
    spread[16:, 16:] = 0.09 * (effect[16:, 16:] != 0)
    weaker = effect.copy()
    weaker[left[-4:], left[-4:] + 4] -= 0.2
    return {"control": mirror(effect), "patient": mirror(weaker)}, mirror(spread)


def _smooth(series: Floats, memory: float) -> Floats:
    return lfilter([1.0], [1.0, -memory], series, axis=0)


def _write_run(rng: np.random.Generator, stem: Path, series: Floats, labels: np.ndarray) -> None:
    n_frames = len(series)
    steps = rng.normal(0, 0.02, (n_frames, 6)) * np.where(rng.random((n_frames, 1)) < 0.02, 8, 1)
    confounds = pd.DataFrame(steps.cumsum(axis=0) * np.repeat([1, 1 / 50], 3), columns=MOTION)
    confounds[list(TISSUE)] = _smooth(rng.normal(size=(n_frames, 2)), 0.8)
    confounds["cosine00"] = np.cos(np.pi * (np.arange(n_frames) + 0.5) / n_frames)
    nuisance = ((confounds - confounds.mean()) / confounds.std()).to_numpy()
    series = series + nuisance @ rng.normal(0.2, 0.2, (nuisance.shape[1], series.shape[1]))
    confounds["global_signal"] = series.mean(axis=1)
    confounds["framewise_displacement"] = np.append(np.nan, np.abs(steps[1:]).sum(axis=1))
    confounds["std_dvars"] = 0.9 + confounds["framewise_displacement"] / 2
    confounds["non_steady_state_outlier00"] = np.arange(n_frames) == 0
    write_table(Path(f"{stem}_desc-confounds_timeseries.tsv"), confounds.astype(float).round(7))

    brain = labels > 0
    bold = np.zeros((*SHAPE, n_frames), dtype=np.int16)
    bold[brain] = (
        1000 + 10 * series.T[labels[brain] - 1] + rng.normal(0, 8, (brain.sum(), n_frames))
    )
    _save(bold, Path(f"{stem}_space-{SPACE}_desc-preproc_bold.nii.gz"))
    _save(brain.astype(np.uint8), Path(f"{stem}_space-{SPACE}_desc-brain_mask.nii.gz"))
    write_json(Path(f"{stem}_space-{SPACE}_desc-preproc_bold.json"), {"RepetitionTime": TR})


def _save(values: np.ndarray, path: Path) -> None:
    write_bytes(path, gzip.compress(nib.Nifti1Image(values, AFFINE).to_bytes(), 1, mtime=0))
