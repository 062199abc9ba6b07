"""A study's fits as files: where each is kept, the frames that it takes, and what it found."""

import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm._model_result import CohortFit
from bids_dhlmm.compare._repeats import cut_by_person
from bids_dhlmm.io.write._fingerprint import code_version, digest
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats._agreement import Stretches
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._inference import decided
from bids_dhlmm.stats._parallel import Workers, single_blas_thread
from bids_dhlmm.stats._variability import Variability, measure_variability
from bids_dhlmm.steps._cache import Cache
from bids_dhlmm.steps._cells import Cell
from bids_dhlmm.steps._cohorts import Prepared, prepare
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.steps.fitting import load_fit
from bids_dhlmm.study._selection import Choice
from bids_dhlmm.study._study import Part, Study

log = logging.getLogger(__name__)

WORKFLOW = "group_wf"


class Fits:
    """``cells`` are those of the study's parts, so the last is the common fit."""

    def __init__(
        self,
        study: Study,
        choice: Choice,
        settings: Settings,
        store: SeriesStore,
        n_blocks: int,
        scratch: Path | None,
    ) -> None:
        self._study, self._choice, self._settings = study, choice, settings
        self._store, self._scratch, self._model = store, scratch, choice.model
        self._cache = Cache(settings.work_dir)
        self._prepared: dict[tuple[Path, str], Prepared] = {}
        self.cells = [self._cell(part, n_blocks) for part in study.parts]

    def prepared(self, cell: Cell, model: str) -> Prepared:
        """Held for the steps after the fit, which need the same frames."""
        if (cell.folder, model) not in self._prepared:
            self._prepared[cell.folder, model] = self._prepare(cell, model)
        return self._prepared[cell.folder, model]

    def _prepare(self, cell: Cell, model: str) -> Prepared:
        choice, serial, everyone = self._choice, self._settings.serial, self.cells[-1]
        # Only a downsampling factor that is left to the data depends on who else is fitted.
        if cell is not everyone and (serial.serial != "downsample" or serial.downsample_factor):
            positions = {visit: k for k, visit in enumerate(everyone.runs)}
            rows = [positions[visit] for visit in cell.runs]
            return self.prepared(everyone, model)._subset(rows, cell.clusters)
        options = (cell.clusters, cell.checksums, self._scratch, self._store, cell.frames)
        make = partial(prepare, cell.files, model, serial, choice.regions, choice.columns, *options)
        if self._scratch is not None:
            return make()
        key = digest(code_version("steps._cohorts"), self._data(cell, model), cell.clusters)
        return Prepared._of(self._cache.get(f"frames_{key}", lambda: make()._content()), False)

    def values(self, kind: str, workers: Workers) -> Connectomes:
        """Everyone's values under a measure that needs no model."""

        def measured() -> dict[str, Any]:
            measure = ConnectomeMeasure(kind, None, workers.count, True, self._scratch)
            found = measure.fit_values(self.cohort(self.cells[-1], "ggm"))
            return {"data": found.data, "weights": found.weights, "keys": found.keys}

        code = code_version("steps._cohorts", "measures._measure")
        name = f"{kind}_{digest(code, self._data(self.cells[-1], 'ggm'))}"
        stored = self._cache.get(name, measured, ["data"] * (self._scratch is not None))
        return Connectomes(regions=self._study.names, measure=kind, **stored)

    def stretches(self, position: int, fit: CohortFit, workers: Workers) -> Stretches:
        cell, rows, model = self.cells[position], self._study.parts[position].rows, self._model
        sessions, repeats = self.prepared(cell, model).facts["sessions"], self._study.repeats(rows)
        return cut_by_person(fit.estimator, self.cohort(cell, model), sessions, repeats, workers)

    def variability(self, position: int, fit: CohortFit, workers: Workers) -> Variability:
        """A group's, of which no design is taken out."""
        design, rows = self._study.design, self._study.parts[position].rows
        firsts = design.firsts[np.unique(design.people[rows])]
        clusters = None if design.clusters is None else design.clusters[firsts]
        wanted, networks = self._settings.question.stretches, self._study.model.networks

        def measured() -> dict[str, Any]:
            stretches = self.stretches(position, fit, workers)
            with single_blas_thread():
                found = measure_variability(stretches, wanted, None, clusters, networks, True)
            return found.to_archive() | {"complete": found.complete}

        people, *occasions = self._study.repeats(rows)
        labels = [None if each is None else list(each) for each in (people, clusters, networks)]
        key = digest(code_version(), self.cells[position].folder.name, wanted, occasions, labels)
        stored = self._cache.get(f"variability_{key}", measured)
        found = Variability.from_archive(stored, list(self._study.names), fit.estimator.directed)
        return replace(found, networks=networks, summed=True, complete=stored["complete"])

    def cohort(self, cell: Cell, model: str) -> Cohort:
        return Cohort(self.prepared(cell, model).cohort.subjects, self._study.names)

    def release(self) -> None:
        self._prepared.clear()

    def load(self, cell: Cell, title: str, uri: Callable[[Path], str]) -> CohortFit:
        estimator, facts = load_fit(cell.fit_file, self._scratch is not None)
        estimator.regions_, question = list(self._study.names), self._settings.question
        for warning in facts["warnings"]:
            log.warning("%s: %s", title, warning)
        if floored := int(estimator.noise_floored_.sum()):
            log.warning(
                "%s: the noise variance of %d region(s) fell to its floor, so their ψ is "
                "unreliable. The node table marks them.",
                title,
                floored,
            )
        edges = estimator.edges(question.alpha, question.correction, question.min_effect)
        return CohortFit(
            cell.name,
            [visit.participant for visit in cell.runs],
            estimator,
            decided(edges, self._study.family, question.alpha, question.correction),
            facts,
            [uri(file) for files in cell.files for file in files],
            [visit.when for visit in cell.runs if visit.occasion and not cell.condition],
        )

    def _data(self, cell: Cell, model: str) -> list[Any]:
        """All that decides the frames that a model gets."""
        inputs = [[(str(r.run.output), r.checksum) for r in own] for own in cell.runs.values()]
        serial = asdict(self._settings.serial) if model == "ggm" else None
        return [serial, self._choice.columns, self._choice.regions, inputs, cell.frames]

    def _cell(self, part: Part, n_blocks: int) -> Cell:
        choice, settings, clusters = self._choice, self._settings, self._study.design.clusters
        everyone = list(self._study.rows.items())
        runs = dict(everyone[row] for row in part.rows)
        families = None if clusters is None else clusters[part.rows].tolist()
        options = (asdict(settings.fitting), n_blocks, families)
        # A work folder may serve several outputs at once, so each has fits of its own there.
        owner = settings.execution.work_dir and settings.output_dir
        cell = Cell(part.name, part.condition, runs, settings.work_dir / WORKFLOW, families)
        key = digest(owner, code_version("steps.fitting"), options, self._data(cell, choice.model))
        return cell._replace(folder=cell.folder / f"{choice.model}_{key}")
