"""Each seed's edges, drawn from the edge tables that other analyses write."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import is_exploratory, label_of
from bids_dhlmm.analyses.population._analysis import edges_of
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name
from bids_dhlmm.report._words import correction_name
from bids_dhlmm.stats._groupings import named_regions
from bids_dhlmm.stats._inference import edge_indices

TEMPLATE = Path(__file__).with_name("section.html")
#: More seeds than this are drawn as one.
MOST_APART = 4


@dataclass(frozen=True)
class SeedProfiles(Analysis):
    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        return cls(study) if study.testing.seeds else None

    def section(self, page: Page, findings: Findings) -> Section:
        study, compared, parts = self.study, findings.get(Contrasts), []
        for name in compared.presented if compared else ():
            assert compared is not None
            for each in compared.by_name[name]:
                about = {
                    "title": f"{label_of(each)}: {study.title(each.measure).lower()}",
                    "exploratory": is_exploratory(each),
                    "positive": each.direction,
                }
                parts += self._parts(page, compared.name(each, "edges"), each.edges, about)
        for fit in study.fits if study.has("a network") and not parts else ():
            about = {"title": fit.name or "Everyone", "exploratory": False, "positive": None}
            own = Name("edges", study.desc(), study.cohort_of(fit))
            parts += self._parts(page, own, edges_of(study, fit), about)
        values = {
            "profiles": parts,
            "scope": study.testing.scope(),
            "correction": correction_name(study.testing.correction),
        }
        return Section(TEMPLATE, values, [("seeds", "Seeds")])

    def _parts(
        self, page: Page, name: Name, edges: pd.DataFrame, about: dict[str, Any]
    ) -> list[dict[str, Any]]:
        from bids_dhlmm.analyses.seeds import _figures

        study, parts = self.study, []
        seeds, regions = list(map(str, study.testing.seeds or ())), list(study.regions.used["name"])
        sets = (
            {seed: [seed] for seed in seeds} if len(seeds) <= MOST_APART else {"the seeds": seeds}
        )
        labels = distinct_labels(sets)
        for seed, names in sets.items():
            inside = named_regions(names, regions, study.testing.networks)
            profiles = profiles_of(edges, inside, seed)
            own = name._replace(
                kind="seed", of="_".join(filter(None, [name.of, f"seed-{labels[seed]}"]))
            )
            figure = page.figure(own, _figures.profile, profiles, inside, study.layout, slow=True)
            parts.append(
                about
                | {
                    "figure": figure,
                    "seed": seed,
                    "several": inside.sum() > 1,
                    "signed": "effect" in edges,
                    "placed": study.layout.coordinates is not None,
                    "count": sum(int(rows["significant"].sum()) for rows in profiles.values()),
                    "link": page.link(name),
                }
            )
        return parts


def profiles_of(edges: pd.DataFrame, inside: Bools, seed: str) -> dict[str, pd.DataFrame]:
    """By direction, and by the position of the other region: its tested edge with the least p."""
    directed = len(edges) == len(inside) ** 2
    sources, targets = edge_indices(len(inside), directed)
    tested = edges["p_holm"].notna().to_numpy()
    ends = {f"From {seed}": [(sources, targets)], f"To {seed}": [(targets, sources)]}
    if not directed:
        ends = {f"With {seed}": [(sources, targets), (targets, sources)]}
    found = {}
    for title, pairs in ends.items():
        rows = pd.concat(
            edges.assign(
                other=far, region=np.where(far == targets, edges["target"], edges["source"])
            )[tested & inside[near]]
            for near, far in pairs
        )
        rows = rows.sort_values("p", kind="stable").drop_duplicates("other")
        found[title] = rows.set_index("other").sort_index()
    return found
