"""Hold what the brain and the circle share: which edges are drawn, how they look, and their
keys.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.plotting._style import (
    SIGNED_LINES,
    UNSIGNED_LINES,
    WITHOUT_SIGN,
    Square,
    as_square,
    told_apart,
)
from bids_dhlmm.stats._groupings import named_regions

MAX_EDGES = 200
#: The widths of lines, in points. Past so many lines, all are drawn thinner.
THINNEST, THICKEST, MANY_LINES = 0.5, 2.2, 60
KEY_SIZE = 6.5


@dataclass(frozen=True)
class Lines:
    """These edges are drawn, with the strongest last so that it lies on top."""

    names: list[Hashable]
    directed: bool
    #: Whether each region is in the chosen sub-network.
    inside: Bools
    sources: Ints
    targets: Ints
    values: Floats
    scale: ScalarMappable
    #: What each line's width shows, and its name if that is not what the colour shows.
    sizes: Floats
    size_name: str
    #: How many edges qualified, drawn or not.
    n_wanted: int

    @property
    def colours(self) -> Floats:
        return np.asarray(self.scale.to_rgba(self.values)).reshape(-1, 4)

    @property
    def degrees(self) -> Ints:
        return np.bincount(np.append(self.sources, self.targets), minlength=len(self.names))

    def width_of(self, sizes: Any) -> Floats:
        """Return the widths in points that stand for these sizes."""
        thinning = max(min(1.0, MANY_LINES / max(len(self.values), 1)) ** 0.4, 0.4)
        shares = np.asarray(sizes) / (self.sizes.max(initial=0) or 1.0)
        return thinning * (THINNEST + (THICKEST - THINNEST) * shares)

    def note(self) -> str:
        """Say so if some edges are not drawn."""
        if self.n_wanted == len(self.values):
            return ""
        return f"The {len(self.values):,} strongest of {self.n_wanted:,} edges"


def choose_lines(
    edges: Any,
    square: Square,
    *,
    column: str,
    significant: str | None,
    max_edges: int | None,
    networks: Any,
    regions: Sequence[Hashable] | None,
    width: Any,
) -> Lines:
    """Return the lines of ``edges``, whose ``column`` is in ``square``."""
    values, names, directed = square
    inside = named_regions([regions] if isinstance(regions, str) else regions, names, networks)
    wanted = (np.nan_to_num(values) != 0) & np.outer(inside, inside)
    if isinstance(edges, pd.DataFrame) and significant in edges.columns:
        wanted &= as_square(edges, str(significant), names).values == 1
    np.fill_diagonal(wanted, False)
    targets, sources = np.nonzero(wanted if directed else np.triu(wanted))
    order = np.argsort(np.abs(values[targets, sources]), kind="stable")
    kept = order if max_edges is None else order[max(len(order) - max_edges, 0) :]
    targets, sources = targets[kept], sources[kept]
    shown = values[targets, sources]

    sizes, size_name = shown, ""
    if width is not None:
        size_name = width if isinstance(width, str) else "variance"
        table = edges if isinstance(width, str) else width
        sizes = np.nan_to_num(as_square(table, size_name, names).values[targets, sources])
    limit = np.abs(shown).max(initial=0) or 1.0
    scale = ScalarMappable(Normalize(-limit, limit), SIGNED_LINES)
    if column in WITHOUT_SIGN:
        scale = ScalarMappable(Normalize(0, limit), UNSIGNED_LINES)
    return Lines(
        names, directed, inside, sources, targets, shown, scale, abs(sizes), size_name, len(order)
    )


def marked_regions(marked: Sequence[Hashable] | None, names: list[Hashable]) -> Bools:
    """Say which of the regions are among the ``marked``, which are given by name."""
    if unknown := [name for name in (() if marked is None else marked) if name not in names]:
        raise ValueError(f"marked names {unknown[:5]}, which are not among the regions.")
    return np.array([marked is not None and name in list(marked) for name in names])


def add_legend(ax: Axes, palette: Mapping[Hashable, Any], lines: Lines, columns: int) -> None:
    """Put the networks' colours, and the meaning of a line's width, along the bottom."""
    handles, labels = [], []
    if 1 < len(palette) == len(set(map(str, palette.values()))):
        dot: dict[str, Any] = {"marker": "o", "ms": 4.5, "ls": "", "mec": "0.3", "mew": 0.3}
        handles += [Line2D([], [], color=colour, **dot) for colour in palette.values()]
        labels += told_apart(list(palette), 16)
    if lines.size_name and len(lines.sizes):
        for size in (lines.sizes.min(), lines.sizes.max()):
            handles.append(Line2D([], [], color="0.3", lw=float(lines.width_of(size))))
            labels.append(f"{lines.size_name} {size:.2g}")
    if handles:
        spacing = {"handletextpad": 0.2, "columnspacing": 0.7, "labelspacing": 0.25}
        spacing |= {"handlelength": 1.1, "borderaxespad": 0, "borderpad": 0.1}
        ax.legend(handles, labels, loc="lower center", ncols=columns, fontsize=KEY_SIZE, **spacing)


def add_scale(
    ax: Axes, scale: ScalarMappable, label: str, box: tuple[float, float, float, float]
) -> None:
    """Put a colour bar in a ``box`` of the axes. It lies along the box's longer side."""
    assert ax.figure is not None
    orientation = "horizontal" if box[2] > box[3] else "vertical"
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes(box), orientation=orientation)
    bar.set_label(label, size=KEY_SIZE + 0.5, labelpad=2)
    bar.ax.tick_params(labelsize=KEY_SIZE, length=2, pad=1.5)
    bar.ax.locator_params(nbins=4)


def inches_of(ax: Axes) -> tuple[float, float]:
    """Return the width and the height of the axes."""
    assert ax.figure is not None
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi
