"""Gather what else is known of each scan: its motion, timing, length, site and cleaning."""

from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.compare.designs._expressions import find_column
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._participants import FACT_NAMES, named_like

#: Frames that differ by less than this factor, as after a little censoring, count as equal.
EQUAL_LENGTHS = 1.1


def scan_facts(table: pd.DataFrame, given: Any, site: Any, motion: Any) -> pd.DataFrame:
    """Return a column for each fact that is known, and a row for each of the ``table``'s.

    Facts that are not ``given`` are taken from the columns whose names say what they are.
    """
    columns = {
        fact: table[name]
        for fact, pattern in FACT_NAMES.items()
        for name in named_like(pattern, table.columns)[:1]
    }
    if isinstance(given, str | list | tuple):
        given = {name: name for name in ([given] if isinstance(given, str) else given)}
    columns |= {} if given is None else dict(given.items())
    columns |= {
        name: source for name, source in (("site", site), ("motion", motion)) if source is not None
    }
    facts = pd.DataFrame(
        {name: by_scan(source, str(name), table) for name, source in columns.items()}
    )
    order = sorted(facts, key=lambda name: [*FACT_NAMES, name].index(name))
    facts = facts.reindex(index=range(len(table)), columns=order).infer_objects()
    if "site" in facts:
        facts["site"] = facts["site"].astype(object)  # Sites are often numbered.
    if "repetition time" in facts and pd.api.types.is_float_dtype(facts["repetition time"]):
        facts["repetition time"] = facts["repetition time"].round(2)
    frames = pd.to_numeric(facts.get("frames", pd.Series(dtype=float)), errors="coerce")
    if frames.max() < EQUAL_LENGTHS * frames.min():
        facts["frames"] = frames.median()
    return facts.dropna(axis="columns", how="all")


def by_scan(given: Any, what: str, table: pd.DataFrame) -> pd.Series:
    """Return a value for each row of the ``table``, from a column's name or from the values."""
    if isinstance(given, str):
        given = table[find_column(given, table.columns)]
    elif isinstance(given, pd.Series) and table.index.isin(given.index).all():
        given = given if given.index.equals(table.index) else given.loc[table.index]
    if len(given) != len(table):
        raise BadData(f"{what} has {len(given)} values for {len(table)} scans.")
    column = pd.Series(list(given), dtype=object)
    return column.where(column.notna(), np.nan)
