"""One model on one task, atlas and denoising: from the choice of runs to its contrasts."""

import logging
import shutil
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.app.execution import Executor, step_error
from bids_dhlmm.app.resources import budget
from bids_dhlmm.arrays import Ints
from bids_dhlmm.compare.contrasts import Testing
from bids_dhlmm.compare.groups import check_question, fit_clusters
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read.participants import is_motion
from bids_dhlmm.io.write.derivative import Derivative
from bids_dhlmm.io.write.fingerprint import code_version, digest
from bids_dhlmm.results import ModelResult
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats.groupings import NO_NETWORKS
from bids_dhlmm.stats.parallel import Workers
from bids_dhlmm.stats.spectrum import FILTERED, looks_filtered
from bids_dhlmm.steps.answers import Answers
from bids_dhlmm.steps.cells import Cell
from bids_dhlmm.steps.cohorts import Prepared, prepare
from bids_dhlmm.steps.comparing import Study
from bids_dhlmm.steps.fitting import FitSteps
from bids_dhlmm.steps.series import SeriesStore
from bids_dhlmm.study.phenotypes import Phenotypes
from bids_dhlmm.study.quality import MOTION_NAMES, SITE_NAMES, Quality
from bids_dhlmm.study.records import Record
from bids_dhlmm.study.regions import describe_regions
from bids_dhlmm.study.selection import Choice

log = logging.getLogger(__name__)

REGIONS_PER_BLOCK = 50
WORKFLOW = "group_wf"
#: Above this many subjects × regions³, about a minute's work, a fit saves each stage as it ends.
LONG_FIT = 1e10
WAITING_MB = 250


class Analysis:
    """``prepare`` and ``result`` raise what stops this analysis; the others can still go on."""

    def __init__(
        self,
        stem: str,
        model: str,
        records: Sequence[Record],
        phenotypes: Phenotypes,
        settings: Settings,
        store: SeriesStore | None = None,
    ) -> None:
        self.stem, self.model, self.phenotypes, self.settings = stem, model, phenotypes, settings
        self.title = f"{stem}, {model.upper()}"
        self.choice = Choice(records, model, settings.question)
        self.cells: list[Cell] = []
        self.store = store or SeriesStore()
        self._cohorts: dict[tuple[Path, str], Prepared] = {}

    def prepare(self, executor: Executor, known_regions: pd.DataFrame | None) -> None:
        choice, settings = self.choice, self.settings
        choice.make(settings.serial, self.phenotypes)
        source = settings.selection.atlas_labels or "The atlas"
        self.regions = describe_regions(choice.columns, known_regions, source)
        self.regions["included"] = [name not in choice.dropped for name in choice.columns]
        motion = choice.motion()
        self.design, self.covariates = self.phenotypes.design(choice.participants, motion)

        n_subjects, n_regions = len(choice.participants), len(choice.regions)
        frames = sum(len(record.keep) for record in choice.used)
        size = (n_subjects * len(choice.conditions), n_regions, frames)
        limits = (executor.threads, executor.memory_mb, settings.work_dir)
        on_disk, self.memory_mb = budget(self.model, size, *limits, len(settings.question.model))
        self.scratch, self.executor = settings.work_dir if on_disk else None, executor
        self.study = self._study(executor)
        self._warn_of_motion(motion)
        # Threads share the Gram matrices, so one process does best unless others are asked for.
        several = executor.cpus >= 2 * executor.threads and not on_disk
        self.through_nipype = executor.plugin is not None or (
            several and settings.execution.block is None
        )
        self._resumable = (
            size[0] * n_regions**3 > LONG_FIT or settings.execution.n_blocks is not None
        )
        self.n_blocks = min(
            settings.execution.n_blocks or -(-n_regions // REGIONS_PER_BLOCK), n_regions
        )
        self.cells = [
            self._cell(group, condition)
            for group in self.design.levels
            for condition in choice.conditions
        ]
        if len(self.cells) > 1:
            self.cells.append(self._common_cell())
        log.info(
            "%s: %d subjects, %d runs, %d regions; about %.0f MB%s.",
            self.title,
            n_subjects,
            len(choice.used),
            n_regions,
            self.memory_mb,
            f", with the large arrays in {self.scratch}" * on_disk,
        )
        if len(choice.used) > n_subjects * len(choice.conditions):
            log.info("A subject's runs and sessions are fitted together, as one subject.")

    def warn_early(self) -> None:
        """Say now what would make a long fit worthless."""
        if self.model == "mevar":
            sample = self.choice.used[:: 1 + len(self.choice.used) // 20]
            if looks_filtered([self.store.read(r.path, r.checksum)[0].values for r in sample]):
                log.warning("%s: %s", self.title, FILTERED)

    def fit(self, only_block: int | None) -> None:
        """Run the fits that are not finished, in this process."""
        executor, fitting = self.executor, self.settings.fitting
        for cell in self.cells:
            if not cell.is_done(self.n_blocks, only_block):
                log.info("Fitting %s.", ", ".join(filter(None, (self.title, cell.name))))
                options = ("none", self.scratch, executor.memory_mb, True)
                steps = FitSteps(
                    self._prepared(cell, self.model),
                    self.model,
                    fitting,
                    executor.threads,
                    *options,
                )
                cell.fit(steps, self.n_blocks, only_block, self._resumable)

    @property
    def _job_memory_mb(self) -> float:
        """A job on this machine shares the budget with the process that waits for it."""
        return self.executor.memory_mb - WAITING_MB * self.executor.local

    def workflows(self, n_threads: int, only_block: int | None) -> list[Any]:
        """One for each fit that is not finished."""
        from nipype_interfaces import init_group_wf

        return [
            init_group_wf(
                cell.files,
                self.model,
                self.settings.serial,
                self.settings.fitting,
                regions=self.choice.regions,
                column_names=self.choice.columns,
                n_blocks=self.n_blocks,
                only_block=only_block,
                n_threads=n_threads,
                mem_gb=(self.executor.memory_mb if self.scratch else self.memory_mb) / 1000,
                name=cell.folder.name,
                clusters=cell.clusters,
                stretches="none",  # Measured afterwards, when the design and networks are known.
                checksums=cell.checksums,
                mem_mb=self._job_memory_mb if self.scratch else None,
                tables=False,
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

    def result(
        self, inclusion: pd.DataFrame, output: Derivative, companions: bool = True
    ) -> ModelResult:
        """``companions`` is false if another model's analysis tests correlation and the like."""
        choice, question, common = self.choice, self.settings.question, self.cells[-1]
        names = list(self.regions["name"][self.regions["included"]])
        answers = Answers(self.title, self.model, question, self.study, names, self._prepared)
        *fits, everyone = (
            answers.load(cell, [output.uri(file) for files in cell.files for file in files])
            for cell in self.cells
        )
        fits = [answers.with_variability(*pair)[0] for pair in zip(self.cells, fits, strict=False)]
        quality = self._quality(common)
        contrasts = answers.contrasts(common, everyone, quality, companions)
        everyone, contrasts = answers.with_variability(common, everyone, contrasts)
        self._cohorts.clear()
        trs = {record.tr and round(record.tr, 2) for record in choice.used}
        tr = trs.pop() if len(trs) == 1 else None
        inclusion.loc[inclusion["level"] == "region", "name"] = list(self.regions["name"])
        return ModelResult(
            self.stem,
            self.model,
            self.regions,
            inclusion,
            fits or [everyone],
            contrasts,
            self.covariates,
            choice.used[0].run.tool,
            everyone,
            tr and tr * (everyone.facts["downsample_factor"] or 1),
            self.phenotypes.sample(choice.participants, choice.motion()),
            quality,
        )

    def discard_intermediates(self) -> None:
        """Keep the fits, which later questions reuse, but not the far larger steps towards them."""
        for cell in self.cells:
            for folder in cell.folder.iterdir():
                if folder != cell.fit_file.parent:
                    shutil.rmtree(folder, ignore_errors=True)

    def _study(self, executor: Executor) -> Study:
        question, choice = self.settings.question, self.choice
        networks = self.regions["network"][self.regions["included"]]
        self.clusters = self.phenotypes.clusters(choice.participants)
        testing = Testing(
            question.alpha,
            question.correction,
            question.min_effect,
            question.n_permutations,
            question.component_threshold,
            self.settings.fitting.random_state,
            networks.tolist() if networks.notna().any() else None,
            self.clusters,
            question.test,
            Workers(executor.cpus, True, self.scratch),
        )
        study = Study(self.design, choice.conditions if question.paired else None, testing)
        with self.phenotypes.explained():
            asked = check_question(study.design, study.conditions, testing)
        if self.covariates and not asked:
            log.warning(
                "Without groups, only numeric covariates are tested, unless --test is given."
            )
        if asked and testing.networks is None and testing.n_permutations:
            log.info("%s Give --atlas-labels a table with a column 'network'.", NO_NETWORKS)
        return study

    def _cell(self, group: Hashable, condition: str) -> Cell:
        everyone = self.choice.runs_by_subject(condition)
        own = np.array([self.phenotypes.group_of(name) == group for name in everyone])
        runs = dict(compress(everyone.items(), own))
        clusters = None if self.clusters is None else self.clusters[own]
        return self._fit_of(f"{group or ''} {condition}".strip(), condition, runs, clusters)

    def _common_cell(self) -> Cell:
        choice, paired = self.choice, self.settings.question.paired is not None
        runs = {
            (name, condition) if paired else name: records
            for condition in choice.conditions
            for name, records in choice.runs_by_subject(condition).items()
        }
        clusters = fit_clusters(self.clusters, len(choice.participants), paired)
        return self._fit_of("", "", runs, clusters)

    def _fit_of(
        self, name: str, condition: str, runs: dict[Any, list[Record]], clusters: Ints | None
    ) -> Cell:
        choice, settings = self.choice, self.settings
        inputs = [[(str(r.run.output), r.checksum) for r in records] for records in runs.values()]
        serial = asdict(settings.serial) if self.model == "ggm" else None
        families = None if clusters is None else clusters.tolist()
        options = (asdict(settings.fitting), serial, self.n_blocks, families)
        # A work folder may serve several outputs at once, so each has fits of its own there.
        owner = settings.execution.work_dir and settings.output_dir
        key = digest(
            owner, code_version("steps.fitting"), options, choice.columns, choice.regions, inputs
        )
        return Cell(
            name, condition, runs, settings.work_dir / WORKFLOW / f"{self.model}_{key}", families
        )

    def _prepared(self, cell: Cell, model: str) -> Prepared:
        """Kept for the steps after the fit, which need the same frames."""
        if (cell.folder, model) not in self._cohorts:
            choice = self.choice
            self._cohorts[cell.folder, model] = prepare(
                cell.files,
                model,
                self.settings.serial,
                choice.regions,
                choice.columns,
                cell.clusters,
                cell.checksums,
                self.scratch,
                self.store,
            )
        return self._cohorts[cell.folder, model]

    def _quality(self, common: Cell) -> Quality:
        names = [records[0].run.participant for records in common.runs.values()]
        known = [
            self.choice.mean_motion(records).get(n)
            for n, records in zip(names, common.runs.values(), strict=True)
        ]
        motion = pd.Series(known, names, float, "mean_fd")
        if (
            motion.isna().all()
            and (listed := self.phenotypes.nuisance(MOTION_NAMES, False)) is not None
        ):
            motion = listed.loc[names]
        sites = self.phenotypes.nuisance(SITE_NAMES, True)
        return Quality(motion, None if sites is None else sites.loc[names])

    def _warn_of_motion(self, motion: list[float] | None) -> None:
        if motion is None or any(map(is_motion, self.phenotypes.modelled)):
            return
        if (p := self.study.imbalance(np.array(motion))) < 0.05:
            log.warning(
                "%s: the groups differ in head motion (p = %.2g), which can pass for a "
                "difference in connectivity. Consider --covariates mean_fd.",
                self.title,
                p,
            )
