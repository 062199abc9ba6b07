"""The report's figures, in colour scales that colour-blind readers can tell apart."""

import warnings
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrow
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.results import CohortFit, ModelResult

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,
}
#: Okabe and Ito's palette.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
SIGNED, UNSIGNED = (colormaps[name].with_extremes(bad="#e6e6e6") for name in ("RdBu_r", "Purples"))
MAX_NAMED_REGIONS = 40
MAX_DRAWN_EDGES = 200


class Ordering(NamedTuple):
    """The order of the regions in every matrix of a result."""

    order: Ints
    names: list[str]
    #: Each network's name and size, in that order; empty if the networks are unknown.
    networks: list[tuple[str, int]]
    description: str


def order_regions(result: ModelResult) -> Ordering:
    regions = result.used_regions
    if regions["network"].notna().any():
        networks = regions["network"].fillna("Other")
        order = np.argsort(pd.factorize(networks)[0], kind="stable")
        sizes = [(str(name), len(list(members))) for name, members in groupby(networks[order])]
        return Ordering(order, list(regions["name"][order]), sizes, "ordered by network")
    strength = np.mean([np.abs(fit.estimator.effect_) for fit in result.fits], axis=0)
    strength = squareform(strength + strength.T, checks=False)
    order = leaves_list(
        linkage(strength.max() - strength, "average", optimal_ordering=len(regions) <= 500)
    )
    return Ordering(
        order,
        list(regions["name"][order]),
        [],
        "clustered by their effects, as no networks are known",
    )


def matrices(result: ModelResult, fit: CohortFit, ordering: Ordering) -> Figure:
    """The effects, and their SD between subjects. A result's fits share their colour scales."""
    off_diagonal = ~np.eye(len(ordering.order), dtype=bool)
    panels = [("Population effect", "effect", SIGNED, lambda f: f.estimator.effect_)]
    if fit.edges["heterogeneity"].notna().any():
        panels.append(
            (
                "Heterogeneity",
                "SD between subjects, √ψ",
                UNSIGNED,
                lambda f: np.sqrt(f.estimator.heterogeneity_),
            )
        )
    figure = Figure((5.2 * len(panels), 4.6), layout="constrained")
    for axes, (title, label, colours, get) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        limit = max(_limit(get(other)[off_diagonal]) for other in result.fits)
        if colours is SIGNED:  # Where edges are few, the quantile is only that of the noise.
            found = pd.concat(f.edges.query("significant")["effect"] for f in result.fits)
            limit = max(limit, found.abs().median() if len(found) else 0)
        values = np.where(off_diagonal, get(fit), np.nan)
        _matrix(axes, values, ordering, result.directed, colours, limit, label)
        axes.set_title(f"{title}, {fit.name}" if fit.name else title)
    return figure


def contrast(result: ModelResult, tested: Contrast, ordering: Ordering) -> Figure:
    """The test statistics, with the significant ones marked, and the p-values' histogram."""
    figure = Figure((9.6, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.35, 1))
    statistic = "t" if "t" in tested.edges else "F"
    values = result.matrix(tested.edges[statistic].where(tested.edges["p_holm"].notna()))
    limit = max(4.0, _limit(values))
    _matrix(
        left,
        values,
        ordering,
        result.directed,
        SIGNED if statistic == "t" else UNSIGNED,
        limit,
        statistic,
    )
    rows, columns = np.nonzero(
        result.matrix(tested.edges["significant"])[np.ix_(ordering.order, ordering.order)] == 1
    )
    left.scatter(
        columns,
        rows,
        s=16,
        facecolors="white",
        edgecolors="black",
        linewidths=0.8,
    )
    left.set_title(tested.name)
    _p_histogram(right, tested.edges)
    right.set_box_aspect(0.85)
    return figure


def glass_brain(result: ModelResult, edges: pd.DataFrame, ordering: Ordering) -> Figure | None:
    """The strongest significant edges; None if there are none, or no coordinates."""
    regions = result.used_regions
    coordinates = regions[["x", "y", "z"]].to_numpy(dtype=float)
    if (
        "effect" not in edges
        or not edges["significant"].any()
        or not np.isfinite(coordinates).all()
    ):
        return None
    from nilearn.plotting import plot_connectome

    shown = edges.index.isin(
        edges[edges["significant"]]["effect"].abs().nlargest(MAX_DRAWN_EDGES).index
    )
    # nilearn's arrows run from the row to the column.
    weights = np.nan_to_num(result.matrix(edges["effect"].where(shown))).T
    palette = (
        {name: COLOURS[k] for k, (name, _) in enumerate(ordering.networks)}
        if len(ordering.networks) <= len(COLOURS)
        else {}
    )
    figure, limit = Figure((10.4, 3.7)), np.abs(weights).max()
    with warnings.catch_warnings(action="ignore"):
        plot_connectome(
            weights,
            coordinates,
            node_color=[
                palette.get(network, "#555555") for network in regions["network"].fillna("Other")
            ],
            node_size=float(np.clip(1500 / len(regions), 5, 40)),
            edge_cmap=SIGNED,
            edge_vmin=-limit,
            edge_vmax=limit,
            edge_kwargs={} if result.directed else {"linewidth": 1.6},
            colorbar=False,
            figure=figure,
            axes=figure.add_axes((0.0, 0.09, 0.9, 0.9)),
        )
    for arrow in figure.findobj(FancyArrow):  # nilearn's are so broad that they hide each other.
        arrow.set_data(width=0.5, head_width=3.5, head_length=5)
        arrow.set_linewidth(0.3)
    scale = ScalarMappable(Normalize(-limit, limit), SIGNED)
    figure.colorbar(scale, cax=figure.add_axes((0.915, 0.25, 0.012, 0.58)), label="effect")
    handles = [
        Line2D([], [], marker="o", linestyle="", color=colour) for colour in palette.values()
    ]
    if handles:
        figure.legend(
            handles, list(palette), loc="lower center", ncols=len(palette), handletextpad=0.1
        )
    return figure


def influence(fit: CohortFit) -> Floats:
    """Each subject's mean share of the edges' sampling variance, where an equal share is 1."""
    estimator = fit.estimator
    variance = np.zeros_like(estimator.effect_)
    for own in estimator.subject_effects_:
        variance += (own - estimator.effect_) ** 2
    varies = variance > 0
    shares = [
        ((own - estimator.effect_)[varies] ** 2 / variance[varies]).sum()
        for own in estimator.subject_effects_
    ]
    return np.array(shares) * len(shares) / max(varies.sum(), 1)


def diagnostics(
    result: ModelResult, fit: CohortFit, influences: Floats, treatment: str | None
) -> Figure:
    """``treatment`` is what was done about serial correlation, if anything."""
    figure = Figure((10.4, 5.4), layout="constrained")
    (p_values, lags), (frames, shares) = figure.subplots(2, 2)
    _p_histogram(p_values, fit.edges)

    before, after = fit.facts["autocorrelation"]
    lags.axhline(0, color="0.8", linewidth=0.8)
    lags.plot(before, "o-", color=COLOURS[1], markersize=4, label="as extracted")
    if treatment:
        lags.plot(after, "s-", color=COLOURS[0], markersize=4, label=f"after {treatment}")
    lags.legend()
    lags.set(title="Serial correlation", xlabel="lag (frames)", ylabel="mean autocorrelation")

    subjects = (
        result.inclusion[result.inclusion["level"] == "subject"]
        .set_index("name")
        .loc[fit.participants]
    )
    order = np.argsort(subjects["frames_kept"].to_numpy(dtype=int), kind="stable")
    ends = np.arange(len(order) + 1) + 0.5
    for column, label, colour in (
        ("frames", "acquired", "0.82"),
        ("frames_kept", "kept", COLOURS[0]),
    ):
        frames.stairs(
            subjects[column].to_numpy(dtype=int)[order], ends, fill=True, color=colour, label=label
        )
    frames.legend(ncols=2, loc="upper left")
    frames.set(
        title="Frames per subject",
        xlabel="subjects, sorted",
        ylabel="frames",
        ylim=(0, 1.22 * subjects["frames"].max()),
    )

    shares.axhline(1, color="0.8", linewidth=0.8)
    shares.plot(np.arange(len(influences)) + 1, influences, "o", color=COLOURS[0], markersize=3)
    top = int(np.argmax(influences))
    side = "left" if top < len(influences) / 2 else "right"
    shares.annotate(
        _short(fit.participants[top]),
        (top + 1, influences[top]),
        (0, 5),
        textcoords="offset points",
        ha=side,
    )
    shares.set(
        title="Each subject's influence",
        xlabel="subjects",
        ylabel="share of variance (1 = equal)",
        ylim=(0, 1.2 * max(influences[top], 1)),
    )
    for axes in (frames, shares):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _limit(values: Floats) -> float:
    """A colour limit that a handful of extreme edges do not set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, 0.995)) if sizes.size else 0.1


def _matrix(
    axes: Axes,
    values: Floats,
    ordering: Ordering,
    directed: bool,
    colours: Any,
    limit: float,
    label: str,
) -> None:
    signed = colours is SIGNED
    image = axes.imshow(
        values[np.ix_(ordering.order, ordering.order)],
        cmap=colours,
        vmin=-limit * signed,
        vmax=limit,
        interpolation="nearest" if len(values) < 600 else "auto",
    )
    assert axes.figure is not None
    axes.figure.colorbar(
        image, ax=axes, shrink=0.7, label=label, extend="both" if signed else "max"
    )
    axes.spines[:].set(visible=True, linewidth=0.5)
    ends = np.cumsum([size for _, size in ordering.networks])
    for end in ends[:-1]:
        for line in (axes.axhline, axes.axvline):
            line(end - 0.5, color="0.35", linewidth=0.4)
    ticks: Sequence[float] = []
    names: list[str] = []
    if 1 < len(ordering.networks) <= MAX_NAMED_REGIONS:
        ticks = [
            end - size / 2 - 0.5 for end, (_, size) in zip(ends, ordering.networks, strict=True)
        ]
        names = [name for name, _ in ordering.networks]
    elif len(values) <= MAX_NAMED_REGIONS:
        ticks, names = range(len(values)), ordering.names
    size = 9 if len(names) <= 10 else 7 if len(names) <= 25 else 5
    names = list(map(_short, names))
    axes.set_xticks(
        ticks,
        names,
        rotation=45 if len(names) <= 10 else 90,
        ha="right",
        va="top" if len(names) <= 10 else "center",
        rotation_mode="anchor",
        fontsize=size,
    )
    axes.set_yticks(ticks, names, fontsize=size)
    axes.tick_params(length=0)
    if directed:
        axes.set(xlabel="source (one frame earlier)", ylabel="target")
    elif not names:
        axes.set(xlabel=f"{len(values)} regions")


def _p_histogram(axes: Axes, edges: pd.DataFrame) -> None:
    p = edges["p"][edges["p_holm"].notna()]
    axes.hist(p, bins=20, range=(0, 1), color=COLOURS[0], edgecolor="white", linewidth=0.5)
    axes.axhline(
        len(p) / 20, color="black", linestyle="--", linewidth=0.8, label="expected by chance alone"
    )
    axes.margins(y=0.2)
    axes.legend(loc="upper right")
    axes.set(title="Uncorrected p-values", xlabel="p", ylabel="edges", xlim=(0, 1))


def _short(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"
