"""Read images a volume at a time, so that memory does not grow with the run."""

import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from zlib_ng import gzip_ng, zlib_ng

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text import require_file
from bids_dhlmm.io.text._decoding import is_archive

_DAMAGE: tuple[Any, ...] = (
    EOFError,
    zlib.error,
    zlib_ng.error,
    gzip_ng.BadGzipFile,
    ImageFileError,
    HeaderDataError,
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file when a library finds it damaged."""
    require_file(path)
    try:
        yield
    except _DAMAGE as error:
        raise BadData(
            f"{path} is truncated or damaged ({error}). Copy or download it again."
        ) from None


def load_image(path: Path) -> Any:
    """Return the header and affine of any volume that nibabel reads; no voxel is read."""
    require_file(path)
    if not re.search(r"(?i)\.(nii|mgz|mgh|img|hdr|mnc|head|brik)(\.gz)?$", path.name):
        kind = "an archive. Unpack it" if is_archive(path) else "in a format that is not supported"
        raise BadData(f"{path} is {kind}. Give a NIfTI or MGZ volume, or a CIFTI .dlabel.nii.")
    with reading(path):
        image = nib.load(path)
    if not hasattr(image, "affine"):
        raise BadData(f"{path} is a CIFTI file, but not a .dlabel.nii or a .dtseries.nii.")
    _check_orientation(image, path)
    return image


def _check_orientation(image: Any, path: Path) -> None:
    """Given none, nibabel assumes that the first axis runs from right to left."""
    header = image.header
    if isinstance(header, nib.Nifti1Header):
        known = header["sform_code"] or header["qform_code"]
    else:
        known = not isinstance(header, nib.AnalyzeHeader) or path.with_suffix(".mat").exists()
    if not known:
        raise BadData(
            f"{path} has no orientation (no sform or qform), so its left and right are unknown. "
            "Get a copy that has one, or copy the header of the template that it was drawn on."
        )


def volumes(path: Path) -> Iterator[np.ndarray]:
    """Yield each volume as a flat array in Fortran order, valid until the next is read."""
    if not path.name.endswith((".nii", ".nii.gz")):
        with reading(path):
            values = np.asarray(load_image(path).dataobj)
        yield from values.reshape(math.prod(values.shape[:3]), -1, order="F").T
        return
    proxy = load_image(path).dataobj
    volume = np.empty(math.prod(proxy.shape[:3]), dtype=proxy.dtype)
    with reading(path), _open(path) as stream:
        stream.seek(proxy.offset)
        for _ in range(math.prod(proxy.shape[3:])):
            if stream.readinto(volume.view(np.uint8)) < volume.nbytes:  # type: ignore[attr-defined]
                raise EOFError("it ends before its last frame")
            yield (
                volume
                if (proxy.slope, proxy.inter) == (1, 0)
                else volume * proxy.slope + proxy.inter
            )
        stream.read(1)  # Reaching the end is what checks the CRC.


def check_complete(path: Path) -> None:
    """Find a truncated image, without reading one whose recorded length is right."""
    proxy = load_image(path).dataobj
    expected = proxy.offset + math.prod(proxy.shape) * proxy.dtype.itemsize
    if path.suffix == ".gz":
        with path.open("rb") as stream:
            stream.seek(-4, 2)
            if int.from_bytes(stream.read(), "little") == expected % 2**32:
                return
    elif path.stat().st_size >= expected:
        return
    for _ in volumes(path):
        pass


def _open(path: Path) -> IO[bytes]:
    return gzip_ng.open(path, "rb") if path.suffix == ".gz" else path.open("rb")
