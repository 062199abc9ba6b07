"""Read an Excel workbook's sheet as tab-separated text, which the one reader then takes."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import AppError, BadData, TooLarge
from bids_dhlmm.io.text._decoding import check_text_size
from bids_dhlmm.stats._limits import MAX_CELLS, MAX_TEXT_MB


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm") and zipfile.is_zipfile(path)


def workbook_text(path: Path, limit_mb: int) -> str:
    """Return the first sheet that shows anything. A line is a row, so messages can name it."""
    check_text_size(path, limit_mb)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_MB * 1e6:
                raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):  # Of styles and other things not read.
            name, others, rows = _first_sheet(path)
    except (AppError, PermissionError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise BadData(f"{path} is a damaged workbook ({error}). Save it again.") from None
    if others:
        warnings.warn(
            f"{path}: only the sheet {name!r} is read, and not {others}. If the table is in one of "
            "those, move it to the front.",
            stacklevel=2,
        )
    text, width = io.StringIO(), max([2, *map(len, rows)])
    if width * len(rows) > 2 * MAX_CELLS:
        raise _too_large(path)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if row else row for row in rows)
    return unicodedata.normalize("NFC", text.getvalue())


def _first_sheet(path: Path) -> tuple[str, list[str], list[list[str]]]:
    from openpyxl import load_workbook

    content = path.read_bytes()
    values, formulas = (
        load_workbook(io.BytesIO(content), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    filled = [name for name in shown if any(_rows(values[name], formulas[name], path))]
    if not filled:
        return "", [], []
    rows = list(_rows(values[filled[0]], formulas[filled[0]], path))
    _fill_merged(rows, values[filled[0]], path)
    return filled[0], filled[1:], rows


def _fill_merged(rows: list[list[str]], sheet: Any, path: Path) -> None:
    """Cells that are merged down a column show one value, which only the first holds.

    Those merged along a row are titles. A sheet that is read row by row does not list either.
    """
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        ranges = re.findall(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", source.read())
    room = MAX_CELLS
    for column, top, _, bottom in (range_boundaries(cell_range.decode()) for cell_range in ranges):
        if top > len(rows) or column > len(rows[top - 1]):
            continue
        for row in rows[top:bottom]:
            if (room := room - column) < 0:
                raise _too_large(path)
            row += [""] * (column - len(row))
            row[column - 1] = rows[top - 1][column - 1]


def _rows(values: Any, formulas: Any, path: Path) -> Iterator[list[str]]:
    values.reset_dimensions()  # What a file says of its own size is often wrong.
    formulas.reset_dimensions()
    count = 0
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        if (count := count + len(row) + 5) > MAX_CELLS:
            raise _too_large(path)
        for cell, source in zip(row, written, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise BadData(
                    f"{path}: cell {source.coordinate} has a formula but no value. Open the file "
                    "in a spreadsheet, and save it."
                )
        cells = [_text(cell.value) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else " ".join(str(value).split())


def _too_large(path: Path) -> TooLarge:
    return TooLarge(
        f"{path} unpacks to more than {MAX_TEXT_MB} MB or {MAX_CELLS:,} cells. Keep only the "
        "sheet and the columns that are needed."
    )
