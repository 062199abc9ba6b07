"""A contrast's figures. None means that there is nothing to show."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm._arrays import Ints
from bids_dhlmm.analyses._regions import Layout
from bids_dhlmm.analyses.contrasts._sentences import shown_edges
from bids_dhlmm.compare import Contrast
from bids_dhlmm.plotting._style import short
from bids_dhlmm.plotting._visits import plot_courses
from bids_dhlmm.report._panels import panels


def maps(titled: dict[str, Contrast], layout: Layout) -> Figure | None:
    """Each measure's map of networks, or of edges. A null result is drawn as one."""
    measures = list(titled.values())
    by_network = [each.networks is not None and len(each.networks) > 1 for each in measures]
    mapped = all(by_network) and any(each.networks["significant"].any() for each in measures)  # type: ignore[index]
    found = [shown_edges(each)[0].any() for each in measures]
    size = 4.2 if len(measures) < 3 else 3.2
    figure, axes = panels(len(measures), size if mapped or any(found) else 2.7)
    for ax, (title, each), has_edges in zip(axes, titled.items(), found, strict=True):
        if mapped:
            label = "t of the mean" if "t" in each.edges else "z"
            plotting.plot_networks(each.networks, label=label, title=title, ax=ax)
        elif has_edges:
            statistic = "t" if "t" in each.edges else "F"
            limit = max(4.0, each.edges[statistic][each.edges["p_holm"].notna()].abs().max())
            edges = each.edges.assign(significant=shown_edges(each)[0])
            options: dict[str, Any] = {
                "significant": "significant",
                "order": layout.order,
                "limit": limit,
            }
            plotting.plot_matrix(
                edges, layout.networks, column=statistic, title=title, ax=ax, **options
            )
        else:
            plotting.plot_differences(each.edges, title=f"{title}: no edge stands out", ax=ax)
    return figure


def subjects(
    titled: dict[str, Contrast], sample: pd.DataFrame | None, firsts: Ints
) -> Figure | None:
    """People's values for each measure's leading findings; within people, their courses."""
    asked = next(iter(titled.values())).hypothesis
    if asked is None or sample is None:
        return None
    # A paired change along a number is drawn against that number.
    courses = asked.within and not (asked.change and asked.kind == "slope")
    tables = {title: each.courses if courses else each.leading for title, each in titled.items()}
    columns = [
        (rank, title.lower(), name, values)
        for title, table in tables.items()
        if table is not None
        for rank, (name, values) in enumerate(table.items())
    ]
    if asked.kind == "slope":
        term = asked.term.removesuffix(" between people").casefold()
        by = next((sample[c].reset_index(drop=True) for c in sample if c.casefold() == term), None)
    elif asked.kind != "interaction" or "," in "".join(asked.labels):
        by = pd.Categorical.from_codes(asked.groups[firsts], asked.labels or ["everyone"])
    else:
        by = None
    if not columns or (by is None and not courses):
        return None
    columns = sorted(columns, key=lambda column: column[0])[:4]
    figure, axes = panels(len(columns), 2.9 + 0.4 * courses, 3.0)
    for ax, (_, measure, name, values) in zip(axes, columns, strict=True):
        title = "\n".join(short(part, 30) for part in name)
        if courses:
            plot_courses(values, measure, title, ax)
        else:
            plotting.plot_subjects(values, by, label=measure, title=title, ax=ax)
    return figure
