"""Read tables with a row for each scan, in which its matrix is laid out as one line."""

from collections import Counter
from math import isqrt
from pathlib import Path

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text._tables import Table
from bids_dhlmm.stats._matrix_checks import is_nearly_definite

#: What may stand between the two regions in the name of an edge.
LINKS = (" -- ", "--", "__", " - ", ".", "-", "_", ":", "~")
#: So many scans decide the order of a triangle.
SAMPLE = 10


def named_edges(header: list[str]) -> tuple[list[str], dict[int, tuple[int, int]]] | None:
    """Return the regions, and each edge's two by its column; or None if no columns name edges."""
    for link in LINKS:
        halves = {k: name.split(link) for k, name in enumerate(header) if name.count(link) == 1}
        counts = Counter(region for pair in halves.values() for region in pair)
        regions = [name for name, count in counts.items() if count == max(counts.values())]
        places = {name: place for place, name in enumerate(regions)}
        edges = {
            column: (places[first], places[second])
            for column, (first, second) in halves.items()
            if first in places and second in places and first != second
        }
        n_pairs = len(regions) * (len(regions) - 1) // 2
        if len(regions) > 2 and len(edges) == len(set(map(frozenset, edges.values()))) == n_pairs:
            return regions, edges
    return None


def from_named_edges(table: Table, size: int, edges: dict[int, tuple[int, int]]) -> Floats:
    """Return (scans, regions, regions), with NaN on the diagonal."""
    stack = np.full((len(table.rows), size, size), np.nan)
    for column, (first, second) in edges.items():
        stack[:, first, second] = stack[:, second, first] = table.numbers(column)
    return stack


def from_lines(lines: Floats, kind: str | None, path: Path) -> Floats | None:
    """Return the matrices in a table that is not square; or None if it has no form that holds any.

    They may lie one under another, or each in a row: whole, or as one triangle.
    """
    count, width = lines.shape
    if count % width == 0 and _are_symmetric(stack := lines.reshape(-1, width, width)):
        return stack
    size = isqrt(width)
    if size**2 == width and _are_symmetric(stack := lines.reshape(-1, size, size)):
        return stack
    size = (isqrt(8 * width + 1) + 1) // 2
    if size < 4 or size * (size - 1) // 2 != width or count < 2:
        return None
    for rows, columns in (np.tril_indices(size - 1), np.triu_indices(size - 1)):
        if np.ptp(lines[:, rows == columns]) < 1e-6:  # It has a diagonal, which nilearn scales.
            return _filled(np.where(rows == columns, np.nan, lines), rows, columns)
    orders = [np.tril_indices(size, -1), np.triu_indices(size, 1)]
    if kind in ("correlation", "fisher-z"):
        sample = np.tanh(lines[:SAMPLE]) if kind == "fisher-z" else lines[:SAMPLE]
        orders = [order for order in orders if _are_correlations(_filled(sample, *order))]
    if len(orders) != 1:
        raise BadData(
            f"{path} may have a triangle of {size} regions in each row, but the order of its edges "
            "cannot be told. Save whole matrices, or name each column after its edge, as in A--B."
        )
    return _filled(lines, *orders[0])


def _filled(lines: Floats, rows: Ints, columns: Ints) -> Floats:
    size = max(rows.max(), columns.max()) + 1
    stack = np.full((len(lines), size, size), np.nan)
    stack[:, rows, columns] = stack[:, columns, rows] = lines
    return stack


def _are_symmetric(stack: Floats) -> bool:
    return stack.shape[1] > 2 and np.allclose(stack[:SAMPLE], stack[:SAMPLE].mT, 1e-3, 1e-4, True)


def _are_correlations(stack: Floats) -> bool:
    """In the wrong order, correlations hardly ever make a positive definite matrix."""
    return all(is_nearly_definite(np.nan_to_num(m) + np.eye(len(m))) for m in stack)
