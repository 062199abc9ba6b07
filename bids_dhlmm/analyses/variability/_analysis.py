"""The variability between people: what the design leaves, each group's own, and their test."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from bids_dhlmm._words import counted
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of, sides
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._repeats import cut_by_person, unless_it_fails, with_variability
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import (
    Name,
    Output,
    matrices,
    table,
)
from bids_dhlmm.report._words import p_text
from bids_dhlmm.stats._agreement import Stretches
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.stats._variability import Variability, measure_variability
from bids_dhlmm.study._store import GroupFit, Part, Store

log = logging.getLogger(__name__)

TEMPLATE = Path(__file__).with_name("section.html")
TOP_EDGES = 25


@dataclass(frozen=True)
class BetweenPeople(Analysis):
    needs = ("frames", "a network")
    of_question = False

    #: Its contrasts between groups have their test of variability.
    compared: Contrasts
    #: By the name of the fit. Everyone's is what the groups and covariates leave.
    by_fit: dict[str, Variability]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        compared, common, by_fit = findings.get(Contrasts), study.common, {}
        if study.question.stretches == "none" or not (compared and common):
            return None
        with unless_it_fails():
            remaining, tests = study.cached(_remaining, compared)
            contrasts = {
                name: replace(contrast, variability=tests[name])
                for name, contrast in compared.comparison.contrasts.items()
            }
            comparison = replace(compared.comparison, contrasts=contrasts, remaining=remaining)
            compared = replace(compared, comparison=comparison)
            by_fit[common.name] = remaining
        with unless_it_fails():
            by_fit |= {part.name: _of_group(study, part) for part in study.parts}
        for fit in [common, *study.groups] if study.origin else ():
            if fit.name in by_fit and not by_fit[fit.name].complete:
                log.warning("%s: %s", study.where(fit), by_fit[fit.name].note)
        return cls(study, compared, by_fit)

    def tables(self) -> Iterator[Output]:
        for fit in filter(None, [*self.study.groups, self.study.common]):
            if fit.name in self.by_fit:
                yield from self._tables_of(fit, self.by_fit[fit.name])
        for each in self.compared.contrasts:
            if each.variability is not None:
                name = self.compared.name(each, "variabilitytest")
                yield table(name, each.variability, self.compared.sidecar(each))

    def section(self, page: Page, findings: Findings) -> Section | None:
        from bids_dhlmm.analyses.variability import _figures

        study, alpha = self.study, self.study.testing.alpha
        if (found := self.by_fit.get(study.main_fit.name)) is None:
            return None
        name = Name("variability", study.desc())
        tested = [each for each in self.compared.contrasts if each.variability is not None]
        order = self.compared.presented
        tested = sorted((c for c in tested if c.name in order), key=lambda c: order.index(c.name))
        outstanding = found.edges(alpha).query("stands_out").nlargest(TOP_EDGES, "variance")
        values = {
            "answer": _answer(found, alpha),
            "note": found.note if found.kind else "",
            "adjusted": bool(self.compared.contrasts),
            "differences": [(label_of(each), _difference(each)) for each in tested],
            "directed": study.directed,
            "link": page.link(name),
            "figure": page.figure(
                name, _figures.variability, found, study.layout, self._seconds, alpha, slow=True
            ),
            "starred": _any_starred(found, alpha),
            "n_outstanding": int(found.edges(alpha)["stands_out"].sum()),
            "top": outstanding.to_dict("records"),
        }
        return Section(TEMPLATE, values, [("variability", "Variability")])

    def methods(self, page: Page) -> list[str]:
        found = self.by_fit.get(self.study.main_fit.name)
        if found is None or found.kind is None:
            return []
        stretches = "parts of one run" if found.kind == "parts" else found.kind
        adjusted = ", after the design was accounted for" if self.compared.contrasts else ""
        return [
            "Each edge's variance between people was estimated from the products of a person's "
            f"deviations in different {stretches}{adjusted}. Edges that vary more than the typical "
            "one were found by an F test scaled to the median edge (Benjamini and Hochberg, 1995)."
        ]

    @property
    def _seconds(self) -> float | None:
        """The time between the frames that were fitted, if all runs agree."""
        tr = self.study.origin.tr if self.study.origin else None
        return tr and tr * (self.study.main_fit.facts.get("downsample_factor") or 1)

    def _tables_of(self, fit: GroupFit, found: Variability) -> Iterator[Output]:
        study, alpha = self.study, self.study.testing.alpha
        group = study.question.group_by
        sidecar = study.sidecar_of(fit) | {
            "Stretches": found.kind,
            "Includes" if found.kind else "Reason": found.note,
            "AdjustedFor": [] if fit.name else [*filter(None, [group]), *study.covariates],
        }
        tables = {"variability": found.edges(alpha), "variabilitynodes": found.by_region(alpha)}
        if found.networks is not None:
            tables["variabilitynetworks"] = found.by_networks(alpha=alpha)
        if found.growth is not None:
            curve = found.growth.table()
            tables["scantime"] = curve.assign(
                minutes=curve["frames"] * (self._seconds or np.nan) / 60
            )
        name = Name("variability", study.desc(), study.cohort_of(fit))
        for kind, rows in tables.items():
            yield table(name._replace(kind=kind), rows, sidecar)
        statistics = {"variability": "variance", "reliability": "reliability"}
        yield from matrices(name, tables["variability"], study.regions.table, statistics, sidecar)


def _any_starred(found: Variability, alpha: float) -> bool:
    if found.growth is None or len(set(found.networks or ())) < 2:
        return False
    return bool(found.by_networks(alpha=alpha)["stands_out"].any())


def _stretches(store: Store, fit: GroupFit) -> Stretches:
    assert fit.frames is not None
    return cut_by_person(fit.estimator, *fit.frames(), store.workers)


def _remaining(study: Study, compared: Contrasts) -> tuple[Any, dict[str, Any]]:
    """Return the variability that the design leaves, and by contrast its test between groups."""
    stretches, wanted = _stretches(study.store, study.main_fit), study.question.stretches
    result = with_variability(compared.comparison, study.second_level, stretches, wanted)
    return result.remaining, {name: each.variability for name, each in result.contrasts.items()}


def _of_group(study: Study, part: Part) -> Variability:
    """Return a group's own variability, from which no design is taken out."""
    store, networks = study.store, study.testing.networks
    if (fit := store.fit(part)).frames is None:
        return replace(fit.estimator._measured(), networks=networks)
    return store.cache.call(_variability, store, part, study.question.stretches, networks)


def _variability(store: Store, part: Part, wanted: str, networks: Any) -> Variability:
    people = store.repeats(store.everyone.rows).people
    firsts = np.unique(people, return_index=True)[1][np.unique(people[part.rows])]
    clusters = None if store.clusters is None else store.clusters[firsts]
    stretches = _stretches(store, store.fit(part))
    with single_blas_thread():
        return measure_variability(
            stretches, wanted, clusters=clusters, networks=networks, summed=True
        )


def _answer(found: Variability, alpha: float) -> str:
    if found.estimate is None or found.growth is None:
        return found.note
    edges, curve = found.edges(alpha), found.growth.table([found.growth.frames], [1])
    sd, reliability = np.sqrt(max(found.estimate.between, 0)), curve["reliability"].iloc[0]
    count, between = int(edges["stands_out"].sum()), found.estimate.kind
    if between == "parts":
        between = "parts of a run"
    return (
        f"Measured between {between}, a typical edge has an SD of {sd:.2g} "
        f"between people, and a reliability of {reliability:.2f}; "
        f"{counted(count, 'edge')} {'vary' if count > 1 else 'varies'} more than the typical one."
    )


def _difference(contrast: Contrast) -> str:
    assert contrast.variability is not None
    whole, blocks = contrast.variability.iloc[0], contrast.variability[1:]
    text = f"No evidence that the groups differ in how much people vary ({p_text(whole['p'])})."
    if whole["significant"]:
        where = (
            f"more in {sides(contrast)[int(whole['effect'] < 0)]}"
            if "effect" in whole
            else "unequally in the groups"
        )
        text = f"People vary {where} ({p_text(whole['p'])}; a test outside the verdict)."
    if count := int(blocks["significant"].sum()):
        text += f" It differs in {counted(count, 'pair of networks', 'pairs of networks')}."
    return text
