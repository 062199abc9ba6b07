"""Load an atlas's regions, and weigh them on the voxels or vertices of a run."""

import math
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import sparse

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find._names import suffix_of
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.read import _cifti as cifti
from bids_dhlmm.io.read import _gifti as gifti
from bids_dhlmm.io.read import _nifti as nifti
from bids_dhlmm.io.read._labels import AXES, complete_regions, read_labels
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._fingerprint import file_digest
from bids_dhlmm.stats._limits import MAX_REGIONS


class Footprint(NamedTuple):
    """A footprint holds an atlas's weights on one grid."""

    #: (regions, places): 1 inside a parcel, or a map's values.
    weights: sparse.csr_array
    #: The share of each region that lies within the grid at all.
    in_view: Floats


class Atlas(ABC):
    """``regions`` has the columns of ``read_labels``, in the order of the time series."""

    regions: pd.DataFrame

    def __init__(self, path: Path) -> None:
        self.path = path
        self._last: tuple[object, Footprint] | None = None

    def footprint(self, image: Any) -> Footprint:
        """Return the atlas on the grid of ``image``.

        Runs often share a grid, so the last is kept.
        """
        grid = (
            image.columns
            if isinstance(image, cifti.Cifti)
            else (image.shape[:3], image.affine.tobytes())
        )
        if self._last is None or self._last[0] != grid:
            self._last = grid, self._footprint(image)
        return self._last[1]

    @abstractmethod
    def _footprint(self, image: Any) -> Footprint: ...


def load_atlas(path: Path, labels: Path | None = None) -> Atlas:
    """A 3-D image holds labels, a 4-D image holds maps, and others surface labels."""
    digests = map(file_digest, (*atlas_images(path), *atlas_sidecars(path)))
    return _load(path, labels, *digests, file_digest(labels) if labels else None)


def atlas_images(path: Path) -> tuple[Path, ...]:
    return gifti.hemispheres(path) if path.name.endswith(gifti.LABEL_EXTENSIONS) else (path,)


def atlas_sidecars(path: Path) -> list[Path]:
    """Return the sidecars that may name a 4-D image's maps, from the most general on."""
    if suffix_of(path) != "probseg":
        return []
    return Neighbours(path.absolute().parents[:3][-1]).inherited(
        path.absolute(), r"(^|_)probseg\.json$"
    )


@lru_cache(maxsize=1)
def _load(path: Path, labels: Path | None, *_digests: str | None) -> Atlas:
    atlas: Atlas
    if path.name.endswith(".dlabel.nii"):
        atlas = SurfaceLabels(path, labels)
    elif path.name.endswith(gifti.LABEL_EXTENSIONS):
        atlas = _HemisphereLabels(path, labels)
    else:
        shape = nifti.load_image(path).shape
        atlas = (VolumeMaps if math.prod(shape[3:]) > 1 else VolumeLabels)(path, labels)
    if not 2 <= len(atlas.regions) <= MAX_REGIONS:
        raise BadData(
            f"{path} has {len(atlas.regions)} regions. Use an atlas with 2 to {MAX_REGIONS}."
        )
    return atlas


class VolumeLabels(Atlas):
    def __init__(self, path: Path, labels: Path | None) -> None:
        super().__init__(path)
        image = nifti.load_image(path)
        (values,) = (np.nan_to_num(volume) for volume in nifti.volumes(path))
        # Stored as scaled integers, whole numbers come back up to half a step off.
        step = abs(getattr(image.dataobj, "slope", 1))
        if np.abs(values - np.round(values)).max() > 1e-3 + step / 2 * (step < 0.8):
            raise BadData(
                f"{path} has labels that are not whole numbers. Resample it with nearest-neighbour "
                "interpolation, or give maps as a 4-D image."
            )
        if len(image.shape) < 3:
            raise BadData(f"{path} has shape {image.shape}, but an atlas is a volume.")
        values = np.round(values).astype(np.int32)
        self._image = nib.Nifti1Image(values.reshape(image.shape[:3], order="F"), image.affine)
        voxels = np.flatnonzero(values)
        self.regions = _name_labels(np.unique(values[voxels]), labels, path)
        self._members = _indicators(values[voxels], self.regions)
        self._points = _coordinates(voxels, image)
        if self.regions[AXES].isna().all(axis=None):
            self.regions[AXES] = _weighted_mean(self._members, self._points)

    def _footprint(self, image: Any) -> Footprint:
        labels = self._with_small_regions(resample(self._image, image, "nearest"), image)
        return Footprint(
            _indicators(labels, self.regions),
            np.nan_to_num(_weighted_mean(self._members, _in_view(self._points, image))[:, 0]),
        )

    def _with_small_regions(self, labels: Ints, image: Any) -> Ints:
        """Give a region that lies between the voxels' centres the voxel which holds most of it."""
        labels, sizes = labels.copy(), Counter(labels[labels != 0].tolist())
        for row, label in enumerate(self.regions["index"].astype(int)):
            if label in sizes:
                continue
            points = self._points[self._members[[row]].indices]
            for voxel, _ in Counter(_voxels_at(points, image).tolist()).most_common():
                if labels[voxel] == 0 or sizes[labels[voxel]] > 1:
                    sizes[labels[voxel]] -= 1
                    labels[voxel], sizes[label] = label, 1
                    break
            else:
                if _in_view(points, image).any():
                    warnings.warn(
                        f"The region {self.regions['name'][row]!r} of {self.path} is too small "
                        "for the images' grid, and its voxel is another region's only one, so it "
                        "is missing. Enlarge it, or join the two.",
                        stacklevel=2,
                    )
        return labels


class VolumeMaps(Atlas):
    """Probabilistic or ICA maps are read one at a time, as together they can take gigabytes."""

    def __init__(self, path: Path, labels: Path | None) -> None:
        super().__init__(path)
        self._image = nifti.load_image(path)
        if (count := math.prod(self._image.shape[3:])) > MAX_REGIONS:
            raise BadData(f"{path} has {count} maps. Use an atlas with 2 to {MAX_REGIONS}.")
        self.regions = _name_labels(np.arange(1, count + 1), None, path)
        if labels is not None:
            self.regions = read_labels(labels).sort_values(
                "index", kind="stable", ignore_index=True
            )
        self.regions = _in_order_of_maps(self.regions, labels, path, count)
        if len(self.regions) != count:
            raise BadData(
                f"{labels} has {len(self.regions)} rows for the {count} maps of {path}. Give it "
                "one for each."
            )
        if self.regions[AXES].isna().all(axis=None):
            peaks = [np.abs(volume).argmax() for volume in self._maps()]
            self.regions[AXES] = _coordinates(np.array(peaks), self._image)

    def _maps(self) -> Iterator[np.ndarray]:
        return (np.nan_to_num(volume).astype(np.float32) for volume in nifti.volumes(self.path))

    def _footprint(self, image: Any) -> Footprint:
        rows, in_view = [], []
        shape = self._image.shape[:3]
        inside = _in_view(_coordinates(np.arange(np.prod(shape)), self._image), image)[:, 0]
        for volume in self._maps():
            one_map = nib.Nifti1Image(volume.reshape(shape, order="F"), self._image.affine)
            weights = resample(one_map, image, "linear")
            if not weights.any():  # It lies between the voxels' centres.
                peak = np.abs(volume).argmax(keepdims=True)
                weights[_voxels_at(_coordinates(peak, self._image), image)] = volume[peak]
            rows.append(sparse.csr_array(weights[None]))
            in_view.append(np.abs(volume[inside]).sum() / max(np.abs(volume).sum(), 1e-30))
        return Footprint(sparse.vstack(rows, format="csr"), np.array(in_view, dtype=float))


class SurfaceLabels(Atlas):
    def __init__(self, path: Path, labels: Path | None) -> None:
        super().__init__(path)
        image = cifti.dense_labels(path)
        if len(image.rows) > 1:
            warnings.warn(
                f"{path} has {len(image.rows)} maps; only the first is used.", stacklevel=2
            )
        self._axis, self._values = image.columns, np.round(image.matrix()[0]).astype(int)
        table = image.rows.label[0]
        present = [v for v in np.unique(self._values) if v and table.get(v, ("",))[0] != "???"]
        self.regions = _name_labels(np.array(present), labels, path)
        if labels is None:
            names = [table.get(value, (str(value),))[0] for value in present]
            self.regions = complete_regions(pd.DataFrame({"index": present, "name": names}))

    def _footprint(self, image: Any) -> Footprint:
        for structure, count in image.columns.nvertices.items():
            if self._axis.nvertices.get(structure, count) != count:
                raise BadData(
                    f"{self.path} has {self._axis.nvertices[structure]} vertices in {structure}, "
                    f"but {image.path} has {count}. Use an atlas of the same density."
                )
        label_at = dict(zip(cifti.places(self._axis), self._values, strict=True))
        values = np.array([label_at.get(place, 0) for place in cifti.places(image.columns)])
        weights = _indicators(values, self.regions)
        sizes = _indicators(self._values, self.regions).sum(axis=1)
        return Footprint(weights, weights.sum(axis=1) / np.maximum(sizes, 1))


class _HemisphereLabels(SurfaceLabels):
    """The labels of the two files may repeat, so regions are numbered from 1, the left ones
    first.
    """

    def __init__(self, path: Path, labels: Path | None) -> None:
        Atlas.__init__(self, path)
        sides = list(map(gifti.read_surface_labels, gifti.hemispheres(path)))
        shared = set(sides[0][1].values()) & set(sides[1][1].values())
        names: list[str] = []
        numbered = []
        for side, (values, side_names) in zip("LR", sides, strict=True):
            positions = pd.Index(list(side_names)).get_indexer(values)
            numbered.append(np.where(positions < 0, 0, positions + len(names) + 1))
            names += [f"{side}_{name}" if shared else name for name in side_names.values()]
        self._values = np.concatenate(numbered)
        self._axis = gifti.surface_axis([len(values) for values in numbered])
        self.regions = complete_regions(
            pd.DataFrame({"index": range(1, len(names) + 1), "name": names})
        )
        if labels is None:
            return
        table = read_labels(labels).set_index("name")
        if absent := [name for name in self.regions["name"] if name not in table.index]:
            raise BadData(
                f"{labels} has no row for the regions {absent[:3]} of {path}. With a pair of "
                "hemispheres, rows are matched by name: write the names so."
            )
        self.regions.update(table.loc[self.regions["name"], AXES].reset_index(drop=True))
        self.regions["network"] = table.loc[self.regions["name"], "network"].to_numpy()


def resample(source: Any, target: Any, interpolation: str) -> np.ndarray:
    """Return ``source`` on the grid of ``target``, flat in Fortran order."""
    if source.shape[:3] != target.shape[:3] or not np.allclose(
        source.affine, target.affine, atol=1e-4
    ):
        from nilearn.image import resample_img

        source = resample_img(source, target.affine, target.shape[:3], interpolation=interpolation)
    return np.asarray(source.dataobj).ravel(order="F")


def _name_labels(present: Ints, labels: Path | None, path: Path) -> pd.DataFrame:
    """Return the table's regions by label value, including any that the image lacks."""
    if labels is None:
        return complete_regions(pd.DataFrame({"index": present, "name": list(map(str, present))}))
    regions = read_labels(labels)
    if regions["index"].isna().all():
        in_range = len(regions) == present.max(initial=0)
        if len(regions) != len(present) and not in_range:
            raise BadData(
                f"{labels} lists {len(regions)} names for the {len(present)} labels of {path}. "
                "Give it the columns index and name."
            )
        regions["index"] = np.arange(1, len(regions) + 1) if in_range else present
    if not set(present.tolist()) <= set(regions["index"]):
        fitting = (codes for codes in regions.attrs["codes"] if set(present.tolist()) <= set(codes))
        regions["index"] = next(fitting, regions["index"])
    if unnamed := sorted(set(present.tolist()) - set(regions["index"])):
        raise BadData(
            f"{labels} has no row for the labels {unnamed[:5]} of {path}. Add them, or check that "
            "the table belongs to this atlas and does not count from 0."
        )
    regions = regions[regions["index"] != 0].sort_values("index")
    if absent := list(regions["name"][~regions["index"].isin(present)]):
        message = (
            f"The atlas {path} lacks {len(absent)} of the {len(regions)} labels in its table "
            f"{labels}, such as {absent[:3]}. Check that they belong together."
        )
        if len(absent) > len(regions) / 3:
            message += (
                " If the hemispheres share their labels, each region is a mean of both sides."
            )
        warnings.warn(message, stacklevel=2)
    regions.attrs = {
        "aliases": [[names[k] for k in regions.index] for names in regions.attrs["aliases"]]
    }
    return regions.reset_index(drop=True)


def _in_order_of_maps(
    regions: pd.DataFrame, labels: Path | None, path: Path, count: int
) -> pd.DataFrame:
    """A sidecar's LabelMap names the maps. A table beside it may be in another order."""
    listed = [
        label_map
        for sidecar in atlas_sidecars(path)
        if (label_map := read_json(sidecar).get("LabelMap"))
    ]
    if not listed:
        return regions
    if not isinstance(listed[-1], list) or len(listed[-1]) != count:
        raise BadData(f"The LabelMap of {path} does not list its {count} maps. Name each once.")
    names = list(map(str, listed[-1]))
    if labels is not None:
        table = read_labels(labels)
        for spelling in (list(table["name"]), *table.attrs["aliases"]):
            keys, wanted = pd.Index(map(str.casefold, spelling)), [*map(str.casefold, names)]
            if keys.is_unique and set(wanted) <= set(keys):
                return complete_regions(
                    table.iloc[keys.get_indexer(wanted)].assign(index=range(1, count + 1))
                )
        by_index = len(table) == count and not set(names) & set(table["name"])
        warnings.warn(
            f"The LabelMap of {path} has other names than {labels}, such as {names[0]!r}. "
            + ("The table's are used, in its order." if by_index else "The table is not used."),
            stacklevel=2,
        )
        if by_index:
            return regions
    return complete_regions(pd.DataFrame({"index": range(1, count + 1), "name": names}))


def _indicators(values: np.ndarray, regions: pd.DataFrame) -> sparse.csr_array:
    rows = pd.Index(regions["index"].astype(int)).get_indexer(values)
    places = np.flatnonzero(rows >= 0)
    return sparse.csr_array(
        (np.ones(len(places)), (rows[places], places)), (len(regions), len(values))
    )


def _coordinates(voxels: Ints, image: Any) -> Floats:
    indices = np.column_stack(np.unravel_index(voxels, image.shape[:3], order="F"))
    return apply_affine(image.affine, indices)


def _in_view(points: Floats, image: Any) -> np.ndarray:
    indices = apply_affine(np.linalg.inv(image.affine), points)
    return ((indices >= -0.5) & (indices <= np.array(image.shape[:3]) - 0.5)).all(
        axis=1, keepdims=True
    )


def _voxels_at(points: Floats, image: Any) -> Ints:
    """Return the voxel that holds each point in view, counted in Fortran order."""
    points = points[_in_view(points, image)[:, 0]]
    indices = np.round(apply_affine(np.linalg.inv(image.affine), points)).astype(int)
    return np.ravel_multi_index(tuple(indices.T), image.shape[:3], "clip", order="F")


def _weighted_mean(members: sparse.csr_array, values: np.ndarray) -> Floats:
    with np.errstate(invalid="ignore"):
        return members @ values / members.sum(axis=1)[:, None]
