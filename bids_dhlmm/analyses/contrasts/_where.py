"""Say where a question's findings are and which way they go, in sentences whose counts are
links.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._edge_lists import link_of
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._hits import Hits
from bids_dhlmm.report._answer import joined
from bids_dhlmm.report._listing import count_of
from bids_dhlmm.report._words import capitalised
from bids_dhlmm.stats._groupings import named_regions

#: The kinds of row in a listing of single edges, for the correction and for resampling.
TEST_KINDS = ("corrected", "resampled")


@dataclass(frozen=True)
class Words:
    """This class puts one measure's findings in words.

    Their listings' anchors begin with ``anchor``.
    """

    study: Study
    hits: Hits
    anchor: str

    @property
    def directed(self) -> bool:
        return bool(self.hits.contrast.edges.attrs["directed"])

    @property
    def verb(self) -> str:
        asked = self.hits.contrast.hypothesis
        if asked and asked.kind in ("slope", "curve"):
            return f"vary with {asked.plain_term}"
        if asked and asked.kind == "curvature":
            return f"bend with {asked.plain_term}"
        return "show this" if asked and asked.kind == "interaction" else "differ"

    @cached_property
    def seed_network(self) -> str | None:
        """Return the network of the seeds, if there are seeds and all are in one."""
        seeds, regions = self.study.testing.seeds, self.study.regions
        if not seeds or regions.networks is None:
            return None
        inside = named_regions(seeds, list(regions.used["name"]), self.study.testing.networks)
        networks = regions.networks[inside].unique()
        return networks[0] if len(networks) == 1 else None

    def networks_noun(self, count: int) -> str:
        """With seeds or chosen regions, a block has only some of its two networks' edges."""
        if self.seed_network is not None:
            return f"{'set' if count == 1 else 'sets'} of the seed's edges, by network"
        pairs = "pair of networks" if count == 1 else "pairs of networks"
        return f"{pairs}, by the tested edges alone" if self.study.testing.scope() else pairs

    def block(self, row: pd.Series) -> str:
        """Name a pair of networks."""
        if self.seed_network is None or self.directed:
            return link_of(row, self.directed)
        other = row["target"] if row["source"] == self.seed_network else row["source"]
        return f"those with {other}"

    def counts(self, brief: bool = False) -> dict[str, Markup]:
        """Return, for each level with findings, their count as a link to their listing.

        If ``brief``, a test of edges is left out when the other finds all that it does.
        """
        hits, counts = self.hits, {}
        if count := len(hits.networks):
            counts["networks"] = count_of(
                count, self.networks_noun(count), f"{self.anchor}networks"
            )
        if count := len(hits.regions):
            noun = "region" if count == 1 else "regions"
            noun += ", by the tested edges alone" if self.study.testing.scope() else ""
            counts["nodes"] = count_of(count, noun, f"{self.anchor}nodes")
        if hits.singles.any():
            counts["edges"] = self._edge_counts(brief)
        if count := int(hits.in_components.sum()):
            sets = len(hits.components)
            start = "a connected set of" if sets == 1 else f"{sets} connected sets with"
            edges = count_of(count, "edge" if count == 1 else "edges", f"{self.anchor}components")
            counts["components"] = Markup("{} {}").format(start, edges)
        return counts

    def _edge_counts(self, brief: bool) -> Markup:
        hits, anchor = self.hits, f"{self.anchor}edges"
        first, *others = hits.tests.values()
        agree = all(first.equals(other) for other in others)
        parts: list[Markup] = []
        tests = list(zip(hits.tests.items(), TEST_KINDS, strict=False))
        if brief:
            tests = [test for test in tests if test[0][1].equals(hits.singles)][:1] or tests
        for (test, passed), kind in tests:
            if (count := int(passed.sum())) and not (agree and parts):
                noun = "" if parts else "edge" if count == 1 else "edges"
                link = count_of(count, noun, anchor, kind)
                parts.append(link if agree else Markup("{} by {}").format(link, test))
        text = Markup(", or ").join(parts)
        if "directional" not in hits.contrast.edges:
            return text
        if count := int(hits.directional.sum()):
            return Markup("{}, with {}").format(
                text, count_of(count, "directional", anchor, "directional")
            )
        return text + ", none of them directional"

    def where(self) -> Markup:
        """Say at which levels the measure has findings, and name the clearest at each."""
        hits, values = self.hits, capitalised(self.study.plural(self.hits.contrast.measure))
        edges = hits.edges(hits.singles)[:3]
        names = {
            "networks": [self.block(row) for _, row in hits.networks[:3].iterrows()],
            "nodes": [f"region {n}" if str(n).isdigit() else str(n) for n in hits.region_names[:3]],
            "edges": [link_of(row, self.directed) for _, row in edges.iterrows()],
            "components": [],
        }
        parts = [count + _naming(names[level]) for level, count in self.counts(True).items()]
        if parts:
            return Markup("{} {} in {}.").format(values, self.verb, joined(parts))
        return Markup("{} {} as a whole, but no one part of them is significant.").format(
            values, self.verb
        )

    def which_way(self) -> str:
        """Say which way the finest findings go that have a direction, to end a sentence."""
        hits = self.hits
        for rows, noun in (
            (hits.edges(hits.singles), "edges"),
            (hits.networks, self.networks_noun(2).partition(",")[0]),
            (hits.edges(hits.in_components), "connected edges"),
        ):
            if len(counts := hits.ways(rows).value_counts()):
                return _ways(counts, len(rows), noun)
        return "in no one direction that can be named."


def _naming(names: Sequence[str]) -> str:
    if len(names) > 2:
        return f" (most clearly {names[0]})"
    return f" ({listed(names)})" if names else ""


def _ways(counts: pd.Series, total: int, noun: str) -> str:
    (first, count), *others = counts.items()
    if count == total:
        where = "" if total == 1 else f", in {'both' if total == 2 else f'all {total:,}'} {noun}"
        return f"{first}{where}."
    parts = [f"{first} in {count:,} of the {total:,} {noun}"]
    parts += [f"{way} in {number:,}" for way, number in others]
    if rest := total - int(counts.sum()):
        parts.append(f"no one direction in {rest:,}")
    return f"{'; '.join(parts)}."
