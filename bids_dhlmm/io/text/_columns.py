"""Read a column of a typed table as numbers or categories, with its codes for missing values."""

import math
import re
import shlex
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text import MISSING, parse_number
from bids_dhlmm.io.text._tables import Table

#: What studies write for "unknown": numbers that nothing is measured as, and ones that may be.
_SURE_CODE = re.compile(r"-(9{3,}|7{3,}|8{3,}|9{3,}[78])|9{4,}")
_LIKELY_CODE = re.compile(r"-[1-9]|-?(9{2,}|7{2,}|8{2,}|6{3,}|9+[78])")
#: Stata, SAS and SPSS show a missing value as a full stop, perhaps with a letter.
_DOT = re.compile(r"(?i)\.[a-z]?|n\.a\.?")
_UNKNOWN = re.compile(r"(?i)[-–—?]+|unk(nown)?|missing|not (available|known|applicable)|#\S+[!?]")
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\w{1,3}\2\d{2,4}")
#: By the column's name: spellings that BIDS lists for one value.
_SAME = {
    "sex|gender": {"m": "male", "f": "female", "o": "other"},
    "hand": {"l": "left", "r": "right", "a": "ambidextrous"},
}
_ANSWERS = {"y": "yes", "true": "yes", "n": "no", "false": "no"}
#: BIDS caps ages for privacy, as 89+.
_CAPPED = re.compile(r"(\d+)\s*\+|[>≥]=?\s*(89|90)")


def typed_column(
    table: Table,
    column: int,
    used: Sequence[int],
    categorical: bool,
    lenient: bool = False,
    missing_values: Collection[str] = (),
    levels: Mapping[str, object] | None = None,
) -> pd.Series:
    """Return a value for each of the ``used`` rows. The others may hold anything.

    With ``lenient``, numbers and words may be mixed. ``levels`` are those that a sidecar declares.
    """
    where, wanted = f"{table.path}: column {table.header[column]!r}", set(used)
    cells = [" ".join(cell.split()) for cell in table.text(column)]
    words = {code.casefold() for code in missing_values} | MISSING
    declared = {parse_number(code, False) for code in missing_values} - {None}
    numbers = table.parse(column)
    for k, (cell, number) in enumerate(zip(cells, numbers, strict=True)):
        if (
            k not in wanted
            or cell.casefold() in words
            or number in declared
            or _DOT.fullmatch(cell)
        ):
            cells[k], numbers[k] = "n/a", math.nan
    _check_codes(np.array(numbers, dtype=float), where, bool(missing_values))
    present = [number for number in numbers if number is None or not math.isnan(number)]
    capped = {k: match for k, cell in enumerate(cells) if (match := _CAPPED.fullmatch(cell))}
    categorical = categorical or _are_declared(present, levels or {}, where)
    most_words = 0 if lenient else (len(present) - len(capped)) / 2
    if not categorical and present.count(None) - len(capped) <= most_words:
        if capped:
            warnings.warn(
                f"{where} has {counted(len(capped), 'capped value')}, such as "
                f"{cells[min(capped)]!r}. Such a value is taken at the cap.",
                stacklevel=2,
            )
        for k, match in capped.items():
            numbers[k] = float(match[1] or match[2])
        for k in (k for k, number in enumerate(numbers) if number is None):
            raise BadData(
                f"{table.path}, line {table.rows[k].line}: {cells[k]!r} in column "
                f"{table.header[column]!r} is not a number. Correct it, or write n/a, or list it "
                "in --missing-values."
            )
        return pd.Series(numbers, dtype=float)
    if not (categorical or lenient):
        word, different = cells[numbers.index(None)], len(set(cells) - {"n/a"})
        if _DATE.match(word) and different > 2:
            raise BadData(
                f"{where} holds dates, such as {word!r}. For a slope, add a column of days or "
                "years; for one level a date, list it in --categorical."
            )
        if different > max(10, len(present) / 2):
            raise BadData(
                f"{where} has too many different values to be categories, but {word!r} is not a "
                "number. Write plain numbers."
            )
    if None not in present:
        cells = [format(number, ".15g") for number in numbers]
    return _categories(cells, table, column, lenient)


def _are_declared(numbers: list[float | None], levels: Mapping[str, object], where: str) -> bool:
    """Say whether numbers are codes for categories. For two values that makes no difference."""
    codes, values = {parse_number(code, False): code for code in levels}, set(numbers)
    if None in values or len(values) <= 2 or not values & set(codes):
        return False
    if values <= set(codes):
        warnings.warn(
            f"{where} is taken as categories, as its sidecar declares Levels. For its slope, write "
            "it within I() in --formula.",
            stacklevel=3,
        )
        return True
    named = {code: levels[code] for value, code in codes.items() if value in values}
    warnings.warn(
        f"{where} is taken as a quantity, but its sidecar explains {named}. If one is a code for a "
        "missing value, list it in --missing-values; if all are categories, add --categorical.",
        stacklevel=3,
    )
    return False


def _check_codes(numbers: np.ndarray, where: str, any_declared: bool) -> None:
    """Refuse, or warn of, a round number that lies far from all the others."""
    values = np.unique(numbers[np.isfinite(numbers)])
    texts = {value: format(value, ".15g") for value in values}
    sure = [value for value, text in texts.items() if _SURE_CODE.fullmatch(text)]
    likely = [value for value, text in texts.items() if _LIKELY_CODE.fullmatch(text)]
    rest = np.setdiff1d(values, sure + likely)
    # Among counts, a few negative values that do not run on from zero.
    counts = (
        len(rest) > 2 and rest.min() >= 0 and not (rest % 1).any() and not {-1, -2} <= {*values}
    )
    counts = counts and np.sum(numbers < 0) < np.sum(numbers > 0) / 3
    for code in dict.fromkeys(sure + likely):
        gap = max(rest.min() - code, code - rest.max()) if len(rest) else np.inf
        lone_negative = len(rest) > 5 and code < 0 < rest.min() and gap > np.ptp(rest) / 4
        far = gap > 2 * np.ptp(rest) + 1 if len(rest) > 1 else code in sure
        if not (far or lone_negative or (code < 0 and counts)):
            continue
        message = (
            f"{where} has {texts[code]} for "
            f"{counted(int(np.sum(numbers == code)), 'participant')}, which looks like a code for "
            f"a missing value. If it is, add --missing-values {texts[code]}."
        )
        if code in sure and not any_declared:
            raise BadData(f"{message} If it is a real value, add --missing-values n/a.")
        warnings.warn(message, stacklevel=2)


def _categories(cells: list[str], table: Table, column: int, lenient: bool) -> pd.Series:
    where, name = f"{table.path}: in column {table.header[column]!r},", table.header[column]
    same = next((words for of, words in _SAME.items() if re.search(of, name, re.I)), {})
    if {cell.casefold() for cell in cells} <= {*_ANSWERS, *_ANSWERS.values(), "n/a"}:
        same = _ANSWERS

    def key(cell: str) -> str:
        plain = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
        text = re.sub(r"(?<=[^\W\d_])[-_ ]+(?=[^\W\d_])", "", plain)
        return same.get(text, text)

    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for cell in cells:
        spellings[key(cell)][cell] += 1
    usual = {key: min(seen, key=lambda s: (-seen[s], s)) for key, seen in spellings.items()}
    if merged := [sorted(seen) for seen in spellings.values() if len(seen) > 1]:
        warnings.warn(
            f"{where} spellings that differ only in case or form count as one: {merged}.",
            stacklevel=3,
        )
    for word in (word for word in usual.values() if _UNKNOWN.fullmatch(word) and not lenient):
        warnings.warn(
            f"{where} {word!r} is taken as a category of its own. If it is a code for a missing "
            f"value, add --missing-values={shlex.quote(word)}.",
            stacklevel=3,
        )
    return pd.Series(
        [None if c.casefold() in MISSING else usual[key(c)] for c in cells], dtype=object
    )
