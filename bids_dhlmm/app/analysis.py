"""One model on one task, atlas and denoising: from the choice of runs to its contrasts."""

import logging
import shutil
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm.app.execution import Executor, step_error
from bids_dhlmm.app.resources import check_size
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.derivative import Derivative
from bids_dhlmm.io.fingerprint import code_version, digest
from bids_dhlmm.results import CohortFit, ModelResult
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats.contrasts import Contrast, contrast_edges, edge_values
from bids_dhlmm.steps.fitting import load_fit
from bids_dhlmm.steps.phenotypes import Phenotypes
from bids_dhlmm.steps.records import Record
from bids_dhlmm.steps.regions import describe_regions
from bids_dhlmm.steps.selection import Choice

log = logging.getLogger(__name__)

REGIONS_PER_BLOCK = 50
WORKFLOW = "group_wf"


class Cell(NamedTuple):
    """The subjects of one fit: a group in a condition, either of which may be everyone."""

    name: str
    condition: str
    runs: dict[str, list[Record]]
    #: Named after all that the fit depends on, so that a stale one is never found there.
    folder: Path

    @property
    def fit_file(self) -> Path:
        return self.folder / "merge" / "fit.npz"


class Analysis:
    """``prepare`` and ``result`` raise what stops this analysis; the others can still go on."""

    def __init__(
        self,
        stem: str,
        model: str,
        records: Sequence[Record],
        phenotypes: Phenotypes,
        settings: Settings,
    ) -> None:
        self.stem, self.model, self.phenotypes, self.settings = stem, model, phenotypes, settings
        self.title = f"{stem}, {model.upper()}"
        self.choice = Choice(records, model, settings.question)
        self.cells: list[Cell] = []

    def prepare(self, executor: Executor, known_regions: pd.DataFrame | None) -> None:
        choice, settings = self.choice, self.settings
        choice.make(settings.serial, self.phenotypes)
        source = settings.selection.atlas_labels or "The atlas"
        self.regions = describe_regions(choice.columns, known_regions, source)
        self.regions["included"] = [name not in choice.dropped for name in choice.columns]
        motion = self._motion()
        self.design, self.covariates = self.phenotypes.design(choice.participants, motion)
        self._warn_of_motion(motion)

        n_subjects, n_regions = len(choice.participants), len(choice.regions)
        frames = sum(len(record.keep) for record in choice.used)
        self.memory_mb = check_size(
            self.model,
            n_subjects * len(choice.conditions),
            n_regions,
            frames,
            executor.threads,
            executor.memory_mb,
        )
        self.n_blocks = min(
            settings.execution.n_blocks or -(-n_regions // REGIONS_PER_BLOCK), n_regions
        )
        self.cells = [
            self._cell(group, condition)
            for group in self.design.levels
            for condition in choice.conditions
        ]
        log.info(
            "%s: %d subjects, %d runs, %d regions; about %.0f MB.",
            self.title,
            n_subjects,
            len(choice.used),
            n_regions,
            self.memory_mb,
        )
        if len(choice.used) > n_subjects * len(choice.conditions):
            log.info("A subject's runs and sessions are fitted together, as one subject.")

    def workflows(self, n_threads: int, only_block: int | None) -> list[Any]:
        """One for each fit that is not finished."""
        from nipype_interfaces import init_group_wf

        return [
            init_group_wf(
                [[record.path for record in records] for records in cell.runs.values()],
                self.model,
                self.settings.serial,
                self.settings.fitting,
                regions=self.choice.regions,
                column_names=self.choice.columns,
                n_blocks=self.n_blocks,
                only_block=only_block,
                n_threads=n_threads,
                mem_gb=self.memory_mb / 1000,
                name=cell.folder.name,
            )
            for cell in self.cells
            if not cell.fit_file.exists()
        ]

    def finished_blocks(self) -> int:
        return sum(
            len(list(cell.folder.glob("block_*/block.npz")))
            for cell in self.cells
            if not cell.fit_file.exists()
        )

    def fault(self) -> AppError | None:
        """What a step of one of the fits reported."""
        return next(filter(None, (step_error(cell.folder) for cell in self.cells)), None)

    def result(self, inclusion: pd.DataFrame, output: Derivative) -> ModelResult:
        fits = [self._load(cell, output) for cell in self.cells]
        inclusion.loc[inclusion["level"] == "region", "name"] = list(self.regions["name"])
        tool = self.choice.used[0].run.tool
        return ModelResult(
            self.stem,
            self.model,
            self.regions,
            inclusion,
            fits,
            self._contrasts(fits),
            self.covariates,
            tool,
        )

    def discard_intermediates(self) -> None:
        """Keep the fits, which later questions reuse, but not the far larger steps towards them."""
        for cell in self.cells:
            for folder in cell.folder.iterdir():
                if folder != cell.fit_file.parent:
                    shutil.rmtree(folder, ignore_errors=True)

    def _cell(self, group: Hashable, condition: str) -> Cell:
        choice, settings = self.choice, self.settings
        everyone = choice.runs_by_subject(condition)
        runs = {
            name: everyone[name] for name in everyone if self.phenotypes.group_of(name) == group
        }
        inputs = [[(str(r.run.output), r.checksum) for r in records] for records in runs.values()]
        serial = asdict(settings.serial) if self.model == "ggm" else None
        options = (asdict(settings.fitting), serial, self.n_blocks)
        key = digest(code_version(), options, choice.columns, choice.regions, inputs)
        folder = settings.work_dir / WORKFLOW / f"{self.model}_{key}"
        return Cell(f"{group or ''} {condition}".strip(), condition, runs, folder)

    def _load(self, cell: Cell, output: Derivative) -> CohortFit:
        estimator, facts = load_fit(cell.fit_file)
        estimator.regions_ = list(self.regions["name"][self.regions["included"]])
        where = f"{self.title}, {cell.name}" if cell.name else self.title
        for warning in facts["warnings"]:
            log.warning("%s: %s", where, warning)
        if floored := int(estimator.noise_floored_.sum()):
            log.warning(
                "%s: the noise variance of %d region(s) fell to its floor, so their variance "
                "components are unreliable. The node table marks them.",
                where,
                floored,
            )
        question = self.settings.question
        sources = [output.uri(record.path) for records in cell.runs.values() for record in records]
        edges = estimator.edges(question.alpha, question.correction)
        return CohortFit(cell.name, list(cell.runs), estimator, edges, facts, sources)

    def _contrasts(self, fits: list[CohortFit]) -> list[Contrast]:
        question, conditions = self.settings.question, self.choice.conditions
        if not (question.group_by or question.paired or self.design.slopes):
            if self.covariates:
                log.warning(
                    "Without groups, only numeric covariates are tested, and there is none."
                )
            return []
        row = {participant: k for k, participant in enumerate(self.choice.participants)}
        first = fits[0].estimator
        values = np.zeros((len(row), len(fits[0].edges)))
        for cell, fit in zip(self.cells, fits, strict=True):
            sign = 1 if cell.condition == conditions[0] else -1
            values[[row[p] for p in fit.participants]] += sign * edge_values(
                fit.estimator.subject_effects_, first.directed
            )
        paired = conditions if question.paired else None
        return contrast_edges(
            values,
            first.regions_,
            first.directed,
            self.design,
            paired,
            question.alpha,
            question.correction,
        )

    def _motion(self) -> list[float] | None:
        """Each subject's mean framewise displacement; if paired, its change. None if unknown."""
        if any(record.mean_fd is None for record in self.choice.used):
            return None
        means = [
            [
                np.average([r.mean_fd or 0 for r in runs], weights=[len(r.keep) for r in runs])
                for runs in by_subject.values()
            ]
            for by_subject in map(self.choice.runs_by_subject, self.choice.conditions)
        ]
        return list(np.subtract(means[0], means[1]) if len(means) == 2 else means[0])

    def _warn_of_motion(self, motion: list[float] | None) -> None:
        codes = self.design.codes
        if motion is None or self.phenotypes.motion or not codes.any() or not np.ptp(motion):
            return
        p = stats.kruskal(*(np.array(motion)[codes == code] for code in np.unique(codes))).pvalue
        if p < 0.05:
            log.warning(
                "%s: the groups differ in head motion (p = %.2g), which can pass for a "
                "difference in connectivity. Consider --covariates mean_fd.",
                self.title,
                p,
            )
