"""Match pandas inputs to their scans by index. Lists and arrays go by position."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import pandas as pd

from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._matrices import Matrices


def index_of(rows: Any) -> pd.Index | None:
    return rows.index if isinstance(rows, pd.Series | pd.DataFrame | Matrices) else None


def scan_names(scans: Any, count: int) -> list[str]:
    """Return what messages call the scans."""
    index = index_of(scans)
    return [f"Scan {name}" for name in (range(count) if index is None else index)]


def matched(index: pd.Index | None, **inputs: Any) -> list[Any]:
    """Return the ``inputs`` in the order of the scans, whose ``index`` may be unknown."""
    index = _common_index(inputs) if index is None else index
    return [_in_order(rows, index, name) for name, rows in inputs.items()]


def _counts_up(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _shuffled(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and not _counts_up(index) and _counts_up(index.sort_values())


def _common_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """Return what the inputs' own indexes say of the scans' order."""
    indexes = {
        name: index for name, rows in inputs.items() if (index := index_of(rows)) is not None
    }
    labelled = {name: index for name, index in indexes.items() if not _counts_up(index)}
    shuffled = [name for name, index in labelled.items() if _shuffled(index)]
    if shuffled and len(shuffled) == len(labelled) < len(indexes):
        return pd.RangeIndex(len(indexes[shuffled[0]]))
    for (first, one), (second, other) in combinations(labelled.items(), 2):
        if not one.equals(other) and one.isin(other).any():
            raise BadData(
                f"The indexes of {first} and {second} differ in order, and the scans have none. "
                "Give the scans as a Series with such an index, or put all in the scans' order."
            )
    if shuffled:
        warnings.warn(
            f"The index of {shuffled[0]} is out of order, as after sorting, and the scans have "
            "none, so its rows are taken by position. If that is right, reset its index.",
            stacklevel=4,
        )
    return None


def _in_order(rows: Any, index: pd.Index | None, name: str) -> Any:
    if index is None or (labels := index_of(rows)) is None or labels.equals(index):
        return rows
    unlabelled = _counts_up(index) or _counts_up(labels)
    complete = labels.is_unique and index.isin(labels).all()
    if complete and (not unlabelled or (index.is_unique and len(labels) == len(index))):
        return rows[labels.get_indexer(index)] if isinstance(rows, Matrices) else rows.loc[index]
    if not unlabelled:
        lacks = (
            f"lacks {index[~index.isin(labels)][:5].tolist()}"
            if labels.is_unique
            else "has repeats"
        )
        raise BadData(f"The index of {name} {lacks}, so its rows cannot be matched to the scans.")
    warnings.warn(
        f"Of the scans and {name}, only one has labels in its index, so they are matched by "
        "position. Give both the same index.",
        stacklevel=4,
    )
    return rows
