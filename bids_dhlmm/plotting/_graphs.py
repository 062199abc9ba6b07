"""Edges as lines: on nilearn's glass brain, and around a circle by pyCirclize."""

from collections.abc import Hashable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.plotting._glass import glass_axes, projected
from bids_dhlmm.plotting._style import (
    COLOURS,
    SIGNED,
    UNSIGNED,
    WITHOUT_SIGN,
    Square,
    as_square,
    axes_or_new,
    network_colours,
    styled,
    told_apart,
)
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._matching import index_of, matched

MAX_EDGES = 200
#: At most this many regions are named around a circle.
MAX_NAMED = 30
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy"}
_ARROWS |= {"zorder": 4, "width": 1.0, "headwidth": 4.5, "headlength": 6, "headaxislength": 5.5}


@styled
def plot_connectome(
    edges: Any,
    coordinates: Any,
    networks: Any = None,
    *,
    column: str = "effect",
    significant: str | None = "significant",
    max_edges: int = MAX_EDGES,
    label: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the strongest significant edges on a glass brain.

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
    max_edges : int, default=200
        Of those, only this many of the strongest are drawn.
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
    >>> ax = plotting.plot_connectome([[0, 0.3], [0.3, 0]], [[-40, -20, 50], [40, -20, 50]])
    """
    ax, (points, names) = axes_or_new(ax, (10, 3.6)), _places(coordinates)
    values, names, directed = _strongest(edges, column, significant, max_edges, names, points)
    limit, palette = np.abs(values).max() or 1.0, {}
    colours = [COLOURS[-1]] * len(names)
    if networks is not None:
        own = network_labels(networks, names)
        palette = network_colours(list(own))
        colours = [palette[network] for network in own]
    size = float(np.clip(1500 / len(names), 5, 40))
    brains, places = glass_axes(ax, title), projected(points)
    targets, sources = _weakest_first(values, directed)
    starts, ends = (places[:, end].reshape(-1, 2) for end in (sources, targets))
    scale = ScalarMappable(Normalize(-limit, limit), SIGNED)
    if column in WITHOUT_SIGN:
        scale = ScalarMappable(Normalize(0, limit), UNSIGNED)
    shades = np.tile(scale.to_rgba(values[targets, sources]), (len(places), 1))
    if not directed:
        lines = list(np.stack([starts, ends], axis=1))
        brains.add_collection(LineCollection(lines, colors=shades, lw=1.6), autolim=False)
    elif len(starts):
        brains.quiver(*starts.T, *(ends - starts).T, color=shades, **_ARROWS)
    sizes = np.where(values.any(axis=0) | values.any(axis=1), max(size, 14), size / 3)
    for view in places:
        brains.scatter(view[:, 0], view[:, 1], sizes, colours, zorder=3, clip_on=False)
    _scale(ax, scale, label or column)
    if 1 < len(palette) <= len(COLOURS):
        handles = [Line2D([], [], marker="o", linestyle="", color=c) for c in palette.values()]
        options = {"ncols": 4 if ax.bbox.width < 9 * ax.figure.dpi else 8, "fontsize": 8}
        ax.legend(
            handles,
            told_apart(list(palette), 18),
            loc="lower center",
            borderaxespad=0,
            handletextpad=0,
            columnspacing=0.8,
            **options,
        )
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
        The values.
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
    ax, values = axes_or_new(ax, (10, 3.4)), np.asarray(values, dtype=float)
    scale = ScalarMappable(Normalize(values.min(), values.max()), "viridis")
    if signed:
        limit = np.abs(values).max() or 1.0
        scale = ScalarMappable(Normalize(-limit, limit), SIGNED)
    order = np.argsort(np.abs(values) if signed else values)
    ringed = np.zeros(len(values), bool) if marked is None else np.asarray(marked, bool)[order]
    brains, size = glass_axes(ax, title), float(np.clip(4000 / len(values), 12, 70))
    for view in projected(_places(coordinates)[0][order]):
        brains.scatter(view[:, 0], view[:, 1], size, scale.to_rgba(values[order]), clip_on=False)
        if ringed.any():
            across, up = view[ringed].T
            brains.scatter(across, up, size, facecolors="none", edgecolors="black", lw=1.2)
    _scale(ax, scale, label)
    return ax


@styled
def plot_chord(
    edges: Any,
    networks: Any = None,
    *,
    column: str = "effect",
    significant: str | None = "significant",
    max_edges: int = MAX_EDGES,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the strongest significant edges across a circle of regions: red above zero, blue below.

    Parameters
    ----------
    edges : DataFrame or array
        An edge table; or a square matrix, [target, source], with zeros where there is no edge.
    networks : array of shape (p,) or dict, optional
        Each region's network, which gets an arc. Without them, the regions are named.
    column : str, default="effect"
        The table's column that colours the edges.
    significant : str or None, default="significant"
        The table's column that says which edges to draw; None for all.
    max_edges : int, default=200
        Of those, only this many of the strongest are drawn.
    title : str, optional
        The title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bids_dhlmm import plotting
    >>> ax = plotting.plot_chord([[0, 0.3], [0.3, 0]], ["visual", "motor"])
    """
    with matplotlib.rc_context():  # Importing it changes how every figure is saved.
        from pycirclize import Circos

    ax = axes_or_new(ax, (4.5, 4.5))
    values, names, directed = _strongest(edges, column, significant, max_edges, None, networks)
    degrees = np.count_nonzero(values, axis=0) + np.count_nonzero(values, axis=1)
    own = pd.Series("", range(len(names))) if networks is None else network_labels(networks, names)
    own = own[degrees > 0] if networks is None and degrees.any() else own
    codes, groups = pd.factorize(own)
    ranks = own.groupby(codes).cumcount() + 0.5
    places = {k: (str(code), ranks[k]) for k, code in zip(own.index, codes, strict=True)}
    sizes = {str(code): size for code, size in enumerate(np.bincount(codes).tolist())}
    circle = Circos(sizes, space=0 if networks is None else min(4, 90 / len(sizes)))
    spoke = {"r": 104, "orientation": "vertical", "size": 7.5 if len(groups) <= 10 else 6}
    colours, titles = network_colours(list(groups)).values(), told_apart(list(groups), 16)
    for sector, name, colour in zip(circle.sectors, titles, colours, strict=True):
        sector.rect(r_lim=(95, 100), color=colour if name else "0.6", lw=0)
        sector.text(name, **spoke)
    labels = told_apart(names, 16)
    for k in np.argsort(-degrees, kind="stable")[:MAX_NAMED] if networks is None else ():
        if degrees[k]:
            circle.sectors[0].text(labels[k], places[k][1], **spoke | {"size": 6})
    limit = np.abs(values).max()
    for target, source in zip(*_weakest_first(values, directed), strict=True):
        share = values[target, source] / limit
        colour = SIGNED(0.5 + np.sign(share) * (0.2 + 0.25 * abs(share)))
        if column in WITHOUT_SIGN:
            colour = UNSIGNED(0.5 + 0.5 * share)
        line = {"color": colour, "lw": 0.6 + abs(share), "direction": int(directed)}
        circle.link_line(places[source], places[target], 95, 95, **line)
    ax.set_title(title or "")
    ax.axis("off")
    circle.plotfig(
        ax=ax if ax.name == "polar" else ax.inset_axes((0.245, 0.245, 0.51, 0.51), polar=True)
    )
    return ax


def _places(coordinates: Any) -> tuple[Floats, list[Hashable] | None]:
    if not isinstance(coordinates, pd.DataFrame):
        return np.asarray(coordinates, dtype=float), None
    named = not isinstance(coordinates.index, pd.RangeIndex)
    return coordinates[["x", "y", "z"]].to_numpy(float), list(coordinates.index) if named else None


def _strongest(
    edges: Any, column: str, significant: str | None, count: int, names: Any, beside: Any
) -> Square:
    values, names, directed = as_square(edges, column, names, beside)
    if isinstance(edges, pd.DataFrame) and significant in edges.columns:
        values = np.where(as_square(edges, str(significant), names).values == 1, values, 0)
    values = np.nan_to_num(values) * ~np.eye(len(values), dtype=bool)
    sizes = np.sort(np.abs(values), axis=None)[-count * (2 - directed) :]
    return Square(np.where(np.abs(values) >= sizes[0], values, 0), names, directed)


def _weakest_first(values: Floats, directed: bool) -> tuple[Ints, Ints]:
    """The edges' targets and sources, so that the strongest are drawn on top."""
    targets, sources = np.nonzero(values if directed else np.triu(values))
    order = np.argsort(np.abs(values[targets, sources]), kind="stable")
    return targets[order], sources[order]


def _scale(ax: Axes, scale: ScalarMappable, label: str) -> Axes:
    assert ax.figure is not None
    return ax.figure.colorbar(scale, cax=ax.inset_axes((0.895, 0.25, 0.012, 0.6)), label=label).ax
