"""A contrast's figures, each drawn from a table that is written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm import plotting
from bids_dhlmm.analyses._figures import with_evidence
from bids_dhlmm.compare import Contrast
from bids_dhlmm.plotting._people import plot_people
from bids_dhlmm.plotting._style import EVIDENCE, told_apart
from bids_dhlmm.report._panels import panels
from bids_dhlmm.study._layout import Layout


class Map(NamedTuple):
    """One measure's panel: of "networks", of "edges", or of estimates beside "chance"."""

    title: str
    kind: str
    table: pd.DataFrame


class Finding(NamedTuple):
    """One panel of people."""

    title: str
    label: str
    rows: pd.DataFrame


def choose_maps(titled: dict[str, Contrast]) -> list[Map]:
    """Networks if any pair is significant; else edges if any is; else the null result as one."""
    blocks = [each.networks for each in titled.values()]
    mapped = [own for own in blocks if own is not None and len(own) > 1]
    if len(mapped) == len(blocks) and any(own["significant"].any() for own in mapped):
        return [Map(title, "networks", own) for title, own in zip(titled, mapped, strict=True)]
    chosen = []
    for title, each in titled.items():
        counts = each.summary()
        found = counts["n_edges"] or counts["n_edges_perm"] or counts["n_components"]
        chosen.append(Map(title, "edges" if found else "chance", each.edges))
    return chosen


def maps(shown: Sequence[Map], layout: Layout) -> Figure:
    height = 4.2 if len(shown) < 3 else 3.2
    figure, axes = panels(len(shown), 2.7 if all(m.kind == "chance" for m in shown) else height)
    for ax, (title, kind, table) in zip(axes, shown, strict=True):
        if kind == "chance":
            plotting.plot_differences(table, title=f"{title}: no edge stands out", ax=ax)
            continue
        column, table = ("t", table) if "t" in table else (EVIDENCE, with_evidence(table))
        if kind == "networks":
            label = "t of the mean" if column == "t" else column
            plotting.plot_networks(table, column=column, label=label, title=title, ax=ax)
            continue
        plotting.plot_matrix(
            table,
            layout.networks,
            column=column,
            significant="significant",
            order=layout.order,
            limit=max(4.0, table[column][table["p_holm"].notna()].abs().max()),
            title=title,
            ax=ax,
        )
    return figure


def people(shown: Sequence[Finding], axis: str, joined: Sequence[str] | bool) -> Figure:
    figure, axes = panels(len(shown), 3.4, 3.4)
    halves = [each.title.replace(" with ", "\nwith ").replace(" to ", "\nto ") for each in shown]
    lines = iter(told_apart([line for title in halves for line in title.split("\n")], 30))
    for ax, title, each in zip(axes, halves, shown, strict=True):
        plot_people(each.rows, joined, ax)
        ax.set(xlabel=axis, ylabel=each.label)
        ax.set_title("\n".join(next(lines) for _ in title.split("\n")), fontsize=9)
    return figure


def pairs(table: pd.DataFrame, levels: Sequence[str]) -> Figure:
    """Every pair of a factor's levels: a row each, with ``p`` and ``significant``."""
    figure, (ax,) = panels(1, float(np.clip(0.2 * len(levels), 4.2, 6.5)), 7.5)
    table = with_evidence(table)
    table.attrs = {"regions": tuple(levels), "directed": False}
    limit = max(3.0, table[EVIDENCE].max())
    plotting.plot_matrix(table, column=EVIDENCE, significant="significant", limit=limit, ax=ax)
    return figure
