"""Read a text file that holds a matrix, with names on either side, both or neither.

A matrix is square, which tells its margins from its numbers even where they are numbers too.
"""

import re
from itertools import chain
from pathlib import Path

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.io.text import MISSING, Row, Sheet, parse_number, uses_decimal_comma
from bids_dhlmm.io.text._grids import Grid
from bids_dhlmm.io.text._tables import column_key, is_comment, unguard
from bids_dhlmm.stats._limits import MAX_CELLS, MAX_TEXT_MB


def open_sheet(path: Path) -> Sheet:
    """Open a text file of matrices, unless it is past the limits."""
    sheet = Sheet(path, MAX_TEXT_MB)
    if sheet.shape[0] * sheet.shape[1] > MAX_CELLS:
        raise TooLarge(
            f"{path} has about {sheet.shape[0]} rows of {sheet.shape[1]} columns; the limit is "
            f"{MAX_CELLS:,} cells. Save each matrix in a file of its own, or all as .npy."
        )
    return sheet


def read_square(sheet: Sheet) -> Grid:
    """Return the numbers and their labels. If they are not square, the caller judges that."""
    cells = chain.from_iterable(row.cells[1:] for row in sheet.sample()[1:])
    comma = uses_decimal_comma(cells, sheet.delimiter, str(sheet.path))
    header, rows = _header_and_body(sheet, comma)
    rows = _without_blank_edges(_of_one_width(rows, sheet.path), header)
    n_labels = _label_columns(rows, comma)
    labels = [unguard(row.cells[n_labels - 1]) for row in rows] if n_labels else None
    if header is None and not n_labels and parse_number(rows[0].cells[0], comma) is None:
        rows[0].cells[0] = ""  # The corner of margins that are numbers.
    values = np.array([_numbers(row, n_labels, comma, sheet.path) for row in rows])
    if header is None and labels is None and _has_two_margins(values):
        return Grid(values[1:, 1:], _as_labels(values[0, 1:]), _as_labels(values[1:, 0]))
    if labels is None and values.shape[1] == len(values) + 1 and _are_codes(values[:, 0]):
        labels, values = _as_labels(values[:, 0]), values[:, 1:]
    if header is None and len(values) == values.shape[1] + 1 and _are_codes(values[0]):
        header, values = _as_labels(values[0]), values[1:]
        if labels:
            labels = labels[1:]
    if header is not None and len(header) < values.shape[1]:
        raise BadData(
            f"{sheet.path} names {len(header)} columns, but has {values.shape[1]}. Name them all."
        )
    return Grid(values, None if header is None else header[-values.shape[1] :], labels)


def named_matrix(grid: Grid, path: Path) -> tuple[Floats, list[str] | None]:
    """Return a square grid with its rows in the order of its columns, and the regions' names."""
    columns, rows = (None if _only_counts(labels) else labels for labels in grid[1:3])
    if columns is None or rows is None or columns == rows:
        return grid.values, columns or rows
    # R rewrites the punctuation in a header, and puts a letter before a digit.
    across, down = ([re.sub(r"^x(?=\d)", "", column_key(n)) for n in ns] for ns in (columns, rows))
    if across == down:
        return grid.values, rows
    if sorted(across) != sorted(down) or len(set(down)) < len(down):
        odd = sorted(set(columns) ^ set(rows))[:4]
        raise BadData(
            f"{path} names different regions in its rows and its columns, such as {odd}. Give a "
            "matrix that has the same regions on both sides."
        )
    order = [down.index(key) for key in across]
    return grid.values[order], [rows[k] for k in order]


def _header_and_body(sheet: Sheet, comma: bool) -> tuple[list[str] | None, list[Row]]:
    """Pass over any title. The header is the last line of words above the numbers that is wide."""
    rows, header, start = list(sheet.rows()), None, 0
    width = max(len(_trimmed(row.cells)) for row in rows[-3:])
    for position, row in enumerate(rows):
        cells = _trimmed([row.cells[0].lstrip("# "), *row.cells[1:]])
        cells = cells[1:] if sheet.delimiter is None and cells[:1] == [""] else cells
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        n_words = sum(parse_number(cell, comma) is None for cell in filled)
        is_wide = len(filled) >= max(width - 2, 2)
        if is_wide and n_words > len(filled) / 2:
            if header and sheet.delimiter and not is_comment(rows[position - 1]):
                raise BadData(
                    f"{sheet.path} has a second row of names, on line {row.line}. Keep only the "
                    "one that names the regions."
                )
            header = list(map(unguard, cells))
        elif not cells:
            continue
        elif (len(cells) == 1 and _starts_triangle(rows[position:])) or (
            not is_comment(row) and (header or not n_words or len(filled) > 2 * n_words - 1)
        ):
            break
        start = position + 1
    body = [row for row in rows[start:] if not is_comment(row)]
    if sum(any(row.cells) for row in body) < 2:
        raise BadData(f"{sheet.path} has no table of numbers. Check that it is a matrix.")
    return header, body


def _starts_triangle(rows: list[Row]) -> bool:
    """Say whether a lone word is no title, but the label of a lower triangle's empty first row."""
    lengths = [len(_trimmed(row.cells)) for row in rows]
    return lengths == list(range(1, len(rows) + 1)) and len(rows[-1].cells) > lengths[-1]


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _of_one_width(rows: list[Row], path: Path) -> list[Row]:
    """Fill the rows of a lower triangle with blanks, and refuse any other short row."""
    filled = [row for row in rows if any(row.cells)]
    lengths = np.array([len(row.cells) for row in filled])
    width = max(len(_trimmed(row.cells)) for row in filled)
    if (lengths < width).any() and not (np.diff(lengths) == 1).all():
        short = filled[int(np.argmax(lengths < width))]
        raise BadData(
            f"{path}, line {short.line}, has {len(short.cells)} values where other lines have "
            f"{width}. The file may be cut short: export it again."
        )
    return [Row(row.line, row.cells + [""] * (lengths.max() - len(row.cells))) for row in rows]


def _without_blank_edges(rows: list[Row], header: list[str] | None) -> list[Row]:
    """Drop the blank rows and columns around a table, unless they are a triangle's diagonal."""
    filled = np.array([list(map(bool, row.cells)) for row in rows])
    (top, bottom), (left, right) = (np.flatnonzero(filled.any(k))[[0, -1]] for k in (1, 0))
    last_row, last_column = np.subtract(filled.shape, 1)
    if header is not None:  # Blanks under a name are values.
        left, right = 0, max(right, min(len(header) - 1, last_column))
    core = filled[top : bottom + 1, left : right + 1]
    if header is not None and len(rows) == right + 1:
        top, bottom = 0, last_row
    elif right < last_column and not np.triu(core, 1).any():
        has_labels = not any(map(_is_fraction, (row.cells[left] for row in rows)))
        if top and header is None:
            top, right = top - 1, right + 1
        elif has_labels:
            right += 1
    elif bottom < last_row and not np.tril(core, -1).any():
        has_labels = not any(map(_is_fraction, rows[top].cells))
        if left:
            left, bottom = left - 1, bottom + 1
        elif has_labels:
            bottom += 1
    return [Row(row.line, row.cells[left : right + 1]) for row in rows[top : bottom + 1]]


def _is_fraction(cell: str) -> bool:
    return bool(re.fullmatch(r"[-−]?\d*[.,]\d+([eE][-+]?\d+)?", cell))


def _label_columns(rows: list[Row], comma: bool) -> int:
    """Return how many columns at the left are labels: up to the last of two that holds words."""
    for column in reversed(range(min(len(rows[0].cells), 2))):
        if sum(parse_number(row.cells[column], comma) is None for row in rows) > len(rows) / 2:
            return column + 1
    return 0


def _numbers(row: Row, start: int, comma: bool, path: Path) -> list[float | None]:
    values = [parse_number(cell, comma) for cell in row.cells[start:]]
    if None in values:
        column = start + values.index(None)
        raise BadData(
            f"{path}, line {row.line}, column {column + 1}: {row.cells[column]!r} is not a "
            "number. Correct it, or remove the line if it is not data."
        )
    return values


def _are_codes(line: Floats) -> bool:
    """Say whether numbers could label regions: they are whole, and all different."""
    return bool(np.isfinite(line).all() and not (line % 1).any() and len(set(line)) == len(line))


def _has_two_margins(values: Floats) -> bool:
    across, down = values[0, 1:], values[1:, 0]
    if len(across) < 2 or not (_are_codes(across) and np.array_equal(across, down)):
        return False
    if np.isnan(values[0, 0]):
        return bool((np.diff(across) > 0).all() or not np.isnan(values[1, 1]))
    return len(across) > 4 and bool((np.diff(across) == 1).all())


def _as_labels(codes: Floats) -> list[str]:
    return [str(int(code)) for code in codes]


def _only_counts(labels: list[str] | None) -> bool:
    """Say whether labels are such as 0, 1, 2 or V1, V2, V3, which name nothing."""
    numbers = [re.sub(r"(?i)^(v|x|var|column ?)", "", label) for label in labels or ()]
    return any(numbers == list(map(str, range(k, len(numbers) + k))) for k in (0, 1))
