"""Arrays and lists that need not fit in memory.

Files are read and written, never mapped: a scheduler counts mapped pages against a job's memory.
"""

import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

#: How much of a matrix is read at once when columns are asked for.
PANEL_BYTES = 2**25
#: How many values are worked on at once when an array is gone through by rows.
BATCH_VALUES = 2**20

_Item = TypeVar("_Item")
#: An array in memory, or a ``DiskArray``.
Stored = Any


class DiskArray:
    """This array lies in C order within an open file, which is closed when the array is dropped.

    It takes one index or slice, or a slice of the second axis as in ``[:, start:stop]``. Reading
    gives a copy. Threads may read, and may write different parts.
    """

    def __init__(self, file: IO[bytes], shape: Sequence[int], dtype: Any, offset: int = 0) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        self._descriptor, self._offset = file.fileno(), offset
        self._row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._panels: dict[int, np.ndarray] = {}
        self._lock = threading.Lock()
        self._name = file.name
        weakref.finalize(self, file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        """Let another process read the same file, if that has a name."""
        return _reopened, (os.fspath(self._name), self.shape, self.dtype, self._offset)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[row] for row in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple):
            if len(key) != 2 or not isinstance(key[0], slice) or key[0] != slice(None):
                raise IndexError("Take rows or [:, start:stop], or use numpy.asarray first.")
            start, stop = _span(key[1], self.shape[1])
            plain = len(self.shape) == 2 and stop > start
            return self._cached(start, stop) if plain else self._columns(start, stop)
        first = None if isinstance(key, slice) else range(len(self))[key]
        start, stop = _span(key, len(self)) if first is None else (first, first + 1)
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)
        self._move(os.preadv, values, start * self._row_bytes)
        return values if first is None else values[0]

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        self._panels.clear()
        if isinstance(key, tuple):
            for row, position in zip(values, self._positions(key[1].start), strict=True):
                self._move(os.pwritev, row, position)
        else:
            start = key.start or 0 if isinstance(key, slice) else key
            self._move(os.pwritev, values, start * self._row_bytes)

    def _positions(self, column: int) -> range:
        first = column * (self._row_bytes // self.shape[1])
        return range(first, first + len(self) * self._row_bytes, self._row_bytes)

    def _columns(self, start: int, stop: int) -> np.ndarray:
        values = np.empty((len(self), stop - start, *self.shape[2:]), self.dtype)
        for row, position in zip(values, self._positions(start), strict=True):
            self._move(os.preadv, row, position)
        return values

    def _cached(self, start: int, stop: int) -> np.ndarray:
        """A matrix's columns are asked for in order and a few at a time, so read ahead."""
        width, parts = max(1, PANEL_BYTES // (len(self) * self.dtype.itemsize)), []
        with self._lock:
            for first in range(start - start % width, stop, width):
                if first not in self._panels:
                    for old in list(self._panels)[:-1]:
                        del self._panels[old]
                    self._panels[first] = self._columns(first, min(first + width, self.shape[1]))
                parts.append(self._panels[first][:, max(start - first, 0) : stop - first])
        return np.hstack(parts)

    def _move(self, call: Callable[..., int], values: np.ndarray, position: int) -> None:
        left, position = values.reshape(-1).view(np.uint8), int(position) + self._offset
        while len(left):
            if not (count := call(self._descriptor, [left], position)):
                raise OSError("A file in the work folder ends too soon")
            left, position = left[count:], position + count


def _reopened(name: str, *layout: Any) -> DiskArray:
    return DiskArray(Path(name).open("rb"), *layout)


def _span(key: Any, length: int) -> tuple[int, int]:
    if not isinstance(key, slice) or key.step not in (None, 1):
        raise IndexError("An array on disk takes slices with no step. Use numpy.asarray first.")
    start, stop, _ = key.indices(length)
    return start, max(start, stop)


class Swapped:
    """This is a 3-D ``DiskArray`` with its first two axes exchanged, to be read by slices."""

    def __init__(self, base: DiskArray) -> None:
        self.base = base

    def __getitem__(self, key: slice) -> np.ndarray:
        return self.base[:, key].swapaxes(0, 1)


def swapped(array: Stored) -> Stored:
    if isinstance(array, Swapped):
        return array.base
    return Swapped(array) if isinstance(array, DiskArray) else array.swapaxes(0, 1)


def empty(shape: Sequence[int], dtype: Any = float, folder: Path | None = None) -> Stored:
    """Return an array in memory, or in a nameless file in ``folder`` that is never left behind."""
    if folder is None:
        return np.empty(shape, dtype)
    folder.mkdir(parents=True, exist_ok=True)
    return DiskArray(tempfile.TemporaryFile(dir=folder, buffering=0), shape, dtype)


def keep_freed_memory() -> None:
    """Let a loop's work arrays reuse the same pages, which saves a tenth of a fit's time.

    glibc gives back to the system what exceeds twice the largest block (under 32 MB) yet freed.
    """
    np.empty(30_000_000, np.uint8)


def batches(shape: Sequence[int]) -> list[slice]:
    """Return slices of the first axis that are small enough to hold."""
    step = max(1, BATCH_VALUES // max(math.prod(shape[1:]), 1))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


class Lazy(Sequence[_Item]):
    """This list makes its items anew whenever they are asked for."""

    def __init__(self, make: Callable[[int], _Item], positions: Sequence[int]) -> None:
        self._make, self._positions = make, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __iter__(self) -> Iterator[_Item]:
        return map(self._make, self._positions)

    def __getitem__(self, key: Any) -> Any:
        chosen = self._positions[key]
        return Lazy(self._make, chosen) if isinstance(key, slice) else self._make(chosen)


def derived(
    like: Sequence[Any], make: Callable[[int], _Item], positions: Any = None
) -> Sequence[_Item]:
    """Return ``make`` of each position, by default those of ``like``; lazily, if it is lazy."""
    positions = range(len(like)) if positions is None else positions
    return Lazy(make, positions) if isinstance(like, Lazy) else list(map(make, positions))


class Computed:
    """This array is never held whole, as ``compute`` gives its rows for any slice."""

    def __init__(self, shape: Sequence[int], dtype: Any, compute: Callable[[slice], Any]) -> None:
        self.shape, self.dtype, self._compute = tuple(shape), np.dtype(dtype), compute

    def __getitem__(self, key: slice) -> np.ndarray:
        return np.asarray(self._compute(key), self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class ArrayList(Sequence[np.ndarray]):
    """This list of arrays grows, and puts those beyond ``memory_mb`` in a file in ``folder``."""

    def __init__(self, folder: Path | None = None, memory_mb: float = 0) -> None:
        self._folder, self._room = folder, memory_mb * 1e6 if folder else math.inf
        self._items: list[Any] = []
        self._file: Stored = None
        self._end = 0

    def __len__(self) -> int:
        return len(self._items)

    def append(self, values: np.ndarray) -> None:
        if values.nbytes <= self._room:
            self._room -= values.nbytes
            self._items.append(values)
            return
        if self._file is None:
            self._file = empty((2**50,), float, self._folder)
        place = slice(self._end, self._end + values.size)
        self._file[place], self._end = values.ravel(), place.stop
        self._items.append((place, values.shape))

    def __getitem__(self, position: Any) -> Any:
        item = self._items[position]
        return self._file[item[0]].reshape(item[1]) if isinstance(item, tuple) else item
