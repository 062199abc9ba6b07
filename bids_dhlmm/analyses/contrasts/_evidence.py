"""Make the pictures and listings of one measure's findings."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses import _figures as shared
from bids_dhlmm.analyses._edge_lists import ends_of, estimates_of
from bids_dhlmm.analyses.contrasts import _figures
from bids_dhlmm.analyses.contrasts._hits import Hits
from bids_dhlmm.analyses.contrasts._sentences import is_exploratory
from bids_dhlmm.analyses.contrasts._where import TEST_KINDS, Words
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.plotting._style import EVIDENCE
from bids_dhlmm.report._answer import Panel
from bids_dhlmm.report._listing import MOST_LISTED, Listing, texts
from bids_dhlmm.report._section import Page
from bids_dhlmm.report._words import capitalised, p_differs_from_t, sided

if TYPE_CHECKING:
    from bids_dhlmm.analyses.contrasts._analysis import Contrasts

#: Where no edge is significant, so many with the smallest p are listed.
SMALLEST = 10


@dataclass
class Evidence:
    """Evidence draws one measure's pictures on demand. A picture with nothing to show is None."""

    compared: "Contrasts"
    page: Page
    hits: Hits

    def __post_init__(self) -> None:
        self.study, self.contrast = self.compared.study, self.hits.contrast
        self.title = self.study.title(self.contrast.measure)
        self._sided = sided(self.contrast.side)
        self._name = partial(self.compared.name, self.contrast)
        self.words = Words(self.study, self.hits, self.page.anchor(self._name("listed")))

    def _panel(self, figure: str, caption: str) -> Panel:
        start = "Exploratory. " if is_exploratory(self.contrast) else ""
        return Panel(figure, f"{start}{self.title}: {caption}")

    @property
    def _colours(self) -> str:
        if self.contrast.direction:
            return f"Red: {self.contrast.direction}; blue: the reverse."
        return "Darker is stronger evidence of some difference."

    def lines(self, on_brain: bool) -> Panel | None:
        """Return the edges and regions on the brain, or around a circle."""
        hits, layout = self.hits, self.study.layout
        if not (hits.lines.any() or len(hits.regions)):
            return None
        if on_brain and layout.coordinates is None:
            return None
        lines = shared.lines_of(self.contrast.edges, hits.lines)
        kind, draw = ("brain", shared.brain) if on_brain else ("circle", shared.circle)
        label = f"effect on {KINDS[self.study.desc(self.contrast.measure)].axis}"
        arguments = (lines, hits.region_names, label, layout)
        figure = self.page.figure(self._name(kind), draw, *arguments, slow=True)
        which = "directional" if hits.directional.any() else "significant"
        shown = [counted(len(lines), f"{which} edge")] if hits.strong.any() else []
        if len(lines) and not shown:
            shown = [f"{counted(len(lines), 'edge')} that are significant only as a connected set"]
        if len(hits.regions):
            marks = "ringed" if on_brain else "dotted"
            shown.append(f"{counted(len(hits.regions), 'significant region')} ({marks})")
        return self._panel(figure, f"{listed(shown)}. {self._colours if len(lines) else ''}")

    @cached_property
    def matrix(self) -> Panel | None:
        hits, edges = self.hits, self.contrast.edges
        if not (hits.lines.any() or len(hits.regions)):
            return None
        label = "t" if "t" in edges else EVIDENCE
        values = edges["t"] if "t" in edges else shared.with_evidence(edges)[EVIDENCE]
        values, faint = values.where(edges["p_holm"].notna()), hits.singles | hits.in_components
        cells = edges[["source", "target"]].assign(value=values, strong=hits.strong, faint=faint)
        arguments = (cells, hits.region_names, label, max(4.0, values.abs().max()))
        figure = self.page.figure(
            self._name("matrix"), shared.matrix, *arguments, self.study.layout
        )
        strong, small = "significant edges", "the connected set's edges"
        if hits.directional.any():
            strong, small = "directional edges", "the other edges that were found"
        marks = {
            f"large dots mark {strong}": hits.strong.any(),
            f"small dots mark {small}": (faint & ~hits.strong).any(),
            "diamonds mark significant regions": len(hits.regions),
        }
        key = capitalised(listed([text for text, used in marks.items() if used]))
        return self._panel(figure, f"every tested edge. {key}. {self._colours}")

    @cached_property
    def networks(self) -> Panel | None:
        table, rows = self.contrast.networks, self.hits.networks
        if table is None or rows.empty:
            return None
        column, label = ("t", "t of the mean") if "t" in table else ("z", "evidence, z")
        figure = self.page.figure(self._name("networks"), shared.networks, table, column, label)
        caption = f"stars mark {len(rows)} significant {self.words.networks_noun(len(rows))}. "
        caption += self._colours
        if self.contrast.direction and self.hits.ways(rows).isna().any():
            caption += " Half red and half blue: its edges differ, but its mean does not."
        return self._panel(figure, caption)

    def chance(self) -> Panel:
        """Return the picture of a null result."""
        edges = self.contrast.edges.filter(["effect", "se", "p", "detectable"])
        figure = self.page.figure(self._name("chance"), _figures.chance, edges)
        caption = "the edges' p-values beside what chance alone gives."
        if self.contrast.direction:
            lines = {0: "dashed lines", 1: "right dashed line", -1: "left dashed line"}
            caption = (
                "the edges' estimates beside what chance alone gives. A true effect beyond the "
                f"{lines[self.contrast.side]} would probably have been found."
            )
        return Panel(figure, f"{self.title}: {caption}")

    @property
    def has_curve(self) -> bool:
        """Say whether the picture of people shows a curve, which no other picture can."""
        return self.contrast.people is not None and "band_low" in self.contrast.people

    @cached_property
    def people(self) -> Panel | None:
        """Return people's values for the clearest finding."""
        table, asked = self.compared.people(self.contrast), self.contrast.hypothesis
        if table is None or asked is None:
            return None
        about, label = table.attrs, KINDS[self.study.desc(self.contrast.measure)].axis
        label = f"change in {label}" if about["change"] else label
        rows = self.compared.in_users_order(table[table["finding"] == table["finding"].iloc[0]])
        along, numeric = rows["at"], rows["at"].dtype != "category"
        joined: list[str] | bool = bool(about["within"])
        if joined and not numeric and len(along.cat.categories) > 2 and not along.cat.ordered:
            joined = list(map(str, asked.pair)) or False  # States with no order make no course.
        arguments = (rows, about["axis"], label, joined)
        figure = self.page.figure(self._name("people"), _figures.people, *arguments)
        caption = "each person's value for the clearest finding, which picking overstates. "
        caption += f"{'The thick line' if numeric else 'Each bar'} is the model's mean."
        if "band_low" in rows and rows["band_low"].notna().any():
            covered = "its shape" if asked.within else "all of it"
            caption += f" The band covers {covered} with {1 - self.contrast.alpha:.0%} confidence."
        if joined:
            what = listed(joined) if isinstance(joined, list) else "course"
            caption += f" A thin line is one person's {what}."
        if about["within"] and joined is not True:
            caption += " The states have no known order; --order gives one."
        return self._panel(figure, caption)

    def listings(self) -> list[Listing]:
        """Return a listing for each level with findings; or else of the smallest p-values."""
        hits, listings = self.hits, []
        if len(hits.networks):
            listings.append(self._network_listing())
        if len(hits.regions):
            listings.append(self._region_listing())
        if hits.singles.any():
            listings.append(self._edge_listing("edges", "Significant edges", hits.singles))
        if hits.in_components.any():
            title = "Edges of significant connected sets, where no one edge need differ"
            listings.append(self._edge_listing("components", title, hits.in_components))
        if not hits.lines.any():
            p = self.contrast.edges["p"].where(self.contrast.edges["p_holm"].notna())
            title = "The edges with the smallest p, none of them significant"
            listings.append(
                self._edge_listing("smallest", title, p.rank(method="first") <= SMALLEST)
            )
        return listings

    def _estimates(self, rows: pd.DataFrame) -> dict[str, list[str]]:
        asked = self.contrast.hypothesis
        columns = estimates_of(rows, symbol(asked) if asked else "", self.contrast.alpha)
        return {heading: list(cells) for heading, cells in columns.items()}

    def _network_listing(self) -> Listing:
        rows = self.hits.networks
        words = {"Network": texts(rows["source"]), "With": texts(rows["target"])}
        if self.contrast.direction:
            words["Which way"] = texts(self.hits.ways(rows).fillna("no one direction"))
        numbers = {"Edges": texts(rows["n_edges"])} | self._estimates(rows)
        return Listing(
            f"{self.words.anchor}networks",
            f"Significant {self.words.networks_noun(2)}",
            words,
            numbers | {f"p, corrected{self._sided}": texts(rows["p_perm"], ".2g")},
            len(rows),
            self.page.link(self._name("networks")),
            self.networks.name if self.networks else "",
        )

    def _region_listing(self) -> Listing:
        rows, regions = self.hits.regions, self.study.regions
        words = {"Region": texts(rows["Node"])}
        if regions.networks is not None:
            network_of = regions.networks.set_axis(regions.used["name"])
            words["Network"] = texts(rows["Node"].map(network_of))
        return Listing(
            f"{self.words.anchor}nodes",
            "Significant regions, each by all its tested edges together",
            words,
            {"Edges": texts(rows["n_edges"]), "p, corrected": texts(rows["p_perm"], ".2g")},
            len(rows),
            self.page.link(self._name("nodes")),
            self.matrix.name if self.matrix else "",
        )

    def _edge_listing(self, level: str, title: str, chosen: pd.Series) -> Listing:
        hits, rows = self.hits, self.hits.edges(chosen)[:MOST_LISTED]
        numbers, correction = self._estimates(rows), hits.correction
        headings = {"p": "p", f"p_{correction}": "p, Holm" if correction == "holm" else "p, FDR"}
        if self.contrast.nodes is not None:
            headings["p_perm"] = "p, resampling"
        for column, heading in headings.items():
            numbers[heading + self._sided] = texts(rows[column], ".2g")
        if "directional" in rows:
            numbers["Directional"] = ["yes" if passed else "no" for passed in rows["directional"]]
        note = f"Positive: {self.contrast.direction}." if self.contrast.direction else ""
        if level == "components":
            numbers["Set"] = texts(rows["component"])
            of_sets = listed(texts(hits.components["p_perm"], ".2g"))
            note += f" The sets' corrected p{self._sided}: {of_sets}."
        elif p_differs_from_t(rows):
            note += " The p-values also use what other edges say of an edge's variance."
        by_kind = dict(zip(TEST_KINDS, hits.tests.values(), strict=False))
        flags = pd.DataFrame(by_kind | {"directional": hits.directional}).loc[rows.index]
        return Listing(
            f"{self.words.anchor}{level}",
            title,
            ends_of(rows, self.study.regions, self.words.directed),
            numbers,
            int(chosen.sum()),
            self.page.link(self._name("edges")),
            self.matrix.name if self.matrix and level != "smallest" else "",
            [" ".join(flags.columns[row]) for row in flags.to_numpy(dtype=bool)],
            note,
        )
