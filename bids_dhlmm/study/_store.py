"""Store one cohort: a table of its scans, its regions, and its values under any measure."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._repeats import Repeats
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.measures._graph_measures import GraphValues, graph_values
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.study._layout import Regions


class Measured(NamedTuple):
    """This holds a fitted measure, and everyone's values under it."""

    measure: ConnectomeMeasure
    values: Connectomes


class Part(NamedTuple):
    """A part's scans are fitted together.

    They are a group's, perhaps in one condition, or everyone's.
    """

    #: Empty for everyone.
    name: str
    condition: str
    rows: Ints


class Frames(NamedTuple):
    """This holds some scans as they were fitted, with each run's session and each scan's person."""

    cohort: Cohort
    sessions: Any
    repeats: Repeats


@dataclass(frozen=True, eq=False)
class GroupFit:
    """This is the model's fit to everyone, to one group, or to one occasion of a group."""

    #: Empty for everyone.
    name: str
    estimator: NetworkModel
    #: For each scan: its person, and its row of the design.
    participants: list[str]
    rows: Ints
    #: Gives the scans again, unless the estimator has measured their variability itself.
    frames: Callable[[], Frames] | None = None
    #: Each scan's occasion, if people have several.
    occasions: Sequence[str] = ()
    #: From files: what ``load_fit`` returns beside the estimator.
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def people(self) -> list[str]:
        return list(dict.fromkeys(self.participants))


@dataclass(frozen=True, eq=False, kw_only=True)
class Store:
    """This store's values are ``given``. Its subclasses have frames, and measure those on demand.

    Direct and tangent values depend on who was fitted, so other people need another store.
    """

    has_frames: ClassVar[bool] = False

    regions: Regions
    #: A row a scan: ``participant_id``, ``occasion``, the ``frames`` and ``minutes`` that were not
    #: censored, ``motion`` and ``site``. Whatever is not known is NaN.
    scans: pd.DataFrame
    #: What the occasions are, such as "sessions".
    occasion_kind: str = "occasions"
    #: For each scan, the number of its family or person, unless all scans are independent.
    clusters: Ints | None = None
    #: Whether the model behind the direct values is the VAR.
    directed: bool = False
    #: The share of scans that must have a raw edge for it to be tested.
    min_presence: float = 0.5
    given: Mapping[str, Measured] = field(default_factory=dict)
    workers: Workers = field(default=Workers(), compare=False)
    cache: Cache = field(default_factory=Cache, compare=False)
    _made: dict[Hashable, Any] = field(default_factory=dict, compare=False)

    @property
    def people(self) -> list[str]:
        return list(self.scans["participant_id"].unique())

    @property
    def everyone(self) -> Part:
        return Part("", "", np.arange(len(self.scans)))

    @property
    def of_matrices(self) -> bool:
        """Say whether the scans are matrices, which can be fitted but have no frames to cut."""
        return False

    def measured(self, kind: str) -> Measured:
        """Return everyone's values under a measure. Only the direct one fits a model."""
        return self.given.get(kind) or self._once(kind, lambda: self._measure(kind))

    def fit(self, part: Part) -> GroupFit:
        """Return the model's fit to some of the scans."""
        return self._once((part.name, *part.rows), lambda: self._fit(part))

    def graph(self) -> GraphValues:
        return self._once("graph", lambda: self.cache.call(_graph_values, self))

    def frames(self, kind: str = "correlation") -> Any:
        """Return the scans as a measure takes them. A VAR's are never prewhitened."""
        raise NotImplementedError

    def autocorrelation(self) -> Floats | None:
        """Return the series' mean autocorrelation before and after their treatment, if known."""
        return None

    def repeats(self, rows: Ints) -> Repeats:
        """Say whose each of these scans is, and of which occasion."""
        people = pd.factorize(self.scans["participant_id"])[0]
        return Repeats(people[rows], list(self.scans["occasion"].iloc[rows]), self.occasion_kind)

    def _participants(self, part: Part) -> list[str]:
        return list(self.scans["participant_id"].iloc[part.rows])

    def _measure(self, kind: str) -> Measured:
        raise NotImplementedError

    def _fit(self, part: Part) -> GroupFit:
        raise NotImplementedError

    def _once(self, name: Hashable, make: Callable[[], Any]) -> Any:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]


def _graph_values(store: Store) -> GraphValues:
    networks = store.regions.used["network"]
    labels = list(networks) if networks.notna().any() else None
    return graph_values(store.frames(), list(map(str, store.scans.index)), labels, store.workers)
