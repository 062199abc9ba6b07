"""Read delimited text: its rows, its delimiter and its numbers."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text._decoding import read_text
from bids_dhlmm.io.text._workbooks import is_workbook, workbook_text
from bids_dhlmm.stats._limits import MAX_TABLE_MB

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "<na>", "-nan"})
_COMMA_NUMBER = re.compile(r"[-+−]?[\d.]*,[\d.,]*\d([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DOTTED_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?")
_SPACED_THOUSANDS = re.compile(r"[-+−]?\d{1,3}([ '’\u00a0\u202f]\d{3})+([.,]\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet:
    """A sheet is delimited text or a workbook.

    ``delimiter`` is None if spaces separate the cells.
    """

    def __init__(self, path: Path, limit_mb: int = MAX_TABLE_MB) -> None:
        self.path = path
        workbook = is_workbook(path)
        self._lines = (workbook_text if workbook else read_text)(path, limit_mb).split("\n")
        filled = [line for line in self._lines if line.strip(" \t,;")]
        if not filled:
            raise BadData(f"{path} is empty. Copy or export it again.")
        data = [line for line in filled if not line.lstrip().startswith("#")] or filled
        self._sample = data[-max(3, min(50, 2**20 // len(data[-1]))) :]
        self.delimiter = "\t" if workbook else _delimiter(self._sample)
        #: About how many rows and columns there are, known before any is split.
        self.shape = len(data), len(data[-1].split(self.delimiter))

    def rows(self) -> Iterator[Row]:
        """Return every row but the empty lines, with cells trimmed."""
        return self._split(self._lines)

    def sample(self) -> list[Row]:
        """Return the last rows, which no title or header disturbs."""
        return list(self._split(self._sample))

    def plain_numbers(self, first: int, n_cells: int) -> tuple[list[Row], Floats] | None:
        """From line ``first`` on: each row's first cells, and its numbers. None unless all are bare
        numbers, which are read several times as fast."""
        lines = {k: line for k, line in enumerate(self._lines[first - 1 :], first) if line}
        try:
            values = np.loadtxt(lines.values(), delimiter=self.delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        rows = [
            Row(k, list(map(str.strip, line.split(self.delimiter, n_cells)[:n_cells])))
            for k, line in lines.items()
        ]
        return (rows, values) if len(rows) == len(values) else None

    def _split(self, lines: list[str]) -> Iterator[Row]:
        if self.delimiter is None:
            lines = [" ".join(line.split()) for line in lines]
        reader = csv.reader(
            (line + "\n" for line in lines), delimiter=self.delimiter or " ", skipinitialspace=True
        )
        try:
            for cells in reader:
                if len(cells) > 1 or (cells and cells[0].strip()):
                    yield Row(reader.line_num, list(map(str.strip, cells)))
        except csv.Error as error:
            raise BadData(
                f"{self.path}, line {reader.line_num}: {error}. Check its quotes."
            ) from None


def _delimiter(lines: list[str]) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    for delimiter in "\t;,|":
        if sum(delimiter in line for line in unquoted) > len(lines) / 2:
            *words, last = unquoted[-1].split() or [""]
            spaced_numbers = (
                words and last[-1].isdigit() and all(re.search(r"\d,\d", w) for w in words)
            )
            lone_commas = all(word.count(",") <= 1 for word in (*words, last))
            return None if delimiter == "," and spaced_numbers and lone_commas else delimiter
    return None


def uses_decimal_comma(cells: Iterable[str], delimiter: str | None, where: str) -> bool:
    """Decide, for a whole set of cells, whether a comma marks decimals or thousands."""
    cells = list(cells)
    if "," not in "".join(cells):
        return False
    commas = [
        cell
        for cell in cells
        if "," in cell[:99] and _COMMA_NUMBER.fullmatch(cell.replace("\u00a0", ""))
    ]
    if not commas:
        return False
    if not all(_THOUSANDS.fullmatch(cell) for cell in commas):
        return True
    if any("." in cell and parse_number(cell, False) is not None for cell in cells):
        return False
    if delimiter == ";":
        return True
    raise BadData(
        f"{where}: the comma in {commas[0]!r} could mark decimals or thousands. "
        "Write numbers with a decimal point and no thousands mark."
    )


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """Return the cell's value; NaN if it is marked missing; None if it is not a number."""
    if not decimal_comma and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in MISSING:
        return float("nan")
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub(r"[ '’\u00a0\u202f]", "", cell)
    if decimal_comma:
        cell = (cell.replace(".", "") if _DOTTED_THOUSANDS.fullmatch(cell) else cell).replace(
            ",", "."
        )
    elif _THOUSANDS.fullmatch(cell):
        cell = cell.replace(",", "")
    try:
        return None if "_" in cell else float(cell.replace("−", "-"))
    except ValueError:
        return None
