"""Which of a contrast's edges count as found, by which test, and which way they go.

Sentences, captions, figures and the terminal all ask here, and this reads only the tables.
"""

from typing import NamedTuple

import pandas as pd

from bids_dhlmm.compare import Contrast
from bids_dhlmm.report._words import correction_name


class Marked(NamedTuple):
    """Some rows of the edge table, and the words for them."""

    rows: pd.Series
    meaning: str

    @property
    def n_edges(self) -> int:
        return int(self.rows.sum())


def by_table(contrast: Contrast, correction: str) -> Marked:
    """The column ``significant``. No matrix marks anything else."""
    return Marked(contrast.edges["significant"], f"by {correction_name(correction)}")


def by_resampling(contrast: Contrast) -> Marked:
    return Marked(contrast.edges["p_perm"] <= contrast.alpha, "by resampling")


def to_draw(contrast: Contrast, correction: str) -> Marked:
    """For lines on the brain: single edges by either test, or failing those, components'."""
    caveat = ", and not directional" if "directional" in contrast.edges else ""
    if "directional" in contrast.edges and contrast.edges["directional"].any():
        return Marked(
            contrast.edges["directional"], f"directional by {correction_name(correction)}"
        )
    for rows, test in (by_table(contrast, correction), by_resampling(contrast)):
        if rows.any():
            return Marked(rows, f"significant {test}{caveat}")
    parts = contrast.components
    numbers = [] if parts is None else parts["component"][parts["significant"]]
    inside = contrast.edges["component"].isin(numbers).astype(bool)
    return Marked(inside, "in significant components, where no one edge need differ")


def directions(contrast: Contrast, rows: pd.Series) -> str:
    """Which way these edges go; nothing for a joint test."""
    ways = contrast.hypothesis.directions if contrast.hypothesis else ()
    if not ways or not rows.any():
        return ""
    effects = contrast.edges["effect"][rows]
    counts = [int((effects > 0).sum()), int((effects < 0).sum())]
    found = [(count, way) for count, way in zip(counts, ways, strict=True) if count]
    if len(found) > 1:
        return "; ".join(f"{count:,}: {way}" for count, way in found)
    return found[0][1] if len(effects) == 1 else f"all: {found[0][1]}"
