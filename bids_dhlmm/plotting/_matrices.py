"""Matrices of regions and of networks."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from bids_dhlmm._arrays import Floats
from bids_dhlmm.plotting._style import (
    SIGNED,
    UNSIGNED,
    Square,
    as_square,
    axes_or_new,
    colour_limit,
    styled,
    told_apart,
)
from bids_dhlmm.stats._groupings import network_labels

#: More names than this cannot be read along an axis.
MAX_NAMED = 40
MANY_MARKS = 60


class Cells(NamedTuple):
    """What a drawn matrix holds, in the order drawn. It is kept on the axes, as ``cells``."""

    square: Square
    marked: np.ndarray
    label: str

    def describe(self, x: float, y: float) -> str:
        (values, names, directed), row, column = self.square, round(y), round(x)
        if not (0 <= row < len(names) and 0 <= column < len(names)):
            return ""
        link = "→" if directed else "–"
        return f"{names[column]} {link} {names[row]}: {values[row, column]:.3g}"


@styled
def plot_matrix(
    matrix: Any,
    networks: Any = None,
    *,
    column: str = "effect",
    significant: Any = None,
    order: Any = None,
    labels: Sequence[Hashable] | None = None,
    limit: float | None = None,
    label: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a value for every edge. In an interactive window, pointing at one names it.

    Parameters
    ----------
    matrix : array or DataFrame
        A square matrix, [target, source]; or an edge table.
    networks : array of shape (p,) or dict, optional
        Each region's network. Regions are grouped by it.
    column : str, default="effect"
        The edge table's column to draw.
    significant : array of shape (p, p) or str, optional
        The edges to mark with a dot, or the table's column that says so.
    order : array of shape (p,), optional
        The positions of the regions, in the order to draw them.
    labels : list, optional
        The regions' names, if ``matrix`` has none.
    limit : float, optional
        The end of the colour scale.
    label, title : str, optional
        The colour scale's label, and the title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bids_dhlmm import plotting
    >>> ax = plotting.plot_matrix([[0, 0.3], [0.3, 0]], labels=["left", "right"])
    """
    ax = axes_or_new(ax, (5.2, 4.6))
    values, names, directed = as_square(
        matrix, column, labels, order if networks is None else networks
    )
    marked = np.zeros(values.shape, dtype=bool)
    if significant is not None:
        source = matrix if isinstance(significant, str) else significant
        marked = as_square(source, str(significant), names).values == 1
    positions = np.arange(len(names)) if order is None else np.asarray(order)
    if networks is not None:
        codes, groups = pd.factorize(network_labels(networks, names))
        positions = positions[np.argsort(codes[positions], kind="stable")]
    at = np.ix_(positions, positions)
    values = np.where(np.eye(len(names), dtype=bool), np.nan, values[at])
    cells = Cells(
        Square(values, [names[k] for k in positions], directed), marked[at], label or column
    )
    _draw(ax, cells, limit, title)
    rows, columns = np.nonzero(cells.marked)
    # A few marks must be found; many must not hide their cells, so they take a tenth of each.
    size = min(7_000 / len(names) ** 2, 16) if len(rows) > MANY_MARKS else 16
    dots = {"facecolors": "black", "linewidths": 0} if size < 12 else _RINGS
    ax.scatter(columns, rows, s=size, **dots)  # type: ignore[arg-type]
    if networks is not None and 1 < len(groups) <= MAX_NAMED:
        sizes = np.bincount(codes)
        for end in np.cumsum(sizes)[:-1]:
            for line in (ax.axhline, ax.axvline):
                line(end - 0.5, color="0.35", linewidth=0.4)
        _ticks(ax, np.cumsum(sizes) - sizes / 2 - 0.5, list(groups))
    else:
        step = -(-len(names) // MAX_NAMED) * (1 + (len(names) > MAX_NAMED))
        _ticks(ax, np.arange(0, len(names), step), cells.square.names[::step])
    return ax


_RINGS = {"facecolors": "white", "edgecolors": "black", "linewidths": 0.7}


@styled
def plot_networks(
    table: pd.DataFrame,
    *,
    column: str | None = None,
    significant: str | None = None,
    limit: float | None = None,
    label: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network × network map, with a frame and a star on each significant block.

    Parameters
    ----------
    table : DataFrame
        From ``Comparison.networks`` or ``network_variability``.
    column : str, optional
        The column to draw; by default ``t``, ``z`` or ``variance_per_edge``.
    significant : str, optional
        The column that says what to mark; by default ``significant`` or ``stands_out``.
    limit : float, optional
        The end of the colour scale.
    label, title : str, optional
        The colour scale's label, and the title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from bids_dhlmm import plotting
    >>> pairs = {"source": list("aab"), "target": list("abb")}
    >>> table = pd.DataFrame(pairs).assign(t=[0.5, 4.2, -1], significant=[False, True, False])
    >>> ax = plotting.plot_networks(table)
    """
    column = column or next((c for c in ("t", "z", "variance_per_edge") if c in table), "effect")
    significant = significant or next(
        (c for c in ("significant", "stands_out") if c in table), None
    )
    ax, square = axes_or_new(ax, (4.6, 4)), as_square(table, column)
    marked = (
        as_square(table, significant, square.names).values == 1
        if significant
        else square.values == np.inf
    )
    if limit is None:
        # On a scale that reaches significance, chance stays pale.
        limit = max(np.nanmax(np.abs(square.values), initial=0), 4 * (column in ("t", "z")))
    # Blocks' variances are much alike, and a scale from zero would hide how they differ.
    floor = max(0.9 * np.nanmin(square.values, initial=np.inf), 0) if limit else 0
    _draw(ax, Cells(square, marked, label or column), limit, title, column in ("t", "z"), floor)
    for row, across in np.argwhere(marked):
        ax.add_patch(Rectangle((across - 0.5, row - 0.5), 1, 1, fill=False, lw=1.4, clip_on=False))
        colour = "white" if abs(square.values[row, across]) > 0.6 * limit + 0.4 * floor else "black"
        ax.plot(across, row, "*", color=colour, markersize=min(9, 90 / len(marked)), mew=0)
    _ticks(ax, np.arange(len(marked)), square.names)
    return ax


def _draw(
    ax: Axes,
    cells: Cells,
    limit: float | None,
    title: str | None,
    signed: bool = False,
    floor: float = 0,
) -> None:
    values = cells.square.values
    signed, limit = signed or bool((values < 0).any()), limit or colour_limit(values)
    image = ax.imshow(
        values,
        cmap=SIGNED if signed else UNSIGNED,
        vmin=-limit if signed else floor,
        vmax=limit,
        interpolation="none" if len(values) < 600 else "auto",
    )
    assert ax.figure is not None
    clipped = np.nanmax(np.abs(values), initial=0) > limit
    extend = ("both" if signed else "max") if clipped else "neither"
    ax.figure.colorbar(
        image, cax=ax.inset_axes((1.04, 0.15, 0.035, 0.7)), label=cells.label, extend=extend
    )
    ax.spines[:].set(visible=True, linewidth=0.5)
    ax.set_title(title or "")
    if cells.square.directed:
        ax.set(xlabel="source (one frame earlier)", ylabel="target")
    ax.cells, ax.format_coord = cells, cells.describe  # type: ignore[attr-defined, method-assign]


def _ticks(ax: Axes, places: Floats | np.ndarray, names: Sequence[Hashable]) -> None:
    few, texts = len(names) <= 10, told_apart(names)
    size = 8.5 if few else 7 if len(names) <= 25 else 5
    turn = {"rotation": 45, "va": "top"} if few else {"rotation": 90, "va": "center"}
    ax.set_xticks(places, texts, ha="right", rotation_mode="anchor", fontsize=size, **turn)  # type: ignore[arg-type]
    ax.set_yticks(places, texts, fontsize=size)
    ax.tick_params(length=0)
