"""A study's fits as files: where each is kept, the frames that it takes, and what it found."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from sklearn.frozen import FrozenEstimator

from bids_dhlmm._words import counted
from bids_dhlmm.analyses._study import Frames, GroupFit, Measured
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.io.write._fingerprint import code_version, digest
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.measures._graph_measures import GraphValues, graph_values
from bids_dhlmm.measures._measure import from_archive, to_archive
from bids_dhlmm.measures._preparation import PreparedCohort
from bids_dhlmm.settings import Settings
from bids_dhlmm.steps._cohorts import Prepared, prepare
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.steps.fitting import load_fit
from bids_dhlmm.study._fit_files import CohortFiles
from bids_dhlmm.study._plan import Part, StudyPlan
from bids_dhlmm.study._selection import Choice

log = logging.getLogger(__name__)

WORKFLOW = "group_wf"


class Fits:
    """``cohorts`` are those of the plan's parts, so the last is the common fit."""

    def __init__(
        self,
        plan: StudyPlan,
        choice: Choice,
        settings: Settings,
        store: SeriesStore,
        n_blocks: int,
        scratch: Path | None,
    ) -> None:
        self._plan, self._choice, self._settings = plan, choice, settings
        self._store, self._scratch, self._model = store, scratch, choice.model
        self.cache = Cache(settings.work_dir)
        self._prepared: dict[tuple[Path, str], Prepared] = {}
        self.cohorts = [self._files(part, n_blocks) for part in plan.parts]

    def prepared(self, files: CohortFiles, model: str) -> Prepared:
        """Held for the steps after the fit, which need the same frames."""
        if (files.folder, model) not in self._prepared:
            self._prepared[files.folder, model] = self._prepare(files, model)
        return self._prepared[files.folder, model]

    def _prepare(self, files: CohortFiles, model: str) -> Prepared:
        choice, serial, everyone = self._choice, self._settings.serial, self.cohorts[-1]
        # Only a downsampling factor that is left to the data depends on who else is fitted.
        if files is not everyone and (serial.serial != "downsample" or serial.downsample_factor):
            positions = {visit: k for k, visit in enumerate(everyone.runs)}
            rows = [positions[visit] for visit in files.runs]
            return self.prepared(everyone, model)._subset(rows, files.clusters)
        make = partial(
            prepare,
            files.files,
            model,
            serial,
            regions=choice.regions,
            column_names=choice.columns,
            clusters=files.clusters,
            checksums=files.checksums,
            scratch=self._scratch,
            store=self._store,
            frames=files.frames,
            conditions=self._settings.question.conditions,
        )
        if self._scratch is not None:
            return make()
        key = digest(code_version("steps._cohorts"), self._data(files, model), files.clusters)
        return Prepared._of(self.cache.get(f"frames_{key}", lambda: make()._content()), False)

    def load(self, position: int, title: str, uri: Callable[[Path], str]) -> GroupFit:
        files, rows = self.cohorts[position], self._plan.parts[position].rows
        estimator, facts = load_fit(files.fit_file, on_disk=self._scratch is not None)
        estimator.regions_ = list(self._plan.names)
        for warning in facts["warnings"]:
            log.warning("%s: %s", title, warning)
        if floored := int(estimator.noise_floored_.sum()):
            log.warning(
                "%s: the noise variance of %s fell to its floor, where ψ is unreliable. See "
                "noise_floored in the node table.",
                title,
                counted(floored, "region"),
            )

        def frames() -> Frames:
            sessions = self.prepared(files, self._model).facts["sessions"]
            return Frames(self._cohort(files, self._model), sessions, self._plan.repeats(rows))

        return GroupFit(
            files.name,
            estimator,
            participants=[visit.participant for visit in files.runs],
            rows=rows,
            frames=frames,
            occasions=[v.when for v in files.runs if v.occasion and not files.condition],
            facts=facts,
            sources=[uri(path) for paths in files.files for path in paths],
            key=files.folder.name,
        )

    def direct(self, everyone: GroupFit) -> Measured:
        """The fit to everyone, as a measure."""
        measure = self._measure("direct", self._model)
        measure.set_params(model=FrozenEstimator(everyone.estimator))
        scans = partial(self._cohort, self.cohorts[-1], self._model)
        return Measured(measure, measure.fit_values(scans()), scans, everyone.key)

    def without_model(self, kind: str) -> Measured:
        """Such a measure takes the frames that the GGM does."""

        def fit() -> dict[str, Any]:
            measure = self._measure(kind, "ggm").set_params(verbose=True)
            values = measure.fit_values(self._cohort(self.cohorts[-1], "ggm"))
            by_scan = {"data": values.data, "weights": values.weights, "keys": values.keys}
            return to_archive(measure) | by_scan

        code = code_version("steps._cohorts", "measures._measure")
        name = f"{kind}_{digest(code, self._data(self.cohorts[-1], 'ggm'))}"
        stored = self.cache.get(name, fit, unread=["data"] if self._scratch else [])
        names = self._plan.names
        values = Connectomes(
            stored["data"], stored["weights"], names, measure=kind, keys=stored["keys"]
        )
        scans = partial(self._cohort, self.cohorts[-1], "ggm")
        return Measured(from_archive(stored | {"regions": names}), values, scans, name)

    def graph(self) -> GraphValues:
        """Of the frames that the GGM takes."""
        testing = self._plan.model.testing_

        def measure() -> dict[str, Any]:
            names = [visit.name for visit in self._plan.rows]
            cohort = self._cohort(self.cohorts[-1], "ggm")
            return graph_values(cohort, names, testing.networks, testing.workers)._asdict()

        code = code_version("steps._cohorts", "measures._graph_measures")
        key = digest(code, self._data(self.cohorts[-1], "ggm"), testing.networks)
        return GraphValues(**self.cache.get(f"graph_{key}", measure))

    def _measure(self, kind: str, model: str) -> ConnectomeMeasure:
        serial, facts = self._settings.serial, self.prepared(self.cohorts[-1], model).facts
        return ConnectomeMeasure(
            kind,
            n_jobs=self._plan.model.n_jobs,
            scratch=self._scratch,
            serial=serial.serial,
            ar_order=serial.ar_order,
            downsample_factor=facts["downsample_factor"],
        )

    def _cohort(self, files: CohortFiles, model: str) -> PreparedCohort:
        return PreparedCohort(self.prepared(files, model).cohort.subjects, self._plan.names)

    def release(self) -> None:
        self._prepared.clear()

    def _data(self, files: CohortFiles, model: str) -> list[Any]:
        """All that decides the frames that a model gets."""
        inputs = [[(str(r.run.output), r.checksum) for r in own] for own in files.runs.values()]
        serial = asdict(self._settings.serial) if model == "ggm" else None
        frames = [files.frames, sorted(self._settings.question.conditions)]
        return [serial, self._choice.columns, self._choice.regions, inputs, frames]

    def _files(self, part: Part, n_blocks: int) -> CohortFiles:
        choice, settings, clusters = self._choice, self._settings, self._plan.design.clusters
        everyone = list(self._plan.rows.items())
        runs = dict(everyone[row] for row in part.rows)
        families = None if clusters is None else clusters[part.rows].tolist()
        options = (asdict(settings.fitting), n_blocks, families)
        # A work folder may serve several outputs at once, so each has fits of its own there.
        owner = settings.execution.work_dir and settings.output_dir
        files = CohortFiles(part.name, part.condition, runs, settings.work_dir / WORKFLOW, families)
        key = digest(owner, code_version("steps.fitting"), options, self._data(files, choice.model))
        return files._replace(folder=files.folder / f"{choice.model}_{key}")
