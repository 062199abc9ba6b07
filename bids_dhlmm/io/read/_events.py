"""Read a run's events, from a BIDS table or from FSL's files of three columns."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.errors import BadData, TooLarge, suggestion
from bids_dhlmm.io.text import MISSING, Row, Sheet, parse_number
from bids_dhlmm.io.text._tables import Table, filled_rows, find_table, is_comment
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.stats._limits import MAX_CONDITIONS, MAX_EVENTS

#: The condition of events that have none.
UNNAMED = "task"
#: White space, and what encodings put before and between it.
_BLANK = b" \t\r\n\0\xef\xbb\xbf\xff\xfe"
COLUMNS = ["onset", "duration", "condition"]

#: A file, and the condition that its name gives, if any.
EventsFile = tuple[Path, str | None]


class NoEvents(BadData):
    """The file is not a file of events at all."""


def is_blank(path: Path) -> bool:
    """Say whether a file has nothing but white space and comments."""
    if not path.is_file() or path.stat().st_size > 4096:
        return False
    lines = (line.strip(_BLANK) for line in path.read_bytes().splitlines())
    return all(not line or line.startswith(b"#") for line in lines)


def read_events(
    files: Sequence[EventsFile], column: str = Cleaning.condition_column
) -> pd.DataFrame:
    """Return the ``COLUMNS``, with times in seconds. A duration of n/a is 0."""
    rows = [row for path, condition in files for row in _rows(path, condition, column)]
    events = pd.DataFrame(rows, columns=COLUMNS).astype({"onset": float, "duration": float})
    spelling = events.groupby(events["condition"].map(condition_key))["condition"].transform("min")
    return events.assign(condition=spelling).sort_values(COLUMNS, ignore_index=True)


def too_many_events(source: object, count: int, what: str) -> TooLarge:
    return TooLarge(
        f"{source} has {count:,} {what}, but a run may have {MAX_EVENTS:,} events of "
        f"{MAX_CONDITIONS:,} conditions. Keep only the task's events, and name each by its kind."
    )


def condition_key(name: object) -> str:
    """Return a key for a condition that ignores case, spaces, and how a number is written."""
    text = " ".join(str(name).split()).casefold()
    number = parse_number(text, "," in text)
    return text if number is None or np.isnan(number) else format(number, ".15g")


def _rows(path: Path, condition: str | None, column: str) -> list[tuple[float, float, str]]:
    if is_blank(path):
        return []
    sheet = Sheet(path)
    if sheet.shape[0] > 2 * MAX_EVENTS:
        raise too_many_events(path, sheet.shape[0], "rows")
    table = find_table(sheet, ["onset"]) or _three_columns(sheet)
    onset, duration = table.find("onset"), table.find("duration")
    if onset is None or duration is None:
        raise BadData(f"{path} has no column 'duration'. Add it, with 0 for a brief event.")
    names = [condition] * len(table.rows) if condition else _conditions(table, column)
    weights = table.numbers(2) if table.header[2:] == ["FSL's weight"] else np.ones(len(names))
    onsets, durations = table.numbers(onset), np.nan_to_num(table.numbers(duration), posinf=-1)
    for row in np.flatnonzero((durations < 0) | np.isinf(onsets))[:1]:
        raise BadData(
            f"{path}, line {table.rows[row].line}: an onset must be finite, and a duration 0 or "
            "more. Correct it."
        )
    if timeless := int(np.isnan(onsets).sum()):
        warnings.warn(f"{path}: left out {counted(timeless, 'event')} with no onset.", stacklevel=2)
    used = np.flatnonzero(~np.isnan(onsets) & (weights != 0))  # FSL's "no event" is 0 0 0.
    return [(onsets[k], durations[k], names[k]) for k in used]


def _conditions(table: Table, column: str) -> list[str]:
    """An event with no value there still has a response, so it keeps its trial type."""
    usual = Cleaning.condition_column
    if table.find(column) is None and column != usual:
        raise BadData(f"{table.path} has no column {column!r}. {suggestion(column, table.header)}")
    names = [UNNAMED] * len(table.rows)
    for position in (k for k in map(table.find, (usual, column)) if k is not None):
        cells = zip(names, table.text(position), strict=True)
        names = [name if cell.lower() in MISSING else _spelt(cell) for name, cell in cells]
    return names


def _spelt(cell: str) -> str:
    key = condition_key(cell)
    return " ".join(cell.split()) if parse_number(key, False) is None else key


def _three_columns(sheet: Sheet) -> Table:
    rows = [
        Row(n, list(filter(None, c))) for n, c in filled_rows(sheet) if not is_comment(Row(n, c))
    ]
    if not rows or any(
        len(cells) != 3 or parse_number(cells[0], True) is None for _, cells in rows
    ):
        raise NoEvents(
            f"{sheet.path} is no table of events. Give it a header with onset and duration, or "
            "FSL's three columns of onset, duration and weight."
        )
    return Table(sheet.path, sheet.delimiter, ["onset", "duration", "FSL's weight"], rows)
