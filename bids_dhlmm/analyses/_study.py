"""What every analysis is given, by the command, by ``compare_groups`` and by Nipype."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._words import listed
from bids_dhlmm.analyses._memory import Memory
from bids_dhlmm.compare import SecondLevel
from bids_dhlmm.compare._repeats import Repeats
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.individuals import Norms
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.measures._graph_measures import GraphValues
from bids_dhlmm.measures._kinds import KINDS, desc_of
from bids_dhlmm.measures._source import Source
from bids_dhlmm.report._tables import Name, SharedTable
from bids_dhlmm.settings import GRAPH_FAMILIES, Question
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.study._layout import Layout, Regions
from bids_dhlmm.study._understood import Understood

_DIRECTIONS = {
    False: "Undirected: source and target are interchangeable, and matrices are symmetric.",
    True: "The source at one frame predicts the target at the next. In matrices, rows are targets "
    "and columns are sources.",
}


class Measured(NamedTuple):
    """A fitted measure, and everyone's values under it."""

    measure: ConnectomeMeasure
    values: Connectomes
    #: Gives the scans as they were measured, if they are at hand; and a digest of the values.
    scans: Callable[[], Cohort] | None = None
    key: str = ""


class NormScans(NamedTuple):
    """The controls and the cases of a norm, which has regions of its own."""

    #: Has the settings, and is not fitted yet.
    norms: Norms
    controls: Cohort
    cases: Cohort
    #: A row for each of their scans, by its name.
    control_table: pd.DataFrame
    case_table: pd.DataFrame
    regions: Regions


class Frames(NamedTuple):
    """Some scans as they were fitted, with each run's session and each scan's person."""

    cohort: Cohort
    sessions: Any
    repeats: Repeats


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The model, fitted to everyone, or to one group, or to one occasion of a group."""

    #: Empty for everyone.
    name: str
    estimator: NetworkModel
    #: For each scan: its person, and its row of the design.
    participants: list[str]
    rows: Ints
    #: Gives the scans again, if they are at hand.
    frames: Callable[[], Frames] | None = None
    #: Each scan's occasion, if people have several.
    occasions: Sequence[str] = ()
    #: From the command: what ``load_fit`` returns beside the estimator, the series' addresses,
    #: and a digest of all that the fit depends on.
    facts: dict[str, Any] = field(default_factory=dict)
    sources: Sequence[str] = ()
    key: str = ""

    @property
    def people(self) -> list[str]:
        return list(dict.fromkeys(self.participants))


@dataclass(frozen=True)
class Origin:
    """What only the command knows: where the scans came from, and who was left out."""

    #: The start of the file names, such as ``task-rest_atlas-Schaefer200``.
    stem: str
    question: Question
    #: The tool that wrote the input; see ``Run.tool``. "denoised" is for any tool's clean images.
    tool: str
    inclusion: pd.DataFrame
    #: By participant, the design's columns; and by scan, its person, occasion and columns.
    sample: pd.DataFrame | None = None
    scans: pd.DataFrame | None = None
    #: By participant, if known.
    motion: pd.Series | None = None
    sites: pd.Series | None = None
    #: The seconds between the frames that were fitted, if all runs agree.
    frame_seconds: float | None = None
    #: For each run whose task responses were removed, the degrees of freedom that this took.
    response_costs: Sequence[int] = ()
    understood: Understood | None = None
    source: Source | None = None
    #: The address of the folder of tables.
    folder: str = "bids::group"
    #: The tasks and the atlas, where anything but a guess from a file's name has named them.
    tasks: Sequence[str] = ()
    atlas: str = ""
    #: By participant, left out or not: the table's own column of motion, if it has one.
    listed_motion: pd.Series | None = None
    #: By scan, the minutes that were not censored; NaN without a repetition time.
    minutes: Floats | None = None
    #: What --question called it.
    name: str = ""

    @property
    def title(self) -> str:
        return title_of(self.stem, self.tasks, self.atlas)

    @property
    def runs(self) -> pd.DataFrame:
        """The inclusion table's rows for runs."""
        return self.inclusion[self.inclusion["level"] == "run"]

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The inclusion table's rows for subjects, by name."""
        return self.inclusion[self.inclusion["level"] == "subject"].set_index("name")


@dataclass(frozen=True)
class Study:
    """One model's scans, their values and their design."""

    regions: Regions
    testing: Testing
    #: Each covariate, and whether it was taken as "numeric" or "categorical".
    covariates: dict[str, str]
    #: The measures that are compared; the model that holds their values; and the terms to test.
    tested: Sequence[Measured] = ()
    model: SecondLevel | None = None
    terms: Collection[str] | None = None
    #: The fit to everyone, with its values even if they are not compared; and the groups' own.
    common: GroupFit | None = None
    direct: Measured | None = None
    groups: Sequence[GroupFit] = ()
    #: Gives any measure that needs no model, unless another model's study has those.
    measure: Callable[[str], Measured] | None = None
    #: What variability is measured between.
    stretches: str = "none"
    cache: Cache | None = None
    origin: Origin | None = None
    norm: Callable[[], NormScans] | None = None
    #: If there are any, the model holds them too.
    graph: GraphValues | None = None
    memory: Memory = Memory()  # noqa: RUF009 - frozen

    @property
    def fits(self) -> list[GroupFit]:
        """The groups', or else everyone's."""
        return list(self.groups) or ([self.common] if self.common else [])

    @property
    def main_fit(self) -> GroupFit:
        return self.common or self.fits[0]

    @property
    def directed(self) -> bool:
        return bool(self.fits) and self.main_fit.estimator.directed

    @property
    def firsts(self) -> Ints:
        """Each person's first row of the design."""
        return np.flatnonzero(~pd.Index(self.main_fit.participants).duplicated())

    @cached_property
    def layout(self) -> Layout:
        return self.regions.layout([fit.estimator.effect_ for fit in self.fits])

    def desc(self, measure: str = "direct") -> str:
        """What file names call a measure."""
        return desc_of(measure, self.directed)

    def title(self, measure: str = "direct") -> str:
        return KINDS[self.desc(measure)].title

    def where(self, fit: GroupFit) -> str:
        """How a message about this model, or one of its fits, begins."""
        title = self.origin.title if self.origin else ""
        return ", ".join(filter(None, (title, self.desc().upper(), fit.name)))

    def named(self, rows: Ints) -> pd.DataFrame:
        """Whose these rows of the design are."""
        if self.origin is not None and self.origin.scans is not None:
            columns = ["participant_id", *self.origin.question.occasions]
            return self.origin.scans[columns].iloc[rows].reset_index(drop=True)
        assert self.model is not None
        return pd.DataFrame({"participant_id": self.model.design_.people[rows], "row": rows})

    def shared(
        self, kind: str, rows: pd.DataFrame, about: str, meanings: dict[str, str]
    ) -> SharedTable:
        """A table of rows that each have a ``measure``."""
        if self.origin is not None:
            # Columns that later releases added follow both of these.
            before = "contrast" if "contrast" in rows else rows.columns[-1]
            rows, models = rows.copy(), [self.desc(measure) for measure in rows["measure"]]
            rows.insert(list(rows).index(before) + 1, "model", models)
        return SharedTable(kind, rows, about, meanings)

    def cohort_of(self, fit: GroupFit) -> str:
        """What the names of a fit's files have for it."""
        return f"cohort-{self._cohort_labels[fit.name]}" if fit.name else ""

    def sidecar(self, measure: str = "direct") -> dict[str, Any]:
        """What every sidecar of a measure's results says."""
        directed = self.desc(measure) == "mevar"
        return {
            "RelationshipMeasure": KINDS[self.desc(measure)].definition,
            "Weighted": True,
            "Directed": directed,
            "DirectionRule": _DIRECTIONS[directed],
        }

    def sources(self, measure: str) -> list[str]:
        """The file of a measure's values. Its own sidecar lists the series, which may be many."""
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
            "Sources": list(fit.sources),
        }

    @cached_property
    def _cohort_labels(self) -> dict[str, str]:
        return distinct_labels(fit.name for fit in self.fits)


def title_of(stem: str, tasks: Sequence[str], atlas: str) -> str:
    """In words, what tells a study from the command's others."""
    parts = [f"{'task' if len(tasks) == 1 else 'tasks'} {listed(tasks)}"] if tasks else []
    if atlas:
        parts.append(f"atlas {atlas}")
    variants = (entity.partition("-") for entity in stem.split("_")[1:-1])
    return ", ".join([*parts, *(f"{key} {value}" for key, _, value in variants)])
