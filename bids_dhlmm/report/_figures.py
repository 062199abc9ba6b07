"""The report's figures, put together from ``bids_dhlmm.plotting``. None means nothing to show."""

from collections.abc import Sequence
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from bids_dhlmm import plotting
from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._model_result import CohortFit, ModelResult
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.plotting import _diagnostics as checks
from bids_dhlmm.plotting._graphs import MAX_EDGES
from bids_dhlmm.plotting._matrices import MAX_NAMED
from bids_dhlmm.plotting._style import COLOURS as COLOURS
from bids_dhlmm.plotting._style import SIGNED as SIGNED
from bids_dhlmm.plotting._style import STYLE as STYLE
from bids_dhlmm.plotting._style import UNSIGNED as UNSIGNED
from bids_dhlmm.plotting._style import colour_limit, short
from bids_dhlmm.plotting._visits import plot_attendance, plot_courses
from bids_dhlmm.report._findings import MEASURE_NAMES, shown_edges
from bids_dhlmm.report._sample import attendance
from bids_dhlmm.study._quality import Quality

MAX_NAMED_REGIONS, MAX_DRAWN_EDGES = MAX_NAMED, MAX_EDGES
WIDTH, MAX_OCCASIONS = 10.4, 9


class Ordering(NamedTuple):
    """The order of the regions in every matrix of a result."""

    order: Ints
    names: list[str]
    #: Each network's name and size, in that order; empty if the networks are unknown.
    networks: list[tuple[str, int]]
    description: str


def order_regions(result: ModelResult) -> Ordering:
    names = result.used_regions["name"]
    if result.networks is not None:
        order = np.argsort(pd.factorize(result.networks)[0], kind="stable")
        sizes = [(str(name), len(list(own))) for name, own in groupby(result.networks[order])]
        return Ordering(order, list(names[order]), sizes, "ordered by network")
    strength = np.mean([np.abs(fit.estimator.effect_) for fit in result.fits], axis=0)
    strength = squareform(strength + strength.T, checks=False)
    order = leaves_list(
        linkage(strength.max() - strength, "average", optimal_ordering=len(names) <= 500)
    )
    return Ordering(
        order, list(names[order]), [], "clustered by their effects, as no networks are known"
    )


def _panels(count: int, height: float, width: float = 5.2) -> tuple[Figure, Any]:
    figure = Figure((min(WIDTH, width * count), height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def matrices(result: ModelResult, fit: CohortFit, ordering: Ordering) -> Figure | None:
    """The effects, and their SD between people. A result's fits share their colour scales."""
    panels = {"Population effect": ("effect", [each.edges for each in result.fits], fit.edges)}
    if fit.variability is not None and fit.variability.kind:
        tables = {
            each.name: each.variability.edges().eval("effect = variance ** 0.5")
            for each in result.fits
            if each.variability is not None and each.variability.kind
        }
        panels["Variability"] = ("SD between people", list(tables.values()), tables[fit.name])
    figure, axes = _panels(len(panels), 4.4)
    for ax, (title, (label, every, own)) in zip(axes, panels.items(), strict=True):
        limit = max(colour_limit(t["effect"][t["source"] != t["target"]].to_numpy()) for t in every)
        if "significant" in own and own["significant"].any():
            # Where edges are few, the quantile is only that of the noise.
            limit = max(
                limit, pd.concat(t["effect"][t["significant"]] for t in every).abs().median()
            )
        plotting.plot_matrix(
            own,
            result.networks,
            significant="significant" if "significant" in own else None,
            order=ordering.order,
            limit=limit,
            label=label,
            title=f"{title}, {fit.name}" if fit.name else title,
            ax=ax,
        )
    return figure


def contrast(
    result: ModelResult, tested: Contrast | Sequence[Contrast], ordering: Ordering
) -> Figure | None:
    """Each measure's map of networks, or of edges. A null result is drawn as one."""
    measures = [tested] if isinstance(tested, Contrast) else tested
    maps = [each.networks is not None and len(each.networks) > 1 for each in measures]
    mapped = all(maps) and any(each.networks["significant"].any() for each in measures)  # type: ignore[index]
    found = [shown_edges(each)[0].any() for each in measures]
    size = 4.2 if len(measures) < 3 else 3.2
    figure, axes = _panels(len(measures), size if mapped or any(found) else 2.7)
    for ax, each, has_edges in zip(axes, measures, found, strict=True):
        title = MEASURE_NAMES[result.desc(each)]
        if mapped:
            label = "t of the mean" if "t" in each.edges else "z"
            plotting.plot_networks(each.networks, label=label, title=title, ax=ax)
        elif has_edges:
            statistic = "t" if "t" in each.edges else "F"
            limit = max(4.0, each.edges[statistic][each.edges["p_holm"].notna()].abs().max())
            edges = each.edges.assign(significant=shown_edges(each)[0])
            options: dict[str, Any] = {
                "significant": "significant",
                "order": ordering.order,
                "limit": limit,
            }
            plotting.plot_matrix(
                edges, result.networks, column=statistic, title=title, ax=ax, **options
            )
        else:
            plotting.plot_differences(each.edges, title=f"{title}: no edge stands out", ax=ax)
    return figure


def glass_brain(result: ModelResult, edges: pd.DataFrame, ordering: Ordering) -> Figure | None:
    """The strongest significant edges around a circle, and if they are placed, on the brain."""
    if not edges["significant"].any():
        return None
    column, placed = "effect" if "effect" in edges else "F", result.coordinates is not None
    figure = Figure((WIDTH, 3.4) if placed else (4.6, 4.6))
    plotting.plot_chord(
        edges, result.networks, column=column, ax=figure.add_axes((0, 0, 0.327 if placed else 1, 1))
    )
    if placed:
        ax = figure.add_axes((0.33, 0.02, 0.67, 0.94))
        plotting.plot_connectome(edges, result.coordinates, result.networks, column=column, ax=ax)
    return figure


def subjects(result: ModelResult, measures: Sequence[Contrast]) -> Figure | None:
    """People's values for each measure's leading findings; within people, their courses."""
    asked, sample = measures[0].hypothesis, result.sample
    if asked is None or sample is None:
        return None
    # A paired change along a number is drawn against that number.
    courses = asked.within and not (asked.change and asked.kind == "slope")
    tables = [(each, each.courses if courses else each.leading) for each in measures]
    columns = [
        (rank, MEASURE_NAMES[result.desc(each)].lower(), name, values)
        for each, table in tables
        if table is not None
        for rank, (name, values) in enumerate(table.items())
    ]
    if asked.kind == "slope":
        term = asked.term.removesuffix(" between people").casefold()
        by = next((sample[c].reset_index(drop=True) for c in sample if c.casefold() == term), None)
    elif asked.kind != "interaction" or "," in "".join(asked.labels):
        by = pd.Categorical.from_codes(asked.groups[result.firsts], asked.labels or ["everyone"])
    else:
        by = None
    if not columns or (by is None and not courses):
        return None
    columns = sorted(columns, key=lambda column: column[0])[:4]
    figure, axes = _panels(len(columns), 2.9 + 0.4 * courses, 3.0)
    for ax, (_, measure, name, values) in zip(axes, columns, strict=True):
        title = "\n".join(short(part, 30) for part in name)
        if courses:
            plot_courses(values, measure, title, ax)
        else:
            plotting.plot_subjects(values, by, label=measure, title=title, ax=ax)
    return figure


def visits(result: ModelResult) -> Figure | None:
    if (frames := attendance(result)) is None:
        return None
    figure, (ax,) = _panels(
        1, min(1.3 + 0.24 * len(frames), 8), min(WIDTH, 3.5 + 0.25 * frames.shape[1])
    )
    plot_attendance(frames, ax)
    return figure


def occasions(result: ModelResult, ordering: Ordering) -> Figure | None:
    """Each occasion's mean under the first measure, on one colour scale."""
    if not result.occasions:
        return None
    first = next(iter(result.occasions))[0]
    tables = {key[1:]: table for key, table in result.occasions.items() if key[0] == first}
    across, down = min(len(tables), 3), -(-min(len(tables), MAX_OCCASIONS) // 3)
    figure = Figure((WIDTH, WIDTH / across * 0.85 * down), layout="constrained")
    limit = max(colour_limit(t["effect"][t["p_holm"].notna()].to_numpy()) for t in tables.values())
    for k, ((kind, level), table) in enumerate(islice(tables.items(), MAX_OCCASIONS)):
        plotting.plot_matrix(
            table,
            result.networks,
            order=ordering.order,
            limit=limit,
            label=MEASURE_NAMES[result.desc(first)].lower(),
            title=short(f"{kind} {level}", 40),
            ax=figure.add_subplot(down, across, k + 1),
        )
    return figure


def variability(result: ModelResult, fit: CohortFit) -> Figure | None:
    """By pair of networks and against scan time; and below, on the brain."""
    found = fit.variability
    if found is None or found.growth is None:
        return None
    mapped, placed = len(set(found.networks or ())) > 1, result.coordinates is not None
    height = 3.7 + 2.9 * placed
    figure = Figure((WIDTH if mapped or placed else 5.2, height), layout="constrained")
    figure.get_layout_engine().set(rect=(0, 1 - 3.7 / height, 1, 3.7 / height))  # type: ignore[union-attr, call-arg]
    axes = figure.subplots(1, 1 + mapped, squeeze=False)[0]
    if mapped:
        table = found.by_networks().eval("sd = variance_per_edge ** 0.5")
        plotting.plot_networks(
            table, column="sd", label="SD between people", title="By pair of networks", ax=axes[0]
        )
    minutes = (result.frame_seconds or np.nan) / 60
    curve = found.growth.table().assign(minutes=lambda rows: rows["frames"] * minutes)
    measured = found.growth.frames * (minutes if minutes > 0 else 1)
    plotting.plot_reliability(curve, measured=measured, title="Against scan time", ax=axes[-1])
    if placed:
        ax = figure.add_axes((0.08, 0, 0.84, 2.65 / height))
        spread = np.sqrt(found.by_region()["variance_per_edge"])
        plotting.plot_regions(
            spread, result.coordinates, label="SD between people", title="By region", ax=ax
        )
    return figure


def quality(result: ModelResult, found: Quality) -> Figure | None:
    """The edges' association with motion for each measure, and their dependence on site."""
    if not (count := len(found.with_motion) + bool(found.by_site)):
        return None
    figure, axes = _panels(count, 2.9, 4.4)
    names = {
        m: MEASURE_NAMES[result.model if m == "direct" else m] for m in ("direct", "correlation")
    }
    for ax, (measure, values) in zip(axes, found.with_motion.items(), strict=False):
        if (distances := result.distances(len(values))) is None:
            checks.plot_spread(
                {names[measure]: values}, "correlation with motion", title="Motion", ax=ax
            )
        else:
            plotting.plot_motion(
                values, distances, title=f"Motion: {names[measure].lower()}", ax=ax
            )
    if found.by_site:
        shares = {names[measure]: 100 * values for measure, values in found.by_site.items()}
        checks.plot_spread(shares, "% of variance between sites", title="Site", ax=axes[-1])
    return figure


def influence(fit: CohortFit) -> Floats:
    """Each subject's mean share of the edges' sampling variance, where an equal share is 1."""
    found, model = Quality(people=pd.factorize(np.array(fit.participants))[0]), fit.estimator
    found.add(
        Connectomes(model.subject_values(), model.subject_weights_, model.regions_, model.directed)
    )
    assert found.influence is not None
    return found.influence


def diagnostics(
    result: ModelResult, fit: CohortFit, influences: Floats, treatment: str | None
) -> Figure | None:
    """``treatment`` is what was done about serial correlation, if anything."""
    figure, (lags, frames, shares) = _panels(3, 2.8)
    before, after = fit.facts["autocorrelation"]
    curves = {"as extracted": before} | ({f"after {treatment}": after} if treatment else {})
    checks.plot_autocorrelation(curves, ax=lags)
    rows = result.subjects.loc[list(dict.fromkeys(fit.participants))]
    checks.plot_frames(rows["frames"], rows["frames_kept"], ax=frames)
    checks.plot_influence(pd.Series(influences, rows.index), ax=shares)
    return figure
