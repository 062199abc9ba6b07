"""Write the graph measures' part of the report."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bids_dhlmm.analyses import _figures as shared
from bids_dhlmm.analyses.graph import _figures
from bids_dhlmm.analyses.graph._tests import title_of
from bids_dhlmm.compare._sizes import COLUMNS as SIZES
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.report._answer import Panel
from bids_dhlmm.report._listing import Listing, intervals, texts
from bids_dhlmm.report._section import Page
from bids_dhlmm.report._tables import Name
from bids_dhlmm.report._words import sided

if TYPE_CHECKING:
    from bids_dhlmm.analyses.graph._analysis import GraphMeasures


@dataclass
class GraphEvidence:
    """This class makes the pictures and listings of one question's graph measures."""

    graphs: "GraphMeasures"
    page: Page
    name: str

    def __post_init__(self) -> None:
        self.compared, self.tests = self.graphs.compared, self.graphs.features(self.name)
        self.contrast = self.compared.of(self.name)["graph"]
        assert self.contrast.hypothesis is not None
        self.symbol = symbol(self.contrast.hypothesis)

    def _name(self, family: str, kind: str) -> Name:
        return self.compared.name(self.compared.of(self.name)[family], kind)

    @property
    def families(self) -> list[str]:
        """Return the whole graph, and each measure of regions that is significant in any."""
        return [k for k, rows in self.tests.items() if k == "graph" or rows["significant"].any()]

    def panel(self, family: str) -> Panel:
        """Return the sizes of the whole graph's measures, or of one measure in every region."""
        rows, name = self.tests[family], self._name(family, "sizes")
        positive = f" Positive: {self.contrast.direction}." if self.contrast.direction else ""
        if family == "graph":
            rows = rows.dropna(subset="p")
            rows = rows.assign(title=[title_of(family, feature) for feature in rows["feature"]])
            figure = self.page.figure(name, _figures.sizes, rows, self.symbol)
            return Panel(figure, f"Measures of the whole graph. Orange is significant.{positive}")
        layout = self.graphs.study.layout
        rows = rows.set_index("feature").reindex(layout.names)
        arguments = (rows["effect_size"], rows["significant"].eq(True), f"size, {self.symbol}")
        figure = self.page.figure(name, shared.by_region, *arguments, bool(positive), layout)
        marks = "orange" if layout.coordinates is None else "ringed"
        return Panel(figure, f"Each region's {family}. Significant ones are {marks}.{positive}")

    def curves(self) -> Panel:
        """Return each measure by person and by density."""
        tables = self.graphs.by_contrast[self.name]
        people = self.compared.people(
            replace(self.contrast, people=tables.get(("leading", "graph")))
        )
        people = None if people is None else self.compared.in_users_order(people)
        arguments = (tables["curves", "graph"], people, self.symbol)
        return Panel(
            self.page.figure(
                self._name("graph", "curves"), _figures.results, *arguments, slow=True
            ),
            "For each measure: people's values, less the model's other terms, with its means; and "
            "the size at each density, with an uncorrected interval.",
        )

    def listing(self, family: str) -> Listing:
        """Return every measure of the whole graph, or the significant regions of another family."""
        rows = self.tests[family].dropna(subset="p")
        heading, names = "Measure", [title_of(family, feature) for feature in rows["feature"]]
        if family != "graph":
            rows = rows[rows["significant"]].sort_values("p")
            heading, names = "Region", texts(rows["feature"])
        corrected = "p_perm" if rows["p_perm"].notna().any() else "p_holm"
        adjusted = rows.reindex(columns=[f"{column}_adjusted" for column in (*SIZES, "p_perm")])
        return Listing(
            self.graphs.anchor(self.name, family),
            "The whole graph" if family == "graph" else f"Regions whose {family} is significant",
            {heading: names, "Which way": _ways(rows, self.contrast.hypothesis.directions)},  # type: ignore[union-attr]
            {
                f"Size, {self.symbol}": intervals(rows, SIZES, ".2f"),
                f"p, corrected{sided(self.contrast.side)}": texts(rows[corrected], ".2g"),
                "Adjusted size": intervals(adjusted, list(adjusted)[:3], ".2f"),
                f"Adjusted p{sided(self.contrast.side)}": texts(adjusted["p_perm_adjusted"], ".2g"),
            },
            len(rows),
            self.page.link(self._name(family, "features")),
            self.panel(family).name,
            list(np.where(rows["significant"], "significant", "")),
        )


def _ways(rows: pd.DataFrame, directions: tuple[str, ...]) -> list[str]:
    ways = np.take(directions, rows["effect"] < 0) if directions else "no one direction"
    return list(np.where(rows["significant"], ways, "not significant"))
