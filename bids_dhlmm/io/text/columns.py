"""A column of a typed table as numbers or categories, with its codes for missing values."""

import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text import MISSING, Row, parse_number
from bids_dhlmm.io.text.tables import Table

#: What studies write for "unknown": numbers that nothing is measured as, and ones that may be.
_SURE_CODE = re.compile(r"-(9{3,}|7{3,}|8{3,}|9{3,}[78])|9{4,}")
_LIKELY_CODE = re.compile(r"-[1-9]|-?(9{2,}|7{2,}|8{2,}|6{3,}|9+[78])")
#: BIDS caps ages for privacy, as 89+.
_CAPPED = re.compile(r"(\d+)\s*\+|[>≥]=?\s*(89|90)")


def typed_column(
    table: Table,
    column: int,
    used: Sequence[int],
    categorical: bool,
    lenient: bool = False,
    missing_values: Collection[str] = (),
) -> pd.Series:
    """A value for each row. Only the ``used`` rows are searched for undeclared codes."""
    where = f"{table.path}: column {table.header[column]!r}"
    cells = [" ".join(cell.split()) for cell in table.text(column)]
    words = {code.casefold() for code in missing_values}
    declared = {parse_number(code, False) for code in missing_values} - {None}
    numbers = table.parse(column)
    for k, (cell, number) in enumerate(zip(cells, numbers, strict=True)):
        if cell.casefold() in words or number in declared:
            cells[k], numbers[k] = "n/a", math.nan
    _check_codes(np.array([numbers[k] for k in used], dtype=float), where, bool(missing_values))
    present = [number for number in numbers if number is None or not math.isnan(number)]
    capped = {k: match for k, cell in enumerate(cells) if (match := _CAPPED.fullmatch(cell))}
    if not categorical and present.count(None) - len(capped) <= (len(present) - len(capped)) / 2:
        if shown := [cells[k] for k in used if k in capped]:
            warnings.warn(
                f"{where} has {len(shown)} capped value(s), such as {shown[0]!r}, which are taken "
                "at the cap.",
                stacklevel=2,
            )
        for k, match in capped.items():
            cells[k] = match[1] or match[2]
        rows = [Row(row.line, [cell]) for row, cell in zip(table.rows, cells, strict=True)]
        return pd.Series(replace(table, header=[table.header[column]], rows=rows).numbers(0))
    if not (categorical or lenient) and len(set(cells)) > max(10, len(present) / 2):
        raise BadData(
            f"{where} has too many different values to be categories, but "
            f"{cells[numbers.index(None)]!r} is not a number. Write plain numbers."
        )
    if None not in present:
        cells = [format(number, ".15g") for number in numbers]
    return _categories(cells, table, column)


def _check_codes(numbers: np.ndarray, where: str, any_declared: bool) -> None:
    """Refuse, or warn of, a round number that lies far from all the others."""
    values = np.unique(numbers[np.isfinite(numbers)])
    texts = {value: format(value, ".15g") for value in values}
    sure = [value for value, text in texts.items() if _SURE_CODE.fullmatch(text)]
    likely = [value for value, text in texts.items() if _LIKELY_CODE.fullmatch(text)]
    rest = np.setdiff1d(values, sure + likely)
    for code in dict.fromkeys(sure + likely):
        gap = max(rest.min() - code, code - rest.max()) if len(rest) else np.inf
        lone_negative = len(rest) > 5 and code < 0 < rest.min() and gap > np.ptp(rest) / 4
        far = gap > 2 * np.ptp(rest) + 1 if len(rest) > 1 else code in sure
        if not (far or lone_negative):
            continue
        message = (
            f"{where} has {texts[code]} for {np.sum(numbers == code)} participant(s), which looks "
            f"like a code for a missing value. If it is, add --missing-values {texts[code]}."
        )
        if code in sure and not any_declared:
            raise BadData(f"{message} If it is a real value, add --missing-values n/a.")
        warnings.warn(message, stacklevel=2)


def _categories(cells: list[str], table: Table, column: int) -> pd.Series:
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for cell in cells:
        spellings[cell.casefold()][cell] += 1
    usual = {key: min(seen, key=lambda s: (-seen[s], s)) for key, seen in spellings.items()}
    if merged := [
        sorted(seen) for key, seen in spellings.items() if len(seen) > 1 and key not in MISSING
    ]:
        warnings.warn(
            f"{table.path}: in column {table.header[column]!r}, spellings that differ only in case "
            f"count as one: {merged}.",
            stacklevel=3,
        )
    return pd.Series(
        [None if c.casefold() in MISSING else usual[c.casefold()] for c in cells], dtype=object
    )
