"""The table of participants: whose row is whose, and what each column holds."""

import math
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from bids_dhlmm.errors import BadData, UsageError
from bids_dhlmm.io.tables import Table, column_key, find_table
from bids_dhlmm.io.text import MISSING, Sheet

ID_COLUMNS = (
    *("participant_id", "participant", "subject_id", "subject", "subj_id", "subj", "sub_id"),
    *("sub", "src_subject_id", "id", "eid"),
)


def read_participants(
    path: Path,
    participants: Sequence[str],
    columns: Sequence[str],
    categorical: Collection[str] = (),
) -> pd.DataFrame:
    """``columns`` for ``participants``, with NaN where the table has no value or no row.

    A column of numbers is numeric unless it is listed in ``categorical``.
    """
    table = _read(path)
    values = {}
    for name in columns:
        column = table.find(name)
        if column is None:
            raise UsageError(f"{path} has no column {name!r}. Its columns are {table.header}.")
        values[name] = _convert(table, column, name in categorical)
    rows = pd.DataFrame(values, index=range(len(table.rows)))
    matches = _match(table, participants)
    for participant, found in matches.items():
        if len(found) > 1 and len(rows.loc[found].drop_duplicates()) > 1:
            lines = [table.rows[k].line for k in found]
            raise BadData(
                f"{path} has rows for {participant} that disagree, on lines {lines}. Keep one."
            )
    chosen = [matches[name][0] if matches[name] else -1 for name in participants]
    return rows.reindex(chosen).set_axis(list(participants))


def has_column(path: Path, name: str) -> bool:
    return _read(path).find(name) is not None


def _read(path: Path) -> Table:
    table = find_table(Sheet(path), ID_COLUMNS)
    if table is None:
        raise BadData(f"{path} has no column of participants. Name that column participant_id.")
    return table


def _match(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    """Each participant's rows: by exact ID, or else ignoring case and leading zeros."""
    ids = table.text(table.find(*ID_COLUMNS) or 0)
    taken = set(map(_exact, participants))
    exact: dict[str, list[int]] = defaultdict(list)
    loose: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(ids):
        (exact[_exact(name)] if _exact(name) in taken else loose[_loose(name)]).append(row)
    rivals = Counter(map(_loose, participants))
    matches = {}
    for name in participants:
        near = loose[_loose(name)]
        if not exact[_exact(name)] and near and rivals[_loose(name)] > 1:
            raise BadData(
                f"{table.path}: {ids[near[0]]!r} could be {name} or another participant whose ID "
                "differs only in case or leading zeros. Write the IDs in full."
            )
        matches[name] = exact[_exact(name)] or near
    if participants and not any(matches.values()):
        raise BadData(
            f"{table.path} lists {ids[:3]}, but the data are of {list(participants[:3])}. "
            "Give the right table with --participants-file."
        )
    return matches


def _exact(name: str) -> str:
    return re.sub(r"(?i)^sub-", "", unicodedata.normalize("NFC", name))


def _loose(name: str) -> str:
    bare = re.sub(r"^sub[-_ ]?(?=\d)|[.,]0+$", "", _exact(name).casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", bare)


def _convert(table: Table, column: int, categorical: bool) -> pd.Series:
    cells = [" ".join(cell.split()) for cell in table.text(column)]
    numbers = table.parse(column)
    present = [number for number in numbers if number is None or not math.isnan(number)]
    if not categorical and present.count(None) <= len(present) / 2:
        return pd.Series(table.numbers(column))
    if not categorical and len(set(cells)) > max(10, len(present) / 2):
        raise BadData(
            f"{table.path}: column {table.header[column]!r} has too many different values to be "
            f"categories, but {cells[numbers.index(None)]!r} is not a number. Write plain numbers."
        )
    if None not in present:
        cells = [format(number, ".15g") for number in numbers]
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


def is_motion(name: str) -> bool:
    """Whether a covariate's name asks for mean framewise displacement."""
    return column_key(name) in {"meanfd", "fdmean", "fd", "meanframewisedisplacement"}
