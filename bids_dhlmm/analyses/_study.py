"""Define what every analysis is given, by the command, by ``compare_groups`` and by Nipype."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Ints
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.compare import SecondLevel
from bids_dhlmm.compare._unequal_frames import failing, imbalance
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.measures._graph_measures import GraphValues
from bids_dhlmm.measures._kinds import KINDS, desc_of
from bids_dhlmm.report._tables import Name, SharedTable
from bids_dhlmm.settings import GRAPH_FAMILIES, MEASURES, Question
from bids_dhlmm.study._discovery import Discovery
from bids_dhlmm.study._layout import Layout, Regions
from bids_dhlmm.study._norm import NormScans
from bids_dhlmm.study._store import GroupFit, Measured, Part, Store

_Result = TypeVar("_Result")
#: Without a fit, figures order the regions by the correlations of so many scans.
SCANS_FOR_LAYOUT = 100
_DIRECTIONS = {
    False: "Undirected: source and target are interchangeable, and matrices are symmetric.",
    True: "The source at one frame predicts the target at the next. In matrices, rows are targets "
    "and columns are sources.",
}


@dataclass(frozen=True, eq=False)
class Study:
    """A study asks a question of a cohort. Nothing is measured or fitted until it is needed."""

    store: Store
    question: Question
    #: The question's design, and how it is tested.
    second_level: SecondLevel
    #: A row a scan: its person, its occasion, the design's columns and its frames.
    table: pd.DataFrame
    #: The groups that get a fit of their own.
    parts: Sequence[Part] = ()
    origin: Origin | None = None
    norm: NormScans | None = None
    #: True if another model's study of the same runs has the analyses that need no model.
    only_direct: bool = False
    #: The earlier findings that are to be tested.
    discovery: Discovery | None = None

    def has(self, need: str) -> bool:
        """Say whether the study has what an analysis ``needs``."""
        return {
            "files": self.origin is not None,
            "frames": self.store.has_frames,
            "series": self.store.has_frames and not self.store.of_matrices,
            "a network": self.question.wants_network,
            "values": bool(self._kinds),
            "correlations": not self.only_direct,
        }[need]

    def cached(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Return ``function(self, *arguments)``, unless an earlier command has worked that out."""
        return self.store.cache.call(function, self, *arguments)

    def _cache_key(self) -> tuple[Any, ...]:
        """Leave out what changes no number: the workers, and the places of files."""
        resources = dict.fromkeys(("n_jobs", "verbose", "scratch"))
        options = self.second_level.get_params() | resources, self.second_level.table_
        question = replace(self.question, participants_file=None, share=False, replicate=None)
        return self.store, question, options, self.parts, self.norm, self.only_direct

    @cached_property
    def model(self) -> SecondLevel:
        """Return the second-level model, with the values that are tested."""
        features = (
            [] if self.graph is None else self.graph.features(list(self.regions.used["name"]))
        )
        values = [measured.values for measured in self.tested]
        return self.second_level.fit([*values, *features]) if values else self.second_level

    @property
    def regions(self) -> Regions:
        return self.store.regions

    @property
    def directed(self) -> bool:
        return self.store.directed

    @cached_property
    def testing(self) -> Testing:
        return self.second_level.testing_

    @cached_property
    def covariates(self) -> dict[str, str]:
        """Return each covariate, and whether it was taken as "numeric" or "categorical"."""
        return self.second_level.design_.kinds

    @cached_property
    def curves(self) -> dict[str, int]:
        """Return the degrees of freedom of each spline in the model."""
        factors = self.second_level.design_.factors
        return {factor.name: factor.bend + 1 for factor in factors if factor.bend is not None}

    @property
    def _kinds(self) -> list[str]:
        """Return the measures that are tested. If matrices' frames mislead all, one is kept."""
        asked = self._asked_kinds
        return [kind for kind in asked if kind not in self.misled] or asked[:1]

    @property
    def _asked_kinds(self) -> list[str]:
        asked = self.question.measure if self.question.compares else ()
        possible = ["direct"] if self.only_direct else MEASURES
        return [kind for kind in possible if kind in asked]

    @cached_property
    def misled(self) -> list[str]:
        """Return the measures of matrices whose tests unequal frames would make invalid."""
        if not (self.store.of_matrices and self._asked_kinds):
            return []
        design, frames = self.second_level.design_, self.store.scans["frames"].to_numpy(float)
        with warnings.catch_warnings(action="ignore"):  # Testing gives them.
            size = imbalance(design, design.asked(self.question.test), frames)
        return failing([*self._asked_kinds, *(["graph"] if self.question.graph else [])], size)

    @property
    def left_out_for_frames(self) -> list[str]:
        """Return those of them that are not tested."""
        return [kind for kind in self.misled if kind not in self._kinds]

    @property
    def plain_measure(self) -> str:
        """Return the measure that describes the scans where nothing is fitted."""
        return "raw" if "raw" in self.question.measure else "correlation"

    @property
    def tested(self) -> list[Measured]:
        """Return the measures that are compared."""
        return list(map(self.store.measured, self._kinds))

    @property
    def graph(self) -> GraphValues | None:
        is_wanted = self.question.graph and not self.only_direct and "graph" not in self.misled
        return self.store.graph() if is_wanted else None

    @cached_property
    def common(self) -> GroupFit | None:
        """Return the fit to everyone, if the question needs one."""
        needed = self.question.needs_fit and self.store.has_frames
        return self.store.fit(self.store.everyone) if needed else None

    @cached_property
    def direct(self) -> Measured | None:
        """Return that fit's values, whether or not they are compared."""
        return None if self.common is None else self.store.measured("direct")

    @cached_property
    def groups(self) -> list[GroupFit]:
        return list(map(self.store.fit, self.parts)) if self.question.wants_network else []

    @property
    def fits(self) -> list[GroupFit]:
        """Return the groups' fits, or else everyone's, if there is any."""
        return self.groups or ([self.common] if self.common else [])

    @property
    def main_fit(self) -> GroupFit:
        return self.common or self.fits[0]

    @property
    def frame_seconds(self) -> float | None:
        """Return the time between the frames that were fitted, if all runs agree."""
        if not self.origin or not self.origin.tr:
            return None
        return self.origin.tr * (self.main_fit.facts.get("downsample_factor") or 1)

    @property
    def firsts(self) -> Ints:
        """Return each person's first row of the design."""
        return np.flatnonzero(~self.store.scans["participant_id"].duplicated())

    def by_person(self, fact: str) -> pd.Series | None:
        """Return each person's mean "motion" or first "site"; or None if nobody's is known."""
        scans = self.store.scans
        if scans[fact].isna().all():
            return None
        people = scans.groupby("participant_id", sort=False)[fact]
        name = self.origin.column_names.get(fact, fact) if self.origin else fact
        return (people.mean() if fact == "motion" else people.first()).rename(name)

    @cached_property
    def layout(self) -> Layout:
        effects = [fit.estimator.effect_ for fit in self.fits]
        if not effects and self.regions.networks is None:
            values = self.store.measured(self.plain_measure).values.data[:SCANS_FOR_LAYOUT]
            effects = [np.nan_to_num(self.regions.matrix(pd.Series(values.mean(axis=0))))]
        return self.regions.layout(effects)

    def desc(self, measure: str = "direct") -> str:
        """Return what file names call a measure."""
        return desc_of(measure, self.directed)

    def title(self, measure: str = "direct") -> str:
        return KINDS[self.desc(measure)].title

    def plural(self, measure: str = "direct") -> str:
        """Return what a sentence calls a measure's values, such as "correlations"."""
        return KINDS[self.desc(measure)].plural

    def in_order(self, levels: Iterable[Any]) -> list[Any]:
        """Sort levels as --order or --group-labels lists them, and leave others as they come."""
        labels = [text.partition("=")[2].strip() for text in self.question.group_labels]
        given = [name.casefold() for name in (*self.question.order, *labels)]

        def place(level: Any) -> int:
            name = str(level).casefold()
            return given.index(name) if name in given else len(given)

        return sorted(levels, key=place)

    def where(self, fit: GroupFit | None = None) -> str:
        """Return how a message about this model, or one of its fits, begins."""
        title = self.origin.title if self.origin else ""
        model = self.desc().upper() if self.fits else ""
        return ", ".join(filter(None, (title, model, fit.name if fit else "")))

    def named(self, rows: Ints) -> pd.DataFrame:
        """Say whose these rows of the design are."""
        if self.origin is None:
            people = self.second_level.design_.people
            return pd.DataFrame({"participant_id": people[rows], "row": rows})
        columns = ["participant_id", *self.question.occasions]
        return self.table[columns].iloc[rows].reset_index(drop=True)

    def shared(
        self, kind: str, rows: pd.DataFrame, about: str, meanings: dict[str, str]
    ) -> SharedTable:
        """Return a table of rows that each have a ``measure``."""
        if self.origin is not None:
            # Columns that later releases added follow both of these.
            before = "contrast" if "contrast" in rows else rows.columns[-1]
            rows, models = rows.copy(), [self.desc(measure) for measure in rows["measure"]]
            rows.insert(list(rows).index(before) + 1, "model", models)
        return SharedTable(kind, rows, about, meanings)

    def cohort_of(self, fit: GroupFit) -> str:
        """Return what the names of a fit's files have for it."""
        return f"cohort-{self._cohort_labels[fit.name]}" if fit.name else ""

    def sidecar(self, measure: str = "direct") -> dict[str, Any]:
        """Return what every sidecar of a measure's results says."""
        return sidecar_of_measure(self.desc(measure))

    def sources(self, measure: str) -> list[str]:
        """Return the file of a measure's values.

        Its own sidecar lists the series, which may be many.
        """
        if self.origin is None:
            return []
        if measure in GRAPH_FAMILIES:
            return [f"{self.origin.folder}/{Name('measures', measure).after(self.origin.stem)}.tsv"]
        name = Name("subjects" if measure == "direct" else "values", self.desc(measure))
        return [f"{self.origin.folder}/{name.after(self.origin.stem)}.npz"]

    def sidecar_of(self, fit: GroupFit) -> dict[str, Any]:
        return self.sidecar() | {
            "Cohort": fit.name or "all",
            "NumberOfSubjects": len(fit.people),
            "BaseProxyWeight": fit.estimator.a_,
            "DownsampleFactor": fit.facts.get("downsample_factor"),
            "Sources": self.series_of(fit.rows),
        }

    def series_of(self, rows: Ints) -> list[str]:
        """Return the addresses of some scans' series."""
        if self.origin is None:
            return []
        return [address for row in rows for address in self.origin.series[row]]

    @cached_property
    def _cohort_labels(self) -> dict[str, str]:
        return distinct_labels(fit.name for fit in self.fits)


def sidecar_of_measure(desc: str) -> dict[str, Any]:
    directed = desc == "mevar"
    return {
        "RelationshipMeasure": KINDS[desc].definition,
        "Weighted": True,
        "Directed": directed,
        "DirectionRule": _DIRECTIONS[directed],
    }
