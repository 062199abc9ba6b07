"""Save cohorts, plans, blocks and fits as NumPy archives, which hold no pickled code."""

import json
import struct
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from bids_dhlmm._progress import tracked
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.write._atomic import atomic_file
from bids_dhlmm.stats._storage import Computed, DiskArray, batches

#: Reading a larger archive twice would cost as much as a step of the fit.
CHECKED_BYTES = 2**31


def save_archive(path: Path, **content: Any) -> Path:
    """Arrays are stored as they are, some rows at a time, and everything else as JSON."""
    kinds = np.ndarray | DiskArray | Computed
    arrays: dict[str, Any] = {k: v for k, v in content.items() if isinstance(v, kinds)}
    if rest := {k: v for k, v in content.items() if k not in arrays}:
        arrays["json"] = np.array(json.dumps(rest))
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": npy.dtype_to_descr(array.dtype), "shape": array.shape}
                npy.write_array_header_1_0(member, header | {"fortran_order": False})
                parts: list[Any] = batches(array.shape) if array.shape else [...]
                for part in tracked(parts, f"saving {path.name}", len(parts), "step", if_slow=True):
                    member.write(array[part].tobytes())
    return path


def load_archive(path: Path, *names: str, unread: Collection[str] = ()) -> dict[str, Any]:
    """Return what ``save_archive`` stored; of the arrays only ``names``, if any are given.

    Arrays in ``unread`` stay in the file, as ``DiskArray``.
    """
    with np.load(path, allow_pickle=False) as archive:
        content = {
            name: _in_place(path, archive.zip, name) if name in unread else archive[name]
            for name in archive
            if name in (names or archive) and name != "json"
        }
        return content | (json.loads(archive["json"].item()) if "json" in archive else {})


@contextmanager
def opened_as(path: Path, kind: str, newest_format: int) -> Iterator[dict[str, Any]]:
    """Yield what an estimator of this ``kind`` saved.

    Whatever is amiss in it is the file's fault.
    """
    try:
        stored = load_archive(path)
        if stored["format"] <= newest_format:
            yield stored
            return
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise BadData(f"{path} is not a file that {kind}.save wrote.") from None
    raise BadData(f"{path} was saved by a later release. Upgrade bids-dhlmm.")


def is_intact(path: Path) -> bool:
    """Say whether an archive is there and its checksums hold.

    Of a very large one, only its index.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if path.stat().st_size > CHECKED_BYTES:
                return True
            return bool(archive.namelist()) and archive.testzip() is None
    except PermissionError:
        raise
    except Exception:  # A damaged header can raise almost anything.
        return False


def _in_place(path: Path, archive: zipfile.ZipFile, name: str) -> DiskArray:
    stream = path.open("rb")
    stream.seek(archive.getinfo(f"{name}.npy").header_offset + 26)
    stream.seek(sum(struct.unpack("<HH", stream.read(4))), 1)  # Past the member's name and extras.
    npy.read_magic(stream)
    shape, _, dtype = npy.read_array_header_1_0(stream)
    return DiskArray(stream, shape, dtype, stream.tell())
