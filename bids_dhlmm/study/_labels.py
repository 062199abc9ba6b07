"""Name a column's codes, as ``--group-labels`` asks."""

import logging
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.compare.designs._expressions import as_categories
from bids_dhlmm.errors import UsageError
from bids_dhlmm.settings import Question

log = logging.getLogger(__name__)

_SEXES = {"m", "f", "male", "female", "man", "woman", "men", "women", "boy", "girl"}


def label_groups(table: pd.DataFrame, question: Question, path: Path | None) -> Any:
    """Name the codes in ``table``, and return the references, which follow them.

    A label is ``1=control``, or with its column ``diagnosis:1=control``.
    """
    by_column: dict[str | None, dict[str, str]] = {}
    spelt = {str(name).casefold(): name for name in table}
    reference: Any = question.reference
    for code, _, name in (text.partition("=") for text in question.group_labels):
        column = spelt.get(code.rpartition(":")[0].casefold())
        code = code.rpartition(":")[2] if column else code
        by_column.setdefault(column or question.group_by, {})[_code(code)] = name.strip()
    for given, names in by_column.items():
        columns = [name for name in table if given in (None, name)]
        codes = {
            name: as_categories(table[name]).astype(object).map(str, na_action="ignore")
            for name in columns
        }
        fitting = [n for n in columns if set(names) <= set(map(_code, codes[n].dropna()))]
        if not fitting:
            held = "; ".join(f"{name} has {values_of(table[name])}" for name in columns)
            raise UsageError(f"--group-labels names {list(names)}, but in {path}, {held}.")
        name = _likeliest(fitting, names, question)
        labels = {code: names.get(_code(code), code) for code in codes[name].dropna()}
        table[name], reference = codes[name].map(labels), _relabelled(reference, name, names)
        log.info("--group-labels names the values of %s.", name)
    return reference


def _likeliest(columns: list[str], names: Mapping[str, str], question: Question) -> str:
    of_sex = {name.casefold() for name in names.values()} <= _SEXES
    name = min(
        columns,
        key=lambda c: (bool(re.search("(?i)sex|gender", c)) != of_sex, c not in question.test),
    )
    if len(columns) > 1:
        code, label = next(iter(names.items()))
        warnings.warn(
            f"--group-labels fits each of {columns}, and is taken to name the values of {name}. "
            f"Say which, as in {name}:{code}={label}.",
            stacklevel=2,
        )
    return name


def _relabelled(reference: Any, column: str, names: Mapping[str, str]) -> list[str]:
    """References that name a code of ``column`` follow it to its label."""
    pairs = []
    for text in [reference] if isinstance(reference, str) else reference or ():
        before, _, code = text.rpartition("=")
        ours = before.casefold() in ("", column.casefold()) and _code(code) in names
        pairs.append(f"{column}={names[_code(code)]}" if ours else text)
    return pairs


def _code(text: str) -> str:
    try:
        return format(float(text), ".15g")
    except ValueError:
        return text.strip().casefold()


def values_of(column: pd.Series) -> str:
    values = np.sort(column.dropna().unique()).tolist()
    if len(values) > 12:
        return f"values from {values[0]!r} to {values[-1]!r}"
    return str(values) if values else "no value"
