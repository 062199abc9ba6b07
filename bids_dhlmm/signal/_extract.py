"""Extract regional time series from an image, by regressing each frame on the atlas.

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
from bids_dhlmm.io.read._bold import open_bold
from bids_dhlmm.signal._atlas import Atlas, SurfaceLabels, resample


class View(NamedTuple):
    """A view is a slice of a run's mean image and of the atlas.

    Its axes point right, forward or up.
    """

    mean: Floats
    labels: Ints
    #: A pixel's sides, in mm.
    spacing: tuple[float, float]


class Extracted(NamedTuple):
    """``values`` are frames × regions, NaN where censored, blank or of too little ``coverage``."""

    values: Floats
    coverage: Floats


def extract(
    path: Path,
    atlas: Atlas,
    mask: Path | None = None,
    keep: Bools | None = None,
    min_coverage: float = 0.5,
    views: list[View] | None = None,
) -> Extracted:
    """A place is covered if it is in the mask, and finite and not always 0 in kept frames.

    A frame is blank if it is the same everywhere, or not a number, as when a run was padded.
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
        products, covered, filled = _surface_products(image, weights, usable, keep)
    else:
        if mask is not None:
            usable &= _mask_on(mask, image)
        slices = _slices(image, weights.indices) if views is not None and weights.nnz else []
        means = [np.zeros(voxels.shape) for voxels, _ in slices]

        def watch(volume: np.ndarray) -> None:
            for mean, (voxels, _) in zip(means, slices, strict=True):
                mean += volume[voxels] / keep.sum()

        products, covered, filled = _volume_products(
            path, weights, np.flatnonzero(usable), keep, watch
        )
        for mean, (voxels, spacing) in zip(means, slices, strict=True):
            in_mask = weights[:, voxels.ravel()].tocsc()
            labels = np.where(np.diff(in_mask.indptr), abs(in_mask).argmax(axis=0).ravel() + 1, 0)
            assert views is not None
            views.append(View(mean, labels.reshape(voxels.shape), spacing))

    seen = weights[:, covered].astype(float)
    coverage = (
        in_view * abs(seen).sum(axis=1) / np.maximum(abs(weights).sum(axis=1, dtype=float), 1e-30)
    )
    coverage = np.round(coverage, 6)
    values = np.full((n_frames, len(coverage)), np.nan)
    if filled.any():
        values[filled] = _solve(seen, products).T
    values[:, (coverage < min_coverage) | (coverage == 0)] = np.nan
    return Extracted(values, coverage)


def _slices(image: Any, inside: Ints) -> list[tuple[Ints, tuple[float, float]]]:
    """Return the voxels and spacing of five slices through ``inside``, in three planes."""
    turn, shape = nib.io_orientation(image.affine), image.shape[:3]
    voxels = nib.apply_orientation(np.arange(np.prod(shape)).reshape(shape, order="F"), turn)
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)[np.argsort(turn[:, 0])]
    places, parts = np.nonzero(np.isin(voxels, inside)), []
    for axis, share in ((2, 0.25), (2, 0.5), (2, 0.8), (1, 0.5), (0, 0.4)):
        first, second = np.delete(sizes, axis)
        parts.append((voxels.take(int(np.quantile(places[axis], share)), axis), (first, second)))
    return parts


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
) -> tuple[Floats, Ints, Bools]:
    """Return the products, the voxels that have signal, and the kept frames that are not blank."""
    used = weights[:, voxels].astype(float)
    products, filled = [], keep.copy()
    finite, lit = np.ones(len(voxels), dtype=bool), np.zeros(len(voxels), dtype=bool)
    for frame, volume in enumerate(nifti.volumes(path)):
        if not keep[frame]:
            continue
        values = volume[voxels].astype(float)
        if not np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf):
            filled[frame] = False
            continue
        watch(volume)
        finite &= np.isfinite(values)
        lit |= values != 0
        products.append(used @ values)
    if not finite.all():
        return _volume_products(path, weights, voxels[finite], filled, lambda _: None)
    return np.array(products).T, voxels[lit], filled


def _surface_products(
    image: cifti.Cifti, weights: sparse.csr_array, wanted: Bools, keep: Bools
) -> tuple[Floats, Ints, Bools]:
    """Return the same of a surface, which is stored place by place."""
    products, by_place = np.zeros((weights.shape[0], keep.sum())), weights.tocsc()
    usable, lowest, highest = wanted.copy(), np.full(len(keep), np.inf), np.full(len(keep), -np.inf)
    for places, values in image.chunks():
        lowest = np.fmin(lowest, np.fmin.reduce(values))
        highest = np.fmax(highest, np.fmax.reduce(values))
        values = values[:, keep]
        usable[places] &= np.isfinite(values).all(axis=1) & values.any(axis=1)
        products += by_place[:, places] @ np.where(usable[places, None], values, 0.0)
    filled = keep & (highest > lowest)
    if filled.sum() < keep.sum():
        return _surface_products(image, weights, wanted, filled)
    return products, np.flatnonzero(usable), filled


def _solve(weights: sparse.csr_array, products: Floats) -> Floats:
    """Solve the normal equations, scaled so that small regions keep their digits."""
    if weights.nnz <= 4 * weights.shape[1]:
        gram = (weights @ weights.T).toarray()
    else:
        by_place, gram = weights.tocsc(), np.zeros((weights.shape[0],) * 2)
        for start in range(0, weights.shape[1], 10_000):
            part = by_place[:, start : start + 10_000].toarray()
            gram += part @ part.T
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
    return np.linalg.lstsq(gram / scale / scale.T, products / scale)[0] / scale
