"""Regional time series from an image, by regressing each frame on the atlas.

For parcels, which do not overlap, that regression is their mean. Frames are streamed, and only
their products with the atlas are kept.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read import _cifti as cifti
from bids_dhlmm.io.read import _nifti as nifti
from bids_dhlmm.io.read._gifti import Hemispheres
from bids_dhlmm.signal._atlas import Atlas, SurfaceLabels, resample


class View(NamedTuple):
    """A slice of a run's mean image and of the atlas, with its axes to the right, front or top."""

    mean: Floats
    labels: Ints
    #: A pixel's sides, in mm.
    spacing: tuple[float, float]


class Extracted(NamedTuple):
    """Frames × regions, NaN where censored or too little covered; and each region's coverage."""

    values: Floats
    coverage: Floats


def open_bold(path: Path) -> tuple[Any, int]:
    """A run's image, unread, and its number of frames."""
    if path.name.endswith((".dtseries.nii", ".func.gii")):
        series = Hemispheres(path) if path.suffix == ".gii" else cifti.dense_series(path)
        return series, len(series.rows)
    image = nifti.load_image(path)
    if len(image.shape) != 4:
        raise BadData(f"{path} has shape {image.shape}, but a BOLD run is 4-D. Check the file.")
    return image, image.shape[3]


def extract(
    path: Path,
    atlas: Atlas,
    mask: Path | None = None,
    keep: Bools | None = None,
    min_coverage: float = 0.5,
    views: list[View] | None = None,
) -> Extracted:
    """A place is covered if it is in the mask, and finite and not always 0 in kept frames.

    For a volume, some slices of its mean are added to ``views``, if that is given.
    """
    image, n_frames = open_bold(path)
    surface = isinstance(image, cifti.Cifti)
    if surface != isinstance(atlas, SurfaceLabels):
        raise BadData(
            f"{path} and {atlas.path} are not both CIFTI or both NIfTI. Use a matching atlas."
        )
    keep = np.ones(n_frames, dtype=bool) if keep is None else keep
    weights, in_view = atlas.footprint(image)
    usable = np.zeros(weights.shape[1], dtype=bool)
    usable[weights.indices] = True
    if surface:
        products, covered = _surface_products(image, weights, usable, keep)
    else:
        if mask is not None:
            usable &= _mask_on(mask, image)
        slices = _slices(image, weights.indices) if views is not None and weights.nnz else []
        means = [np.zeros(voxels.shape) for voxels, _ in slices]

        def watch(volume: np.ndarray) -> None:
            for mean, (voxels, _) in zip(means, slices, strict=True):
                mean += volume[voxels] / keep.sum()

        products, covered = _volume_products(path, weights, np.flatnonzero(usable), keep, watch)
        for mean, (voxels, spacing) in zip(means, slices, strict=True):
            own = weights[:, voxels.ravel()].tocsc()
            labels = np.where(np.diff(own.indptr), abs(own).argmax(axis=0).ravel() + 1, 0)
            assert views is not None
            views.append(View(mean, labels.reshape(voxels.shape), spacing))

    seen = weights[:, covered].astype(float)
    coverage = (
        in_view * abs(seen).sum(axis=1) / np.maximum(abs(weights).sum(axis=1, dtype=float), 1e-30)
    )
    coverage = np.round(coverage, 6)
    values = np.full((n_frames, len(coverage)), np.nan)
    values[keep] = _solve(seen, products).T
    values[:, (coverage < min_coverage) | (coverage == 0)] = np.nan
    return Extracted(values, coverage)


def _slices(image: Any, inside: Ints) -> list[tuple[Ints, tuple[float, float]]]:
    """Voxels and spacing of three axial slices, a coronal and a sagittal, through ``inside``."""
    turn, shape = nib.io_orientation(image.affine), image.shape[:3]
    voxels = nib.apply_orientation(np.arange(np.prod(shape)).reshape(shape, order="F"), turn)
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)[np.argsort(turn[:, 0])]
    places, found = np.nonzero(np.isin(voxels, inside)), []
    for axis, share in ((2, 0.25), (2, 0.5), (2, 0.8), (1, 0.5), (0, 0.4)):
        first, second = np.delete(sizes, axis)
        found.append((voxels.take(int(np.quantile(places[axis], share)), axis), (first, second)))
    return found


def _mask_on(mask: Path, image: Any) -> Bools:
    header = nifti.load_image(mask)
    inside = (next(nifti.volumes(mask)) > 0).reshape(header.shape[:3], order="F")
    return resample(nib.Nifti1Image(inside.astype(np.uint8), header.affine), image, "nearest") > 0


def _volume_products(
    path: Path,
    weights: sparse.csr_array,
    voxels: Ints,
    keep: Bools,
    watch: Callable[[np.ndarray], None],
) -> tuple[Floats, Ints]:
    used = weights[:, voxels].astype(float)
    products = []
    finite, lit = np.ones(len(voxels), dtype=bool), np.zeros(len(voxels), dtype=bool)
    for volume, kept in zip(nifti.volumes(path), keep, strict=True):
        if kept:
            watch(volume)
            values = volume[voxels].astype(float)
            finite &= np.isfinite(values)
            lit |= values != 0
            products.append(used @ values)
    if not finite.all():
        return _volume_products(path, weights, voxels[finite], keep, lambda _: None)
    return np.array(products).T, voxels[lit]


def _surface_products(
    image: cifti.Cifti, weights: sparse.csr_array, usable: Bools, keep: Bools
) -> tuple[Floats, Ints]:
    products, by_place = np.zeros((weights.shape[0], keep.sum())), weights.tocsc()
    for places, values in image.chunks():
        values = values[:, keep]
        usable[places] &= np.isfinite(values).all(axis=1) & values.any(axis=1)
        products += by_place[:, places] @ np.where(usable[places, None], values, 0.0)
    return products, np.flatnonzero(usable)


def _solve(weights: sparse.csr_array, products: Floats) -> Floats:
    """Least squares from the normal equations, scaled so that small regions keep their digits."""
    if weights.nnz <= 4 * weights.shape[1]:
        gram = (weights @ weights.T).toarray()
    else:
        by_place, gram = weights.tocsc(), np.zeros((weights.shape[0],) * 2)
        for start in range(0, weights.shape[1], 10_000):
            part = by_place[:, start : start + 10_000].toarray()
            gram += part @ part.T
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
    return np.linalg.lstsq(gram / scale / scale.T, products / scale)[0] / scale
