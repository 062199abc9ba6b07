"""Draw the panels that several analyses share. Each is a figure of its own."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.plotting._style import EVIDENCE, Spots, told_apart, widest
from bids_dhlmm.report._panels import DOUBLE, SINGLE, WIDE, panels
from bids_dhlmm.study._layout import Layout

FLAGGED = "#d55e00"
#: A circle with more regions than the first, or more arrows than the second, is drawn larger.
FEW_REGIONS, FEW_ARROWS = 50, 40
#: Up to so many regions are all named along an axis; of more, only so many marked ones.
MOST_NAMED, CLEAREST = 40, 5


def lines_of(edges: pd.DataFrame, drawn: pd.Series) -> pd.DataFrame:
    """Return only what the brain and the circle need of an edge table, for the ``drawn`` rows."""
    rows = edges[drawn.to_numpy(dtype=bool)]
    rows = rows if "effect" in rows else with_evidence(rows)
    return rows[["source", "target", "effect" if "effect" in rows else EVIDENCE]]


def brain(lines: pd.DataFrame, marked: Sequence[Hashable], label: str, layout: Layout) -> Figure:
    """Draw all of these edges, and ring the ``marked`` regions."""
    figure = Figure((DOUBLE, 3.0))
    places = pd.DataFrame(layout.coordinates, pd.Index(layout.names, dtype=object), [*"xyz"])
    ax = figure.add_axes((0.005, 0.01, 0.99, 0.98))
    plotting.plot_connectome(lines, places, layout.networks, ax=ax, **_style(lines, marked, label))
    return figure


def circle(lines: pd.DataFrame, marked: Sequence[Hashable], label: str, layout: Layout) -> Figure:
    """Draw all of these edges, and give the ``marked`` regions a dot."""
    lines, n_regions = lines.copy(), len({*lines["source"], *lines["target"], *marked})
    lines.attrs["regions"], width = tuple(layout.names), SINGLE
    n_arrows = len(lines) if lines.attrs["directed"] else 0
    if n_arrows > FEW_ARROWS:
        width = DOUBLE
    elif max(n_regions, 2 * n_arrows) > FEW_REGIONS or max(len(str(n)) for n in layout.names) > 10:
        width = WIDE
    figure = Figure((width, width + (0.15 if layout.networks is None else 0.35)))
    ax, order = figure.add_axes((0, 0.005, 1, 0.99)), [layout.names[k] for k in layout.order]
    networks = (
        None if layout.networks is None else dict(zip(layout.names, layout.networks, strict=True))
    )
    plotting.plot_chord(lines, networks, ax=ax, order=order, **_style(lines, marked, label))
    return figure


def _style(lines: pd.DataFrame, marked: Sequence[Hashable], label: str) -> dict[str, Any]:
    column = lines.columns[-1]
    label = EVIDENCE if column == EVIDENCE else label
    return {"column": column, "label": label, "max_edges": None, "marked": marked}


def matrix(
    edges: pd.DataFrame, marked: Sequence[Hashable], label: str, limit: float, layout: Layout
) -> Figure:
    """Draw each edge's ``value``, with dots as its ``strong`` and ``faint`` say.

    The ``marked`` regions get a diamond on the diagonal.
    """
    ax = square_axes(SINGLE if len(layout.names) <= 20 else WIDE)
    plotting.plot_matrix(
        edges,
        layout.networks,
        column="value",
        significant="strong" if "strong" in edges else None,
        faint="faint" if "faint" in edges else None,
        order=layout.order,
        limit=limit,
        label=label,
        ax=ax,
    )
    if len(marked):
        names = ax.cells.square.names
        places = np.array([[names.index(name)] * 2 for name in marked], dtype=float)
        ax.scatter(*places.T, 15, "black", "D", edgecolors="white", lw=0.4, zorder=4, clip_on=False)
        ax.spots = Spots(ax, places[None], marked, np.ones(len(marked), dtype=bool))
    return fitted_around(ax)


def networks(table: pd.DataFrame, column: str, label: str) -> Figure:
    """Draw a value for each pair of networks, and mark the significant ones."""
    ax = square_axes(SINGLE if table["source"].nunique() <= 12 else WIDE)
    return fitted_around(plotting.plot_networks(table, column=column, label=label, ax=ax))


def square_axes(width: float) -> Any:
    """Return the axes for a matrix, in a figure of this width. Then call ``fitted_around``."""
    return Figure((width, width)).add_axes((0.15, 0.15, 0.7, 0.7))


def fitted_around(ax: Any) -> Figure:
    """Give a matrix's names and colour bar their room. A layout engine is slow, and cuts them."""
    figure, names = ax.figure, ax.get_yticklabels()
    longest = widest([name.get_text() for name in names], names[0].get_size()) / 72
    margin = 0.32 if ax.get_ylabel() else 0.14
    turn = np.radians(ax.get_xticklabels()[0].get_rotation())
    left, bottom, width = longest + margin, longest * np.sin(turn) + margin, figure.get_figwidth()
    side = (width - left - 0.62) / 1.075
    figure.set_figheight(height := bottom + side + 0.06)
    ax.set_position((left / width, bottom / height, side / width, side / height))
    assert isinstance(figure, Figure)
    return figure


def by_region(
    values: pd.Series, marked: pd.Series, label: str, signed: bool, layout: Layout
) -> Figure | None:
    """Draw a value for each region: on the brain if they are placed, and otherwise as bars."""
    rows = pd.DataFrame({"region": layout.names, label: values.to_numpy(dtype=float)})
    rows = rows.assign(significant=marked.to_numpy(dtype=bool)).dropna(subset=label)
    if rows.empty:
        return None
    if layout.coordinates is None:
        figure, (ax,) = panels(1, 2.4, DOUBLE)
        along_regions(ax, rows.assign(p=-rows[label].abs()), label, layout)
        return figure
    figure = Figure((DOUBLE, 2.7 if marked.any() else 2.3))
    plotting.plot_regions(
        rows.set_index("region")[label],
        layout.coordinates[rows.index],
        label=label,
        ax=figure.add_axes((0.005, 0.01, 0.99, 0.98)),
        signed=signed,
        marked=rows["significant"],
    )
    return figure


def along_regions(ax: Axes, rows: pd.DataFrame, column: str, layout: Layout) -> None:
    """Draw a dot for each ``region``, on its interval if it has one, and name the clearest.

    The ``rows`` are indexed by the regions' positions, and have ``significant`` and ``p``.
    """
    rows = rows.loc[[k for k in layout.order if k in rows.index]]
    rows = rows.assign(x=range(len(rows)), name=told_apart(list(rows["region"]), 20))
    colours = np.where(rows["significant"], FLAGGED, "0.6")
    low, high = (rows["ci_low"], rows["ci_high"]) if "ci_low" in rows else (0, rows[column])
    ax.axhline(0, color="0.2", linewidth=0.6)
    ax.vlines(rows["x"], low, high, colors=list(colours), linewidth=0.8)
    ax.scatter(rows["x"], rows[column], np.where(rows["significant"], 18, 6), colours, zorder=3)
    ax.set(ylabel=column, xlim=(-1, len(rows)), xticks=[])
    places, marked = rows[["x", column]].to_numpy(dtype=float), rows["significant"].to_numpy()
    ax.spots = Spots(ax, places[None], list(rows["region"]), marked)  # type: ignore[attr-defined]
    if len(rows) <= MOST_NAMED:
        ax.set_xticks(rows["x"], rows["name"], rotation=45, ha="right", fontsize=6.5)
        return
    if layout.networks is not None:
        by_network = rows["x"].groupby(layout.networks[rows.index], sort=False)
        for end in by_network.max().iloc[:-1]:
            ax.axvline(end + 0.5, color="0.8", linewidth=0.6)
        names = told_apart(list(by_network.mean().index), 20)
        ax.set_xticks(by_network.mean(), names, rotation=25, ha="right", fontsize=7)
    else:
        ax.set_xlabel("regions")
    clearest = rows[rows["significant"]].nsmallest(CLEAREST, "p").sort_values("x")
    for k, (_, row) in enumerate(clearest.iterrows()):
        ax.annotate(
            row["name"],
            (row["x"], row[column]),
            ((k + 0.5) / len(clearest), 0.98),
            textcoords="axes fraction",
            ha="center",
            va="top",
            fontsize=7,
            arrowprops={"arrowstyle": "-", "color": "0.8", "linewidth": 0.5, "patchA": None},
        )
    ax.margins(y=0.18)


def with_evidence(table: pd.DataFrame) -> pd.DataFrame:
    """Add −log10 p, which is drawn for a joint test: that has no sign, and F does not decide it."""
    return table.assign(**{EVIDENCE: 0.0 - np.log10(np.maximum(table["p"], 1e-300))})
