"""Read CIFTI-2 files, including the published ones whose ``pixdim`` nibabel rejects."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.wrapstruct import WrapStructError

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._nifti import reading

#: How many values are read at a time.
_CHUNK = 2**21


class Cifti:
    """In a CIFTI matrix, ``rows`` is the axis of frames or maps, and ``columns`` is that of
    places.
    """

    def __init__(self, path: Path, rows: str, columns: str) -> None:
        self.path = path
        wrong_kind = BadData(f"{path} is not a CIFTI-2 file of the kind its name says. Check it.")
        with reading(path), path.open("rb") as stream:
            try:
                self._header = nib.Nifti2Header.from_fileobj(stream, check=False)
            except WrapStructError:
                raise wrong_kind from None
            extensions = [e for e in self._header.extensions if e.get_code() == 32]
            if not extensions:
                raise wrong_kind
            self.rows, self.columns = (extensions[0].get_content().get_axis(k) for k in (0, 1))
            if (type(self.rows).__name__, type(self.columns).__name__) != (rows, columns):
                raise wrong_kind
            self._dtype = self._header.get_data_dtype()
            self._offset = self._header.get_data_offset()
            size = len(self.rows) * len(self.columns) * self._dtype.itemsize
            if path.stat().st_size < self._offset + size:
                raise EOFError("it ends before its last value")

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield (places, frames), some places at a time, as that is how the file is laid out."""
        n_rows, n_columns = len(self.rows), len(self.columns)
        slope, intercept = self._header.get_slope_inter()
        step = max(1, _CHUNK // n_rows)
        with self.path.open("rb") as stream:
            stream.seek(self._offset)
            for start in range(0, n_columns, step):
                count = min(step, n_columns - start)
                values = np.fromfile(stream, self._dtype, count * n_rows).reshape(count, n_rows)
                yield (
                    slice(start, start + count),
                    values.astype(float) * (slope or 1) + (intercept or 0),
                )

    def matrix(self) -> Floats:
        return np.vstack([values for _, values in self.chunks()]).T


def dense_series(path: Path) -> Cifti:
    return Cifti(path, "SeriesAxis", "BrainModelAxis")


def dense_labels(path: Path) -> Cifti:
    return Cifti(path, "LabelAxis", "BrainModelAxis")


def read_ptseries(path: Path) -> tuple[Floats, list[str], float | None]:
    """Return frames × parcels, the parcels' names, and the TR."""
    image = Cifti(path, "SeriesAxis", "ParcelsAxis")
    tr = (
        float(image.rows.step)
        if image.rows.unit == "SECOND" and 0 < image.rows.step < 100
        else None
    )
    return image.matrix(), [str(name) for name in image.columns.name], tr


def places(axis: Any) -> list[tuple[Any, ...]]:
    """Return a key for each vertex or voxel, by which two files' places are matched."""
    voxels = np.zeros((len(axis), 3))
    if axis.affine is not None:
        voxels = np.round(nib.affines.apply_affine(axis.affine, axis.voxel), 1)
    return [
        (name, vertex) if vertex >= 0 else tuple(voxel)
        for name, vertex, voxel in zip(
            axis.name, axis.vertex.tolist(), voxels.tolist(), strict=True
        )
    ]
