"""Check a MATLAB 5 file's structure before SciPy reads it, as that trusts every size and type."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import TooLarge
from bids_dhlmm.stats._limits import MAX_ARRAY_MB

_HEADER, _BYTES, _MATRIX, _COMPRESSED = 128, 1, 14, 15
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _TEXT, _NUMBERS = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800
MAX_DEPTH = 8


def load_matlab(path: Path) -> dict[str, Any]:
    """The variables that hold only numbers, text, cells and structures; and None for others.

    Raises ``ValueError``.
    """
    from scipy.io import loadmat

    room = int(MAX_ARRAY_MB * 1e6)
    if path.stat().st_size > room:
        raise too_much(path)
    content = memoryview(path.read_bytes())
    order = "<" if content[126:128] == b"IM" else ">"
    kept: list[Any] = [content[:_HEADER]]
    found: dict[str, Any] = {}
    for kind, stored in _elements(content[_HEADER:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(stored, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise too_much(path)
            ((kind, stored),) = _elements(memoryview(unpacked), order)
        if kind != _MATRIX:
            raise ValueError("it holds something that is no variable")
        if _is_plain(stored, order, MAX_DEPTH):
            kept += [struct.pack(f"{order}II", _MATRIX, len(stored)), stored]
        else:
            found[_name(stored, order)] = None
    found |= loadmat(io.BytesIO(b"".join(kept)))
    return {name: value for name, value in found.items() if name and not name.startswith("__")}


def _name(content: memoryview, order: str) -> str:
    """The first text among its parts. An object, such as a ``string``, has no shape before it."""
    texts = (part for kind, part in _elements(content, order) if kind == _BYTES)
    return bytes(next(texts, b"")).decode(errors="replace")


def too_much(path: Path) -> TooLarge:
    return TooLarge(
        f"{path} holds more than {MAX_ARRAY_MB} MB once it is unpacked. Save the time series in a "
        "file of their own."
    )


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        small = kind >> 16  # Up to four bytes share the tag.
        kind, size, start = (kind & 0xFFFF, small, at + 4) if small else (kind, size, at + 8)
        if small > 4 or (small and kind not in _PLAIN_TYPES) or start + size > len(content):
            raise ValueError("it ends too soon")
        yield kind, content[start : start + size]
        at = start + size + (4 - size if small else -size % 8 * (kind != _COMPRESSED))


def _is_plain(content: memoryview, order: str, depth: int) -> bool:
    if not content:
        return True
    parts = list(_elements(content, order))
    (flags, _), kinds = struct.unpack(f"{order}II", parts[0][1]), [kind for kind, _ in parts]
    if (kind := flags & 0xFF) not in (_CELL, _STRUCT, _TEXT, *_NUMBERS) or not depth:
        return False
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    n_plain = {_CELL: 3, _STRUCT: 5, _TEXT: 4}.get(kind, 4 + bool(flags & _COMPLEX))
    n_inner = math.prod(shape) * (kind in (_CELL, _STRUCT))
    if kind == _STRUCT:
        n_inner *= len(parts[4][1]) // struct.unpack(f"{order}i", parts[3][1])[0]
    if (
        len(shape) < 2
        or min(shape) < 0
        or math.prod(max(side, 1) for side in shape) > max(len(content), 10**5)
        or len(parts) != n_plain + n_inner
        or not {*kinds[:n_plain]} <= _PLAIN_TYPES
        or not {*kinds[n_plain:]} <= {_MATRIX}
    ):
        raise ValueError("a variable's sizes disagree")
    return all(_is_plain(inner, order, depth - 1) for _, inner in parts[n_plain:])
