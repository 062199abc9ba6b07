"""Match scans' values to the rows of a table, and those to people."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._scan_facts import by_scan
from bids_dhlmm.compare.designs._expressions import find_column
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._features import Features
from bids_dhlmm.stats._matching import matched
from bids_dhlmm.stats._storage import batches

Values = Connectomes | Features


def as_measures(values: Any) -> list[Values]:
    if isinstance(values, Mapping):
        values = pd.DataFrame(values)
    items = [values]
    if isinstance(values, Iterable) and not hasattr(values, "shape"):
        listed = list(values)
        of_measures = listed and all(isinstance(item, Values | pd.DataFrame) for item in listed)
        items = listed if of_measures else [listed]
    return [item if isinstance(item, Values) else Features.of(item) for item in items]


def keys_of(values: Values) -> Floats:
    """Return what every measure's random signs are dealt by.

    Values of one's own have to serve as that.
    """
    if values.keys is not None:
        return np.asarray(values.keys, dtype=float)
    return np.concatenate(
        [np.abs(values.data[part]).sum(axis=1) for part in batches(values.data.shape)]
    )


def check_occasions_differ(values: Values, people: Ints, labels: pd.Index) -> None:
    if not isinstance(values, Connectomes) or values.keys is None:
        return
    first: dict[tuple[int, float], int] = {}
    for row, key in enumerate(zip(people, values.keys, strict=True)):
        other = first.setdefault(key, row)
        if other != row and np.array_equal(values.data[other], values.data[row]):
            raise BadData(
                f"The scans {labels[other]!r} and {labels[row]!r} of one person hold the same "
                "numbers, so their difference is exactly 0. Replace the one that is a copy."
            )


def labels_of(table: pd.DataFrame, column: str | None) -> pd.Index | pd.Series:
    """Return a column of the table; or its index, if that has this name or none is given."""
    if column is None or column == table.index.name:
        return table.index
    return table[find_column(column, table.columns)]


def people_of(table: pd.DataFrame, person: str) -> Ints:
    codes = pd.factorize(labels_of(table, person))[0]
    if (codes < 0).any():
        raise DesignError(f"{person} is missing in rows {table.index[codes < 0].tolist()[:10]}.")
    return codes


def same_scans(measures: list[Values], table: pd.DataFrame) -> tuple[list[Values], pd.DataFrame]:
    """Return all measures' scans and the table's rows, in one order."""
    first, names = measures[0], [values.measure for values in measures]
    if len(set(names)) < len(names):
        raise BadData(f"values holds the measures {names}. Give each once.")
    for k, other in enumerate(measures):
        (order,) = matched(
            None if other.index is None else first.index,
            values=pd.Series(range(len(other)), other.index),
        )
        if len(other) != len(first):
            raise BadData(f"There are {len(first)} {names[0]} and {len(other)} {names[k]} values.")
        measures[k] = other if order.is_monotonic_increasing else other[order.to_numpy()]
    index = first.index
    labelled = not table.index.equals(pd.RangeIndex(len(table)))
    if index is not None and labelled and len(table) < len(index) and table.index.isin(index).all():
        warnings.warn(
            f"The table has no row for {len(index) - len(table)} of the {len(index)} scans, which "
            "are left out.",
            stacklevel=3,
        )
        measures = [values[index.isin(table.index)] for values in measures]
    (table,) = matched(measures[0].index, table=table)
    if len(table) != len(measures[0]):
        raise BadData(f"The table has {len(table)} rows for {len(measures[0])} scans.")
    return measures, table


def by_person(given: Any, what: str, table: pd.DataFrame, people: Ints | None) -> pd.Series | None:
    """Return each person's first "site" or mean "motion", from a column's name or a value a row."""
    if given is None:
        return None
    column = by_scan(given, what, table)
    codes = np.arange(len(table)) if people is None else people
    if what == "site":
        return column.groupby(codes).first()
    try:
        return pd.to_numeric(column).groupby(codes).mean()
    except ValueError as error:
        raise BadData(f"motion must be numbers, or missing: {error}.") from None
