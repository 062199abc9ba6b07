"""Draw matrices of regions and of networks."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.image import AxesImage

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.plotting._charts import MAX_POINTS
from bids_dhlmm.plotting._lines import inches_of
from bids_dhlmm.plotting._style import (
    SIGNED,
    SIGNED_LINES,
    UNSIGNED,
    UNSIGNED_LINES,
    Square,
    as_square,
    axes_or_new,
    colour_limit,
    styled,
    told_apart,
)
from bids_dhlmm.stats._groupings import has_direction, network_labels

#: More names than this cannot be read along an axis.
MAX_NAMED = 40
#: In points: the least width of a mark; of one among more than so many; and of a faint one.
MARK, CROWDED_MARK, MANY_MARKS, FAINT_MARK = 4.2, 2.0, 150, 1.5


class Cells(NamedTuple):
    """These are a drawn matrix's cells, in the order drawn. The axes keep them as ``cells``."""

    square: Square
    marked: np.ndarray
    label: str
    #: The cells that are marked faintly, if any can be.
    faint: np.ndarray | None = None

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
    faint: Any = None,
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
        The edges to mark with a dot, or the table's column that says so. A symmetric matrix then
        has all its values below the diagonal, and only the dots above it.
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
    faint : array of shape (p, p) or str, optional
        Further edges to mark, with a smaller dot.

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
    marked, faint = (_flags(matrix, chosen, names) for chosen in (significant, faint))
    positions = np.arange(len(names)) if order is None else np.asarray(order)
    if networks is not None:
        codes, groups = pd.factorize(network_labels(networks, names))
        positions = positions[np.argsort(codes[positions], kind="stable")]
    at = np.ix_(positions, positions)
    values = np.where(np.eye(len(names), dtype=bool), np.nan, values[at])
    square = Square(values, [names[k] for k in positions], directed)
    cells = Cells(square, marked[at], label or column, (faint & ~marked)[at])
    image = _draw(ax, cells, limit, title)
    if marked.any() or faint.any():
        _mark(ax, cells, image)
    if networks is not None and 1 < len(groups) <= MAX_NAMED:
        sizes = np.bincount(codes)
        for end in np.cumsum(sizes)[:-1]:
            for line in (ax.axhline, ax.axvline):
                line(end - 0.5, color="0.35", linewidth=0.4)
        _ticks(ax, np.cumsum(sizes) - sizes / 2 - 0.5, list(groups))
    else:
        step = 2 * math.ceil(len(names) / MAX_NAMED) if len(names) > MAX_NAMED else 1
        _ticks(ax, np.arange(0, len(names), step), cells.square.names[::step])
    return ax


def _flags(matrix: Any, chosen: Any, names: list[Hashable]) -> Bools:
    """Return the cells that are ``chosen`` by a column of the table, or by a matrix."""
    if chosen is None:
        return np.zeros((len(names), len(names)), dtype=bool)
    source = matrix if isinstance(chosen, str) else chosen
    return np.asarray(as_square(source, str(chosen), names).values == 1)


def _mark(ax: Axes, cells: Cells, image: AxesImage) -> None:
    """Draw dots that can be seen however small or dark their cells are."""
    values, _, directed = cells.square
    assert cells.faint is not None
    cell = 0.7 * 72 * min(inches_of(ax)) / len(values)
    least = CROWDED_MARK if cells.marked.sum() > MANY_MARKS * (2 - directed) else MARK
    strong = float(np.clip(0.8 * cell, least, 7))
    if not directed:
        above = np.triu(np.ones(values.shape, dtype=bool), 1)
        image.set_alpha(1.0 - above)
    for chosen, size in ((cells.faint, max(0.35 * strong, FAINT_MARK)), (cells.marked, strong)):
        rows, columns = np.nonzero(chosen if directed else chosen & above)
        if not len(rows):
            continue
        is_faint = chosen is cells.faint
        if directed:
            inside, outline = ("0.2", "white") if is_faint else ("white", "black")
            style: dict[str, Any] = {"c": inside, "edgecolors": outline, "lw": size / 4.5}
        else:
            scale = SIGNED_LINES if image.cmap.name == SIGNED.name else UNSIGNED_LINES
            style = {"c": scale(image.norm(values[rows, columns])), "edgecolors": "black"}
            style["lw"] = 0 if is_faint or size < MARK else 0.6
            style["alpha"] = 0.6 if is_faint and cells.marked.any() else 1
        ax.scatter(columns, rows, size**2, rasterized=len(rows) > MAX_POINTS, zorder=3, **style)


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

    A block that is significant although its mean hardly moves is drawn half red and half blue.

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
        limit = np.nanmax(np.abs(square.values), initial=0)
        if column in ("t", "z"):
            # On a scale that reaches significance, chance stays pale.
            limit = max(limit, 4)
    # Blocks' variances are much alike, and a scale from zero would hide how they differ.
    floor = max(0.9 * np.nanmin(square.values, initial=np.inf), 0) if limit else 0
    _draw(ax, Cells(square, marked, label or column), limit, title, column in ("t", "z"), floor)
    if column in ("t", "effect") and {"p_shift", "p_any"} <= set(table):
        both_ways = _flags(table.assign(both_ways=~has_direction(table)), "both_ways", square.names)
        for side, shade in ((-0.5, 0.22), (0.5, 0.78)):
            half = np.array([[-0.5, 0.5], [0.5, -0.5], [side, side]])
            halves = np.argwhere(marked & both_ways)[:, None, ::-1] + half
            ax.add_collection(PolyCollection(list(halves), fc=SIGNED(shade), lw=0), autolim=False)
    centres = np.argwhere(marked)[:, ::-1]
    frames = centres[:, None] + np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    outlines = PolyCollection(list(frames), fc="none", ec="black", lw=1.2, clip_on=False)
    ax.add_collection(outlines, autolim=False)
    size = float(np.clip(80 / len(marked), 5, 10)) ** 2
    ax.scatter(centres[:, 0], centres[:, 1], size, "white", marker="*", edgecolors="black", lw=0.5)
    _ticks(ax, np.arange(len(marked)), square.names)
    return ax


def _draw(
    ax: Axes,
    cells: Cells,
    limit: float | None,
    title: str | None,
    signed: bool = False,
    floor: float = 0,
) -> AxesImage:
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
    return image


def _ticks(ax: Axes, places: Floats | np.ndarray, names: Sequence[Hashable]) -> None:
    few, texts = len(names) <= 10, told_apart(names, 18)
    size = 7 if few else 6 if len(names) <= 25 else 5
    turn = {"rotation": 45, "va": "top"} if few else {"rotation": 90, "va": "center"}
    ax.set_xticks(places, texts, ha="right", rotation_mode="anchor", fontsize=size, **turn)  # type: ignore[arg-type]
    ax.set_yticks(places, texts, fontsize=size)
    ax.tick_params(length=0)
