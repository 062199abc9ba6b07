"""Draw each seed's edges from the edge tables that other analyses write."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import is_exploratory, label_of
from bids_dhlmm.analyses.population._analysis import edges_of
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.report._answer import Panel
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name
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
        study, compared = self.study, findings.get(Contrasts)
        panels: list[Panel] = []
        for name in compared.presented if compared else ():
            assert compared is not None
            for contrast in compared.by_name[name]:
                start = "Exploratory. " if is_exploratory(contrast) else ""
                title = f"{start}{label_of(contrast)}, {study.plural(contrast.measure)}"
                edges = contrast.edges.assign(significant=compared.hits(contrast).singles)
                end = f" Positive: {contrast.direction}." if contrast.direction else ""
                panels += self._panels(page, compared.name(contrast, "edges"), edges, title, end)
        for fit in study.fits if study.has("a network") and not panels else ():
            name_of_fit = Name("edges", study.desc(), study.cohort_of(fit))
            panels += self._panels(page, name_of_fit, edges_of(study, fit), fit.name or "Everyone")
        return Section(TEMPLATE, {"panels": panels, "scope": study.testing.scope()})

    def _panels(
        self, page: Page, name: Name, edges: pd.DataFrame, title: str, end: str = ""
    ) -> Iterator[Panel]:
        """Yield each seed's profile, in each direction. Captions have the ``title`` and ``end``."""
        from bids_dhlmm.analyses.seeds import _figures

        study, layout = self.study, self.study.layout
        seeds = list(map(str, study.testing.seeds or ()))
        sets = {"the seeds": seeds} if len(seeds) > MOST_APART else {s: [s] for s in seeds}
        labels = distinct_labels(sets)
        for seed, members in sets.items():
            inside = named_regions(members, layout.names, study.testing.networks)
            of = "_".join(filter(None, [name.of, f"seed-{labels[seed]}"]))
            for way, rows in profiles_of(edges, inside, seed).items():
                if rows.empty:
                    continue
                kind = "seed" + way.split()[0].lower().replace("with", "")
                caption = f"{title}: the edges {way[0].lower()}{way[1:]}."
                if inside.sum() > 1:
                    caption += " Each region shows its clearest, which picking overstates."
                figure = page.figure(Name(kind, name.desc, of), _figures.profile, rows, layout)
                lines = " Lines are uncorrected intervals." if "effect" in rows else ""
                yield Panel(figure, f"{caption} Significant ones are orange.{lines}{end}")
                if layout.coordinates is not None:
                    on_brain = Name(f"{kind}brain", name.desc, of)
                    figure = page.figure(on_brain, _figures.on_brain, rows, inside, layout)
                    yield Panel(figure, "The same, with rings for orange. Stars mark the seed.")


def profiles_of(edges: pd.DataFrame, inside: Bools, seed: str) -> dict[str, pd.DataFrame]:
    """Return the tested edge with the least p, by direction and by the other region."""
    directed = len(edges) == len(inside) ** 2
    sources, targets = edge_indices(len(inside), directed)
    tested = edges["p_holm"].notna().to_numpy()
    ends = {f"From {seed}": [(sources, targets)], f"To {seed}": [(targets, sources)]}
    if not directed:
        ends = {f"With {seed}": [(sources, targets), (targets, sources)]}
    profiles = {}
    for title, pairs in ends.items():
        rows = pd.concat(
            edges.assign(
                other=far, region=np.where(far == targets, edges["target"], edges["source"])
            )[tested & inside[near]]
            for near, far in pairs
        )
        rows = rows.sort_values("p", kind="stable").drop_duplicates("other")
        profiles[title] = rows.set_index("other").sort_index()
    return profiles
