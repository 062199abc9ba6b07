"""The population's edges: of everyone or of each group, and on each occasion."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.variability._analysis import BetweenPeople
from bids_dhlmm.compare.designs._terms import OCCASION, Model
from bids_dhlmm.errors import DesignError
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.io.write._glossary import MEANINGS
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.report._references import MODERATION
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
    Output,
    edge_tables,
    table,
)
from bids_dhlmm.report._words import correction_name, group_name, p_differs_from_t, top_edges
from bids_dhlmm.study._store import GroupFit

log = logging.getLogger(__name__)

TEMPLATE = Path(__file__).with_name("section.html")
TOP_EDGES = 100
#: More groups than this get a row each, and no figures.
MAX_DRAWN = 6
_COMPONENTS = {
    "blocked": "from products of frames in different blocks of time",
    "paper": "with a three-way split of the subjects",
}
_CORRECTIONS = {
    "holm": ("family-wise error rate", "Holm, 1979"),
    "fdr": ("false discovery rate", "Benjamini and Hochberg, 1995"),
}


@dataclass(frozen=True)
class Population(Analysis):
    needs = ("frames", "a network")
    of_question = False

    #: The edge tables, by the name of the fit.
    edges: dict[str, pd.DataFrame]
    #: The mean connectome's edges, by measure, kind of occasion and level.
    occasions: dict[tuple[str, str, str], pd.DataFrame]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        return cls(study, {fit.name: edges_of(study, fit) for fit in study.fits}, _occasions(study))

    def tables(self) -> Iterator[Output]:
        study = self.study
        regions = self.study.regions.table
        correction = self.study.testing.correction
        for fit in study.fits:
            name, sidecar = Name("edges", study.desc(), study.cohort_of(fit)), study.sidecar_of(fit)
            yield from edge_tables(name, self.edges[fit.name], regions, correction, sidecar)
            yield table(name._replace(kind="nodes"), self._nodes(fit), sidecar, MEANINGS)
        for (measure, kind, level), of in self.occasion_labels().items():
            sidecar = study.sidecar(measure) | {
                "Description": f"Everyone's mean at {kind} {level}, adjusted for missed visits.",
                "Occasion": level,
                "Sources": study.sources(measure),
            }
            name = Name("edges", study.desc(measure), of)
            edges = self.occasions[measure, kind, level]
            yield from edge_tables(name, edges, regions, correction, sidecar)

    def occasion_labels(self) -> dict[tuple[str, str, str], str]:
        """What file names have for each. A level that two kinds share is named with its kind."""
        pairs = list(dict.fromkeys(key[1:] for key in self.occasions))
        shared = len({level for _, level in pairs}) < len(pairs)
        names = {(kind, level): f"{kind} {level}" if shared else level for kind, level in pairs}
        labels = distinct_labels(names.values())
        return {key: f"occasion-{labels[names[key[1:]]]}" for key in self.occasions}

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.population import _figures
        from bids_dhlmm.plotting._graphs import MAX_EDGES

        study, occasions = self.study, None
        if self.occasions:
            first = next(iter(self.occasions))[0]
            titled = {
                f"{k} {level}": own for (m, k, level), own in self.occasions.items() if m == first
            }
            label, name = KINDS[study.desc(first)].axis, Name("occasions", study.desc())
            occasions = page.figure(
                name, _figures.occasions, titled, label, study.layout, slow=True
            )
        drawn = [fit.name for fit in study.fits]
        if len(drawn) > MAX_DRAWN:  # Only the reference, which comes last.
            drawn = drawn[-1:] if study.question.reference else []
        panels = self.panels(findings) if drawn else {}
        values = {
            "directed": study.directed,
            "ordering": study.layout.description,
            "occasions": occasions,
            "fits": [
                self._fit(page, fit, panels[fit.name] if fit.name in drawn else [])
                for fit in study.fits
            ],
            "correction": correction_name(study.testing.correction),
            "many": len(study.fits) > MAX_DRAWN,
            "MAX_EDGES": MAX_EDGES,
        }
        return Section(TEMPLATE, values, [("connectome", "Connectome")])

    def panels(self, findings: Findings) -> dict[str, list[Any]]:
        """By fit: its effects, and their SD between people. All fits share their colour scales."""
        from bids_dhlmm.analyses.population._figures import Panel, shared_limit

        between = findings.get(BetweenPeople)
        spreads = {
            name: found.edges().eval("effect = variance ** 0.5")
            for name, found in (between.by_fit.items() if between else ())
            if name in self.edges and found.kind
        }
        panels: dict[str, list[Any]] = {name: [] for name in self.edges}
        for title, label, tables in (
            ("Population effect", "effect", self.edges),
            ("Variability", "SD between people", spreads),
        ):
            limit = shared_limit(list(tables.values())) if tables else 0.0
            for name, edges in tables.items():
                panels[name].append(
                    Panel(f"{title}, {name}" if name else title, label, edges, limit)
                )
        return panels

    def methods(self, page: Page) -> list[str]:
        study, testing, estimator = self.study, self.study.testing, self.study.main_fit.estimator
        edges = self.edges[study.fits[0].name]
        if estimator.inference == "paper":
            test = "were tested with the original sandwich standard errors"
            test += ", against the normal distribution."
        else:
            test = "were tested with leverage-corrected sandwich standard errors over subjects"
            test += f"; {MODERATION}" if p_differs_from_t(edges) else ", against Student's t."
        jackknifed = study.directed and estimator.inference != "paper"
        corrected = ", corrected by a split-half jackknife," if jackknifed else ""
        text = [f"The population's de-biased effects{corrected} {test}"]
        if any(getattr(fit.estimator, "global_loadings_", None) is not None for fit in study.fits):
            text.append(
                "Because the global signal had been removed, one uninformative signal was added to "
                "all regions before direct edges were estimated. Its size made the median "
                "partial correlation zero, which assumes that most pairs have no direct edge."
            )
        if estimator.variance_components in _COMPONENTS:
            text.append(
                "The model's variance components were estimated by penalised moments, "
                f"{_COMPONENTS[estimator.variance_components]}."
            )
        if study.directed:
            text.append(
                "An edge was called directional if it was significant and, with the same sign and "
                "correction, differed within people from its value with time reversed (Haufe et "
                "al., 2013)."
            )
        if testing.min_effect:
            text.append(f"Edges were tested against a smallest effect of {testing.min_effect:g}.")
        if testing.scope():
            text.append(
                f"Only the edges {testing.scope()} were tested, each still given all other regions."
            )
        rate, citation = _CORRECTIONS[testing.correction]
        text.append(
            f"The {rate} was controlled at {testing.alpha:g} over the {edges['p_holm'].count():,} "
            f"edges of each table ({citation})."
        )
        return text

    def announcements(self) -> list[str]:
        lines, test = [], correction_name(self.study.testing.correction)
        for fit in self.study.fits:
            edges = self.edges[fit.name]
            counts = f"{edges['significant'].sum()} of {edges['p_holm'].count()}"
            line = f"{self.study.where(fit)}: {counts} edges are significant by {test}"
            if "directional" in edges:
                line += f", and {edges['directional'].sum()} of those are directional"
            lines.append(f"{line}.")
        return lines

    def _fit(self, page: Page, fit: GroupFit, panels: list[Any]) -> dict[str, Any]:
        from bids_dhlmm.analyses._figures import glass_brain
        from bids_dhlmm.analyses.population import _figures

        study, edges = self.study, self.edges[fit.name]
        name = partial(Name, desc=study.desc(), of=study.cohort_of(fit))
        term = study.question.group_by or study.question.paired or ""
        arrows = edges.assign(significant=edges.get("directional", edges["significant"]))
        counts = {
            "name": fit.name and group_name(fit.name, term),
            "subjects": len(fit.people),
            "link": page.link(name("edges")),
            "significant": int(edges["significant"].sum()),
            "directional": int(arrows["significant"].sum()),
            "tested": int(edges["p_holm"].count()),
        }
        if not panels:
            return counts
        return counts | {
            "matrices": page.figure(name("matrices"), _figures.matrices, panels, study.layout),
            "brain": page.figure(name("brain"), glass_brain, arrows, study.layout, slow=True),
            "top": top_edges(edges, TOP_EDGES, study.testing.correction),
        }

    def _nodes(self, fit: GroupFit) -> pd.DataFrame:
        estimator, regions = fit.estimator, self.study.regions
        significant = np.nan_to_num(regions.matrix(self.edges[fit.name]["significant"]))
        counts = {"degree": significant.sum(axis=1)}
        if estimator.directed:
            counts = {"in_degree": significant.sum(axis=1), "out_degree": significant.sum(axis=0)}
        rows = pd.DataFrame(counts, regions.used["name"]).astype("Int64")
        if estimator.directed:
            rows["own_lag"] = estimator.effect_.diagonal()
        rows = rows.assign(
            strength=np.abs(significant * estimator.effect_).sum(axis=1),
            total_heterogeneity=estimator.heterogeneity_.sum(axis=1),
            noise_variance=estimator.noise_variance_,
            noise_floored=pd.array(estimator.noise_floored_, dtype="boolean"),
        )
        known = regions.table[["name", "included", "network", "x", "y", "z"]]
        return known.join(rows, on="name").rename(columns={"name": "Node"})


def edges_of(study: Study, fit: GroupFit) -> pd.DataFrame:
    testing, estimator = study.testing, fit.estimator
    edges = estimator.edges(testing.alpha, testing.correction, testing.min_effect)
    family = testing.family(estimator.regions_, estimator.directed)
    return estimator._decided(edges, family, testing.alpha, testing.correction)


def _occasions(study: Study) -> dict[tuple[str, str, str], pd.DataFrame]:
    if not ((kinds := study.question.within) and study.has("values")):
        return {}
    model = study.model
    if not {factor.name for factor in model.design_.factors} & {*kinds, OCCASION}:
        plain = clone(model).set_params(formula=Model(occasions=kinds), reference=None)
        model = plain.fit(model.values_, model.table_)
    names = {factor.name for factor in model.design_.factors if not factor.numeric}
    found: dict[tuple[str, str, str], pd.DataFrame] = {}
    for values in (each.values for each in study.tested):
        for kind in (kind for kind in (*kinds, OCCASION) if kind in names):
            try:
                means = model.means(kind, values.measure)
            except DesignError as error:
                log.warning("%s Those connectomes are not written.", error)
                continue
            found |= {(values.measure, kind, str(level)): rows for level, rows in means.items()}
    return found
