"""Read a pair of hemispheres' GIFTI or FreeSurfer files, as one surface like a CIFTI file's."""

import base64
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis
from nibabel.gifti.util import gifti_encoding_codes

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import AppError, BadData, NoInput, TooLarge
from bids_dhlmm.io.read._annotation import read_annotation
from bids_dhlmm.io.read._cifti import Cifti
from bids_dhlmm.io.text import present, require_file
from bids_dhlmm.stats._limits import MAX_ARRAY_MB

LABEL_EXTENSIONS = (".label.gii", ".annot")
_SIDE = re.compile(r"(?<![^._-])([LR]|[lr]h|[LR]H|[lL]eft|[rR]ight)(?=[._-])")
_SIDES = {"L": "R", "lh": "rh", "LH": "RH", "left": "right", "Left": "Right"}
#: What atlases call the vertices that are no cortex.
_WALL = re.compile(r"(?i)(.*[+_ .-])?(medial.?wall|unknown|corpuscallosum|background)|\?+|none|")


def hemispheres(path: Path) -> tuple[Path, Path]:
    """Return the left and the right file, from either."""
    if not (marks := list(_SIDE.finditer(path.name))):
        raise BadData(f"The name of {path} gives no hemisphere. Put hemi-L or hemi-R in it.")
    mark = next((m for m in marks if path.name[: m.start()].endswith("hemi-")), marks[0])
    sides = next(pair for pair in _SIDES.items() if mark[0] in pair)
    left, right = (
        path.with_name(path.name[: mark.start()] + side + path.name[mark.end() :]) for side in sides
    )
    for file in (file for file in (left, right) if not present(file)):
        raise NoInput(f"{file} is absent, and both hemispheres are needed. Put it there.")
    return left, right


def without_side(name: str) -> str:
    return _SIDE.sub("", name).replace("hemi-", "")


def surface_axis(sizes: list[int]) -> Any:
    left, right = (
        BrainModelAxis.from_surface(np.arange(size), size, f"cortex_{side}")
        for size, side in zip(sizes, ("left", "right"), strict=True)
    )
    return left + right


class Hemispheres(Cifti):
    """A run has two ``.func.gii`` files, of which one at a time is held in memory."""

    def __init__(self, path: Path) -> None:
        self.path, self._files = path, hemispheres(path)
        sizes, frames = zip(*map(_shape, self._files), strict=True)
        if frames[0] != frames[1]:
            raise BadData(f"The hemispheres of {path} have {frames} frames. Use one run's files.")
        self.rows, self.columns = range(frames[0]), surface_axis(list(sizes))

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        offset = 0
        for file in self._files:
            with _reading(file):
                arrays = [darray.data for darray in nib.GiftiImage.from_filename(file).darrays]
            for start in range(0, len(arrays[0]), 4096):
                values = np.column_stack([array[start : start + 4096] for array in arrays])
                yield slice(offset, offset := offset + len(values)), values.astype(float)


def read_surface_labels(path: Path) -> tuple[Ints, dict[int, str]]:
    """Return each vertex's label, and the names of those that are regions."""
    if path.suffix == ".gii" and _shape(path)[1] != 1:
        raise BadData(f"{path} has several maps. Keep the one of the atlas.")
    with _reading(path):
        if path.suffix == ".annot":
            values, names = read_annotation(path)
        else:
            image = nib.GiftiImage.from_filename(path)
            values = np.round(image.darrays[0].data.ravel()).astype(int)
            names = {label.key: getattr(label, "label", "") for label in image.labeltable.labels}
    regions = {int(k): names.get(k) or str(k) for k in np.unique(values) if k >= 0}
    regions = {
        k: n for k, n in regions.items() if not _WALL.fullmatch(n) and (k or not n.isdecimal())
    }
    return values, regions


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    require_file(path)
    try:
        yield
    except (AppError, PermissionError):
        raise
    except Exception as error:  # nibabel passes on whatever its parsers raise.
        raise BadData(f"{path} is damaged ({error}). Copy or export it again.") from None


def _shape(path: Path) -> tuple[int, int]:
    require_file(path)
    return _checked(path, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(maxsize=4)
def _checked(path: Path, *_version: int) -> tuple[int, int]:
    """Return vertices and frames, once it is sure that the arrays are no larger than they say."""
    from defusedxml.ElementTree import iterparse

    shapes, room = [], MAX_ARRAY_MB * 1e6
    with _reading(path):
        for array in (element for _, element in iterparse(path) if element.tag == "DataArray"):
            shape = [int(array.get(f"Dim{k}")) for k in range(int(array.get("Dimensionality")))]
            if (room := room - 4 * math.prod(shape)) < 0:
                raise TooLarge(f"{path} holds more than {MAX_ARRAY_MB} MB. Use a coarser mesh.")
            if array.get("ExternalFileName") or len(shape) > 2 or min(shape) < 1:
                raise ValueError("it holds no values by vertex of its own")
            if gifti_encoding_codes.label[array.get("Encoding")] == "B64GZ":
                packed, most = base64.b64decode(array.findtext("Data")), 8 * math.prod(shape)
                if len(zlib.decompressobj().decompress(packed, most + 1)) > most:
                    raise ValueError("an array is larger than it says")
            shapes.append((shape[0], math.prod(shape[1:])))
            array.clear()
        if len({size for size, _ in shapes}) != 1:
            raise ValueError("its arrays are not of one mesh")
    return shapes[0][0], sum(frames for _, frames in shapes)
