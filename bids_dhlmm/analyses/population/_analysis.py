"""Compute the population's edges: of everyone or of each group, and on each occasion."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from bids_dhlmm.analyses import _edge_lists
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.variability._analysis import BetweenPeople
from bids_dhlmm.compare.designs._terms import OCCASION, Model
from bids_dhlmm.errors import DesignError
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.io.write._glossary import MEANINGS
from bids_dhlmm.report._brainnet import brainnet_files
from bids_dhlmm.report._references import MODERATION
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
    Output,
    edge_tables,
    table,
)
from bids_dhlmm.report._words import correction_name, p_differs_from_t
from bids_dhlmm.stats._inference import edge_matrix, holm
from bids_dhlmm.stats._variability import Variability
from bids_dhlmm.study._store import GroupFit

log = logging.getLogger(__name__)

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
        between = findings.get(BetweenPeople)
        variability = between.by_fit if between else {}
        edges = {fit.name: edges_of(study, fit, variability.get(fit.name)) for fit in study.fits}
        return cls(study, edges, _occasions(study))

    def tables(self) -> Iterator[Output]:
        study = self.study
        regions = self.study.regions.table
        correction = self.study.testing.correction
        for fit in study.fits:
            name, sidecar = Name("edges", study.desc(), study.cohort_of(fit)), study.sidecar_of(fit)
            yield from edge_tables(name, self.edges[fit.name], regions, correction, sidecar)
            yield table(name._replace(kind="nodes"), self._nodes(fit), sidecar, MEANINGS)
            yield from self._for_paper(fit, name, sidecar)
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
        """Return what file names have for each.

        A level that two kinds share is named with its kind.
        """
        pairs = list(dict.fromkeys(key[1:] for key in self.occasions))
        shared = len({level for _, level in pairs}) < len(pairs)
        names = {(kind, level): f"{kind} {level}" if shared else level for kind, level in pairs}
        labels = distinct_labels(names.values())
        return {key: f"occasion-{labels[names[key[1:]]]}" for key in self.occasions}

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.population._section import section_of

        return section_of(self, page, findings)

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
        if jackknifed:
            text.append("Own lags were averages of people's estimates (Pesaran and Smith, 1995).")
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
        return [" ".join(text)]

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

    def _for_paper(self, fit: GroupFit, name: Name, sidecar: dict[str, Any]) -> Iterator[Output]:
        study, edges = self.study, self.edges[fit.name]
        kind = "directional" if study.directed else "significant"
        if not edges[kind].any():
            return
        columns = ["source", "target", *_edge_lists.EFFECT, f"p_{study.testing.correction}"]
        rows = _edge_lists.for_paper(edges[edges[kind]].sort_values("p")[columns], study.regions)
        about = {"Description": f"The {kind} edges, rounded for a paper."}
        yield table(name._replace(kind="findings"), rows, sidecar | about, _edge_lists.MEANINGS)
        effects, meaning = edges["effect"].where(edges[kind], 0.0), f"the {kind} edges' effects"
        yield from brainnet_files(name, effects, meaning, study.regions, sidecar)

    def _nodes(self, fit: GroupFit) -> pd.DataFrame:
        estimator, regions, edges = fit.estimator, self.study.regions, self.edges[fit.name]
        significant = np.nan_to_num(regions.matrix(edges["significant"]))
        counts = {"degree": significant.sum(axis=1)}
        if estimator.directed:
            counts = {"in_degree": significant.sum(axis=1), "out_degree": significant.sum(axis=0)}
        rows = pd.DataFrame(counts, regions.used["name"]).astype("Int64")
        if estimator.directed:
            rows["own_lag"] = estimator.effect_.diagonal()
        components = edge_matrix(edges["heterogeneity"], len(rows), estimator.directed, 0.0)
        rows = rows.assign(
            strength=np.abs(significant * estimator.effect_).sum(axis=1),
            total_heterogeneity=components.sum(axis=1),
            noise_variance=estimator.noise_variance_,
            noise_floored=pd.array(estimator.noise_floored_, dtype="boolean"),
        )
        if estimator.directed:
            own_lags = edges[edges["source"] == edges["target"]]
            own_lags = own_lags.assign(p_holm=holm(own_lags["p"].to_numpy()))
            for column in ("se", "ci_low", "ci_high", "p", "p_holm"):
                rows[f"own_lag_{column}"] = own_lags[column].to_numpy()
        known = regions.table[["name", "included", "network", "x", "y", "z"]]
        return known.join(rows, on="name").rename(columns={"name": "Node"})


def edges_of(study: Study, fit: GroupFit, variability: Variability | None = None) -> pd.DataFrame:
    """Return a fit's edge table. The ``variability`` is the study's, which knows the design."""
    testing, estimator = study.testing, fit.estimator
    edges = estimator.edges(testing.alpha, testing.correction, testing.min_effect)
    if variability is not None and estimator.variance_components == "variability":
        edges = variability.as_heterogeneity(edges, testing.alpha)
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
    by_occasion: dict[tuple[str, str, str], pd.DataFrame] = {}
    for values in (tested.values for tested in study.tested):
        for kind in (kind for kind in (*kinds, OCCASION) if kind in names):
            try:
                means = model.means(kind, values.measure)
            except DesignError as error:
                log.warning("%s Those connectomes are not written.", error)
                continue
            by_occasion |= {
                (values.measure, kind, str(level)): rows for level, rows in means.items()
            }
    return by_occasion
