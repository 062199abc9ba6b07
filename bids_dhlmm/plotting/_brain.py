"""Draw edges and regions on nilearn's glass brain."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba_array

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.plotting._charts import MAX_POINTS
from bids_dhlmm.plotting._colours import network_colours
from bids_dhlmm.plotting._glass import glass_axes, projected
from bids_dhlmm.plotting._lines import (
    KEY_SIZE,
    MAX_EDGES,
    Lines,
    add_legend,
    add_scale,
    choose_lines,
    inches_of,
    marked_regions,
)
from bids_dhlmm.plotting._style import (
    COLOURS,
    SIGNED,
    Spots,
    as_square,
    axes_or_new,
    styled,
    told_apart,
)
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._matching import index_of, matched

#: So many regions get a number on the brain, and their name in a key below it.
MAX_NAMED = 20
#: A column of the list of names holds so many letters, unless the list is made of fewer columns.
LETTERS = 24
#: A row and a column of that key, in inches.
ROW, COLUMN = 0.115, 1.4
#: In mm: how far an arrow stops short of its target, and stands aside for one that comes back.
SHORT_OF, ASIDE = 3.5, 1.0
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy"}
_ARROWS |= {"zorder": 4, "width": 0.5, "headwidth": 8, "headlength": 11, "headaxislength": 10}
_SCALE = (0.905, 0.35, 0.012, 0.55)


@styled
def plot_connectome(
    edges: Any,
    coordinates: Any,
    networks: Any = None,
    *,
    column: str = "effect",
    significant: str | None = "significant",
    max_edges: int | None = MAX_EDGES,
    label: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    regions: Sequence[Hashable] | None = None,
    colours: Mapping[Any, Any] | None = None,
    width: Any = None,
    marked: Sequence[Hashable] | None = None,
) -> Axes:
    """Draw the significant edges on a glass brain, and name the 20 regions that have most.

    Parameters
    ----------
    edges : DataFrame or array
        An edge table; or a square matrix, [target, source], with zeros where there is no edge.
    coordinates : array of shape (p, 3) or DataFrame
        In MNI space. A DataFrame has ``x``, ``y`` and ``z``, and the regions' names as its index.
    networks : array of shape (p,) or dict, optional
        Each region's network, which gives it its colour.
    column : str, default="effect"
        The table's column that colours the edges.
    significant : str or None, default="significant"
        The table's column that says which edges to draw; None for all.
    max_edges : int or None, default=200
        If there are more, only so many of the strongest are drawn, and the figure says so.
    label, title : str, optional
        The colour scale's label, and the title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.
    regions : list, optional
        Draw only the sub-network of these regions or networks.
    colours : dict, optional
        Colours by network. By default, Yeo's networks have Yeo's colours.
    width : str, DataFrame or array, optional
        What a line's width shows: a column of ``edges``, a table that has each edge's
        ``variance``, or a matrix of variances. By default it is the size of ``column``.
    marked : list, optional
        The names of regions to ring.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bids_dhlmm import plotting
    >>> ax = plotting.plot_connectome([[0, 0.3], [0.3, 0]], [[-40, -20, 50], [40, -20, 50]])
    """
    ax, (points, names) = axes_or_new(ax, (7.2, 3.2)), _places(coordinates)
    lines = choose_lines(
        edges,
        as_square(edges, column, names, points),
        column=column,
        significant=significant,
        max_edges=max_edges,
        networks=networks,
        regions=regions,
        width=width,
    )
    if len(points) != len(lines.names):
        raise ValueError(f"coordinates has {len(points)} rows for {len(lines.names)} regions.")
    ringed, shades = marked_regions(marked, lines.names), [COLOURS[-1]] * len(points)
    palette = {}
    if networks is not None:
        labels = network_labels(networks, lines.names)
        palette = network_colours(list(labels), colours)
        shades = [palette[network] for network in labels]
        palette = {network: palette[network] for network in labels[lines.inside]}
    involved = (lines.degrees > 0) | ringed
    named = np.lexsort([-lines.degrees, ~ringed])[: min(involved.sum(), MAX_NAMED)]
    columns = int(inches_of(ax)[0] / 0.88) or 1
    n_entries = len(palette) + 2 if lines.size_name else len(palette)
    legend_rows = int(np.ceil(n_entries / columns))

    brains = _brains(ax, title, points, lines.names, named, legend_rows, ringed)
    places, size = projected(points), float(np.clip(900 / len(points), 4, 24))
    _draw_lines(brains, places, lines)
    sizes = np.where(involved, max(size, 12), size / 3)[lines.inside]
    dots: dict[str, Any] = {"zorder": 3, "clip_on": False, "edgecolors": "0.25", "lw": 0.25}
    for view in places[:, lines.inside]:
        brains.scatter(view[:, 0], view[:, 1], sizes, to_rgba_array(shades)[lines.inside], **dots)
    _ring(brains, places[:, ringed], 3 * max(size, 12))
    if len(lines.values):
        add_scale(ax, lines.scale, label or column, _SCALE)
    add_legend(ax, palette, lines, columns)
    ax.text(0, 1, lines.note(), size=KEY_SIZE, va="top", transform=ax.transAxes)
    return ax


@styled
def plot_regions(
    values: Any,
    coordinates: Any,
    *,
    label: str = "",
    title: str | None = None,
    ax: Axes | None = None,
    signed: bool = False,
    marked: Any = None,
) -> Axes:
    """Draw a value for each region on a glass brain, such as its variability.

    Parameters
    ----------
    values : array of shape (p,)
        The values. If they are a Series, its index names the marked regions.
    coordinates : array of shape (p, 3) or DataFrame
        In MNI space, in the same order or with the same index.
    label, title : str, optional
        The colour scale's label, and the title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.
    signed : bool, default=False
        Colour positive values red and negative ones blue.
    marked : array of shape (p,), optional
        The regions to ring, such as the significant ones.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bids_dhlmm import plotting
    >>> ax = plotting.plot_regions([0.1, 0.4], [[-40, -20, 50], [40, -20, 50]])
    """
    (coordinates,) = matched(index_of(values), coordinates=coordinates)
    points, names = _places(coordinates)
    names = names or list(pd.Series(values).index)
    ax, values = axes_or_new(ax, (7.2, 2.8)), np.asarray(values, dtype=float)
    if len(points) != len(values):
        raise ValueError(f"coordinates has {len(points)} rows for {len(values)} values.")
    scale = ScalarMappable(Normalize(values.min(), values.max()), "viridis")
    if signed:
        limit = np.abs(values).max() or 1.0
        scale = ScalarMappable(Normalize(-limit, limit), SIGNED)
    order = np.argsort(np.abs(values) if signed else values)
    ringed = np.zeros(len(values), bool) if marked is None else np.asarray(marked, bool)
    named = order[ringed[order]][::-1][:MAX_NAMED]
    brains, places = _brains(ax, title, points, names, named, 0, ringed), projected(points)
    size = float(np.clip(2400 / len(values), 9, 45))
    for view in places[:, order]:
        brains.scatter(view[:, 0], view[:, 1], size, scale.to_rgba(values[order]), clip_on=False)
    _ring(brains, places[:, ringed], 1.3 * size)
    add_scale(ax, scale, label, _SCALE)
    return ax


def _places(coordinates: Any) -> tuple[Floats, list[Hashable] | None]:
    if not isinstance(coordinates, pd.DataFrame):
        return np.asarray(coordinates, dtype=float), None
    named = not isinstance(coordinates.index, pd.RangeIndex)
    return coordinates[["x", "y", "z"]].to_numpy(float), list(coordinates.index) if named else None


def _brains(
    ax: Axes,
    title: str | None,
    points: Floats,
    names: list[Hashable],
    named: Ints,
    legend_rows: int,
    ringed: Bools,
) -> Axes:
    """Draw the outlines, number the ``named`` regions in the view from above, and list them."""
    width, height = inches_of(ax)
    columns, letters = int(width / COLUMN) or 1, LETTERS
    if columns > 2 and any(len(str(names[region])) > LETTERS for region in named):
        # Anatomical names need fewer and wider columns.
        fewer = (columns + 1) // 2
        columns, letters = fewer, LETTERS * columns // fewer
    rows, row_height = -(-len(named) // columns), ROW / height
    bottom = legend_rows * row_height + 0.01
    brains = glass_axes(ax, title, min(bottom + rows * row_height, 0.5))
    from_above, labels = projected(points)[-1], told_apart(names, letters)
    tag: dict[str, Any] = {"boxstyle": "square,pad=0.05", "fc": "white", "lw": 0, "alpha": 0.85}
    taken = np.full((1, 2), np.inf)
    for number, region in enumerate(sorted(named, key=lambda k: -points[k, 1]), 1):
        sides = from_above[region] + np.array([[8.0, 0], [-8, 0], [0, 8], [0, -8]])
        room = np.linalg.norm(sides[:, None] - np.vstack([taken, from_above[named]]), axis=2)
        taken = np.vstack([taken, sides[np.argmax(room.min(axis=1).round())]])
        x, y = taken[-1]
        brains.text(x, y, str(number), size=5.5, ha="center", va="center", bbox=tag, zorder=6)
        across, down = divmod(number - 1, rows)
        x, y = 0.01 + across / columns, bottom + (rows - 1 - down) * row_height
        key = f"{number}  {labels[region]}"
        ax.text(x, y, key, size=KEY_SIZE, va="bottom", transform=ax.transAxes)
    ax.spots = Spots(brains, projected(points), names, ringed)  # type: ignore[attr-defined]
    return brains


def _draw_lines(brains: Axes, places: Floats, lines: Lines) -> None:
    starts, ends = (places[:, end].reshape(-1, 2) for end in (lines.sources, lines.targets))
    shades = np.tile(lines.colours, (len(places), 1))
    widths = np.tile(lines.width_of(lines.sizes), len(places))
    if not lines.directed:
        segments = list(np.stack([starts, ends], axis=1))
        collection = LineCollection(segments, colors=shades, linewidths=widths)
        collection.set_rasterized(len(lines.values) > MAX_POINTS)
        brains.add_collection(collection, autolim=False)
    elif len(starts):
        lengths = np.maximum(np.linalg.norm(ends - starts, axis=1, keepdims=True), 1e-9)
        along = (ends - starts) / lengths
        tails = starts + ASIDE * along[:, ::-1] * [1, -1]
        arrows = along * np.maximum(lengths - SHORT_OF, lengths / 2)
        outlines: dict[str, Any] = {"edgecolors": shades, "linewidths": widths / 2}
        brains.quiver(*tails.T, *arrows.T, color=shades, **outlines, **_ARROWS)


def _ring(brains: Axes, places: Floats, size: float) -> None:
    if places.size:
        across, up = places.reshape(-1, 2).T
        brains.scatter(across, up, size, facecolors="none", edgecolors="black", lw=1.1, zorder=5)
