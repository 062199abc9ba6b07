"""Store a cohort whose series are in memory, as Python and Nipype have them."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from sklearn.base import clone

from bids_dhlmm.errors import BadData
from bids_dhlmm.measures import ConnectomeMeasure
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.study._store import Frames, GroupFit, Measured, Part, Store


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryStore(Store):
    """Each fit is a clone of ``model``. ``serial`` is as for ``ConnectomeMeasure``."""

    has_frames: ClassVar[bool] = True

    cohort: Cohort | Matrices
    model: NetworkModel
    serial: str | None = None
    #: For each scan, the session of each run.
    sessions: Any = None
    regress_mean_signal: bool = False

    @property
    def of_matrices(self) -> bool:
        return isinstance(self.cohort, Matrices)

    def frames(self, kind: str = "correlation") -> Any:
        kind = kind if kind == "direct" else "correlation"  # The others all take the same frames.
        return self._once(
            ("frames", kind), lambda: self.measured(kind).measure.prepare(self.cohort)
        )

    def _measure(self, kind: str) -> Measured:
        model = self.model
        measure = ConnectomeMeasure(kind, model, model.n_jobs, model.verbose, serial=self.serial)
        measure.set_params(
            min_presence=self.min_presence, regress_mean_signal=self.regress_mean_signal
        )
        values = measure.fit_values(self.cohort, clusters=self.clusters, sessions=self.sessions)
        return Measured(measure, values)

    def _fit(self, part: Part) -> GroupFit:
        cohort, rows, participants = self.frames("direct"), part.rows, self._participants(part)
        if not part.name:
            estimator = self.measured("direct").measure.model_
            assert estimator is not None
            frames = Frames(cohort, self.sessions, self.repeats(rows))
            return GroupFit("", estimator, participants, rows, lambda: frames)
        estimator = fit_by_name(
            self.model,
            Cohort([cohort.subjects[row] for row in rows], cohort.regions, cohort.stands_in),
            part.name,
            clusters=None if self.clusters is None else self.clusters[rows],
            sessions=None if self.sessions is None else [self.sessions[row] for row in rows],
        )
        return GroupFit(part.name, estimator, participants, rows)


def fit_by_name(model: NetworkModel, scans: Any, name: Hashable, **options: Any) -> NetworkModel:
    """Fit one group, and put its name in whatever the fit has to say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = clone(model).fit(scans, **options)
        except BadData as error:
            raise BadData(f"In {name!r}: {error}") from error
    for warning in caught:
        warnings.warn(f"In {name!r}: {warning.message}", warning.category, stacklevel=3)
    return fit
