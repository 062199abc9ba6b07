"""Draw nilearn's glass brain, seen from the side, behind and above, in one set of axes.

nilearn gives each of its hundreds of strokes an artist, which is slow to make, draw and save.
"""

import warnings
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from bids_dhlmm._arrays import Floats

#: For each direction of view, the coordinates that run across and up.
_VIEWS = {"x": [1, 2], "y": [0, 2], "z": [0, 1]}
#: Between the views, in mm.
_GAP = 12.0


class _Outline(NamedTuple):
    #: By colour and width.
    strokes: dict[tuple[Any, float], Path]
    #: (views, 2): how far each is moved from its own coordinates, and its width and height.
    shifts: Floats
    sizes: Floats


@cache
def _outline() -> _Outline:
    from nilearn.plotting import plot_glass_brain

    with warnings.catch_warnings(action="ignore"):
        views = plot_glass_brain(None, axes=Figure().add_subplot(), colorbar=False).axes
    strokes, shifts, sizes, left = defaultdict(list), [], [], 0.0
    for ax in (views[direction].ax for direction in _VIEWS):
        patches = list(ax.patches)
        paths = [p.get_path().transformed(p.get_transform() - ax.transData) for p in patches]
        points = np.vstack([path.vertices[path.codes != Path.CLOSEPOLY] for path in paths])
        low, high = points.min(axis=0), points.max(axis=0)
        shifts.append([left - low[0], -(low[1] + high[1]) / 2])
        sizes.append(high - low)
        left += high[0] - low[0] + _GAP
        for patch, path in zip(patches, paths, strict=True):
            moved = Path(path.vertices + shifts[-1], path.codes)
            strokes[patch.get_edgecolor(), patch.get_linewidth()].append(moved)
    joined = {style: Path.make_compound_path(*paths) for style, paths in strokes.items()}
    return _Outline(joined, np.array(shifts), np.array(sizes))


def glass_axes(ax: Axes, title: str | None, bottom: float) -> Axes:
    """Draw the brains in ``ax``, leaving room for a colour scale, and a share at the ``bottom``."""
    (strokes, _, sizes), inner = _outline(), ax.inset_axes((0, bottom, 0.89, 1 - bottom), zorder=0)
    colours, widths = zip(*strokes, strict=True)
    thinner = [0.6 * width for width in widths]
    inner.add_collection(
        PathCollection([*strokes.values()], facecolors="none", edgecolors=colours, lw=thinner),
        autolim=False,
    )
    ends, top = np.cumsum(sizes[:, 0] + _GAP) - _GAP, sizes[:, 1].max() / 2 + 3
    for view in (1, 2):
        for side, x in (("L", ends[view] - sizes[view, 0] + 8), ("R", ends[view] - 8)):
            inner.text(x, sizes[view, 1] / 2 - 3, side, size=8, ha="center", va="top")
    inner.set(xlim=(-4, ends[-1] + 4), ylim=(-top, top), aspect="equal", in_layout=False)
    inner.axis("off")
    ax.axis("off")
    ax.set_title(title or "")
    return inner


def projected(points: Floats) -> Floats:
    """Return (views, points, 2): where MNI coordinates lie in ``glass_axes``."""
    return np.array([points[:, axes] for axes in _VIEWS.values()]) + _outline().shifts[:, None]
