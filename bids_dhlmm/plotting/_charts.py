"""Draw charts of subjects, of null results, of reliability and of motion."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bids_dhlmm.plotting._style import COLOURS, axes_or_new, styled, told_apart
from bids_dhlmm.stats._matching import index_of, matched

#: More points than this are drawn as an image, even in a vector file.
MAX_POINTS = 1000


@styled
def plot_subjects(
    values: Any, by: Any, *, label: str = "", title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each subject's value by group, with the mean and its 95% interval; or along a number.

    Parameters
    ----------
    values : array of shape (n,)
        Such as a column of ``transform``'s result.
    by : array of shape (n,)
        Each subject's group. Floating-point numbers give a scatter plot with its line.
    label, title : str, optional
        The vertical axis's label, and the title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bids_dhlmm import plotting
    >>> ax = plotting.plot_subjects([0.1, 0.2, 0.4, 0.5], ["a", "a", "b", "b"])
    """
    (by,) = matched(index_of(values), by=by)
    ax, values, by = axes_or_new(ax, (3, 3)), np.asarray(values, dtype=float), pd.Series(by)
    dots: dict[str, Any] = {"s": 9, "alpha": 0.5, "lw": 0, "rasterized": len(by) > MAX_POINTS}
    if pd.api.types.is_float_dtype(by):
        ends = np.array([by.min(), by.max()])
        ax.scatter(by, values, color=COLOURS[0], **dots)
        ax.plot(ends, np.polyval(np.polyfit(by, values, 1), ends), color="black", linewidth=1.2)
        ax.set_xlabel(str(by.name or ""))
    else:
        codes, groups = pd.factorize(by, sort=True)
        spread = np.random.default_rng(0).uniform(-0.28, 0.28, len(by))
        ax.scatter(codes + spread, values, color=np.take(COLOURS[:6], codes % 6), **dots)
        by_group = pd.Series(values).groupby(codes)
        ax.errorbar(
            range(len(groups)), by_group.mean(), 1.96 * by_group.sem(), fmt="_k", markersize=14
        )
        turn = {"rotation": 45, "ha": "right"} if len("".join(map(str, groups))) > 20 else {}
        ax.set_xticks(range(len(groups)), told_apart(list(groups), 16), **turn)  # type: ignore[arg-type]
    ax.set_ylabel(label)
    ax.set_title(title or "", fontsize=9)
    return ax


@styled
def plot_differences(
    edges: pd.DataFrame, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a contrast's estimates beside what chance gives, and what the study could have found.

    Parameters
    ----------
    edges : DataFrame
        From ``Comparison.edges``. For a joint test, its p-values are drawn.
    title : str, optional
        The title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from bids_dhlmm import plotting
    >>> edges = pd.DataFrame({"effect": [-0.02, 0.0, 0.03], "se": 0.02, "detectable": 0.08})
    >>> ax = plotting.plot_differences(edges)
    """
    ax, edges = axes_or_new(ax, (4.5, 2.8)), edges[edges["detectable"].notna()]
    chance: dict[str, Any] = {"color": "black", "linewidth": 1, "label": "chance alone"}
    if "effect" not in edges:
        ax.hist(edges["p"], 20, range=(0, 1), color="0.75", label="observed")
        ax.axhline(len(edges) / 20, **chance)
        ax.set(xlabel="uncorrected p", xlim=(0, 1))
    else:
        size = edges["detectable"].median()
        bins = np.linspace(-1.25, 1.25, 42) * max(size, edges["effect"].abs().max() / 1.2)
        ax.hist(edges["effect"], bins.tolist(), color="0.75", label="observed")
        errors = np.maximum(np.quantile(edges["se"], np.linspace(0.01, 0.99, 50)), 1e-12)
        density = np.mean(np.exp(-((bins[:, None] / errors) ** 2) / 2) / errors, axis=1)
        ax.plot(bins, density / density.sum() * len(edges), **chance)
        for sign, name in ((-1, None), (1, "80% power")):
            ax.axvline(sign * size, ymax=0.72, color=COLOURS[5], linestyle="--", label=name)
        ax.set_xlabel("estimate")
        ax.locator_params(axis="x", nbins=5)
    ax.margins(y=0.35)
    ax.legend(ncols=3, loc="upper center", fontsize=7.5, columnspacing=0.8, handlelength=1.2)
    ax.set(ylabel="edges", title=title or "", ylim=(0, None))
    return ax


@styled
def plot_reliability(
    curve: pd.DataFrame,
    *,
    measured: float | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a typical edge's reliability against scan time, with a line per number of sessions.

    Parameters
    ----------
    curve : DataFrame
        From ``reliability_curve``, or a ``scantime`` table. Its ``minutes`` are used if known.
    measured : float, optional
        The study's own scan time, in the same unit, to mark.
    title : str, optional
        The title.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from bids_dhlmm import plotting
    >>> curve = pd.DataFrame({"sessions": 1, "frames": [100, 200], "reliability": [0.3, 0.46]})
    >>> ax = plotting.plot_reliability(curve, measured=100)
    """
    ax = axes_or_new(ax, (4.5, 3.4))
    unit = "minutes" if "minutes" in curve and curve["minutes"].notna().all() else "frames"
    for k, (count, rows) in enumerate(curve.groupby("sessions")):
        name = "1 session" if count == 1 else f"{count} sessions"
        style: dict[str, Any] = {"color": COLOURS[k % 6], "marker": "os^D"[k % 4], "ms": 3.5}
        ax.plot(rows[unit], rows["reliability"], label=name, **style)
    if measured is not None:
        ax.axvline(measured, color="0.5", linestyle=":", label="this study")
    ax.legend(
        loc="upper left" if curve["reliability"].max() < 0.7 else "lower right", ncols=2, fontsize=8
    )
    ax.set(xlabel=f"{unit} a session", ylabel="reliability of a typical edge", title=title or "")
    ax.set(xlim=(0, None), ylim=(0, 1))
    return ax


@styled
def plot_motion(
    correlations: Any, distances: Any, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each edge's correlation with head motion against its length, with a running mean.

    Parameters
    ----------
    correlations : array of shape (edges,)
        Across subjects, each edge's correlation with mean framewise displacement.
    distances : array of shape (edges,)
        The distance between each edge's regions, in mm.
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
    >>> ax = plotting.plot_motion([0.2, 0.1, -0.05], [15, 60, 120])
    """
    ax = axes_or_new(ax, (4.5, 3))
    edges = pd.DataFrame({"r": np.asarray(correlations), "mm": np.asarray(distances)}).dropna()
    shown = edges[:: 1 + len(edges) // 20_000]
    dots: dict[str, Any] = {"lw": 0, "rasterized": len(shown) > MAX_POINTS}
    ax.scatter(shown["mm"], shown["r"], 4, COLOURS[4], alpha=min(1, 30 / len(shown) ** 0.5), **dots)
    ax.axhline(0, color="0.4", linewidth=0.8)
    means = edges.groupby(edges["mm"].rank() * 12 // (len(edges) + 1)).mean()
    ax.plot(means["mm"], means["r"], color="black", linewidth=1.5)
    ax.set(xlabel="distance (mm)", ylabel="correlation with motion", title=title or "")
    return ax
