"""Estimate the variability between people: what the design leaves, each group's own, and
their test.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._edge_lists import ends_of, link_of
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of, sides
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._repeats import cut_by_person, unless_it_fails, with_variability
from bids_dhlmm.report._answer import POPULATION, Panel, Remark
from bids_dhlmm.report._listing import MOST_LISTED, Listing, count_of, intervals, texts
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
        for contrast in self.compared.contrasts:
            if contrast.variability is not None:
                name = self.compared.name(contrast, "variabilitytest")
                yield table(name, contrast.variability, self.compared.sidecar(contrast))

    def remarks(self) -> Iterator[Remark]:
        variability = self.by_fit.get(self.study.main_fit.name)
        if (
            variability is not None
            and variability.estimate is not None
            and not self.compared.contrasts
        ):
            yield Remark(POPULATION, "Variability", self._answer(variability))

    def section(self, page: Page, findings: Findings) -> Section | None:
        if (variability := self.by_fit.get(self.study.main_fit.name)) is None:
            return None
        tested = [
            contrast for contrast in self.compared.contrasts if contrast.variability is not None
        ]
        order = self.compared.presented
        tested = sorted((c for c in tested if c.name in order), key=lambda c: order.index(c.name))
        edges = variability.edges(self.study.testing.alpha)
        panels = self._panels(page, variability, edges) if variability.estimate else []
        values = {
            "answer": "" if any(self.remarks()) else self._answer(variability),
            "note": variability.note if variability.kind else "",
            "adjusted": bool(self.compared.contrasts),
            "differences": [(label_of(contrast), _difference(contrast)) for contrast in tested],
            "panels": panels,
            "listing": self._listing(page, edges, panels[0]) if edges["stands_out"].any() else None,
        }
        return Section(TEMPLATE, values)

    def _panels(self, page: Page, variability: Variability, edges: pd.DataFrame) -> list[Panel]:
        from bids_dhlmm.analyses import _figures as shared
        from bids_dhlmm.analyses.variability._figures import scan_time
        from bids_dhlmm.plotting._style import colour_limit

        study, layout, label = self.study, self.study.layout, "SD between people"
        name = partial(Name, desc=study.desc())
        sds = edges["variance"].pow(0.5).where(edges["source"] != edges["target"])
        cells = edges[["source", "target"]].assign(value=sds, strong=edges["stands_out"])
        arguments = (cells, (), label, colour_limit(sds.to_numpy()), layout)
        caption = "Each edge's SD between people."
        if edges["stands_out"].any():
            caption += " Dots mark those that vary more than the typical one."
        figure = page.figure(name("variability"), shared.matrix, *arguments)
        panels = [Panel(figure, caption)]
        if len(set(variability.networks or ())) > 1:
            blocks = variability.by_networks(alpha=study.testing.alpha)
            blocks = blocks.assign(sd=blocks["variance_per_edge"] ** 0.5)
            figure = page.figure(name("variabilitynetworks"), shared.networks, blocks, "sd", label)
            panels.append(Panel(figure, "By pair of networks. Any star marks more than average."))
        if variability.growth is not None:
            minutes = (self.study.frame_seconds or np.nan) / 60
            curve = variability.growth.table().assign(minutes=lambda rows: rows["frames"] * minutes)
            measured = variability.growth.frames * (minutes if minutes > 0 else 1)
            figure = page.figure(name("scantime"), scan_time, curve, measured, _whose(variability))
            caption = (
                "Reliability is the share of the variance in people's values that is really theirs."
            )
            average = "harmonic mean" if variability.kind == "sessions" else "median"
            panels.append(Panel(figure, f"{caption} This study's length is a {average}."))
        if layout.coordinates is not None:
            spread = variability.by_region()["variance_per_edge"] ** 0.5
            of_regions = (spread, spread < 0, label, False, layout)
            figure = page.figure(name("variabilitynodes"), shared.by_region, *of_regions, slow=True)
            panels.append(Panel(figure, "The SD between people of each region's mean edge."))
        return panels

    def _listing(self, page: Page, edges: pd.DataFrame, matrix: Panel) -> Listing:
        study, rows = self.study, edges[edges["stands_out"]].nlargest(MOST_LISTED, "variance")
        return Listing(
            self._anchor,
            "Edges that vary more than the typical one",
            ends_of(rows, study.regions, study.directed),
            {
                "Variance (interval)": intervals(rows, ["variance", "ci_low", "ci_high"], "#.2g"),
                "Its own reliability": texts(rows["reliability"], ".2f"),
                "p, FDR": texts(rows["p_fdr"], ".2g"),
            },
            int(edges["stands_out"].sum()),
            page.link(Name("variability", study.desc())),
            matrix.name,
        )

    @property
    def _anchor(self) -> str:
        stem = self.study.origin.stem if self.study.origin else "table"
        return Name("variability", self.study.desc()).after(stem)

    def _answer(self, variability: Variability) -> str:
        if variability.estimate is None:
            return variability.note
        between, within = max(variability.estimate.between, 0), variability.estimate.within
        reliability, length = between / (between + within), "one matrix"
        if variability.growth is not None:
            frames = variability.growth.frames
            reliability = variability.growth.table([frames], [1])["reliability"].iloc[0]
            length = f"{frames:,.0f} frames {_whose(variability)}"
            if self.study.frame_seconds:
                length = (
                    f"{frames * self.study.frame_seconds / 60:,.1f} minutes {_whose(variability)}"
                )
        count = int(variability.edges(self.study.testing.alpha)["stands_out"].sum())
        more: str = "No edge varies"
        if count:
            noun, verb = ("edge", "varies") if count == 1 else ("edges", "vary")
            more = count_of(count, noun, self._anchor) + f" {verb}"
        return Markup(
            "A typical edge has an SD of {:.2g} between people, and a reliability of {:.2f} with "
            "{}. {} more than the typical one."
        ).format(np.sqrt(between), reliability, length, more)

    def methods(self, page: Page) -> list[str]:
        variability = self.by_fit.get(self.study.main_fit.name)
        if variability is None or variability.kind is None:
            return []
        stretches = "parts of one run" if variability.kind == "parts" else variability.kind
        adjusted = ", after the design was accounted for" if self.compared.contrasts else ""
        return [
            "Each edge's variance between people was estimated from the products of a person's "
            f"deviations in different {stretches}{adjusted}. Edges that vary more than the typical "
            "one were found by an F test scaled to the median edge (Benjamini and Hochberg, 1995)."
        ]

    def _tables_of(self, fit: GroupFit, variability: Variability) -> Iterator[Output]:
        study, alpha = self.study, self.study.testing.alpha
        group = study.question.group_by
        sidecar = study.sidecar_of(fit) | {
            "Stretches": variability.kind,
            "Includes" if variability.kind else "Reason": variability.note,
            "AdjustedFor": [] if fit.name else [*filter(None, [group]), *study.covariates],
        }
        tables = {
            "variability": variability.edges(alpha),
            "variabilitynodes": variability.by_region(alpha),
        }
        if variability.networks is not None:
            tables["variabilitynetworks"] = variability.by_networks(alpha=alpha)
        if variability.growth is not None:
            curve = variability.growth.table()
            sidecar["FramesAreOf"] = _whose(variability)
            tables["scantime"] = curve.assign(
                minutes=curve["frames"] * (self.study.frame_seconds or np.nan) / 60
            )
        name = Name("variability", study.desc(), study.cohort_of(fit))
        for kind, rows in tables.items():
            yield table(name._replace(kind=kind), rows, sidecar)
        statistics = {"variability": "variance", "reliability": "reliability"}
        yield from matrices(name, tables["variability"], study.regions.table, statistics, sidecar)


def _whose(variability: Variability) -> str:
    """Say what the frames behind a reliability are: one session's, or all that a person has."""
    usual = {"sessions": "a session", "parts": "a person"}
    return usual.get(str(variability.kind), "a person, all scans together")


def _stretches(store: Store, fit: GroupFit) -> Stretches:
    assert fit.frames is not None
    return cut_by_person(fit.estimator, *fit.frames(), store.workers)


def _remaining(study: Study, compared: Contrasts) -> tuple[Any, dict[str, Any]]:
    """Return the variability that the design leaves, and by contrast its test between groups."""
    stretches, wanted = _stretches(study.store, study.main_fit), study.question.stretches
    result = with_variability(compared.comparison, study.second_level, stretches, wanted)
    return result.remaining, {
        name: contrast.variability for name, contrast in result.contrasts.items()
    }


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
    if names := [link_of(row, False) for _, row in blocks[blocks["significant"]].iterrows()]:
        text += f" By network, it differs for {listed(names)}."
    return text
