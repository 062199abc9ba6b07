"""Sentences, listings, figures and files all ask here what one measure's tests found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bids_dhlmm.analyses._edge_lists import EFFECT, for_paper
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._sizes import COLUMNS as SIZES
from bids_dhlmm.report._words import correction_name
from bids_dhlmm.stats._groupings import has_direction
from bids_dhlmm.study._layout import Regions


@dataclass(frozen=True)
class Hits:
    """Its tables hold the significant rows, clearest first, and its series mark the edges."""

    contrast: Contrast
    correction: str

    @cached_property
    def networks(self) -> pd.DataFrame:
        return _significant(self.contrast.networks, "z")

    @cached_property
    def regions(self) -> pd.DataFrame:
        """Return none for a one-sided question, since a region's test has no sign."""
        return _significant(None if self.contrast.side else self.contrast.nodes, "z")

    @cached_property
    def components(self) -> pd.DataFrame:
        return _significant(self.contrast.components, "n_edges")

    @property
    def region_names(self) -> list[str]:
        return list(self.regions.get("Node", ()))

    @cached_property
    def tests(self) -> dict[str, pd.Series]:
        """Return the single edges that each test finds, by the words that follow "by"."""
        edges = self.contrast.edges
        tests = {correction_name(self.correction): edges["significant"]}
        if self.contrast.nodes is not None:
            tests["resampling"] = edges["p_perm"] <= self.contrast.alpha
        return tests

    @cached_property
    def singles(self) -> pd.Series:
        """Return the edges that either test finds."""
        return pd.concat(self.tests, axis=1).any(axis=1)

    @cached_property
    def directional(self) -> pd.Series:
        return self.contrast.edges.get("directional", self.singles & False)

    @cached_property
    def in_components(self) -> pd.Series:
        numbers = self.components.get("component", ())
        return self.contrast.edges["component"].isin(numbers).astype(bool)

    @property
    def strong(self) -> pd.Series:
        """Return the edges that get a large dot: the directional ones, if a VAR has any."""
        return self.directional if self.directional.any() else self.singles

    @property
    def lines(self) -> pd.Series:
        """Return the edges that are drawn as lines: single ones, or else the connected sets'."""
        return self.strong if self.strong.any() else self.in_components

    @property
    def n_levels(self) -> int:
        """Return at how many levels below the whole connectome something was found."""
        tables = (self.networks, self.regions, self.components)
        return sum([*(len(table) > 0 for table in tables), bool(self.singles.any())])

    @property
    def anything(self) -> bool:
        contrast = self.contrast
        as_a_whole = np.fmin(contrast.overall, contrast.pattern) <= contrast.alpha
        return self.n_levels > 0 or bool(as_a_whole and not contrast.side)

    def edges(self, chosen: pd.Series) -> pd.DataFrame:
        """Return some rows of the edge table: directional ones first, and then by their p."""
        rows = self.contrast.edges[chosen]
        return rows.iloc[np.lexsort([rows["p"], ~self.directional[chosen]])]

    def ways(self, rows: pd.DataFrame) -> pd.Series:
        """Return which way each edge or pair of networks goes; NaN where it goes no one way."""
        asked = self.contrast.hypothesis
        if not (asked and asked.directions and "effect" in rows):
            return pd.Series(np.nan, rows.index, dtype=object)
        ways = pd.Series(np.take(asked.directions, rows["effect"] < 0), rows.index, dtype=object)
        return ways.where(has_direction(rows)) if "p_shift" in rows else ways

    def for_paper(self, regions: Regions) -> pd.DataFrame:
        """Return every finding as a row, with a connected set as one."""
        edges, sets = self.edges(self.singles), self.components
        found_by = [
            " and ".join(test for test, passed in self.tests.items() if passed[row])
            for row in edges.index
        ]
        parts = {
            "pair of networks": self.networks,
            "region": self.regions.rename(columns={"Node": "source"}),
            "connected set": sets.assign(source=sets.get("component", sets.index).astype(str)),
            "edge": edges.assign(found_by=found_by),
        }
        rows = pd.concat(
            part.astype({"source": object}).assign(level=level, direction=self.ways(part))
            for level, part in parts.items()
            if len(part)
        )
        columns = ["level", "source", "target", "direction", "found_by", "n_edges", *EFFECT, *SIZES]
        columns += [f"p_{self.correction}", "p_perm", "directional"]
        rows = rows.reindex(columns=columns).astype({"n_edges": "Int64", "found_by": object})
        rows["found_by"] = rows["found_by"].where(rows["level"] == "edge", "resampling")
        return for_paper(rows, regions, rows["level"].isin(["region", "edge"]).to_numpy())


def _significant(table: pd.DataFrame | None, strength: str) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame()
    return table[table["significant"]].sort_values(strength, ascending=False, kind="stable")
