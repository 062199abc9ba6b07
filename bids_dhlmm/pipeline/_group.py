"""Check the question, run every model's fits, and publish them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bids_dhlmm._progress import working
from bids_dhlmm.errors import AppError, BadData, CannotCreate
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.write._fingerprint import digest
from bids_dhlmm.io.write._locks import in_turn
from bids_dhlmm.pipeline._execution import Executor
from bids_dhlmm.pipeline._inputs import phenotypes_of
from bids_dhlmm.pipeline._locks import only_job, others_at_work
from bids_dhlmm.pipeline._model_run import ModelRun, measures_of
from bids_dhlmm.pipeline._participant import ParticipantLevel
from bids_dhlmm.pipeline._publish import Publisher
from bids_dhlmm.pipeline._resources import budget
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.study._conditions import check_events, runs_by_condition
from bids_dhlmm.study._controls import controls_among
from bids_dhlmm.study._discovery import Discovery
from bids_dhlmm.study._file_store import WORKFLOW
from bids_dhlmm.study._records import Record, split_analyses
from bids_dhlmm.study._regions import known_regions
from bids_dhlmm.study._visits import Visit, check_pairs, check_repeats, in_order, unpaired

log = logging.getLogger(__name__)


class GroupLevel:
    def __init__(self, participants: ParticipantLevel, cautions: list[str]) -> None:
        self.participants, self.cautions = participants, cautions
        self.found = participants.found
        self.settings = participants.settings
        self.output = participants.output
        self.executor: Executor = participants.executor
        question = self.settings.question
        self.runs = split_analyses(self.found.runs, question.occasions)
        self.phenotypes = phenotypes_of(self.found, self.settings)
        self.known_regions = {
            stem: known_regions(self.found, self.settings.selection, runs[0].entities["atlas"])
            for stem, runs in self.runs.items()
        }
        #: The exit code of each fault met.
        self.faults: list[int] = []
        #: The lines on which the command ends.
        self.answers: list[str] = []
        self.published = False
        self.written: list[Path] = []
        self.discovery = Discovery.named_in(self.settings)

    def check(self) -> None:
        """Refuse, before any long work, a question that cannot be answered or a fit too large."""
        question, errors = self.settings.question, []
        check_events(self.found.runs, question.conditions, self.settings.cleaning.condition_column)
        measures = {desc for model in question.cohorts for desc in measures_of(question, model)}
        if self.discovery.findings and not self.discovery.of_measures(measures).findings:
            file, finding = next(iter(self.discovery.findings.items()))
            raise BadData(
                f"{file} has claims on {[claims.desc for claims in finding.measures]}, and this "
                f"study tests {sorted(measures)}. Give the discovery's --measure and --model."
            )
        everyone = runs_by_condition(self.found.runs, question.conditions)
        if visits := in_order(Visit.of(run, question) for run in everyone):
            for line in self.phenotypes.understood(visits).lines():
                log.info("%s", line)
            self.phenotypes.warn_of_unmatched(visits)
        for stem, runs in self.runs.items():
            ruled_out = self._ruled_out(runs)
            runs = [run for run in runs if run.address not in ruled_out]
            visits = in_order(
                Visit.of(run, question) for run in runs_by_condition(runs, question.conditions)
            )
            if len({visit.participant for visit in visits}) < MIN_SUBJECTS:
                continue
            known = self.known_regions[stem]
            frames, regions = self._shape(runs)
            try:
                check_pairs(visits, question)
                check_repeats(visits, question)
                controls_among(self.phenotypes, visits)
                lone = unpaired(visits, question)
                visits = [visit for visit in visits if visit.participant not in lone]
                if len(visits) >= (2 * MIN_SUBJECTS if question.paired else MIN_SUBJECTS):
                    self.phenotypes.check(visits)
                for kind in question.cohorts if question.needs_fit else ["none"]:
                    size = (
                        len(visits),
                        regions if known is None else len(known),
                        frames * len(runs),
                    )
                    limits = (
                        self.executor.threads,
                        self.executor.memory_mb,
                        self.settings.work_dir,
                    )
                    budget(kind, size, *limits, len(question.model))
            except AppError as error:
                errors.append(error)
        if errors and len(errors) == len(self.runs):
            message = str(errors[0])
            if len(errors) > 1:
                message += f" The runs make analyses that are never pooled: {', '.join(self.runs)}."
            raise type(errors[0])(message)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Only one job may publish a question. Those of an array run side by side."""
        if self.settings.execution.block is not None:
            yield
            return
        self.output.create()
        with only_job(self.output):
            yield

    def make_series(self) -> None:
        """Questions share the series, so none may replace those that another is reading."""
        with in_turn(self.output.root / "logs", ["series"]):
            self.participants.catch_up()
            if self.participants.stale() and (busy := others_at_work(self.output)):
                raise CannotCreate(
                    f"The question {busy[0]} is using the series in {self.output.root}, and this "
                    "one needs others. Wait for it, or choose another output folder."
                )
            self.participants.run()

    def rehearse(self) -> dict[Path, str]:
        """Say, for a dry run, why each run that no model would use is left out."""
        reasons: dict[Path, str] = {}
        for stem, runs in self.runs.items():
            if any(run.tool == "fmriprep" for run, _ in self.participants.pending):
                reasons |= self._ruled_out(runs)
                continue
            models = self._models(stem)
            for model in models:
                self._prepare(model)
            used = {record.path for model in models for record in model.choice.used}
            for record, reason in models[0].choice.reasons.items():
                if record.path not in used:
                    reasons[record.run.address] = reason
        return reasons

    def run(self) -> None:
        models = [model for stem in self.runs for model in self._models(stem)]
        with working("choosing subjects and regions"):
            ready = [model for model in models if self._prepare(model)]
        if (block := self.settings.execution.block) is None:
            for model in ready:
                model.warn_early()
            fits = [files.folder.name for model in ready for files in model.cohorts]
            with in_turn(self.settings.work_dir / "locks", fits):
                fitted = self._fit(ready, None)
            with working("tests, tables and report"):
                self._publish(models, fitted)
            return
        # Jobs of an array take turns at the shared steps, which only the first has to compute.
        with in_turn(self.settings.work_dir / "locks", ["plan"]):
            ready = self._fit(ready, 0)
        if ready and not (ready := [model for model in ready if block <= model.n_blocks]):
            log.info("There are fewer regions than blocks, so block %d has nothing to do.", block)
        if self._fit(ready, block) if block else ready:
            log.info("Block %d is finished. Merge by running without --block.", block)

    def _models(self, stem: str) -> list[ModelRun]:
        records, store = self._records(self.runs[stem]), self.participants.store
        return [
            ModelRun(stem, kind, records, self.phenotypes, self.settings, store)
            for kind in self.settings.question.cohorts
        ]

    def _ruled_out(self, runs: list[Run]) -> dict[Path, str]:
        """Return the runs that the participants table leaves out, and why."""
        question = self.settings.question
        visits = [
            (r.address, Visit.of(r, question)) for r in runs_by_condition(runs, question.conditions)
        ]
        reasons = self.phenotypes.left_out(in_order(visit for _, visit in visits))
        used = {path for path, visit in visits if visit not in reasons}
        return {path: reasons[visit] for path, visit in visits if path not in used}

    def _shape(self, runs: list[Run]) -> tuple[int, int]:
        """Return a run's frames and regions."""
        if records := self._records(runs):
            return records[0].n_rows, len(records[0].columns)
        return self.participants.peek(runs)

    def _records(self, runs: list[Run]) -> list[Record]:
        done = self.participants.records
        return [done[run.output] for run in runs if run.output in done]

    def _fail(self, model: ModelRun, error: AppError) -> None:
        log.error("%s", f"{model.title}: {error}" if model.title else error)
        self.faults.append(error.exit_code)

    def _prepare(self, model: ModelRun) -> bool:
        try:
            model.prepare(self.executor, self.known_regions[model.stem], self.discovery)
        except AppError as error:
            self._fail(model, error)
            return False
        for fault in model.choice.faults:
            self.participants.tally.add(logging.ERROR, fault.reason, fault.path)
            self.faults.append(fault.exit_code)
        self.participants.tally.sum_up()
        return True

    def _fit(self, models: list[ModelRun], only_block: int | None) -> list[ModelRun]:
        """Run the fits that are not finished, and return the models in which none failed."""
        executor = self.executor
        for files in (files for model in models for files in model.cohorts):
            files.discard_damaged(only_block)
        if only_block is None and (blocks := sum(model.finished_blocks() for model in models)):
            log.info("Reusing %d finished blocks of nodes.", blocks)
        if here := [model for model in models if not model.through_nipype]:
            failed = [model for model in here if not self._fit_here(model, only_block)]
            models = [model for model in models if model not in failed]
        pending = {
            wf.name: wf
            for a in models
            if a.through_nipype
            for wf in a.workflows(executor.threads, only_block)
        }
        if not pending:
            return models
        from nipype.pipeline.engine import Workflow

        workflow = Workflow(WORKFLOW)
        workflow.add_nodes(list(pending.values()))
        failure = executor.run(
            workflow, self.settings.work_dir, "fit", executor.cpus // executor.threads
        )
        faults = {model: model.fault() for model in models} if failure else {}
        for model, fault in faults.items():
            if fault and fault.is_transient:
                raise fault
            if fault:
                self._fail(model, fault)
        sound = [model for model in models if not faults.get(model)]
        unexplained = len(sound) == len(models) or (
            only_block is None
            and not all(files.fit_file.exists() for a in sound for files in a.cohorts)
        )
        if failure and unexplained:
            raise failure
        return sound

    def _fit_here(self, model: ModelRun, only_block: int | None) -> bool:
        try:
            with working("fit"):
                model.fit(only_block)
        except AppError as error:
            if error.is_transient:
                raise
            self._fail(model, error)
            return False
        return True

    def _publish(self, models: list[ModelRun], fitted: list[ModelRun]) -> None:
        publisher = Publisher(
            self.output, self.settings, self.participants.cleaning, self.participants.helpers
        )
        for stem, runs in self.runs.items():
            outputs = {run.output for run in runs}
            skipped = [
                s for s in self.participants.skipped if s.run is None or s.run.output in outputs
            ]
            tables = {
                model: model.choice.inclusion(skipped, self.phenotypes, self.output.uri)
                for model in models
                if model.stem == stem
            }
            for table in tables.values():
                table["reason"] = table["reason"].map(self.output.portable, na_action="ignore")
            done = [model for model in tables if model in fitted]
            # Correlation needs no model, so it is tested once: on the GGM's subjects, if any.
            first = min(done, key=lambda model: model.model, default=None)
            inputs = self._inputs(stem)
            results = [a.analyse(tables[a], self.output, a is first) for a in done]
            publisher.write_tables(stem, results, pd.concat(tables.values()), inputs)
        publisher.write_report(self.cautions)
        self.answers, self.published = publisher.answers, bool(fitted)
        self.written = publisher.written
        if publisher.failed:
            self.faults.append(AppError.exit_code)
        if self.settings.execution.work_dir is None:
            for model in fitted:
                model.discard_intermediates()

    def _inputs(self, stem: str) -> str:
        """Return a digest of all the data behind one task and atlas's results."""
        records, regions = self._records(self.runs[stem]), self.known_regions[stem]
        series = [
            (str(record.run.output), record.checksum, record.mean_fd, record.tr)
            for record in records
        ]
        return digest(series, self.phenotypes.to_csv(), regions is not None and regions.to_csv())
