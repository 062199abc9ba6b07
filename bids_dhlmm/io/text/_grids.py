"""Read a text file of numbers, setting aside its title, header and label columns."""

import warnings
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.io.text import MISSING, Row, Sheet, parse_number, uses_decimal_comma
from bids_dhlmm.io.text._margins import is_margin
from bids_dhlmm.io.text._tables import column_key, is_comment, unguard
from bids_dhlmm.stats._limits import MAX_FRAMES, MAX_REGIONS, MAX_TEXT_MB

#: What headers call a column that counts frames, or that names regions.
FRAME_COLUMNS = frozenset(
    {"", "unnamed0", "index", "file", "subbrick", "frame", "frames", "volume", "timepoint"}
    | {"time", "times", "timesec", "seconds"}
)
REGION_COLUMNS = frozenset({"region", "regions", "roi", "node", "label", "name", "parcel"})
#: At most this many columns at the left may hold labels.
LABEL_COLUMNS = 2


class Grid(NamedTuple):
    """A grid has a file's numbers, and the labels of their columns and rows if there are any."""

    values: Floats
    column_labels: list[str] | None
    row_labels: list[str] | None = None
    #: What the header calls the column of row labels.
    corner: str | None = None


def read_grid(path: Path, has_header: bool | None = None) -> Grid:
    """``has_header`` settles the layout when the writing tool is known; None works it out."""
    return _GridReader(path).read(has_header)


def check_either_way(path: Path, n_rows: int, n_columns: int) -> None:
    """Refuse a table that is too large whichever of its sides are the regions."""
    margin = 100  # Titles, labels and comments are not yet told from data.
    if (
        min(n_rows, n_columns) > MAX_REGIONS + margin
        or max(n_rows, n_columns) > MAX_FRAMES + margin
    ):
        raise too_large(path, f"about {n_rows} rows of {n_columns} columns")


def not_a_series(path: Path, what: str) -> BadData:
    """Return the error for matrices that were given as time series."""
    return BadData(
        f"{path} holds {what}, and no time series. Give it by --matrix-pattern; or in Nipype, to "
        "ImportMatrices."
    )


def too_large(path: Path, size: str) -> TooLarge:
    return TooLarge(
        f"{path} has {size}; for frames and regions the limits are {MAX_FRAMES} and {MAX_REGIONS}. "
        "Check --regions-in-rows, split the run, or use a coarser atlas."
    )


class _GridReader:
    def __init__(self, path: Path) -> None:
        self.path, self.sheet = path, Sheet(path, MAX_TEXT_MB)
        check_either_way(path, *self.sheet.shape)
        if not (sample := self.sheet.sample()):
            raise BadData(f"{path} has no table of numbers. Check that it is a time series.")
        cells = chain.from_iterable(row.cells for row in sample[1:])
        self.comma = uses_decimal_comma(cells, self.sheet.delimiter, str(path))
        self.width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
        #: A delimiter at the end of every line makes a last column with nothing in it.
        self.open_ended = not any(row.cells[-1] for row in sample[1:])

    def read(self, has_header: bool | None) -> Grid:
        above, rows, values = self._scan(has_header)
        names = self._header(above, known=bool(has_header))
        if self.width == 1:
            self._check_numbers(rows, 0)
            return Grid(values, above[0].cells)
        unnamed_end = names is None or len(names) < self.width or not names[-1]
        if self.open_ended and unnamed_end and np.isnan(values[:, -1]).all():
            values = values[:, :-1]
            if names:
                names = names[: self.width - 1]
        if names is not None and len(names) == values.shape[1] - 1:
            names = ["", *names]  # R leaves out the name of its column of row names.
            if not self._text_in(rows, 0) and not is_margin(values[:, 0], values[:, 1:].T):
                raise BadData(
                    f"{self.path} has one name fewer than it has columns. Name every column."
                )
        if names is None and has_header is None and self._first_row_is_header(rows[0], values):
            first = next(row for row in self.sheet.rows() if row.line == rows[0].line)
            names, rows, values = first.cells[: values.shape[1]], rows[1:], values[1:]
        n_labels = 0 if has_header is not None else self._count_label_columns(rows, values, names)
        for column in range(n_labels, min(LABEL_COLUMNS, values.shape[1])):
            self._check_numbers(rows, column)
        if not n_labels:
            return Grid(values, names)
        labels = [unguard(row.cells[n_labels - 1]) for row in rows]
        corner = column_key(names[n_labels - 1]) if names else None
        if names:
            names = names[n_labels:]
        return Grid(values[:, n_labels:], names, labels, corner)

    def _scan(self, has_header: bool | None) -> tuple[list[Row], list[Row], Floats]:
        """Return the lines above the data; then each data row's first cells, and its numbers."""
        above: list[Row] = []
        rows: list[Row] = []
        numbers: list[Floats] = []
        blank = []
        for row in self.sheet.rows():
            if not numbers and (
                self._is_above(row) if has_header is None else has_header > len(above)
            ):
                above.append(row)
            elif not numbers and (plain := self._plain(row)):
                return above, *plain
            elif not any(row.cells):
                blank.append(len(rows))
                rows.append(Row(row.line, [""] * LABEL_COLUMNS))
                numbers.append(np.full(self.width, np.nan))
            elif not is_comment(row) or self._has_numbers(row):
                rows.append(Row(row.line, row.cells[:LABEL_COLUMNS]))
                numbers.append(self._parse(row))
        while blank and blank[-1] == len(rows) - 1:
            del blank[-1], rows[-1], numbers[-1]
        if len(rows) < 2 or (self.width < 2 and not has_header):
            raise BadData(f"{self.path} has no table of numbers. Check that it is a time series.")
        if blank:
            warnings.warn(
                f"{self.path}: rows of empty cells, first on line {rows[blank[0]].line}, count as "
                "censored or missing. Delete them if they are only spacing.",
                stacklevel=4,
            )
        return above, rows, np.array(numbers)

    def _plain(self, first: Row) -> tuple[list[Row], Floats] | None:
        plain = None if self.comma else self.sheet.plain_numbers(first.line, LABEL_COLUMNS)
        usable = plain and plain[1].shape[1] == self.width and min(plain[1].shape) > 1
        return plain if usable else None

    def _is_words(self, cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        return sum(parse_number(cell, self.comma) is None for cell in filled) > len(filled) / 2

    def _has_numbers(self, row: Row) -> bool:
        return (
            len(row.cells) == self.width
            and any(row.cells[1:])
            and not self._is_words(row.cells[1:])
        )

    def _is_above(self, row: Row) -> bool:
        if not any(row.cells) or is_comment(row):
            return True
        if len(row.cells) == self.width and any(row.cells[1:]):
            return not self._has_numbers(row)
        return parse_number(row.cells[0], self.comma) is None or self._is_words(row.cells)

    def _header(self, above: list[Row], known: bool) -> list[str] | None:
        """Return the line above the data that names each column, which may be a comment."""
        plain = [row for row in above if known or not is_comment(row)]
        wide = [row for row in plain if sum(map(bool, row.cells)) >= max(2, self.width // 2)]
        fitting = [row for row in wide if self._fits(row.cells)]
        if len(fitting) > 1 and self.sheet.delimiter is not None:
            raise BadData(
                f"{self.path} has two header rows, on lines {fitting[0].line} and "
                f"{fitting[1].line}. Keep only the one that names the regions."
            )
        if fitting:
            return [unguard(cell) for cell in fitting[-1].cells[: self.width]]
        for row in reversed(above):
            if is_comment(row) and self._fits(cells := self._uncomment(row.cells), exactly=True):
                return cells[: self.width]
        if (
            wide
            and wide[-1] is above[-1]
            and (self.sheet.delimiter or len(wide[-1].cells) > self.width)
        ):
            raise BadData(
                f"{self.path}, line {wide[-1].line}, names {len(wide[-1].cells)} columns but the "
                f"data have {self.width}. Correct it, or quote the names that hold the delimiter."
            )
        return None

    def _fits(self, cells: list[str], exactly: bool = False) -> bool:
        fewest = self.width - (self.open_ended or not exactly)
        return len(cells) >= fewest and any(cells[1:]) and not any(cells[self.width :])

    def _uncomment(self, cells: list[str]) -> list[str]:
        cells = [cell.removeprefix("#").strip() for cell in cells]
        if self.sheet.delimiter is None:
            return [cell for cell in cells if cell]
        return cells[0].split() if len(cells) == 1 else cells

    def _parse(self, row: Row) -> Floats:
        """Return the row's numbers. Text in the label columns is NaN here, and is judged later."""
        if len(row.cells) < self.width or any(row.cells[self.width :]):
            raise BadData(
                f"{self.path}, line {row.line}, has {len(row.cells)} values where other lines have "
                f"{self.width}. The file may be cut short: export it again."
            )
        cells = row.cells[: self.width]
        if not self.comma and "_" not in "".join(cells[LABEL_COLUMNS:]):  # NumPy reads 1_0 as 10.
            try:
                return np.array([c if c != "n/a" else "nan" for c in cells], dtype=float)
            except ValueError:
                pass
        values = [parse_number(cell, self.comma) for cell in cells]
        if None in values[LABEL_COLUMNS:]:
            raise self._not_a_number(row, values.index(None, LABEL_COLUMNS))
        return np.array(values, dtype=float)

    def _first_row_is_header(self, first: Row, values: Floats) -> bool:
        # The first cell may be the corner, which is empty or a word, or belong to an index.
        for skip in range(min(values.shape[1] - 1, 2)):
            verdict = is_margin(values[0, skip:], values[1:, skip:])
            if verdict is None:
                raise self._unclear(f"line {first.line} could be a header or data")
            if verdict and (
                not skip or np.isnan(values[0, 0]) or is_margin(values[1:, 0], values[1:, 1:].T)
            ):
                return True
        return False

    def _count_label_columns(self, rows: list[Row], values: Floats, names: list[str] | None) -> int:
        filled = ~np.isnan(values).all(axis=1)
        for column in range(min(LABEL_COLUMNS, values.shape[1] - 1)):
            if len(self._text_in(rows, column)) > len(rows) / 2:
                continue
            name = names and (column_key(names[column]) or names[column])
            increasing = (np.diff(values[filled, column]) > 0).all()
            if increasing and name in FRAME_COLUMNS | REGION_COLUMNS:
                continue
            verdict = is_margin(values[filled, column], values[filled, column + 1 :].T)
            if verdict is None:
                raise self._unclear(f"column {column + 1} could be an index or data")
            if not verdict:
                return column
        return min(LABEL_COLUMNS, values.shape[1] - 1)

    def _text_in(self, rows: list[Row], column: int) -> list[Row]:
        return [row for row in rows if parse_number(row.cells[column], self.comma) is None]

    def _check_numbers(self, rows: list[Row], column: int) -> None:
        if text := self._text_in(rows, column):
            raise self._not_a_number(text[0], column)

    def _not_a_number(self, row: Row, column: int) -> BadData:
        return BadData(
            f"{self.path}, line {row.line}, column {column + 1}: {row.cells[column]!r} is not a "
            "number. Correct it, or remove the line if it is not data."
        )

    def _unclear(self, what: str) -> BadData:
        return BadData(
            f"{self.path}: {what}. Give the file a header with names that are not numbers."
        )
