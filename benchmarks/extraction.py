"""Extraction of a 2 mm run, against decompressing it and against nilearn's masker."""

import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from zlib_ng import gzip_ng

from benchmarks.measure import in_fresh_process

SHAPE = (97, 115, 97)
AFFINE = nib.affines.from_matvec(2 * np.eye(3), [-96, -132, -78])


def write_inputs(folder: Path, n_frames: int) -> None:
    """A float32 run on fMRIPrep's 2 mm grid, with noise in the head and 200 parcels."""
    from bids_dhlmm.signal._confounds import MOTION, TISSUE

    rng = np.random.default_rng(0)
    points = np.indices(SHAPE).reshape(3, -1).T
    radius = np.linalg.norm((points - np.array(SHAPE) / 2) / [35, 45, 36], axis=1)
    centres = rng.choice(points[radius < 1], 200, replace=False)
    labels = np.where(radius < 1, KDTree(centres).query(points)[1] + 1, 0).reshape(SHAPE)
    nib.Nifti1Image(labels.astype(np.int16), AFFINE).to_filename(folder / "atlas.nii.gz")
    confounds = pd.DataFrame(rng.normal(size=(n_frames, 8)), columns=MOTION + TISSUE)
    confounds.to_csv(folder / "confounds.tsv", sep="\t", index=False)

    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), AFFINE).header
    header.set_data_shape((*SHAPE, n_frames))
    header.set_data_offset(352)
    head = (radius < 1.15).reshape(SHAPE).ravel(order="F")
    with gzip_ng.open(folder / "bold.nii.gz", "wb", 2) as stream:
        header.write_to(stream)
        frame = np.zeros(head.size, np.float32)
        for _ in range(n_frames):
            frame[head] = 1000 + 20 * rng.standard_normal(head.sum(), np.float32)
            stream.write(frame.tobytes())


def decompress(folder: Path, module: str) -> Callable[[], None]:
    def work() -> None:
        with import_module(module).open(folder / "bold.nii.gz") as stream:
            while stream.read(2**22):
                pass

    return work


def ours(folder: Path) -> Callable[[], None]:
    """From the atlas's file to the denoised table on disk."""
    import_module("nilearn.signal")
    from bids_dhlmm.steps._participant import extract_run

    paths = (folder / name for name in ("bold.nii.gz", "atlas.nii.gz", "series.tsv"))
    return partial(extract_run, *paths, confounds=folder / "confounds.tsv", tr=2.0)


def masker(folder: Path) -> Callable[[], object]:
    from nilearn.maskers import NiftiLabelsMasker

    unfitted = NiftiLabelsMasker(folder / "atlas.nii.gz", standardize=None)
    return partial(unfitted.fit_transform, folder / "bold.nii.gz")


def main() -> None:
    others = {
        "decompressing with gzip": partial(decompress, module="gzip"),
        "decompressing with zlib-ng": partial(decompress, module="zlib_ng.gzip_ng"),
        "NiftiLabelsMasker": masker,
    }
    for n_frames in (200, 1200):
        with tempfile.TemporaryDirectory() as name:
            write_inputs(Path(name), n_frames)
            our_cost = in_fresh_process(partial(ours, Path(name)))
            print(f"{n_frames} frames: {our_cost.seconds:.2f} s, {our_cost.peak_mb:.0f} MB")
            for label, prepare in others.items() if n_frames == 200 else ():
                cost = in_fresh_process(partial(prepare, Path(name)))
                ratio = our_cost.seconds / cost.seconds
                print(
                    f"  {label}: {cost.seconds:.2f} s, {cost.peak_mb:.0f} MB; we take "
                    f"{ratio:.2f} of that"
                )


if __name__ == "__main__":
    main()
