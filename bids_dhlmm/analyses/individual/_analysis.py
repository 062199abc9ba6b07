"""Each scan's own network: its matrices under ``sub-*/``, and its part of the person's page."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Origin, Study
from bids_dhlmm.analyses.individual._names import ScanName, scan_names
from bids_dhlmm.individuals import IndividualNetworks
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.io.write._fingerprint import code_version, digest
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Drawing, Page, PersonalPart, Section
from bids_dhlmm.report._tables import Name, Output, arrays, matrix_layout, table, write_matrix
from bids_dhlmm.stats._inference import edge_values, with_edge_names
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.study._layout import Layout

DESC, TOP = "individual", 10
#: By what a file's name calls it: the column, and its meaning.
_MATRICES = {
    "effect": ("effect", "The scan's partial correlation, shrunk towards the population's."),
    "cilow": ("ci_low", "Lower end of its 1 − alpha interval."),
    "cihigh": ("ci_high", "Upper end of that interval."),
    "ownshare": ("own_share", "How much of the estimate comes from the scan itself, from 0 to 1."),
}
_SIDECAR = {
    "RelationshipMeasure": "Partial correlation, shrunk towards the population",
    "Weighted": True,
    "Directed": False,
    "Warning": "Not for testing groups: shrinkage spreads a difference to other edges, and depends "
    "on the scan's length.",
}
_SCANS = {
    "scan": "The scan's name.",
    "participant_id": "The subject.",
    "departure": "The root mean square of its edges' departures from the population.",
    "own_share": "The mean over edges of how much comes from the scan itself.",
    "n_departing": "The edges whose interval excludes the population's value, uncorrected.",
}


class _Stored(NamedTuple):
    """One scan's result, which stays in the work folder until it is written."""

    cache: Cache
    key: str

    def columns(self) -> pd.DataFrame:
        return pd.DataFrame(self.cache.find(self.key)).astype(float).round(6)


@dataclass(frozen=True)
class OwnNetworks(Analysis):
    origin: Origin
    model: IndividualNetworks
    names: list[ScanName]
    stored: list[_Stored]
    summary: pd.DataFrame

    @classmethod
    def run(cls, study: Study, earlier: Findings) -> Self | None:
        origin, cache, workers = study.origin, study.cache, study.testing.workers
        if not (origin and origin.question.individual and study.measure and study.model and cache):
            return None
        measure, _, scans, key = study.measure("correlation")
        assert scans is not None
        cohort, people, alpha = scans(), study.model.design_.people, study.testing.alpha
        key = digest(code_version("individuals._networks"), key, cohort.regions, people.tolist())

        def fit() -> dict[str, Any]:
            model = IndividualNetworks(
                measure.serial, measure.ar_order, measure.downsample_factor, workers.count, True
            )
            return model.fit(cohort, clusters=list(people))._archive()

        model = IndividualNetworks._restored(cache.get(f"population_{key}", fit))
        names, population = scan_names(origin), edge_values(model.population_[None], False)[0]
        stored = [_Stored(cache, f"own_{digest(key, alpha, k)}") for k in range(len(names))]

        def solve(k: int) -> dict[str, Any]:
            if not cache.has(stored[k].key):
                found = model._columns(cohort.subjects[k], names[k].scan, alpha)
                cache.put(stored[k].key, {c: own.astype(np.float32) for c, own in found.items()})
            edges = _against(stored[k].columns(), population)
            return {
                "scan": names[k].scan,
                "participant_id": names[k].participant,
                "departure": np.sqrt(np.mean(edges["departure"] ** 2)),
                "own_share": edges["own_share"].mean(),
                "n_departing": edges["departs"].sum(),
            }

        with single_blas_thread():
            rows = workers.map(solve, range(len(names)), "own networks", "scan")
        return cls(study, origin, model, names, stored, pd.DataFrame(rows))

    def tables(self) -> Iterator[Output]:
        regions = self.study.regions.table[["name", "included"]]
        about = {"Description": "The fitted population, for IndividualNetworks.load."}
        yield arrays(Name("model", DESC), self.model._archive(self.origin.source), about)
        yield table(Name("departures", DESC), self.summary, _SIDECAR, _SCANS)
        write = partial(write_matrix, regions=regions, column=pd.Series(self._population))
        sidecar = _matrix_sidecar("The population's partial correlation, from which people depart.")
        yield Output(Name("relmat", DESC, stat="population"), "tsv", write, sidecar)
        for name, stored in zip(self.names, self.stored, strict=True):
            for statistic, (column, meaning) in _MATRICES.items():
                write = partial(_write, stored=stored, column=column, regions=regions)
                own = Name("relmat", DESC, stat=statistic)
                yield Output(own, "tsv", write, _matrix_sidecar(meaning), name.start)

    def personal_parts(self) -> Iterator[PersonalPart]:
        population, regions = self._population, self.model.regions_
        for name, stored in zip(self.names, self.stored, strict=True):
            about = {
                "title": ", ".join(filter(None, (self.origin.title, name.occasion))),
                "link": f"{Name('relmat', DESC, stat='effect').after(name.start)}.tsv",
                "level": 100 - 100 * self.study.testing.alpha,
            }
            yield PersonalPart(
                name.participant,
                Name("page", DESC, name.entities),
                Path(__file__).with_name("page.html"),
                partial(_page, stored, population, regions, self.study.layout, about),
            )

    def section(self, page: Page, findings: Findings) -> Section:
        values = {
            "share": self.summary["own_share"].mean(),
            "furthest": self.summary.nlargest(5, "departure").to_dict("records"),
            "page_of": page_of,
            "link": page.link(Name("departures", DESC)),
        }
        template = Path(__file__).with_name("section.html")
        return Section(template, values, [("individual", "Own networks")])

    def methods(self, page: Page) -> list[str]:
        return [
            "Each scan's own partial correlations came from its most probable precision matrix, "
            "under a Gaussian prior with the population's mean and each edge's variability between "
            f"people, times {self.model.scale_:.2g}. Intervals are from Laplace's approximation."
        ]

    @property
    def _population(self) -> np.ndarray:
        return edge_values(self.model.population_[None], False)[0]


def _matrix_sidecar(meaning: str) -> dict[str, Any]:
    return matrix_layout(meaning) | _SIDECAR


def _write(path: Path, stored: _Stored, column: str, regions: pd.DataFrame) -> None:
    write_matrix(path, regions, stored.columns()[column])


def _against(edges: pd.DataFrame, population: np.ndarray) -> pd.DataFrame:
    return edges.assign(
        population=population,
        departure=edges["effect"] - population,
        departs=(edges["ci_low"] > population) | (edges["ci_high"] < population),
    )


def _page(
    stored: _Stored, population: np.ndarray, regions: list, layout: Layout, about: dict[str, Any]
) -> dict[str, Any]:
    from bids_dhlmm.analyses.individual import _figures

    edges = with_edge_names(_against(stored.columns(), population), regions, False)
    top = edges.loc[edges["departure"].abs().nlargest(TOP).index]
    return about | {
        "matrices": Drawing(_figures.matrices, (edges, layout)),
        "brain": Drawing(_figures.brain, (edges, layout, TOP)),
        "share": edges["own_share"].mean(),
        "top": top.to_dict("records"),
    }
