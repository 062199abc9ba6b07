"""A study's fits as files: where each is kept, the frames that it takes, and what it found."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from bids_dhlmm.io.write.fingerprint import code_version, digest
from bids_dhlmm.results import CohortFit
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats.cohort import Cohort
from bids_dhlmm.stats.inference import decided
from bids_dhlmm.steps.cells import Cell
from bids_dhlmm.steps.cohorts import Prepared, prepare
from bids_dhlmm.steps.fitting import load_fit
from bids_dhlmm.steps.series import SeriesStore
from bids_dhlmm.study._study import Part, Study
from bids_dhlmm.study.selection import Choice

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
        self._store, self._scratch = store, scratch
        self._prepared: dict[tuple[Path, str], Prepared] = {}
        self.cells = [self._cell(part, n_blocks) for part in study.parts]

    def prepared(self, cell: Cell, model: str) -> Prepared:
        """Kept for the steps after the fit, which need the same frames."""
        if (cell.folder, model) not in self._prepared:
            self._prepared[cell.folder, model] = prepare(
                cell.files,
                model,
                self._settings.serial,
                self._choice.regions,
                self._choice.columns,
                cell.clusters,
                cell.checksums,
                self._scratch,
                self._store,
                cell.frames,
            )
        return self._prepared[cell.folder, model]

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

    def _cell(self, part: Part, n_blocks: int) -> Cell:
        choice, settings, clusters = self._choice, self._settings, self._study.design.clusters
        everyone = list(self._study.rows.items())
        runs = dict(everyone[row] for row in part.rows)
        inputs = [[(str(r.run.output), r.checksum) for r in records] for records in runs.values()]
        serial = asdict(settings.serial) if choice.model == "ggm" else None
        families = None if clusters is None else clusters[part.rows].tolist()
        options = (asdict(settings.fitting), serial, n_blocks, families)
        # A work folder may serve several outputs at once, so each has fits of its own there.
        owner = settings.execution.work_dir and settings.output_dir
        cell = Cell(part.name, part.condition, runs, settings.work_dir / WORKFLOW, families)
        data = (choice.columns, choice.regions, inputs, cell.frames)
        key = digest(owner, code_version("steps.fitting"), options, *data)
        return cell._replace(folder=cell.folder / f"{choice.model}_{key}")
