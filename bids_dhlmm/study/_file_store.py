"""Store a cohort whose series are files, and whose fits may be made by other jobs."""

import logging
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from sklearn.frozen import FrozenEstimator

from bids_dhlmm._arrays import Floats
from bids_dhlmm._words import counted
from bids_dhlmm.io.write._cache import key_of
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.measures._measure import from_archive, to_archive
from bids_dhlmm.measures._preparation import PreparedCohort
from bids_dhlmm.settings import Fitting, Serial
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Computed
from bids_dhlmm.steps._cohorts import Prepared
from bids_dhlmm.steps.fitting import FitSteps, load_fit
from bids_dhlmm.study._fit_files import CohortFiles
from bids_dhlmm.study._scan_files import ScanFiles
from bids_dhlmm.study._store import Frames, GroupFit, Measured, Part, Store

log = logging.getLogger(__name__)

WORKFLOW = "group_wf"


@dataclass(frozen=True, eq=False)
class FitRecipe:
    """The recipe has all that a fit depends on, and the fit's folder is named after it."""

    everyone: ScanFiles
    #: None for the fit to everyone, which alone can value new scans.
    rows: list[int] | None
    clusters: list[int] | None
    fitting: Fitting

    @cached_property
    def prepared(self) -> Prepared:
        serial = self.everyone.serial
        if self.rows is None:
            frames = self.everyone.prepared
        elif serial.serial == "downsample" and not serial.downsample_factor:
            frames = self.everyone.among(self.rows).prepared  # The factor is these people's own.
        else:
            frames = self.everyone.prepared._subset(self.rows)
        return replace(frames, facts=frames.facts | {"clusters": self.clusters})

    def steps(self, n_threads: int, memory_mb: float) -> FitSteps:
        return FitSteps(
            self.prepared,
            self.everyone.model,
            self.fitting,
            n_threads=n_threads,
            stretches="none",  # Measured afterwards, when the design and networks are known.
            scratch=self.everyone.scratch,
            memory_mb=memory_mb,
            verbose=True,
            scoring=self.rows is None,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FileStore(Store):
    """A fit is read from its ``files``, so those must have been made before it is asked for."""

    has_frames: ClassVar[bool] = True

    series: ScanFiles
    fitting: Fitting
    work_dir: Path = field(compare=False)
    #: What else tells one fit's files from another's, though it changes no number.
    layout_of_work: Any = field(default=None, compare=False)
    #: How messages about this cohort begin.
    title: str = field(default="", compare=False)

    def recipe(self, part: Part) -> FitRecipe:
        def make() -> FitRecipe:
            rows = part.rows.tolist() if part.name else None
            clusters = None if self.clusters is None else self.clusters[part.rows].tolist()
            return FitRecipe(self._fitted_series, rows, clusters, self.fitting)

        return self._once(("recipe", part.name, *part.rows), make)

    def files(self, part: Part) -> CohortFiles:
        """Say where a fit's stages are kept."""
        recipe = self.recipe(part)
        name = f"{recipe.everyone.model}_{key_of(recipe, self.layout_of_work)}"
        runs = {self.scans.index[row]: list(self.series.runs[row]) for row in part.rows}
        folder = self.work_dir / WORKFLOW / name
        return CohortFiles(part.name, part.condition, runs, folder, recipe.clusters)

    def title_of(self, part: Part) -> str:
        return f"{self.title}, {part.name}" if part.name else self.title

    def frames(self, kind: str = "correlation") -> Any:
        series = self._fitted_series if kind == "direct" else self.series
        return self._named(series.prepared)

    def autocorrelation(self) -> Floats | None:
        return self._once("lags", lambda: self._fitted_series.prepared.facts["autocorrelation"])

    def release_frames(self) -> None:
        """Free the memory that the frames take, once the analyses have run."""
        self.autocorrelation()
        for holder in (self.series, self._fitted_series, *self._made.values()):
            if isinstance(holder, ScanFiles | FitRecipe):
                vars(holder).pop("prepared", None)

    @property
    def _names(self) -> list[Hashable]:
        return list(self.regions.used["name"])

    def _named(self, prepared: Prepared) -> PreparedCohort:
        return PreparedCohort(*prepared.cohort._replace(regions=self._names))

    @cached_property
    def _fitted_series(self) -> ScanFiles:
        return (
            replace(self.series, model="mevar", serial=Serial()) if self.directed else self.series
        )

    def _measure(self, kind: str) -> Measured:
        if kind == "direct":
            factor = self._fitted_series.prepared.facts["downsample_factor"]
            measure = _unfitted(
                kind, replace(self.series.serial, downsample_factor=factor), self.workers
            )
            measure.set_params(model=FrozenEstimator(self.fit(self.everyone).estimator))
            return Measured(measure, measure.fit_values(self.frames(kind)))
        on_disk = self.workers.scratch is not None
        stored = self.cache.call(_values, self.series, kind, on_disk=on_disk, workers=self.workers)
        values = Connectomes(
            stored["data"], stored["weights"], self._names, measure=kind, keys=stored["keys"]
        )
        return Measured(from_archive(stored | {"regions": self._names}), values)

    def _fit(self, part: Part) -> GroupFit:
        on_disk = self.workers.scratch is not None
        estimator, facts = load_fit(self.files(part).fit_file, on_disk)
        estimator.regions_ = self._names
        for warning in facts["warnings"]:
            log.warning("%s: %s", self.title_of(part), warning)
        if n_floored := int(estimator.noise_floored_.sum()):
            log.warning(
                "%s: the noise variance of %s fell to its floor, and is unreliable. See "
                "noise_floored in the node table.",
                self.title_of(part),
                counted(n_floored, "region"),
            )

        def frames() -> Frames:
            prepared = self.recipe(part).prepared
            return Frames(
                self._named(prepared), prepared.facts["sessions"], self.repeats(part.rows)
            )

        occasions = (
            [] if part.condition else list(filter(None, self.scans["occasion"].iloc[part.rows]))
        )
        participants = self._participants(part)
        return GroupFit(part.name, estimator, participants, part.rows, frames, occasions, facts)


def _unfitted(kind: str, serial: Serial, workers: Workers) -> ConnectomeMeasure:
    return ConnectomeMeasure(kind, n_jobs=workers.count, scratch=workers.scratch, **asdict(serial))


def _values(series: ScanFiles, kind: str, workers: Workers) -> dict[str, Any]:
    """Fit a measure that needs no model, and return it with the scans' values."""
    prepared = series.prepared
    serial = replace(series.serial, downsample_factor=prepared.facts["downsample_factor"])
    measure = _unfitted(kind, serial, workers).set_params(verbose=True)
    values = measure.fit_values(PreparedCohort(prepared.cohort.subjects, list(series.regions)))
    data = Computed(values.data.shape, float, values.data.__getitem__)
    return to_archive(measure) | {"data": data, "weights": values.weights, "keys": values.keys}
