"""Read tables with named columns, as people type them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.io.text import Row, Sheet, parse_number, uses_decimal_comma
from bids_dhlmm.stats._limits import MAX_CELLS

_FORMULA = re.compile(r"'*\s*[=+\-@]")


def column_key(name: str) -> str:
    """Return what is left of a column's name when case, spaces and punctuation are ignored."""
    return re.sub(r"[\W_]", "", name.casefold())


@dataclass(frozen=True)
class Table:
    """A table holds its cells as text, under a header."""

    path: Path
    delimiter: str | None
    header: list[str]
    rows: list[Row]

    @cached_property
    def _keys(self) -> list[str]:
        return list(map(column_key, self.header))

    def find(self, *names: str) -> int | None:
        """Return the position of the first of ``names`` that is a column."""
        for name in names:
            exact = [k for k, column in enumerate(self.header) if column == name]
            wanted = column_key(name)
            loose = [k for k, key in enumerate(self._keys) if key == wanted]
            digits = re.findall(r"\d+", name)  # T1.5 is not T15.
            loose = [k for k in loose if re.findall(r"\d+", self.header[k]) == digits]
            if len(exact or loose) > 1:
                raise BadData(
                    f"{self.path} has several columns named {name!r}. Rename all but one."
                )
            if loose:
                return (exact or loose)[0]
        return None

    def text(self, column: int) -> list[str]:
        return [unguard(row.cells[column]) for row in self.rows]

    def parse(self, column: int) -> list[float | None]:
        """Return each cell's number: NaN where missing, None where it is text."""
        cells = self.text(column)
        where = f"{self.path}, column {self.header[column]!r}"
        decimal_comma = uses_decimal_comma(cells, self.delimiter, where)
        return [parse_number(cell, decimal_comma) for cell in cells]

    def numbers(self, column: int) -> Floats:
        values = self.parse(column)
        if None in values:
            row = self.rows[values.index(None)]
            raise BadData(
                f"{self.path}, line {row.line}: {row.cells[column]!r} in column "
                f"{self.header[column]!r} is not a number. Correct it, or write n/a."
            )
        return np.array(values, dtype=float)


def find_table(sheet: Sheet, known_columns: Sequence[str]) -> Table | None:
    """Return the table under the first row with one of ``known_columns``, past any title."""
    rows = filled_rows(sheet)
    keys = set(map(column_key, known_columns))
    naming = [row for row in rows[:3] if keys & set(map(column_key, row.cells))]
    if sheet.delimiter is None and naming == rows[:1] and len(rows[0].cells) == 1:
        # One column, whose cells may hold spaces.
        return Table(sheet.path, None, rows[0].cells, [Row(n, [" ".join(c)]) for n, c in rows[1:]])
    needed = min(2, max(sum(map(bool, row.cells)) for row in sheet.sample()))
    for position, row in enumerate(rows[:20]):
        header = [cell.lstrip("# ") for cell in row.cells]
        if sheet.delimiter is None and not header[0]:
            header = header[1:]
        if not keys & set(map(column_key, header)) or sum(map(bool, header)) < needed:
            continue
        body = [r for r in rows[position + 1 :] if r.cells != row.cells and not is_comment(r)]
        if body and all(len(r.cells) == len(header) + 1 and r.cells[-1] for r in body):
            header = ["", *header]  # R leaves out the name of its column of row names.
        elif (
            body
            and (is_comment(row) or sheet.delimiter is None)
            and len(body[-1].cells) != len(header)
        ):
            continue
        return Table(sheet.path, sheet.delimiter, header, fit_rows(sheet, body, len(header)))
    return None


def filled_rows(sheet: Sheet) -> list[Row]:
    if sheet.shape[0] * sheet.shape[1] > MAX_CELLS:
        raise TooLarge(
            f"{sheet.path} has about {sheet.shape[0]} rows of {sheet.shape[1]} columns, and the "
            f"limit is {MAX_CELLS:,} cells. Keep only the columns that are needed."
        )
    if not (rows := [row for row in sheet.rows() if any(row.cells)]):
        raise BadData(f"{sheet.path} has only empty cells. Copy or export it again.")
    return rows


def is_comment(row: Row) -> bool:
    """Say whether a row starts with #, other than as a spreadsheet's #N/A or #DIV/0! does."""
    return row.cells[0].startswith("#") and not re.fullmatch(
        r"(?i)#n/a|#[a-z/0]+[!?]", row.cells[0]
    )


def fit_rows(sheet: Sheet, rows: list[Row], width: int) -> list[Row]:
    """Give each row ``width`` cells. Only empty cells at the end may be added or removed."""
    if len(rows) * width > 2 * MAX_CELLS:
        raise TooLarge(
            f"{sheet.path} has {width} columns, too many for its {len(rows)} rows. Check it."
        )
    for line, cells in rows:
        if any(cells[width:]) or (len(cells) < width and sheet.delimiter is None):
            raise BadData(
                f"{sheet.path}, line {line}, has {len(cells)} cells where {width} are expected. "
                "Save the table with tabs, or quote the cells that hold its delimiter."
            )
    return [Row(line, (cells + [""] * width)[:width]) for line, cells in rows]


def guard(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = _FORMULA.match(cell) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if risky else cell


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
