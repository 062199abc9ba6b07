"""One model on one task, atlas and denoising: from the choice of runs to its contrasts."""

import logging
import shutil
from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm.app.execution import Executor, step_error
from bids_dhlmm.app.resources import check_size
from bids_dhlmm.arrays import Ints
from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.compare.contrasts import Testing
from bids_dhlmm.compare.design import build_design
from bids_dhlmm.compare.groups import check_question, fit_clusters
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read.participants import is_motion
from bids_dhlmm.io.write.derivative import Derivative
from bids_dhlmm.io.write.fingerprint import code_version, digest
from bids_dhlmm.results import CohortFit, ModelResult
from bids_dhlmm.settings import MEASURES, Settings
from bids_dhlmm.stats.cohort import Cohort
from bids_dhlmm.stats.groupings import NO_NETWORKS
from bids_dhlmm.stats.parallel import Workers
from bids_dhlmm.steps.comparing import Study
from bids_dhlmm.steps.fitting import load_fit, read_cohort, sessions_of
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
    #: By participant; in the common fit of a paired analysis, by participant and condition.
    runs: dict[Any, list[Record]]
    #: Named after all that the fit depends on, so that a stale one is never found there.
    folder: Path
    clusters: list[int] | None = None

    @property
    def files(self) -> list[list[Path]]:
        return [[record.path for record in records] for records in self.runs.values()]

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
        motion = choice.motion()
        self.design, self.covariates = self.phenotypes.design(choice.participants, motion)
        self.study = self._study(executor)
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
        if len(self.cells) > 1:
            self.cells.append(self._common_cell())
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
                cell.files,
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
                clusters=cell.clusters,
                stretches="none",  # Measured afterwards, when the design and networks are known.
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
        fits = [self._load(cell, output) for cell in self.cells]
        for k, cell in enumerate(self.cells[:-1]):
            clusters = None if cell.clusters is None else np.array(cell.clusters)
            alone = Study(
                build_design(len(cell.runs)), None, replace(self.study.testing, clusters=clusters)
            )
            fits[k], _ = self._with_variability(fits[k], cell, alone, [])
        contrasts = self._contrasts(fits[-1], companions)
        fits[-1], contrasts = self._with_variability(
            fits[-1], self.cells[-1], self.study, contrasts
        )
        trs = {record.tr and round(record.tr, 2) for record in self.choice.used}
        tr = trs.pop() if len(trs) == 1 else None
        inclusion.loc[inclusion["level"] == "region", "name"] = list(self.regions["name"])
        tool = self.choice.used[0].run.tool
        return ModelResult(
            self.stem,
            self.model,
            self.regions,
            inclusion,
            fits[:-1] or fits,
            contrasts,
            self.covariates,
            tool,
            fits[-1],
            tr and tr * (fits[-1].facts["downsample_factor"] or 1),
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
            Workers(executor.cpus, progress=True),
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
        key = digest(code_version("steps.fitting"), options, choice.columns, choice.regions, inputs)
        return Cell(
            name, condition, runs, settings.work_dir / WORKFLOW / f"{self.model}_{key}", families
        )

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
        edges = estimator.edges(question.alpha, question.correction, question.min_effect)
        participants = [records[0].run.participant for records in cell.runs.values()]
        conditions = [key[1] for key in cell.runs if isinstance(key, tuple)]
        return CohortFit(cell.name, participants, estimator, edges, facts, sources, conditions)

    def _contrasts(self, common: CohortFit, companions: bool) -> list[Contrast]:
        cohort = partial(self._cohort, self.cells[-1], "ggm")
        chosen = [m for m in MEASURES if m in self.settings.question.measure]
        measures = [measure for measure in chosen if companions or measure == "direct"]
        return self.study.contrasts(measures, common.estimator, cache(cohort))

    def _with_variability(
        self, fit: CohortFit, cell: Cell, study: Study, contrasts: list[Contrast]
    ) -> tuple[CohortFit, list[Contrast]]:
        if (wanted := self.settings.question.stretches) == "none":
            return fit, contrasts
        cohort = Cohort(self._cohort(cell, self.model).subjects, fit.estimator.regions_)
        found, contrasts = study.variability(
            fit.estimator, cohort, sessions_of(cell.files), wanted, contrasts
        )
        if not found.complete:
            log.warning("%s: %s", ", ".join(filter(None, (self.title, cell.name))), found.note)
        return replace(fit, variability=found), contrasts

    def _cohort(self, cell: Cell, model: str) -> Cohort:
        choice = self.choice
        return read_cohort(cell.files, model, self.settings.serial, choice.regions, choice.columns)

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
