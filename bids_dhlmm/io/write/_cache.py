"""Cache each result under the function that made it, its arguments and the code."""

import hashlib
import pickle
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import pandas as pd

from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.io.write._archives import is_intact
from bids_dhlmm.io.write._atomic import discard_abandoned
from bids_dhlmm.io.write._fingerprint import code_version
from bids_dhlmm.io.write._structures import load_structure, save_structure

_Result = TypeVar("_Result")
_LIBRARIES = "numpy scipy pandas scikit-learn numba nibabel nilearn nipype pybids matplotlib"


class Cache:
    """The cache keeps results in a work folder. With no folder, it keeps nothing.

    Files appear whole, and equal names mean equal content, so jobs need no lock.
    """

    def __init__(self, work_dir: Path | None = None) -> None:
        self._folder = None if work_dir is None else work_dir / "kept"

    def call(
        self,
        function: Callable[..., _Result],
        *arguments: Any,
        on_disk: bool = False,
        **resources: Any,
    ) -> _Result:
        """Return ``function(*arguments, **resources)``, and repeat the warnings that it gave.

        The function must stand at the top of a module, so that it can see nothing but its
        arguments. ``resources``, such as workers, must not change its result. With ``on_disk``,
        any array that it gives as ``Computed`` stays in the file, and is read as it is indexed.
        """
        if self._folder is None:
            return function(*arguments, **resources)
        path = self._folder / f"{function.__name__.strip('_')}_{key_of(function, *arguments)}.npz"
        if not is_intact(path):
            with collected_warnings() as notes:
                result = function(*arguments, **resources)
            discard_abandoned(self._folder)
            save_structure(path, (result, notes))
            del result
        # The first caller too gets what was stored, so that all get the very same.
        result, notes = load_structure(path, on_disk)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return result


def key_of(*values: Any) -> str:
    """Return a digest of the values, of this package's code and of its libraries' versions.

    A dataclass counts by its fields, except those that are declared with ``compare=False``.
    """
    content = hashlib.sha256()
    pickler = _ByContent(SimpleNamespace(write=content.update))
    pickler.fast = True  # Equal values then give equal bytes, whether or not they are shared.
    pickler.dump((versions(), values))
    return content.hexdigest()[:16]


@cache
def versions() -> dict[str, str]:
    """Return the version of this package's code, and of each library that shapes a result."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES.split()}
    return {"bids-dhlmm": code_version()} | libraries


class _ByContent(pickle.Pickler):
    """This pickler describes values without what they have cached. Its output is never loaded."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type):
            return NotImplemented
        if hasattr(obj, "_cache_key"):
            return tuple, ([type(obj), obj._cache_key()],)
        if is_dataclass(obj):
            compared = [getattr(obj, field.name) for field in fields(obj) if field.compare]
            return tuple, ([type(obj), *compared],)
        if isinstance(obj, pd.DataFrame):
            return tuple, (
                [obj.index, obj.attrs, [(k, column.array) for k, column in obj.items()]],
            )
        if isinstance(obj, pd.api.extensions.ExtensionArray):
            is_numeric = isinstance(obj, pd.arrays.NumpyExtensionArray)
            return tuple, ([obj.dtype, obj.to_numpy() if is_numeric else obj.tolist()],)
        return NotImplemented
