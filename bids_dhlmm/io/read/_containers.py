"""Read the variables of a MATLAB, NumPy or HDF5 file.

Nothing is unpickled, and no link is followed.
"""

import math
import pickletools
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from bids_dhlmm.errors import AppError, BadData, NoInput, TooLarge
from bids_dhlmm.stats._limits import MAX_ARRAY_MB, MAX_REGIONS


class Variable(NamedTuple):
    """A variable has the shape that its writer saw.

    ``load`` gives numbers, or a list of words or cells.
    """

    shape: tuple[int, ...]
    numeric: bool
    load: Callable[[], Any]


Variables = dict[str, Variable]
#: How deeply the cells of an HDF5 file may be nested.
MAX_DEPTH = 8
#: What is known only by its name, such as an object of MATLAB's.
_UNREADABLE = Variable((), False, list)
_TEXT_OPCODES = {"BINUNICODE", "SHORT_BINUNICODE"}
_LIST_OPCODES = {"MARK", "APPEND", "APPENDS", "MEMOIZE", "BINPUT", "LONG_BINPUT", "FRAME"}


def fitting(names: Collection[str], pattern: str) -> list[str]:
    """Return the names that fit a pattern with ``*``: whole, or else by their last part."""
    wanted = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))))
    whole = [name for name in names if wanted.fullmatch(name)]
    return whole or [name for name in names if wanted.fullmatch(re.split("[./]", name)[-1])]


def open_npy(path: Path) -> np.ndarray:
    """Return a NumPy file's array of numbers, without reading it."""
    try:
        values = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise BadData(f"{path} is not an array of numbers ({error}). Save it again.") from None
    if values.dtype.kind not in "fiub":
        raise BadData(f"{path} holds {values.dtype}. Save it as a real array.")
    return values


def is_container(path: Path) -> bool:
    return _opener(path) is not None


@contextmanager
def variables(path: Path) -> Iterator[Variables]:
    """A structure's field is named ``a.b``, a group's dataset ``a/b``, and an attribute ``a@b``."""
    opener = _opener(path)
    assert opener is not None
    try:
        with opener(path) as stored:
            yield stored
    except (AppError, PermissionError):
        raise
    except Exception as error:  # Each library passes on whatever its parsers raise.
        raise BadData(f"{path} is damaged ({error}). Copy or save it again.") from None


def _opener(path: Path) -> Callable[[Path], AbstractContextManager[Variables]] | None:
    """Tell the format by a file's first bytes, as FSL's .mat files are text."""
    with path.open("rb") as stream:
        start = stream.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _hdf5
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return _matlab
    return _npz if start.startswith(b"PK") and path.suffix == ".npz" else None


def _too_much(path: Path) -> TooLarge:
    return TooLarge(
        f"{path} holds more than {MAX_ARRAY_MB} MB once it is unpacked. Save the time series in a "
        "file of their own."
    )


def _bounded(path: Path, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], Any]) -> Any:
    if math.prod(shape) * max(dtype.itemsize, 8) > MAX_ARRAY_MB * 1e6:
        raise _too_much(path)
    return _plain(np.asarray(read()))


def _plain(values: np.ndarray) -> Any:
    """Return numbers as they are, and anything else as a list. A single word stands alone."""
    if values.dtype.kind in "fiu":
        return values
    items = [
        _plain(v) if isinstance(v, np.ndarray) else v.decode() if isinstance(v, bytes) else v
        for v in values.ravel()
    ]
    items = [str(item).strip() if isinstance(item, str) else item for item in items]
    return items[0] if values.dtype.kind in "US" and len(items) == 1 else items


@contextmanager
def _matlab(path: Path) -> Iterator[Variables]:
    from scipy.io import matlab

    def flat(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
        if isinstance(value, matlab.MatlabOpaque):
            # Before 1.18, SciPy calls every object "None", and keeps its name in a field.
            if "s0" in value.dtype.names:
                name = value["s0"].item().decode() or name
            yield name, _UNREADABLE
        elif type(value) is not np.ndarray:  # A sparse matrix, a function or an older object.
            yield name, _UNREADABLE
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from flat(f"{name}.{field}", value[field].item())
        elif not value.dtype.names:
            yield name, Variable(value.shape, value.dtype.kind in "fiu", partial(_plain, value))

    if path.stat().st_size > MAX_ARRAY_MB * 1e6:
        raise _too_much(path)
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        shapes = []
        for name, part in matlab.varmats_from_mat(stream):
            if name:
                # An object, such as a string array, has no shape, and whosmat fails on it.
                with suppress(TypeError):
                    shapes += [shape for _, shape, _ in matlab.whosmat(part)]
        if 8 * sum(map(math.prod, shapes)) > MAX_ARRAY_MB * 1e6:
            raise _too_much(path)
        loaded = matlab.loadmat(stream)
    names = [name for name in loaded if not name.startswith("__")]
    yield dict(item for name in names for item in flat(name, loaded[name]))


@contextmanager
def _npz(path: Path) -> Iterator[Variables]:
    def read(member: str) -> np.ndarray:
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    def words(member: str) -> list[str]:
        with archive.open(member) as stream:
            return _pickled_words(stream.read(2**20).partition(b"\n")[2])

    npy, stored = np.lib.format, {}
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                first = npy.read_magic(stream) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = header(stream)
            if not dtype.hasobject:
                load = partial(_bounded, path, shape, dtype, partial(read, member))
                stored[member[:-4]] = Variable(shape, dtype.kind in "fiu", load)
            elif len(shape) == 1:
                stored[member[:-4]] = Variable(shape, False, partial(words, member))
        yield stored


def _pickled_words(content: bytes) -> list[str]:
    """NumPy pickles an array of Python's strings. Its opcodes are read, and none is run."""
    words: list[str] | None = None
    with suppress(ValueError):
        for opcode, argument, _ in pickletools.genops(content):
            if words is None:
                words = [] if opcode.name == "EMPTY_LIST" else None
            elif opcode.name in _TEXT_OPCODES:
                words.append(str(argument).strip())
            elif opcode.name not in _LIST_OPCODES:
                return words if opcode.name == "TUPLE" else []
    return []


def _matlab_strings(stored: np.ndarray) -> list[str]:
    """Read a ``string`` array: version 1, its rank, its shape, each word's length, and UTF-16."""
    numbers = stored.ravel()
    if numbers.dtype != np.uint64 or len(numbers) < 4 or numbers[0] != 1:
        return []
    first = 2 + int(numbers[1])
    last = first + math.prod(numbers[2:first].tolist())
    text, ends = numbers[last:].tobytes(), 2 * np.cumsum([0, *numbers[first:last].tolist()])
    if len(text) != ends[-1] + -ends[-1] % 8:
        return []
    return [text[start:end].decode("utf-16-le").strip() for start, end in pairwise(ends)]


def _check_heaps(path: Path, offset: int, count: int) -> None:
    """HDF5 keeps words in heaps, and its library loops for ever on one whose sizes are damaged."""
    end = path.stat().st_size
    with path.open("rb") as stream:
        stream.seek(offset)
        words = list(struct.iter_unpack("<IQI", stream.read(16 * count)))
        if sum(length for length, _, _ in words) > end:
            raise ValueError("its words are longer than itself")
        for address in {address for _, address, _ in words} - {0}:
            stream.seek(address + 8)
            heap = stream.read(max(0, min(int.from_bytes(stream.read(8), "little"), end) - 16))
            at = 0
            while at + 16 <= len(heap):
                index, size = struct.unpack_from("<H6xQ", heap, at)
                at += 16 + size + -size % 8 if index else size
                if not (index or size) or at > len(heap):
                    raise ValueError("the sizes of its words disagree")


@contextmanager
def _hdf5(path: Path) -> Iterator[Variables]:
    try:
        import h5py
    except ImportError:
        raise NoInput(
            f"{path} is an HDF5 or MATLAB 7.3 file, which needs h5py. Run pip install h5py."
        ) from None

    room = MAX_ARRAY_MB * 1e6

    def load(dataset: Any, depth: int = MAX_DEPTH) -> Any:
        nonlocal room
        if dataset.external or dataset.is_virtual or not depth:
            raise BadData(f"{path} refers to other files, or to itself. Save the series in it.")
        size = max(dataset.size, math.prod(dataset.chunks or ()), 10**4)
        if (room := room - size * max(dataset.dtype.itemsize, 8)) < 0:
            raise _too_much(path)
        if dataset.dtype.hasobject and not h5py.check_ref_dtype(dataset.dtype):
            if not h5py.check_string_dtype(dataset.dtype) or dataset.id.get_offset() is None:
                return []  # Ragged arrays, and words in chunks, cannot be checked.
            _check_heaps(path, dataset.id.get_offset(), dataset.size)
        kind, values = dataset.attrs.get("MATLAB_class"), np.asarray(dataset[()])
        if dataset.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if kind in (b"string", "string"):
            return strings(int(values.ravel()[-2]))
        if h5py.check_ref_dtype(dataset.dtype):
            return [load(file[pointer], depth - 1) for pointer in values.ravel()[: 2 * MAX_REGIONS]]
        if kind in (b"char", "char"):
            words = ["".join(map(chr, row)).strip() for row in values.T]
            return words[0] if len(words) == 1 else words
        return _plain(values.T if matlab else values)

    def strings(number: int) -> list[str]:
        """An object's number leads to its content only if the file's objects are all strings."""
        if "#subsystem#/MCOS" not in file:
            return []
        cells = [file[pointer] for pointer in file["#subsystem#/MCOS"][()].ravel()[2 : 2 + number]]
        if not all(isinstance(cell, h5py.Dataset) and cell.dtype == np.uint64 for cell in cells):
            return []
        return _matlab_strings(load(cells[-1])) if len(cells) == number else []

    def add_attributes(name: str, item: Any) -> None:
        """Words of any length lie in heaps, which cannot be checked here."""
        for key in [] if matlab else item.attrs:
            stored = item.attrs.get_id(key)
            if stored.shape is not None and stored.dtype.kind in "fiuS":
                read = partial(
                    _bounded, path, stored.shape, stored.dtype, partial(item.attrs.get, key)
                )
                by_name[f"{name}@{key}"] = Variable(stored.shape, stored.dtype.kind != "S", read)
            elif stored.shape:
                by_name[f"{name}@{key}"] = _UNREADABLE

    def add(name: str, item: Any) -> None:
        add_attributes(name, item)
        if isinstance(item, h5py.Dataset) and item.shape is not None and name[0] != "#":
            kind = item.attrs.get("MATLAB_class")
            numeric = item.dtype.kind in "fiu" and kind not in (
                b"char",
                "char",
                b"string",
                "string",
            )
            name, shape = (
                (name.replace("/", "."), item.shape[::-1]) if matlab else (name, item.shape)
            )
            by_name[name] = Variable(shape, numeric, partial(load, item))

    by_name: Variables = {}
    with path.open("rb") as stream, h5py.File(stream) as file:
        # MATLAB stores its arrays transposed.
        matlab = file.userblock_size >= 512 or path.suffix == ".mat"
        add_attributes("", file)
        file.visititems(add)
        yield by_name
