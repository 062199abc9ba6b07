"""Draw edges across a circle of regions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.plotting._charts import MAX_POINTS
from bids_dhlmm.plotting._colours import GREY, network_colours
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
from bids_dhlmm.plotting._style import Spots, as_square, axes_or_new, styled, told_apart, widest
from bids_dhlmm.stats._groupings import clustered_order, network_labels

#: As shares of the radius: the ring's inner side, and where a marked region's dot lies.
RING, DOT = 0.95, 1.045
#: In points: the names' largest and smallest size, and an arrowhead's length and greatest width.
NAME_SIZE, SMALLEST_NAME, HEAD_LENGTH, HEAD_WIDTH = 6.5, 5.0, 6.0, 4.5
MOST_LETTERS = 18


@styled
def plot_chord(
    edges: Any,
    networks: Any = None,
    *,
    column: str = "effect",
    significant: str | None = "significant",
    max_edges: int | None = MAX_EDGES,
    title: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    regions: Sequence[Hashable] | None = None,
    order: Any = None,
    colours: Mapping[Any, Any] | None = None,
    width: Any = None,
    marked: Sequence[Hashable] | None = None,
) -> Axes:
    """Draw the significant edges across a circle of the regions that they join.

    Each directed edge is an arrow with ends of its own, and every region is then named. Otherwise
    the regions with most edges are named, as far as there is room.

    Parameters
    ----------
    edges : DataFrame or array
        An edge table; or a square matrix, [target, source], with zeros where there is no edge.
    networks : array of shape (p,) or dict, optional
        Each region's network, which gives it its colour and its neighbours.
    column : str, default="effect"
        The table's column that colours the edges.
    significant : str or None, default="significant"
        The table's column that says which edges to draw; None for all.
    max_edges : int or None, default=200
        If there are more, only so many of the strongest are drawn, and the figure says so.
    title : str, optional
        The title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.
    label : str, optional
        The colour scale's label.
    regions : list, optional
        Draw only the sub-network of these regions or networks, including those with no edge.
    order : list or "cluster", optional
        The regions' names, clockwise from the top; or "cluster", to put strongly joined regions
        side by side. By default they go by network.
    colours : dict, optional
        Colours by network. By default, Yeo's networks have Yeo's colours.
    width : str, DataFrame or array, optional
        What a line's width shows: a column of ``edges``, a table that has each edge's
        ``variance``, or a matrix of variances. By default it is the size of ``column``.
    marked : list, optional
        The names of regions to give a dot, and a name in bold.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bids_dhlmm import plotting
    >>> ax = plotting.plot_chord([[0, 0.3], [0.3, 0]], ["visual", "motor"])
    """
    ax, square = axes_or_new(ax, (4.7, 5.3)), as_square(edges, column, None, networks)
    lines = choose_lines(
        edges,
        square,
        column=column,
        significant=significant,
        max_edges=max_edges,
        networks=networks,
        regions=regions,
        width=width,
    )
    dotted = marked_regions(marked, lines.names)
    labels = pd.Series("", range(len(lines.names)))
    palette: dict[Hashable, Any] = {"": GREY}
    if networks is not None:
        labels = network_labels(networks, lines.names)
        palette = network_colours(list(labels), colours)
    shown = (lines.degrees > 0) | dotted
    if regions is not None or not shown.any():
        shown = lines.inside
    around = _in_order(order, square.values, lines.names, labels, shown)
    palette = {network: palette[network] for network in labels[around]}

    across, up = inches_of(ax)
    columns = int(across / 0.88) or 1
    n_entries = len(palette) if len(palette) > 1 else 0
    if lines.size_name:
        n_entries += 2
    legend = 0.12 * np.ceil(n_entries / columns)
    bottom = min((legend + 0.42) / up, 0.5)
    circle = ax.inset_axes((0, bottom, 1, 1 - bottom))
    texts = told_apart(lines.names, MOST_LETTERS)
    half = 36 * min(across, up * (1 - bottom))
    room = max(
        widest([texts[k] for k in around if dotted[k] == is_bold], NAME_SIZE, weight)
        for is_bold, weight in ((False, "normal"), (True, "bold"))
    )
    radius = max(half - room - 3, half / 3) / 1.08
    circle.set(xlim=(-half / radius, half / radius), ylim=(-half / radius, half / radius))
    circle.set(aspect="equal", in_layout=False)

    starts, lengths = _arcs(around, lines)
    sweeps = starts[around, None] + lengths[around, None] * np.linspace(0, 1, 12)
    ring = np.concatenate([_at(sweeps, 1), _at(sweeps[:, ::-1], RING)], axis=1)
    shades = [palette[network] for network in labels[around]]
    circle.add_collection(PolyCollection(list(ring), fc=shades, ec="0.3", lw=0.2))
    _draw_lines(circle, lines, starts, lengths, radius)
    middles = starts + lengths / 2
    _name(circle, texts, middles, around, lines, dotted, radius)
    circle.scatter(*_at(middles[dotted & shown], DOT).T, s=11, c="black", lw=0)  # type: ignore[misc]
    ax.spots = Spots(  # type: ignore[attr-defined]
        circle, _at(middles[None, around], DOT), [lines.names[k] for k in around], dotted[around]
    )
    if len(lines.values):
        meaning = "; ".join(filter(None, [label or column, lines.note().lower()]))
        add_scale(ax, lines.scale, meaning, (0.3, (legend + 0.31) / up, 0.4, 0.06 / up))
    add_legend(ax, palette, lines, columns)
    ax.set_title(title or "", size=KEY_SIZE + 2)
    ax.axis("off")
    circle.axis("off")
    return ax


def _in_order(
    order: Any, values: Floats, names: list[Hashable], networks: pd.Series, shown: Bools
) -> Ints:
    """Return the positions of the regions that are ``shown``, clockwise."""
    if order is None:
        positions = np.argsort(pd.factorize(networks)[0], kind="stable")
    elif isinstance(order, str):
        if order != "cluster":
            raise ValueError(f'order must be "cluster" or a list of regions, not {order!r}.')
        positions = clustered_order(np.abs(np.nan_to_num(values)))
    else:
        listed = list(dict.fromkeys(order))
        if lacking := [names[k] for k in np.flatnonzero(shown) if names[k] not in listed]:
            raise ValueError(f"order lacks the regions {lacking[:5]}.")
        positions = np.array([names.index(name) for name in listed if name in names])
    return np.asarray(positions[shown[positions]])


def _arcs(around: Ints, lines: Lines) -> tuple[Floats, Floats]:
    """Return each region's first angle and its extent. With arrows, it has room for each one."""
    extents = np.maximum(lines.degrees, 2.0) if lines.directed else np.full(len(lines.names), 4.0)
    gap, starts = 0.8, np.zeros(len(extents))
    starts[around] = np.cumsum(extents[around] + gap) - extents[around] - gap / 2
    unit = 2 * np.pi / np.sum(extents[around] + gap)
    return unit * starts, unit * extents


def _at(angles: Floats, radius: float) -> Floats:
    """Return the points at these angles, which run clockwise from the top."""
    return radius * np.stack([np.sin(angles), np.cos(angles)], axis=-1)


def _draw_lines(circle: Axes, lines: Lines, starts: Floats, lengths: Floats, radius: float) -> None:
    """Draw each edge as a curve that meets the ring squarely. The ``radius`` is in points."""
    near = np.append(lines.sources, lines.targets)
    far, shares = np.roll(near, len(lines.values)), np.full(len(near), 0.5)
    if lines.directed:  # In this order, a region's arrows do not cross each other.
        order = np.lexsort([(starts[near] - starts[far]) % (2 * np.pi), near])
        shares[order] = pd.Series(near[order]).groupby(near[order]).cumcount() + 0.5
        shares /= lines.degrees[near]
    angles = (starts[near] + shares * lengths[near]).reshape(2, -1)
    stop = RING - lines.directed * HEAD_LENGTH / radius
    tails, heads = _at(angles[0], RING), _at(angles[1], stop)
    pull = 0.85 - 0.3 * np.linalg.norm(heads - tails, axis=1, keepdims=True)
    controls = np.stack([tails, pull * tails, pull * heads, heads], axis=1)
    t = np.linspace(0, 1, 24)[:, None]
    curves = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ controls
    widths = lines.width_of(lines.sizes) * (0.7 if lines.directed else 1)
    collection = LineCollection(list(curves), colors=lines.colours, linewidths=widths)
    collection.set_rasterized(len(curves) > MAX_POINTS)
    circle.add_collection(collection)
    if lines.directed:
        half = HEAD_WIDTH / 2 / radius / stop
        corners = [_at(angles[1], RING), _at(angles[1] - half, stop), _at(angles[1] + half, stop)]
        triangles = list(np.stack(corners, axis=1))
        circle.add_collection(PolyCollection(triangles, fc=lines.colours, ec="k", lw=0.3, zorder=3))


def _name(
    circle: Axes,
    texts: list[str],
    angles: Floats,
    around: Ints,
    lines: Lines,
    dotted: Bools,
    radius: float,
) -> None:
    """Name the marked regions and then those with most edges, leaving out any that would touch."""
    spacing = np.diff(angles[around]).min(initial=np.pi) * radius * 1.08
    size = float(np.clip(spacing, 0 if lines.directed else SMALLEST_NAME, NAME_SIZE))
    taken: list[float] = []
    for region in around[np.lexsort([-lines.degrees[around], ~dotted[around]])]:
        angle = angles[region]
        apart = np.abs((np.array(taken) - angle + np.pi) % (2 * np.pi) - np.pi)
        if apart.min(initial=np.pi) * radius * 1.08 < 0.99 * size:
            continue
        taken.append(angle)
        on_right = angle < np.pi
        x, y = _at(angle, 1.08)
        circle.text(
            x,
            y,
            texts[region],
            size=size,
            weight="bold" if dotted[region] else "normal",
            rotation=(90 if on_right else 270) - np.degrees(angle),
            rotation_mode="anchor",
            ha="left" if on_right else "right",
            va="center",
        )
