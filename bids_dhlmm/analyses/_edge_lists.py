"""Write findings as short, rounded tables for a paper, and as listings on the page."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.compare._sizes import COLUMNS as SIZES
from bids_dhlmm.report._listing import intervals, texts
from bids_dhlmm.study._layout import Regions

_ENDS = ("source", "target")
EFFECT = ["effect", "ci_low", "ci_high"]
MEANINGS = {
    "level": "What was found: a pair of networks, a region, a connected set, or an edge.",
    "source": "The first region or network; for a connected set, its number.",
    "target": "The second region or network.",
    "direction": "Which way it goes, if it goes one way.",
    "found_by": "The tests by which it is significant.",
    "n_edges": "The edges that it has.",
    **{f"{end}_network": f"The {end} region's network." for end in _ENDS},
    **{f"{end}_{axis}": f"The {end} region's {axis}, in mm." for end in _ENDS for axis in "xyz"},
}


def for_paper(rows: pd.DataFrame, regions: Regions, of_regions: Any = True) -> pd.DataFrame:
    """Round the numbers, and add the networks and places of the rows that are ``of_regions``."""
    rows = rows.reset_index(drop=True)
    for column in rows.select_dtypes(float):
        style = ".2f" if column in SIZES else ".2g" if column.startswith("p_") else ".3g"
        rows[column] = [float(format(value, style)) for value in rows[column]]
    known = regions.used.set_index("name")
    facts = {} if regions.networks is None else {"network": regions.networks.set_axis(known.index)}
    if regions.coordinates is not None:
        facts |= {axis: known[axis].astype(float).round().astype("Int64") for axis in "xyz"}
    for end in _ENDS:
        names = rows[end].where(np.broadcast_to(of_regions, len(rows)))
        for fact, by_name in facts.items():
            rows[f"{end}_{fact}"] = names.map(by_name)
    return rows.dropna(axis="columns", how="all")


def ends_of(rows: pd.DataFrame, regions: Regions, directed: bool) -> dict[str, Sequence[str]]:
    """Return the columns of a listing that name edges, and their networks if those are known."""
    headings = ("From", "To") if directed else ("Region", "With")
    words = {heading: texts(rows[end]) for heading, end in zip(headings, _ENDS, strict=True)}
    if regions.networks is not None:
        network_of = dict(zip(regions.used["name"], regions.networks, strict=True))
        words["Networks"] = [
            link_of({"source": network_of[source], "target": network_of[target]}, directed)
            for source, target in zip(rows["source"], rows["target"], strict=True)
        ]
    return dict(words)


def estimates_of(rows: pd.DataFrame, symbol: str, alpha: float) -> dict[str, Sequence[str]]:
    """Return the columns of a listing for the effect and the size, where the rows have them."""
    numbers, level = {}, f"{100 - 100 * alpha:g}% interval"
    if "effect" in rows:
        numbers[f"Effect ({level})"] = intervals(rows, EFFECT, "#.2g")
    if "effect_size" in rows:
        numbers[f"Size, {symbol}"] = intervals(rows, SIZES, ".2f")
    return dict(numbers)


def link_of(row: Mapping[Any, Any] | pd.Series, directed: bool) -> str:
    """Name an edge, or a pair of networks."""
    if row["source"] == row["target"]:
        return f"within {row['source']}"
    return f"{row['source']} {'→' if directed else '–'} {row['target']}"
