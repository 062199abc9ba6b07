"""Nested results as an archive's arrays and plain values, so that none needs a pickle."""

from collections.abc import Collection
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd


def flattened(result: Any) -> dict[str, Any]:
    """What ``save_archive`` takes. Whatever is no plain value becomes its kind and its parts."""
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray) and value.dtype != object:
            arrays[name := f"array{len(arrays)}"] = value
            return ["array", name]
        kind, parts = _parts(value)
        return [kind, [part if type(part) is str else plain(part) for part in parts]]

    return {"structure": plain(result), **arrays}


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
    if is_dataclass(value):
        return type(value).__name__, [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        return "dict", value.items()
    if isinstance(value, list | tuple):
        return type(value).__name__, value
    raise TypeError(f"A {type(value).__name__} cannot be kept.")


def rebuilt(stored: dict[str, Any], classes: Collection[type]) -> Any:
    """What was ``flattened``. Of dataclasses and named tuples, it makes only these ``classes``."""
    makers = _MAKERS | {kind.__name__: kind for kind in classes}

    def made(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, parts = value
        return stored[parts] if kind == "array" else makers[kind](*map(made, parts))

    return made(stored["structure"])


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
    "values": lambda items, dtype: pd.Series(items, dtype=dtype).values,
    "dict": lambda *items: dict(items),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
}
