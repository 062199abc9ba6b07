"""Order a factor's levels, and choose which of them is subtracted from the others."""

import re
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bids_dhlmm.compare.designs._expressions import ExpressionError

#: Labels whose order in time is not their order in the alphabet.
_FIRST = re.compile(r"(pre|before|baseline|bl|screening)(?![a-z])|pre(test|op|treatment|tx)$")


def in_time_order(labels: Iterable[Any]) -> list[Any]:
    """Return a key that sorts 2 before 10, and "pre" or "baseline" before everything."""

    def key(label: Any) -> tuple[bool, list[tuple[str, float]]]:
        if isinstance(label, int | float):
            return True, [("", label)]
        text = str(label).casefold()
        pieces = re.findall(r"(\D*)(\d+(?:\.\d+)?)?", text)
        return not _FIRST.match(text), [(word, float(n) if n else -1.0) for word, n in pieces]

    return sorted(labels, key=key)


def levels_of(column: pd.Series, in_time: bool = False) -> list[Hashable]:
    """A categorical column keeps its own order, but in time only if it is marked as ordered."""
    levels = pd.factorize(column, sort=True)[1].tolist()
    return in_time_order(levels) if in_time and not getattr(column.dtype, "ordered", 0) else levels


def has_order(column: pd.Series) -> bool:
    """Say whether its levels make a course: they were put in order, or their labels say it."""
    unnumbered = [
        text
        for text in map(str.casefold, map(str, column.unique()))
        if not (_FIRST.match(text) or re.search(r"\d", text))
    ]
    return bool(getattr(column.dtype, "ordered", False)) or len(unnumbered) < 2


def in_given_order(table: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
    """Return the table, with each column that has levels in ``order`` as ordered categories.

    Levels that it does not name come last.
    """
    levels = {
        str(name): in_time_order(column.dropna().unique().tolist())
        for name, column in table.items()
        if not pd.api.types.is_float_dtype(column)
    }
    named: dict[str, list[Hashable]] = {}
    for text in order:
        if not (matches := _having(text, levels)):
            held = "; ".join(f"{name} has {values[:20]}" for name, values in levels.items())
            raise ExpressionError(
                f"--order names {text!r}, which no scan that is used has: "
                f"{held or 'the model has no occasions or categories'}."
            )
        for name, level in matches.items():
            named.setdefault(name, []).append(level)
    ordered = {
        name: pd.Categorical(
            table[name], list(dict.fromkeys([*wanted, *levels[name]])), ordered=True
        )
        for name, wanted in named.items()
        if len(wanted) > 1 or len(levels[name]) == 2
    }
    return table.assign(**ordered)


def references(
    given: Any, factors: Mapping[str, list[Hashable]], last_resort: Collection[str] = ()
) -> dict[str, Hashable]:
    """Return the reference of each of ``factors`` that has one.

    ``given`` is a level, ``"column=level"``, a list of those, or a dict. A bare level holds for
    every factor that has it; for those of ``last_resort``, only if no other does.
    """
    if isinstance(given, Mapping):
        given = [f"{column}={level}" for column, level in given.items()]
    elif not isinstance(given, list | tuple) or _having(given, factors):
        given = [] if given is None else [given]
    chosen: dict[str, Hashable] = {}
    for text in given:
        if not (matches := _having(text, factors)):
            column, _, value = str(text).partition("=")
            of_column = {
                f: v for f, v in factors.items() if f.casefold() == column.strip().casefold()
            }
            matches = _having(value.strip(), of_column)
        if not matches:
            held = "; ".join(f"{name} has {values[:20]}" for name, values in factors.items())
            raise ExpressionError(
                f"The reference {text!r} is not among the groups, categories or occasions: "
                f"{held or 'the model has none'}."
            )
        usual = {
            name: level for name, level in matches.items() if name not in last_resort
        } or matches
        if len(matches) > 1:
            warnings.warn(
                f"The reference {text!r} is a level of {' and of '.join(matches)}, and is taken "
                f"for {' and '.join(usual)}. To choose, write {list(matches)[-1]}={text}.",
                stacklevel=2,
            )
        for name, level in usual.items():
            if chosen.setdefault(name, level) != level:
                raise ExpressionError(
                    f"{name} is given two references, {chosen[name]!r} and {level!r}. Write each "
                    "as COLUMN=LEVEL, and give a column only one."
                )
    return chosen


def _having(wanted: Any, factors: Mapping[str, list[Hashable]]) -> dict[str, Hashable]:
    """Match exactly; or else in any case; or else with any prefix and leading zeros."""

    def bare(level: Any) -> str:
        return re.sub(r"^((ses|task|run)-)?(0+(?=\d))?", "", str(level).casefold())

    matches: dict[str, Hashable] = {}
    for spelling in (bare, lambda level: str(level).casefold(), str):
        pairs = ((name, level) for name, levels in factors.items() for level in levels)
        matches |= {name: level for name, level in pairs if spelling(level) == spelling(wanted)}
    return matches
