"""Write the population's part of the report, which leads it if nothing is compared."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import counted
from bids_dhlmm.analyses import _figures as shared
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses._edge_lists import ends_of, estimates_of, link_of
from bids_dhlmm.analyses.population import _figures
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.report._answer import HOW_LARGE, POPULATION, WHERE, WHICH_WAY, Answer, Panel, Remark
from bids_dhlmm.report._listing import MOST_LISTED, Listing, count_of, texts
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name
from bids_dhlmm.report._words import capitalised, correction_name, group_name
from bids_dhlmm.study._store import GroupFit

if TYPE_CHECKING:
    from bids_dhlmm.analyses.population._analysis import Population

TEMPLATE = Path(__file__).with_name("section.html")
#: More groups than this get a row each, and no figures.
MAX_DRAWN = 6
#: More arrows than this cannot be followed. The matrix marks them all.
MOST_ARROWS = 150
#: Where no edge is significant, so many with the smallest p are listed.
SMALLEST = 10
_EDGE = (
    "An edge joins two regions whose signals move together after all other regions are accounted "
    "for."
)
_LAGGED_EDGE = (
    "An edge says that one region's signal helps to predict another's a frame later. It is "
    "directional if it changes when time is reversed, which noise alone does not do."
)


def section_of(population: "Population", page: Page, findings: Findings) -> Section:
    """Return the section, with one answer: that of the only fit, or of the last group."""
    study, by_name = population.study, {fit.name: fit for fit in population.study.fits}
    limit = _figures.shared_limit(list(population.edges.values()))
    networks = {
        name: _Network(population, page, by_name[name], limit) for name in study.in_order(by_name)
    }
    drawn = list(networks.values())
    if len(drawn) > MAX_DRAWN:  # Only the reference, which was fitted last.
        drawn = [networks[study.fits[-1].name]]
    leads = not (study.has("values") or study.norm)
    panels = {network.fit.name: network.panels(with_both=leads) for network in drawn}
    answer = drawn[-1].answer(panels[drawn[-1].fit.name], findings)
    values = {
        "answer": answer,
        "directed": study.directed,
        "occasions": _occasions(population, page),
        "counts": [network.counts() for network in networks.values()],
        "networks": [(n.label, panels[n.fit.name], n.listing()) for n in drawn],
    }
    return Section(TEMPLATE, values, [answer])


def _occasions(population: "Population", page: Page) -> Panel | None:
    if not population.occasions:
        return None
    study, first = population.study, next(iter(population.occasions))[0]
    tables = {
        f"{kind} {level}": edges[["source", "target", "effect", "p_holm"]]
        for (measure, kind, level), edges in population.occasions.items()
        if measure == first
    }
    name, label = Name("occasions", study.desc()), KINDS[study.desc(first)].axis
    caption = "What the whole sample shows on each occasion, adjusted for those that people missed."
    if len(tables) > _figures.MAX_OCCASIONS:
        caption += f" These are the first {_figures.MAX_OCCASIONS} of {len(tables)}."
    figure = page.figure(name, _figures.occasions, tables, label, study.layout, slow=True)
    return Panel(figure, caption)


@dataclass
class _Network:
    """This presents one fit.

    Its ``main`` edges are the significant or, in a VAR, directional ones.
    """

    population: "Population"
    page: Page
    fit: GroupFit
    limit: float

    def __post_init__(self) -> None:
        self.study = study = self.population.study
        self.edges = self.population.edges[self.fit.name]
        self.main = self.edges.get("directional", self.edges["significant"])
        self.kind = "directional" if study.directed else "significant"
        self.name = partial(Name, desc=study.desc(), of=study.cohort_of(self.fit))
        self.anchor = self.page.anchor(self.name("listed"))
        term = study.question.group_by or study.question.paired or ""
        self.label = self.fit.name and group_name(self.fit.name, term)

    def counts(self) -> dict[str, Any]:
        """Return its row of the table of fits."""
        return {
            "name": self.label or "Everyone",
            "people": len(self.fit.people),
            "tested": int(self.edges["p_holm"].count()),
            "significant": int(self.edges["significant"].sum()),
            "directional": int(self.main.sum()),
            "link": self.page.link(self.name("edges")),
        }

    def answer(self, panels: list[Panel], findings: Findings) -> Answer:
        study, rows, counts = self.study, self.edges[self.main], self.counts()
        verdict = f"{len(rows):,}" if len(rows) else "None"
        verdict += f" of {counts['tested']:,} possible edges "
        verdict += f"{'are' if len(rows) > 1 else 'is'} {self.kind}"
        verdict += f" in {self.label}." if self.label else "."
        detail = _LAGGED_EDGE if study.directed else _EDGE
        if study.testing.scope():
            detail += f" Only those {study.testing.scope()} were tested."
        lines = self._lines(rows) if len(rows) else {}
        remarks = [Remark(POPULATION, label, text) for label, text in lines.items()]
        how = "connected over time" if study.directed else "directly connected"
        others = findings.panels(self.page, POPULATION)
        return Answer(
            f"Which regions are {how}?",
            verdict,
            detail,
            [*panels[:1], *others, *panels[1:]][:2],
            remarks + findings.remarks(POPULATION),
            "connectome",
        )

    def _lines(self, rows: pd.DataFrame) -> dict[str, str]:
        study, sizes = self.study, rows["effect"].abs()
        strongest, ends = rows.loc[sizes.idxmax()], pd.concat([rows["source"], rows["target"]])
        count = count_of(len(rows), "edges" if len(rows) > 1 else "edge", self.anchor, self.kind)
        where = Markup("Of the {}, the strongest is {}.").format(
            count, link_of(strongest, study.directed)
        )
        if (networks := study.regions.networks) is not None and networks.nunique() > 1:
            network_of = networks.set_axis(study.regions.used["name"])
            within = self.edges["source"].map(network_of) == self.edges["target"].map(network_of)
            tested = within[self.edges["p_holm"].notna()].mean()
            where += f" {within[self.main].mean():.0%} lie within a network, "
            where += f"as do {tested:.0%} of all possible edges."
        if (degrees := ends.value_counts()).iloc[0] > 1:
            where += f" The most that a region has is {degrees.iloc[0]} ({degrees.index[0]})."
        positive = (rows["effect"] > 0).mean()
        way = f"{positive:.0%} are positive: the two signals rise and fall together."
        unit = "on the scale of a partial correlation"
        if study.directed:
            way = (
                f"Arrows run from the earlier region to the later, and {positive:.0%} are "
                "positive. Regions differ in haemodynamic delay, so an arrow does not show which "
                "drives which."
            )
            unit = "in SDs of the target for one SD of the source"
        size = f"The median size is {sizes.median():.2g} and the largest {sizes.max():.2g}, {unit}."
        return {WHERE: where, WHICH_WAY: way, HOW_LARGE: size}

    def panels(self, with_both: bool) -> list[Panel]:
        """Return its edges as lines, its matrix, and perhaps both the brain and the circle."""
        study, layout, edges = self.study, self.study.layout, self.edges
        start, label = f"in {self.label}: " if self.label else "", KINDS[study.desc()].axis
        cells = edges[["source", "target"]].assign(
            value=edges["effect"], strong=self.main, faint=edges["significant"]
        )
        caption = f"{start}every edge, with the regions {layout.description}."
        if self.main.any():
            caption += f" {'Rings' if study.directed else 'Dots'} mark the {self.kind} ones."
        if (edges["significant"] & ~self.main).any():
            caption += " Small dots mark those that are significant but not directional."
        arguments = (cells, (), label, self.limit, layout)
        matrix = Panel(
            self.page.figure(self.name("matrix"), shared.matrix, *arguments), capitalised(caption)
        )
        if not self.main.any():
            return [matrix]
        drawn, caption = self.main, f"the {counted(self.main.sum(), f'{self.kind} edge')}"
        if study.directed and drawn.sum() > MOST_ARROWS:
            drawn = (
                edges["effect"].abs()[drawn].rank(method="first", ascending=False) <= MOST_ARROWS
            )
            drawn = drawn.reindex(edges.index, fill_value=False)
            caption = f"the {MOST_ARROWS} strongest of {caption}"
        kinds = {"brain": shared.brain} if layout.coordinates is not None else {}
        if study.directed:
            kinds = {"circle": shared.circle} | kinds
        kinds |= {"circle": shared.circle}
        arguments_of_lines = (shared.lines_of(edges, drawn), (), label, layout)
        first, *others = (
            Panel(
                self.page.figure(self.name(kind), draw, *arguments_of_lines, slow=True),
                capitalised(f"{start}{caption}. Red is positive."),
            )
            for kind, draw in list(kinds.items())[: 2 if with_both else 1]
        )
        return [first, matrix, *others]

    def listing(self) -> Listing:
        study, edges, correction = self.study, self.edges, self.study.testing.correction
        rows = edges[edges["significant"]]
        title = f"Edges that are significant by {correction_name(correction)}"
        if rows.empty:
            rows = edges[edges["p_holm"].notna()].nsmallest(SMALLEST, "p")
            title = "The edges with the smallest p, none of them significant"
        total = len(rows)
        rows = rows.assign(main=self.main).sort_values(["main", "p"], ascending=[False, True])
        rows = rows[:MOST_LISTED]
        numbers = estimates_of(rows, "", study.testing.alpha)
        numbers["p"] = texts(rows["p"], ".2g")
        numbers["p, corrected"] = texts(rows[f"p_{correction}"], ".2g")
        if study.directed:
            numbers["p, reversal"] = texts(rows["p_reversal"], ".2g")
            numbers["Directional"] = ["yes" if is_main else "no" for is_main in rows["main"]]
        links = {"rounded for a paper": self.page.link(self.name("findings"))}
        return Listing(
            self.anchor,
            title,
            ends_of(rows, study.regions, study.directed),
            numbers,
            total,
            self.page.link(self.name("edges")),
            f"figures/{self.name('matrix').after(self.page.stem)}" if self.main.any() else "",
            [self.kind if is_main else "" for is_main in rows["main"]],
            links=links if self.main.any() else {},
        )
