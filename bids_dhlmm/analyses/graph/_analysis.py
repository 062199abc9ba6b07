"""The scans' graph measures, and their tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import is_exploratory, is_hopeless, label_of
from bids_dhlmm.analyses.graph._tests import ADJUSTED, Tables, graph_tables, title_of
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.measures._graph_measures import WITHOUT_NETWORKS, GraphValues
from bids_dhlmm.measures._graphs import DENSITIES
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, Output, table

TEMPLATE = Path(__file__).with_name("section.html")
TOP_REGIONS = 10
_WHOLE = {
    "global_efficiency": "The mean over pairs of regions of 1 / their distance; 0 for no path.",
    "local_efficiency": "The mean over regions of that efficiency among their neighbours.",
    "clustering": "The mean over regions of the share of their neighbours' pairs that are joined.",
    "modularity": "Newman's Q of the atlas's networks.",
    "segregation": "One minus the mean correlation between networks over that within them, in "
    "Fisher's z, with negative ones as 0.",
    "mean_correlation": "The mean of all pairs' correlations.",
}
_COLUMNS = {
    "feature": "The measure of the whole graph, or the region.",
    "family": "graph, or the measure of a region.",
    "density": "The share of all pairs that are edges.",
    "adjusted": "Whether the model also has the mean correlation.",
    "p_perm": "Corrected over the rows of this table, by resampling.",
    "significant": "By p_perm; but without resampling, or under the false discovery rate, by that "
    "correction of p.",
    **{
        f"{name}_adjusted": f"{name}, with the mean correlation as a covariate."
        for name in ADJUSTED
    },
    "p_perm_adjusted": "p_perm with the mean correlation as a covariate; but p_perm itself, where "
    "only the adjusted one would be significant.",
    "significant_adjusted": "Significant both with and without the mean correlation in the model.",
}


@dataclass(frozen=True)
class GraphMeasures(Analysis):
    needs = ("frames", "correlations")

    graph: GraphValues
    compared: Contrasts
    found: Tables

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if (graph := study.graph) is None or (compared := findings.get(Contrasts)) is None:
            return None
        return cls(study, graph, compared, study.cached(_graph_tests, compared))

    def tables(self) -> Iterator[Output]:
        study, compared = self.study, self.compared
        for family, values in self._families.items():
            who = study.named(values.index.to_numpy())
            meanings = dict.fromkeys(values, f"The region's {family}.") | _WHOLE
            meanings |= dict.fromkeys(who.columns[1:], "The occasion.")
            about = {"Densities": DENSITIES, "WindowFrames": self.graph.length}
            rows = pd.concat([who, values], axis=1)
            yield table(Name("measures", family), rows, study.sidecar(family) | about, meanings)
        for name, tables in self.found.items():
            for (kind, family), rows in tables.items():
                contrast = compared.of(name)[family]
                if kind == "leading":
                    rows = compared.people(replace(contrast, people=rows))
                if rows is not None:
                    own = compared.name(contrast, kind)
                    yield table(own, rows, compared.sidecar(contrast), _COLUMNS)

    def follow_ups(self) -> dict[str, str]:
        return {name: self._sentence(name) for name in self._asked}

    def announcements(self) -> list[str]:
        return [f"{name}. {self._sentence(name)}" for name in self._asked]

    def section(self, page: Page, findings: Findings) -> Section:
        whole = self._families["graph"]
        values = {
            "questions": [self._question(page, name) for name in self._asked],
            "typical": [(title_of("graph", k), own.mean(), own.std()) for k, own in whole.items()],
            "lacking": "" if "modularity" in whole else WITHOUT_NETWORKS,
            "nan": float("nan"),
            "length": self.graph.length,
            "links": {family: page.link(Name("measures", family)) for family in self._families},
        }
        return Section(TEMPLATE, values, [("graph", "Graph")])

    def methods(self, page: Page) -> list[str]:
        names = [title_of("graph", name) for name in self._families["graph"]]
        text = [
            f"Graph measures ({listed(names)}; and each region's {listed(list(self._families)[1:])}"
            "; Rubinov and Sporns, 2010) were taken on binary graphs of the strongest "
            f"correlations, and averaged over densities from {DENSITIES[0]:.0%} to "
            f"{DENSITIES[-1]:.0%} and over windows of {self.graph.length} frames."
        ]
        if self.found:
            text.append(
                "They were tested in the same model, corrected within each family, and again with "
                "the mean correlation as a covariate (van den Heuvel et al., 2017)."
            )
        return text

    @cached_property
    def _families(self) -> dict[str, pd.DataFrame]:
        return self.graph.families(list(self.study.regions.used["name"]))

    @property
    def _asked(self) -> list[str]:
        return [name for name in self.compared.presented if name in self.found]

    def _features(self, name: str) -> dict[str, pd.DataFrame]:
        tables = self.found[name].items()
        return {family: rows for (kind, family), rows in tables if kind == "features"}

    def _sentence(self, name: str) -> str:
        contrast, found, kept = self.compared.by_name[name][0], [], 0
        ways = contrast.hypothesis.directions if contrast.hypothesis else ()
        if is_hopeless(contrast):
            return "Graph measures: too few people or draws for any to be significant."
        for family, rows in self._features(name).items():
            rows = rows[rows["significant"]]
            kept += int(rows.get("significant_adjusted", pd.Series()).eq(True).sum())
            if family != "graph" and len(rows):
                found.append(f"the {family} of {counted(len(rows), 'region')}")
            for row in rows.itertuples() if family == "graph" else ():
                way = f" ({ways[int(row.effect < 0)]})" if ways else ""
                found.append(title_of(family, row.feature) + way)
        if not found:
            return "Graph measures: none is significant."
        start = "Graph measures, exploratory" if is_exploratory(contrast) else "Graph measures"
        text = f"{start}: significant for {listed(found)}"
        if "significant_adjusted" not in self._features(name)["graph"]:
            return f"{text}."
        return f"{text}; with the mean correlation allowed for, {kept or 'none'} of these."

    def _question(self, page: Page, name: str) -> dict[str, Any]:
        from bids_dhlmm.analyses.graph import _figures

        compared, contrast, rows = self.compared, self.compared.of(name)["graph"], []
        assert contrast.hypothesis is not None
        for family, own in self._features(name).items():
            own = own.dropna(subset="p")
            if family != "graph":
                own = own[own["significant"]].nsmallest(TOP_REGIONS, "p")
            corrected = "p_perm" if own["p_perm"].notna().any() else "p_holm"
            own = own.assign(
                corrected=own[corrected], title=[title_of(family, f) for f in own.feature]
            )
            rows += own.to_dict("records")
        people = compared.people(
            replace(contrast, people=self.found[name].get(("leading", "graph")))
        )
        curves, size = self.found[name]["curves", "graph"], symbol(contrast.hypothesis)
        return {
            "label": label_of(contrast),
            "sentence": self._sentence(name),
            "positive": contrast.direction,
            "symbol": size,
            "rows": rows,
            "figure": page.figure(
                compared.name(contrast, "curves"), _figures.results, curves, people, size, slow=True
            ),
            "links": {
                family: page.link(compared.name(compared.of(name)[family], "features"))
                for family in self._features(name)
            },
        }


def _graph_tests(study: Study, compared: Contrasts) -> Tables:
    graph, regions = study.store.graph(), list(study.regions.used["name"])
    return graph_tables(
        study.model, study.question.test, compared.comparison, graph, regions, compared.presented
    )
