"""One model on one task, atlas and denoising: from the choice of runs to its contrasts."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bids_dhlmm._model_result import CohortFit, ModelResult
from bids_dhlmm.app._execution import Executor, step_error
from bids_dhlmm.app._resources import budget
from bids_dhlmm.compare._comparison import Comparison
from bids_dhlmm.compare._repeats import unless_it_fails, with_variability
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._direct import fitted_values
from bids_dhlmm.settings import MEASURES, Settings
from bids_dhlmm.stats._limits import MOST_PER_PASS
from bids_dhlmm.stats._parallel import Workers, single_blas_thread
from bids_dhlmm.stats._spectrum import FILTERED, looks_filtered
from bids_dhlmm.stats._variability import Variability
from bids_dhlmm.steps._cells import Cell
from bids_dhlmm.steps._fits import WORKFLOW as WORKFLOW
from bids_dhlmm.steps._fits import Fits
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.steps.fitting import FitSteps
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._selection import Choice
from bids_dhlmm.study._study import Study

log = logging.getLogger(__name__)

REGIONS_PER_BLOCK = 50
#: Above this many subjects × regions², a gigabyte, a block is as large as one pass can serve.
MUCH_TO_READ = 2.5e8
#: Above this many subjects × regions³, about a minute's work, a fit saves each stage as it ends.
LONG_FIT = 1e10
WAITING_MB = 250


def _usual_blocks(n_rows: int, n_regions: int) -> int:
    """By size alone, so that a command with more or less memory finds the same finished blocks."""
    each = MOST_PER_PASS if n_rows * n_regions**2 > MUCH_TO_READ else REGIONS_PER_BLOCK
    return -(-n_regions // each)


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

    def prepare(self, executor: Executor, known_regions: pd.DataFrame | None) -> None:
        choice, settings, execution = self.choice, self.settings, self.settings.execution
        choice.make(settings.serial, self.phenotypes)
        n_rows, n_regions = len(choice.rows()), len(choice.regions)
        size = (n_rows, n_regions, sum(len(record.keep) for record in choice.used))
        limits = (executor.threads, executor.memory_mb, settings.work_dir)
        on_disk, self.memory_mb = budget(self.model, size, *limits, len(settings.question.model))
        self.scratch, self.executor = settings.work_dir if on_disk else None, executor
        self.workers = Workers(executor.cpus, True, self.scratch)
        self.study = Study(choice, self.phenotypes, settings, known_regions, self.workers)
        # Threads share the Gram matrices, so one process does best unless others are asked for.
        several = executor.cpus >= 2 * executor.threads and not on_disk
        self.through_nipype = executor.plugin is not None or (several and execution.block is None)
        self._resumable = n_rows * n_regions**3 > LONG_FIT or execution.n_blocks is not None
        self.n_blocks = min(execution.n_blocks or _usual_blocks(n_rows, n_regions), n_regions)
        self.fits = Fits(self.study, choice, settings, self.store, self.n_blocks, self.scratch)
        self.cells = self.fits.cells
        log.info(
            "%s: %d subjects, %d runs, %d regions; about %.0f MB%s.",
            self.title,
            len(choice.participants),
            len({record.path for record in choice.used}),
            n_regions,
            self.memory_mb,
            f", with the large arrays in {self.scratch}" * on_disk,
        )
        if len(choice.used) > n_rows:
            whose = (
                "Runs of one occasion"
                if settings.question.occasions
                else "A subject's runs and sessions"
            )
            log.info("%s are fitted together, as one scan.", whose)
        what, p = self.study.imbalance()
        if p < 0.05:
            log.warning(
                "%s: the %s differ in head motion (p = %.2g), which can pass for a difference in "
                "connectivity. Consider %s.",
                self.title,
                what,
                p,
                "adding mean_fd to the formula"
                if settings.question.formula
                else "--covariates mean_fd",
            )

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
                    self.fits.prepared(cell, self.model),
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
                frames=cell.frames,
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
        study, choice, common = self.study, self.choice, self.cells[-1]
        *own, everyone = (self.fits.load(c, self._title_of(c), output.uri) for c in self.cells)
        quality = study.quality()
        values = self._values(everyone, companions, quality.has_nuisance)
        with single_blas_thread():
            for each in values:
                if each.measure == "direct" or (
                    each.measure == "correlation" and quality.has_nuisance
                ):
                    quality.add(each)
        keys = values[0].keys
        values = [each for each in values if each.measure in self.settings.question.measure]
        answer = (
            study.model.fit(values).test(self.settings.question.test)
            if values
            else Comparison({}, {})
        )
        if (wanted := self.settings.question.stretches) != "none":
            with unless_it_fails():
                stretches = self.fits.stretches(-1, everyone, self.workers)
                answer = with_variability(answer, study.model, stretches, wanted)
                everyone = self._with_variability(everyone, answer.remaining, common)
            with unless_it_fails():
                found = (self.fits.variability(k, fit, self.workers) for k, fit in enumerate(own))
                own = list(map(self._with_variability, own, found, self.cells))
        self.fits.release()
        trs = {record.tr and round(record.tr, 2) for record in choice.used}
        tr = trs.pop() if len(trs) == 1 else None
        inclusion.loc[inclusion["level"] == "region", "name"] = list(study.regions["name"])
        return ModelResult(
            self.stem,
            self.model,
            study.regions,
            inclusion,
            own or [everyone],
            list(answer.contrasts.values()),
            study.design.kinds,
            "denoised" if choice.used[0].run.denoised else choice.used[0].run.tool,
            everyone,
            tr and tr * (everyone.facts["downsample_factor"] or 1),
            study.sample(),
            quality,
            study.scans(),
            [each for each in values if each.measure != "direct"],
            study.occasions(values),
            keys,
            list(self.settings.question.occasions),
            [cost for cost in {r.path: r.response_cost for r in choice.used}.values() if cost],
            choice.understood,
        )

    def discard_intermediates(self) -> None:
        """Keep the fits, which later questions reuse, but not the far larger steps towards them."""
        for cell in self.cells:
            for folder in cell.folder.iterdir():
                if folder != cell.fit_file.parent:
                    shutil.rmtree(folder, ignore_errors=True)

    def _title_of(self, cell: Cell) -> str:
        return f"{self.title}, {cell.name}" if cell.name else self.title

    def _values(self, everyone: CohortFit, companions: bool, checked: bool) -> list[Connectomes]:
        """The common fit's values, and those of the measures that are tested or checked."""
        common, wanted = self.cells[-1], set(self.settings.question.measure)
        values = [
            fitted_values(everyone.estimator, self.fits.cohort(common, self.model), self.scratch)
        ]
        wanted |= {"correlation"} if checked else set()
        kinds = [kind for kind in MEASURES[1:] if companions and kind in wanted]
        return values + [self.fits.values(kind, self.workers) for kind in kinds]

    def _with_variability(self, fit: CohortFit, found: Variability | None, cell: Cell) -> CohortFit:
        if found is not None and not found.complete:
            log.warning("%s: %s", self._title_of(cell), found.note)
        return replace(fit, variability=found)
