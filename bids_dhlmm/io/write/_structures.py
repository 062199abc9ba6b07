"""Flatten nested results into arrays and plain values, so that none needs a pickle."""

from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.io.write._archives import load_archive, save_archive
from bids_dhlmm.stats._storage import Computed


def save_structure(path: Path, result: Any) -> None:
    """Write a result. Whatever is neither a plain value nor an array becomes its kind and parts."""
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        is_large = isinstance(value, Computed)
        if is_large or (isinstance(value, np.ndarray) and value.dtype != object):
            arrays[name := f"{'large' if is_large else 'array'}{len(arrays)}"] = value
            return ["array", name]
        kind, parts = _parts(value)
        return [kind, [part if type(part) is str else plain(part) for part in parts]]

    save_archive(path, structure=plain(result), **arrays)


def load_structure(path: Path, on_disk: bool = False) -> Any:
    """Read what ``save_structure`` wrote. With ``on_disk``, its ``Computed`` arrays stay there."""
    with np.load(path) as archive:
        large = [name for name in archive if name.startswith("large")]
    stored = load_archive(path, unread=large if on_disk else ())

    def made(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, parts = value
        if kind == "array":
            return stored[parts]
        maker = _MAKERS.get(kind) or _own_class(kind)
        return maker(*[part if type(part) is str else made(part) for part in parts])

    return made(stored["structure"])


def _own_class(name: str) -> type:
    """Find one of this package's dataclasses or named tuples. Nothing else is ever called."""
    kind: Any = resolve_name(name) if name.startswith("bids_dhlmm.") else None
    if not isinstance(kind, type) or not (is_dataclass(kind) or issubclass(kind, tuple)):
        raise TypeError(f"A {name} cannot be kept.")
    return kind


def _parts(value: Any) -> tuple[str, Any]:
    if value is pd.NA:
        return "NA", []
    if isinstance(value, pd.DataFrame):
        columns = [column.array for _, column in value.items()]
        return "DataFrame", [value.index, value.columns, columns, value.attrs]
    if isinstance(value, pd.MultiIndex):
        return "MultiIndex", [value.get_level_values(k) for k in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "Index", [value.array, value.name]
    if isinstance(value, pd.Categorical):
        return "Categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.arrays.NumpyExtensionArray) and np.asarray(value).dtype != object:
        return "numbers", [np.asarray(value)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "values", [list(value), value.dtype.name]
    if isinstance(value, bytes):
        return "bytes", [np.frombuffer(value, np.uint8)]
    if isinstance(value, dict):
        return "dict", value.items()
    if type(value) in (list, tuple):
        return type(value).__name__, value
    _own_class(name := f"{type(value).__module__}:{type(value).__name__}")
    if is_dataclass(value):
        return name, [getattr(value, field.name) for field in fields(value)]
    return name, value


def _frame(index: pd.Index, names: pd.Index, columns: list[Any], attrs: dict) -> pd.DataFrame:
    series = {k: pd.Series(column, dtype=column.dtype) for k, column in enumerate(columns)}
    frame = pd.DataFrame(series, range(len(index))).set_axis(index).set_axis(names, axis=1)
    frame.attrs = attrs
    return frame


_MAKERS: dict[str, Any] = {
    "NA": lambda: pd.NA,
    "DataFrame": _frame,
    "MultiIndex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "Index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "Categorical": pd.Categorical.from_codes,
    "numbers": np.asarray,
    "bytes": bytes,
    "values": lambda items, dtype: pd.Series(items, dtype=dtype).values,
    "dict": lambda *items: dict(items),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
}
