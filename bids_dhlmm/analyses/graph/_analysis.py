"""Compute the scans' graph measures, and their tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import is_exploratory, is_hopeless, label_of
from bids_dhlmm.analyses.graph._tests import ADJUSTED, Tables, graph_tables, title_of
from bids_dhlmm.measures._graph_measures import WITHOUT_NETWORKS, GraphValues
from bids_dhlmm.measures._graphs import DENSITIES, WEIGHTED
from bids_dhlmm.report._answer import WHERE, WHICH_WAY, Panel, Remark, joined
from bids_dhlmm.report._listing import count_of
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, Output, table
from bids_dhlmm.report._words import a_few

TEMPLATE = Path(__file__).with_name("section.html")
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
    by_contrast: Tables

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
        for name, tables in self.by_contrast.items():
            for (kind, family), rows in tables.items():
                contrast = compared.of(name)[family]
                if kind == "leading":
                    rows = compared.people(replace(contrast, people=rows))
                if rows is not None:
                    file_name = compared.name(contrast, kind)
                    yield table(file_name, rows, compared.sidecar(contrast), _COLUMNS)

    def remarks(self) -> Iterator[Remark]:
        for name in self._asked:
            finding = self.compared.finding(name)
            made_verdict = finding is not None and finding.level == "features"
            yield Remark(name, WHERE if made_verdict else "Graph", self._sentence(name))
            if finding and made_verdict and (asked := finding.contrast.hypothesis):
                ways, effect = asked.directions, finding.rows.iloc[0].get("effect", 0)
                clearest = title_of(finding.contrast.measure, finding.names[0])
                way = "no one direction"
                if ways:
                    way = ways[1] if effect < 0 else ways[0]
                yield Remark(name, WHICH_WAY, f"The clearest, {clearest}: {way}.")

    def announcements(self) -> list[str]:
        return [
            f"{name}. Graph measures. {self._sentence(name).striptags()}" for name in self._asked
        ]

    def panels(self, page: Page, topic: str) -> list[Panel]:
        from bids_dhlmm.analyses.graph._section import GraphEvidence

        if topic not in self._asked:
            return []
        evidence = GraphEvidence(self, page, topic)
        significant = [k for k, rows in evidence.tests.items() if rows["significant"].any()]
        return [evidence.panel(next(iter(significant), "graph"))]

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.graph._section import GraphEvidence

        whole, questions = self._families["graph"], []
        for evidence in (GraphEvidence(self, page, name) for name in self._asked):
            families = [(evidence.panel(k), evidence.listing(k)) for k in evidence.families]
            label = label_of(evidence.contrast)
            questions.append({"label": label, "families": families, "curves": evidence.curves()})
        values = {
            "questions": questions,
            "typical": [
                (title_of("graph", k), column.mean(), column.std()) for k, column in whole.items()
            ],
            "lacking": "" if "modularity" in whole else WITHOUT_NETWORKS,
            "length": self.graph.length,
            "links": {family: page.link(Name("measures", family)) for family in self._families},
        }
        return Section(TEMPLATE, values)

    def methods(self, page: Page) -> list[str]:
        whole = list(self._families["graph"])
        binary = [title_of("graph", name) for name in whole if name not in WEIGHTED]
        of_regions = listed(list(self._families)[1:])
        weighted = "The mean correlation was"
        if "segregation" in whole:
            weighted = "Segregation (Chan et al., 2014) and the mean correlation were"
        text = [
            f"Graph measures ({listed(binary)}; and each region's {of_regions}; "
            "Rubinov and Sporns, 2010) were taken on binary graphs of the strongest "
            f"correlations, and averaged over densities from {DENSITIES[0]:.0%} to "
            f"{DENSITIES[-1]:.0%}. {weighted} taken from all correlations, with no threshold."
        ]
        if self.graph.length:
            text[0] += f" Each was averaged over windows of {self.graph.length} frames."
        if self.by_contrast:
            text.append(
                "They were tested in the same model, corrected within each family, and again with "
                "the mean correlation as a covariate (van den Heuvel et al., 2017)."
            )
        return [" ".join(text)]

    @cached_property
    def _families(self) -> dict[str, pd.DataFrame]:
        return self.graph.families(list(self.study.regions.used["name"]))

    @property
    def _asked(self) -> list[str]:
        return [name for name in self.compared.presented if name in self.by_contrast]

    def features(self, name: str) -> dict[str, pd.DataFrame]:
        """Return a question's tests, by family."""
        tables = self.by_contrast[name].items()
        return {family: rows for (kind, family), rows in tables if kind == "features"}

    def anchor(self, name: str, family: str) -> str:
        """Return what the page calls the listing of one family's tests."""
        listing = self.compared.name(self.compared.of(name)[family], "listed")
        return listing.after(self.study.origin.stem if self.study.origin else "")

    def _sentence(self, name: str) -> Markup:
        contrast, parts, kept = self.compared.by_name[name][0], [], 0
        ways = contrast.hypothesis.directions if contrast.hypothesis else ()
        if is_hopeless(contrast):
            return Markup("There are too few people or draws for any to be significant.")
        for family, rows in self.features(name).items():
            if (rows := rows[rows["significant"]].sort_values("p")).empty:
                continue
            kept += int(rows.get("significant_adjusted", pd.Series()).eq(True).sum())
            noun = "measure" if family == "graph" else "region"
            noun += "s" if len(rows) > 1 else ""
            count = count_of(len(rows), noun, self.anchor(name, family), "significant")
            what = Markup("{} of the whole graph" if family == "graph" else f"the {family} of {{}}")
            names = rows["feature"].map(partial(title_of, family) if family == "graph" else str)
            by_way = names.groupby(
                np.take(ways, rows["effect"] < 0) if ways else np.full(len(rows), "")
            )
            named = [
                ": ".join(filter(None, [a_few(list(members), 6 if family == "graph" else 2), way]))
                for way, members in by_way
            ]
            parts.append(what.format(count) + f" ({'; '.join(named)})")
        if not parts:
            return Markup("No graph measure is significant.")
        start = "As a lead only, significant" if is_exploratory(contrast) else "Significant"
        text = Markup("{} are {}.").format(start, joined(parts))
        if "significant_adjusted" not in self.features(name)["graph"]:
            return text
        return text + f" With the mean correlation allowed for, that leaves {kept or 'none'}."


def _graph_tests(study: Study, compared: Contrasts) -> Tables:
    graph, regions = study.store.graph(), list(study.regions.used["name"])
    return graph_tables(
        study.model, study.question.test, compared.comparison, graph, regions, compared.presented
    )
