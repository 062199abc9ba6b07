"""Read tables of an atlas's regions."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._schaefer import current_names
from bids_dhlmm.io.text import MISSING, Row, Sheet, parse_number
from bids_dhlmm.io.text._tables import (
    Table,
    column_key,
    filled_rows,
    find_table,
    is_comment,
)
from bids_dhlmm.stats._groupings import in_one_spelling

INDEX_COLUMNS = (
    "index",
    "ROI Label",
    "id",
    "value",
    "number",
    "component",
    "roi_id",
    "label",
    "roi",
)
NAME_COLUMNS = ("name", "ROI Name", "region", "region_name", "Difumo_names", "label", "roi", "node")
NETWORK_COLUMNS = ("network", "network_label", "Yeo_networks7", "community")
AXES = ["x", "y", "z"]


def read_labels(path: Path) -> pd.DataFrame:
    """Read ``name``, ``network``, ``x``, ``y``, ``z`` and ``index``, without the background.

    ``index`` is the label value, or NaN if the file is only a list of names. ``attrs`` has
    the other columns that could be the label values (``codes``) or the names (``aliases``).
    """
    if path.suffix in (".xml", ".annot", ".gii", ".json"):
        raise BadData(
            f"{path} is in a format that is not supported. Give a table of index and name."
        )
    sheet = Sheet(path)
    table = find_table(sheet, NAME_COLUMNS + INDEX_COLUMNS)
    if table is None or (sheet.delimiter is None and any(map(str.isdigit, table.header))):
        table = _without_header(sheet)
    index_column = _first(table, INDEX_COLUMNS, numeric=True)
    claimed = set(map(column_key, (*INDEX_COLUMNS, *NETWORK_COLUMNS, *AXES, "color", "colour")))
    unclaimed = [name for name in table.header if column_key(name) not in claimed]
    name_column = _first(table, (*NAME_COLUMNS, *unclaimed), numeric=False)
    if name_column is None or not table.rows:
        raise BadData(f"{path} has no region names. Give it the columns index and name.")
    regions = pd.DataFrame({"name": table.text(name_column)})
    regions["index"] = np.nan if index_column is None else table.numbers(index_column)
    if index_column is not None and (
        regions["index"].duplicated().any()
        or (regions["index"] % 1 != 0).any()
        or (regions["index"].abs() > 2**31).any()
    ):
        raise BadData(
            f"{path}: each row needs its own whole number in {table.header[index_column]!r}."
        )
    if (network := table.find(*NETWORK_COLUMNS)) is not None:
        cells = table.text(network)
        regions["network"] = in_one_spelling(None if c.lower() in MISSING else c for c in cells)
    for names in (AXES, ["R", "A", "S"]):
        if None not in (columns := [table.find(name) for name in names]):
            regions[AXES] = np.column_stack([table.numbers(column or 0) for column in columns])
    background = regions["name"].str.lower().isin(["background", "unknown", "???"])
    background &= (regions["index"] == 0) | (regions["index"].isna() & (regions.index == 0))
    kept = np.flatnonzero(~background)
    others = [
        [cells[k] for k in kept] for cells in map(table.text, range(min(len(table.header), 30)))
    ]
    distinct = [cells for cells in others if len(set(cells)) == len(cells)]
    regions = regions[~background].assign(name=lambda rows: current_names(list(rows["name"]), path))
    regions = complete_regions(regions)
    regions.attrs["codes"] = [
        list(map(int, c)) for c in distinct if all(re.fullmatch("[0-9]{1,9}", x) for x in c)
    ]
    regions.attrs["aliases"] = distinct
    return regions


def complete_regions(regions: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that are absent, and number the regions that share a name."""
    regions = regions.reset_index(drop=True).reindex(columns=["index", "name", "network", *AXES])
    numbers = regions["index"].fillna(pd.Series(regions.index + 1)).astype(int)
    regions["name"] = told_apart(list(regions["name"]), numbers)
    if regions["network"].isna().all():
        regions["network"] = networks_in(regions["name"])
    return regions


def told_apart(names: Sequence[str], numbers: Iterable[int]) -> list[str]:
    """Return the names, with its number after each that is empty or that another region shares."""
    counts = Counter(names)
    return [
        name if counts[name] == 1 and name else f"{name} {number}".strip()
        for name, number in zip(names, numbers, strict=True)
    ]


def networks_in(names: Sequence[str]) -> list[str | None]:
    """Return the network in names like Schaefer's ``7Networks_LH_Vis_1``."""
    matches = (re.search(r"(?:^|_)[LR]H_([A-Za-z]+)_", name) for name in names)
    return [match[1] if match else None for match in matches]


def _first(table: Table, names: Sequence[str], numeric: bool) -> int | None:
    for name in filter(None, names):
        column = table.find(name)
        if column is None:
            continue
        kinds = [bool(re.fullmatch(r"-?[\d.,]+", cell)) for cell in table.text(column) if cell]
        if kinds and (sum(kinds) > len(kinds) / 2 if numeric else not all(kinds)):
            return column
    return None


def _without_header(sheet: Sheet) -> Table:
    """Read rows of an index and a name, with any further columns; or one name to a line."""
    rows = [row for row in filled_rows(sheet) if not is_comment(row)]
    names, numbers = rows[::2], rows[1::2]
    if len(names) == len(numbers) and all(
        len(c) == 5 and "".join(c).isdecimal() for _, c in numbers
    ):
        # Workbench gives a name, and then its index and colour on the next line.
        rows = [
            Row(n.line, [i.cells[0], " ".join(n.cells)])
            for n, i in zip(names, numbers, strict=True)
        ]
    if rows and all(len(c) == 3 and c[2].isdecimal() and not c[0].isdecimal() for _, c in rows):
        rows = [Row(line, cells[::-1]) for line, cells in rows]  # AAL: abbreviation, name, label.
    indexed = [row for row in rows if row.cells[0].isdecimal() and len(row.cells) > 1]
    if not indexed or rows[-len(indexed) :] != indexed or len(indexed) < len(rows) / 2:
        if sheet.delimiter in ("\t", ";") or any(row.cells[0].isdecimal() for row in rows):
            raise BadData(
                f"{sheet.path} is not a list of regions. Give it the columns index and name."
            )
        glue = ", " if sheet.delimiter else " "
        names = [Row(line, [glue.join(filter(None, cells))]) for line, cells in rows]
        return Table(sheet.path, None, ["name"], names)
    if sheet.delimiter is None:
        indexed = _with_whole_names(indexed)
    width = min(len(row.cells) for row in indexed)
    worded = (
        k for k in range(1, width) if any(parse_number(c[k], False) is None for _, c in indexed)
    )
    header = ["index", *map(str, range(1, width))]
    header[next(worded, 1)] = "name"
    return Table(sheet.path, sheet.delimiter, header, [Row(n, c[:width]) for n, c in indexed])


def _with_whole_names(rows: list[Row]) -> list[Row]:
    """Join a name's words, but not the columns of numbers that all rows have before or after it."""

    def numeric(k: int) -> bool:
        return all(parse_number(cells[k], False) is not None for _, cells in rows)

    fewest, before, after = min(len(row.cells) for row in rows), 1, 0
    while before < fewest - 1 and numeric(before):
        before += 1
    while before + after < fewest - 1 and numeric(-1 - after):
        after += 1
    # In "Visual 1" and "Visual 2", the number is all that tells the names apart.
    if after in (1, 5) and len({tuple(c[before:-after]) for _, c in rows}) < len(rows):
        after -= 1
    return [
        Row(line, [*c[:before], " ".join(c[before : len(c) - after]), *c[len(c) - after :]])
        for line, c in rows
    ]
