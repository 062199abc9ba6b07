"""Write each scan's own network: its matrices under ``sub-*/``, and its part of the person's
page.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.individual._names import ScanName, scan_names
from bids_dhlmm.individuals import IndividualNetworks
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Drawing, Page, PersonalPart, Section
from bids_dhlmm.report._tables import Name, Output, arrays, matrix_layout, table, write_matrix
from bids_dhlmm.report._words import a_few
from bids_dhlmm.stats._inference import edge_values, with_edge_names
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.stats._storage import Computed, Stored, empty
from bids_dhlmm.study._layout import Layout
from bids_dhlmm.study._store import Store

DESC, TOP = "individual", 10
_COLUMNS = ["effect", "se", "ci_low", "ci_high", "own_share"]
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
    """This is one scan's row of all edges, which stay in the work folder until they are written."""

    edges: Stored
    row: int

    def columns(self) -> pd.DataFrame:
        return pd.DataFrame(self.edges[self.row].T, columns=_COLUMNS).astype(float).round(6)


@dataclass(frozen=True)
class OwnNetworks(Analysis):
    needs = ("files", "series", "correlations")
    of_question = False

    origin: Origin
    model: IndividualNetworks
    names: list[ScanName]
    stored: list[_Stored]
    summary: pd.DataFrame

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if not study.question.individual or study.origin is None:
            return None
        store, names = study.store, scan_names(study, study.origin)
        archive, edges = store.cache.call(_own_networks, store, study.testing.alpha, on_disk=True)
        model, rows = IndividualNetworks._restored(archive), []
        stored = [_Stored(edges, row) for row in range(len(names))]
        for name, scan in zip(names, stored, strict=True):
            table = _against(scan.columns(), _population(model))
            rows.append(
                {
                    "scan": name.scan,
                    "participant_id": name.participant,
                    "departure": np.sqrt(np.mean(table["departure"] ** 2)),
                    "own_share": table["own_share"].mean(),
                    "n_departing": table["departs"].sum(),
                }
            )
        return cls(study, study.origin, model, names, stored, pd.DataFrame(rows))

    def tables(self) -> Iterator[Output]:
        regions = self.study.regions.table[["name", "included"]]
        about = {"Description": "The fitted population, for IndividualNetworks.load."}
        yield arrays(Name("model", DESC), self.model._archive(self.origin.source), about)
        yield table(Name("departures", DESC), self.summary, _SIDECAR, _SCANS)
        write = partial(write_matrix, regions=regions, column=pd.Series(_population(self.model)))
        sidecar = _matrix_sidecar("The population's partial correlation, from which people depart.")
        yield Output(Name("relmat", DESC, stat="population"), "tsv", write, sidecar)
        for name, stored in zip(self.names, self.stored, strict=True):
            for statistic, (column, meaning) in _MATRICES.items():
                write = partial(_write, stored=stored, column=column, regions=regions)
                matrix_name = Name("relmat", DESC, stat=statistic)
                yield Output(matrix_name, "tsv", write, _matrix_sidecar(meaning), name.start)

    def personal_parts(self) -> Iterator[PersonalPart]:
        population, regions = _population(self.model), self.model.regions_
        for name, stored in zip(self.names, self.stored, strict=True):
            about = {
                "title": ", ".join(filter(None, (self.origin.title, name.occasion))),
                "link": f"{Name('relmat', DESC, stat='effect').after(name.start)}.tsv",
                "population": self._whom,
                "level": 100 - 100 * self.study.testing.alpha,
            }
            yield PersonalPart(
                name.participant,
                Name("page", DESC, name.entities),
                Path(__file__).with_name("page.html"),
                partial(_page, stored, population, regions, self.study.layout, about),
            )

    @cached_property
    def _whom(self) -> str:
        """Say whom the population is made of, as it may be mostly patients."""
        study, people = self.study, self.study.store.people
        groups = {fit.name: len(fit.people) for fit in study.groups}
        if study.norm is not None:
            n_controls = len(set(people) & set(study.norm.control_table["participant_id"]))
            groups = {"controls": n_controls, "cases": len(people) - n_controls}
        sizes = [f"{count:,} {name}" for name, count in groups.items()]
        text = f"all {len(people):,} people of this study"
        return f"{text} ({a_few(sizes, 6)})" if sizes else f"{text}, whatever their group"

    def section(self, page: Page, findings: Findings) -> Section:
        values = {
            "share": self.summary["own_share"].mean(),
            "population": self._whom,
            "furthest": self.summary.nlargest(5, "departure").to_dict("records"),
            "page_of": page_of,
            "link": page.link(Name("departures", DESC)),
        }
        template = Path(__file__).with_name("section.html")
        return Section(template, values)

    def methods(self, page: Page) -> list[str]:
        return [
            "Each scan's own partial correlations came from its most probable precision matrix, "
            "under a Gaussian prior with the population's mean and each edge's variability between "
            f"people, times {self.model.scale_:.2g}. Intervals are from Laplace's approximation."
        ]


def _own_networks(store: Store, alpha: float) -> tuple[dict[str, Any], Computed]:
    """Return the fitted population, and (scans, columns, edges) of each scan's own network."""
    measure, cohort, workers = store.measured("correlation").measure, store.frames(), store.workers
    model = IndividualNetworks(
        measure.serial,
        measure.ar_order,
        measure.downsample_factor,
        n_jobs=workers.count,
        verbose=True,
        regress_mean_signal=measure.regress_mean_signal,
    )
    model.fit(cohort, clusters=list(store.repeats(store.everyone.rows).people))
    shape = len(store.scans), len(_COLUMNS), len(_population(model))
    edges = empty(shape, np.float32, workers.scratch)

    def solve(row: int) -> None:
        columns = model._columns(cohort.subjects[row], str(store.scans.index[row]), alpha)
        edges[row] = np.array([columns[name] for name in _COLUMNS])

    with single_blas_thread():
        workers.map(solve, range(len(edges)), "own networks", "scan")
    return model._archive(), Computed(shape, np.float32, edges.__getitem__)


def _population(model: IndividualNetworks) -> np.ndarray:
    return edge_values(model.population_[None], False)[0]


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
