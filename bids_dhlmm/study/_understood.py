"""Say what was made of the participants' table, in words, for the user to check."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.compare.designs._expressions import as_categories

MAX_LEVELS = 12


class Column(NamedTuple):
    name: str
    origin: str
    kind: str
    missing: int


class Understood(NamedTuple):
    columns: list[Column]
    filters: list[str]

    def lines(self) -> list[str]:
        return [
            f"Column {column.name}, from {column.origin}: {column.kind}; {column.missing} missing."
            for column in self.columns
        ] + self.filters


def describe_column(values: pd.Series, origin: str, coded: bool) -> Column:
    """Counts are of rows: people, or with occasions their scans."""
    if pd.api.types.is_float_dtype(values) and not coded:
        kind = "a number" + (
            f" from {values.min():g} to {values.max():g}" if values.count() else ""
        )
    else:
        counts = as_categories(values).value_counts(sort=False)
        shown = ", ".join(f"{level} ({n})" for level, n in counts.iloc[:MAX_LEVELS].items())
        kind = f"{counted(len(counts), 'level')}, {shown}"
        if len(counts) > MAX_LEVELS:
            kind += " and others"
    return Column(str(values.name), origin, kind, int(values.isna().sum()))


def describe_filter(text: str, holds: pd.Series, people: Sequence[str]) -> str:
    chosen = holds.fillna(False).groupby(list(people)).any()
    scans = (
        f", and {(~holds.fillna(False)).sum()} of {len(holds)} scans"
        if len(holds) > len(chosen)
        else ""
    )
    unknown = f" ({holds.isna().sum()} for want of a value)" if holds.isna().any() else ""
    return f"The filter {text} removes {(~chosen).sum()} of {len(chosen)} people{scans}{unknown}."
