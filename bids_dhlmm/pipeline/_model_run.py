"""Take one model on one task, atlas and denoising from the choice of runs to its findings."""

import logging
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses._ask import ask
from bids_dhlmm.analyses._origin import Origin, title_of
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import entities_of
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.measures._kinds import desc_of
from bids_dhlmm.pipeline._execution import Executor, step_error
from bids_dhlmm.pipeline._resources import budget
from bids_dhlmm.settings import Question, Settings
from bids_dhlmm.stats._limits import MOST_PER_PASS
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._spectrum import FILTERED, looks_filtered
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.study._design import StudyDesign
from bids_dhlmm.study._discovery import Discovery
from bids_dhlmm.study._file_store import FileStore
from bids_dhlmm.study._fit_files import CohortFiles
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._matrix_store import MatrixStore
from bids_dhlmm.study._norm import norm_scans
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._scan_files import ScanFiles
from bids_dhlmm.study._selection import Choice
from bids_dhlmm.study._source import source_of
from bids_dhlmm.study._store import Part

log = logging.getLogger(__name__)

REGIONS_PER_BLOCK = 50
#: Above this many subjects × regions², a gigabyte, a block is as large as one pass can serve.
MUCH_TO_READ = 2.5e8
#: Above this many subjects × regions³, about a minute's work, a fit saves each stage as it ends.
LONG_FIT = 1e10
WAITING_MB = 250
NO_DISCOVERY = Discovery({})


def _usual_blocks(n_rows: int, n_regions: int) -> int:
    """Choose by size alone, so that a command with other memory finds the same finished blocks."""
    block_size = MOST_PER_PASS if n_rows * n_regions**2 > MUCH_TO_READ else REGIONS_PER_BLOCK
    return -(-n_regions // block_size)


def measures_of(question: Question, model: str) -> list[str]:
    """Return what a model's study tests. Beside the GGM's, the VAR's has only its direct values."""
    is_first = model == min(question.cohorts)
    tested = [measure for measure in question.measure if is_first or measure == "direct"]
    return [desc_of(measure, model == "mevar") for measure in tested]


def _named_atlas(run: Run, settings: Settings) -> str:
    """A plain folder's outputs take a label from any word in its pattern, which may be no atlas."""
    declared = settings.selection.atlas or {"atlas", "seg"} & set(entities_of(run.path))
    name = run.entities.get("atlas", "unknown")
    return name if name != "unknown" and (run.tool != "plain" or declared) else ""


class ModelRun:
    """``prepare`` and ``fit`` raise what stops this model; the others can still go on."""

    # These exist once ``prepare`` has succeeded.
    executor: Executor
    design: StudyDesign
    store: FileStore
    discovery: Discovery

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
        self._tasks = sorted({r.run.entities.get("task", "unknown") for r in records} - {"unknown"})
        self._atlas = _named_atlas(records[0].run, settings) if records else ""
        fitted = model.upper() if settings.question.needs_fit else ""
        self.title = ", ".join(filter(None, (title_of(stem, self._tasks, self._atlas), fitted)))
        self.choice = Choice(records, model, settings.question)
        self.reader = store or SeriesStore()
        # How it is fitted, once ``prepare`` has chosen the runs.
        self._parts: list[Part] = []
        self.cohorts: list[CohortFiles] = []
        self.scratch: Path | None = None
        self.memory_mb, self.n_blocks = 0.0, 0
        self.through_nipype = self._resumable = False

    def prepare(
        self,
        executor: Executor,
        known_regions: pd.DataFrame | None,
        discovery: Discovery = NO_DISCOVERY,
    ) -> None:
        choice, settings, execution = self.choice, self.settings, self.settings.execution
        choice.make(settings.serial, self.phenotypes)
        n_rows, n_regions = len(choice.rows()), len(choice.regions)
        size = (n_rows, n_regions, sum(record.n_rows for record in choice.used))
        limits = (executor.threads, executor.memory_mb, settings.work_dir)
        question = settings.question
        fitted = self.model if question.needs_fit else "none"
        on_disk, self.memory_mb = budget(fitted, size, *limits, len(question.model))
        self.scratch, self.executor = settings.work_dir if on_disk else None, executor
        workers = Workers(executor.cpus, progress=True, scratch=self.scratch)
        self.design = StudyDesign(choice, self.phenotypes, settings, known_regions, workers)
        regions = self.design.regions
        self.discovery = discovery.of_measures(measures_of(question, self.model)).fitting(
            self.stem, list(regions["name"][regions["included"]]), self.design.design, question.test
        )
        self.discovery.check_nobody_is_in_both(choice.used)
        # Threads share the Gram matrices, so one process does best unless others are asked for.
        several = executor.cpus >= 2 * executor.threads and not on_disk
        self.through_nipype = executor.plugin is not None or (several and execution.block is None)
        self._resumable = n_rows * n_regions**3 > LONG_FIT or execution.n_blocks is not None
        self.n_blocks = min(execution.n_blocks or _usual_blocks(n_rows, n_regions), n_regions)
        self.store = self._store(workers)
        self._parts = self.design.groups if question.wants_network else []
        self._parts += [self.store.everyone] if question.needs_fit else []
        self.cohorts = list(map(self.store.files, self._parts))
        log.info(
            "%s%d subjects, %d runs, %d regions; about %.0f MB%s.",
            f"{self.title}: " if self.title else "",
            len(choice.participants),
            len({record.path for record in choice.used}),
            n_regions,
            self.memory_mb,
            f", with the large arrays in {self.scratch}" if on_disk else "",
        )
        if len(choice.used) > n_rows:
            whose = (
                "Runs of one occasion"
                if settings.question.occasions
                else "A subject's runs and sessions"
            )
            log.info("%s are fitted together, as one scan.", whose)

    def _store(self, workers: Workers) -> FileStore:
        choice, design, settings = self.choice, self.design, self.settings
        cache = Cache(settings.work_dir)
        series = ScanFiles(
            list(design.rows.values()),
            choice.columns,
            choice.regions,
            settings.serial,
            settings.question.conditions,
            reader=self.reader,
            cache=cache,
            scratch=self.scratch,
        )
        # A work folder may serve several outputs at once, so each has fits of its own there.
        owner = settings.execution.work_dir and (settings.study_dir or settings.output_dir)
        matrix_kind = choice.used[0].matrix_kind
        return (MatrixStore if matrix_kind else FileStore)(
            regions=Regions(design.regions),
            scans=design.scans,
            occasion_kind=design.occasion_kind,
            clusters=design.design.clusters,
            directed=self.model == "mevar",
            workers=workers,
            cache=cache,
            series=series,
            fitting=settings.fitting,
            work_dir=settings.work_dir,
            layout_of_work=(owner, self.n_blocks),
            title=self.title,
            min_presence=settings.question.min_presence,
        )

    def warn_early(self) -> None:
        """Say now what would make a long fit worthless."""
        if self.model == "mevar":
            sample = self.choice.used[:: 1 + len(self.choice.used) // 20]
            if looks_filtered([self.reader.read(r.path, r.checksum)[0].values for r in sample]):
                log.warning("%s: %s", self.title, FILTERED)

    def fit(self, only_block: int | None) -> None:
        """Run the fits that are not finished, in this process."""
        for part, files in zip(self._parts, self.cohorts, strict=True):
            if files.is_done(self.n_blocks, only_block):
                continue
            log.info("Fitting %s.", self.store.title_of(part))
            steps = self.store.recipe(part).steps(self.executor.threads, self.executor.memory_mb)
            files.fit(steps, self.n_blocks, only_block, self._resumable)

    @property
    def _job_memory_mb(self) -> float:
        """A job on this machine shares the budget with the process that waits for it."""
        return self.executor.memory_mb - WAITING_MB * self.executor.local

    def workflows(self, n_threads: int, only_block: int | None) -> list[Any]:
        """Return a workflow for each fit that is not finished."""
        from nipype_interfaces import init_group_wf

        return [
            init_group_wf(
                files.files,
                self.model,
                self.settings.serial,
                self.settings.fitting,
                regions=self.choice.regions,
                column_names=self.choice.columns,
                n_blocks=self.n_blocks,
                only_block=only_block,
                n_threads=n_threads,
                mem_gb=(self.executor.memory_mb if self.scratch else self.memory_mb) / 1000,
                name=files.folder.name,
                clusters=files.clusters,
                stretches="none",  # Measured afterwards, when the design and networks are known.
                checksums=files.checksums,
                mem_mb=self._job_memory_mb if self.scratch else None,
                tables=False,
                frames=files.frames,
                conditions=self.settings.question.conditions,
            )
            for files in self.cohorts
            if not files.fit_file.exists()
        ]

    def finished_blocks(self) -> int:
        return sum(
            len(list(files.folder.glob("block_*/block.npz")))
            for files in self.cohorts
            if not files.fit_file.exists()
        )

    def fault(self) -> AppError | None:
        """Return what a step of one of the fits reported."""
        return next(filter(None, (step_error(files.folder) for files in self.cohorts)), None)

    def analyse(self, inclusion: pd.DataFrame, output: Derivative, companions: bool) -> Findings:
        """Ask the question. Without ``companions``, another model's study has the correlations."""
        design, question, norm = self.design, self.settings.question, None
        if question.norm and companions:
            norm = norm_scans(self.choice, self.phenotypes, design.regions, self.store.series)
        findings = ask(
            self.store,
            question,
            second_level=design.model,
            table=design.table(),
            parts=design.groups,
            origin=self._origin(inclusion, output),
            norm=norm,
            only_direct=not companions,
            discovery=self.discovery,
        )
        findings.run_all()
        self.store.release_frames()
        return findings

    def _origin(self, inclusion: pd.DataFrame, output: Derivative) -> Origin:
        design, choice, used = self.design, self.choice, self.choice.used
        trs = {round(record.tr, 2) if record.tr else None for record in used}
        inclusion.loc[inclusion["level"] == "region", "name"] = list(design.regions["name"])
        costs = {record.path: record.response_cost for record in used}
        source = source_of(design.regions, choice.columns, used, self.settings.cleaning)
        return Origin(
            stem=self.stem,
            tool="denoised" if used[0].run.denoised else used[0].run.tool,
            inclusion=inclusion,
            sample=design.sample(),
            series=[list(map(output.uri, paths)) for paths in self.store.series.paths],
            column_names=design.column_names,
            tr=trs.pop() if len(trs) == 1 else None,
            response_costs=[cost for cost in costs.values() if cost],
            understood=choice.understood,
            source=None if used[0].matrix_kind else source,
            matrix_kind=used[0].matrix_kind,
            folder=output.uri(output.tables),
            tasks=self._tasks,
            atlas=self._atlas,
            listed_motion=self.phenotypes.listed_motion_by_person(),
            name=output.question or "",
            histories=Counter({r.path: r.treatments for r in used}.values()).most_common(),
        )

    def discard_intermediates(self) -> None:
        """Keep the fits, which later questions reuse, but not the far larger steps towards them."""
        for files in self.cohorts:
            for folder in files.folder.iterdir():
                if folder != files.fit_file.parent:
                    shutil.rmtree(folder, ignore_errors=True)
