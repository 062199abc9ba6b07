"""Bring every run's clean time series up to date."""

import logging
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from bids_dhlmm._helpers import Helpers
from bids_dhlmm._progress import tracked
from bids_dhlmm.errors import AppError, Excluded, TooLarge, UsageError, as_app_error
from bids_dhlmm.io.find._runs import Found, Run, Skipped
from bids_dhlmm.io.read._matrices import forget_stack
from bids_dhlmm.io.read._timeseries import TimeSeries, check_limits, sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import discard_abandoned
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.io.write._fingerprint import code_version, content_digest, digest, file_digest
from bids_dhlmm.io.write._tables import correlations_of
from bids_dhlmm.pipeline._borrowing import borrow, borrow_pages, files_of_series
from bids_dhlmm.pipeline._execution import Executor, step_error
from bids_dhlmm.pipeline._importing import discard_page, import_runs, write_page
from bids_dhlmm.pipeline._inputs import atlas_files, facts_of, files_of
from bids_dhlmm.pipeline._listings import listed, write_listings
from bids_dhlmm.pipeline._remembered import DIGEST, digest_of_flags, remember
from bids_dhlmm.pipeline._resources import allowed_memory_mb
from bids_dhlmm.pipeline._tally import Tally
from bids_dhlmm.report._pages import is_whole
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.settings import Cleaning, Settings
from bids_dhlmm.stats._limits import BASE_MB
from bids_dhlmm.steps._history import GENERATOR
from bids_dhlmm.steps._participant import check_image, clean_run, peek_shape
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._regions import known_regions

log = logging.getLogger(__name__)

#: Nipype's bookkeeping grows faster than a workflow does, so runs are taken this many at a time.
BATCH = 250
#: The share of the spare memory in which the group level keeps time series, and not on disk.
SERIES_SHARE = 0.05


def cleaning_for(found: Found, settings: Settings) -> Cleaning:
    """Time series come denoised, so only the filters and the limits apply to them."""
    cleaning = settings.cleaning
    if settings.selection.matrix_pattern is not None:
        return replace(cleaning, denoise_strategy="none")
    if found.runs and found.runs[0].denoised:
        if cleaning.denoise_strategy not in ("simple", "none"):
            raise UsageError(f"The images in {found.root} are denoised. Drop --denoise-strategy.")
        log.info("These images are denoised already, so no confounds are removed.")
        return replace(cleaning, denoise_strategy="none")
    if not found.runs or found.runs[0].tool == "fmriprep":
        return cleaning
    if cleaning.denoise_strategy not in ("simple", "none") or cleaning.fd_thresh:
        raise UsageError(
            "--denoise-strategy and --fd-thresh need images and their confounds, but "
            f"{found.root} holds time series. Drop them; to choose among denoised versions, use "
            "--bids-filter-file."
        )
    if cleaning.min_coverage != Cleaning.min_coverage:
        log.warning(
            "--min-coverage has no effect on time series, whose tool has already decided which "
            "regions are covered. Set its own threshold instead."
        )
    log.info("These are time series, so they are taken as already denoised.")
    return replace(cleaning, denoise_strategy="none")


class ParticipantLevel:
    """This sorts the runs into ``records``, which are ready for the group level, and
    ``skipped``.
    """

    def __init__(
        self, found: Found, settings: Settings, executor: Executor, output: Derivative
    ) -> None:
        self.found, self.settings, self.executor, self.output = found, settings, executor, output
        self.cleaning = cleaning_for(found, settings)
        self.records: dict[Path, Record] = {}
        self.skipped = list(found.skipped)
        #: The runs still to do, each with what its sidecar will say of its origin.
        self.pending: list[tuple[Run, dict[str, Any]]] = []
        self._outdated: list[Run] = []
        self._peeked: dict[Path, tuple[TimeSeries, dict[str, Any]] | None] = {}
        self._with_pages = not settings.execution.skip_report
        self._paged: set[str] = set()
        self._too_large: dict[Path, TooLarge] = {}
        self.tally, self.helpers = Tally(found.root), Helpers()
        self.store = SeriesStore()
        if settings.analysis_level == "group":
            spare = min(executor.memory_mb, allowed_memory_mb()) - BASE_MB
            self.store = SeriesStore(settings.work_dir, SERIES_SHARE * spare)

    def check(self) -> None:
        """Find the finished runs, and the faults that show before any voxel is read."""
        shared = [
            code_version(),
            asdict(self.cleaning),
            self.settings.selection.regions_in_rows,
        ]
        shared += [list(map(file_digest, atlas_files(self.found)))]
        for skipped in self.skipped:
            if skipped.exit_code:
                self.tally.add(logging.ERROR, skipped.reason, skipped.path)
        runs, flags = self.found.runs, digest_of_flags(self._as_remembered())
        for run in tracked(runs, "checking", len(runs), "run", if_slow=True):
            try:
                if run.tool not in ("fmriprep", "bids-dhlmm") and run.matrix is None:
                    check_limits(run.path, self.settings.selection.regions_in_rows)
                sources, sidecars = files_of(run)
                fingerprint = digest(shared, facts_of(run), *map(file_digest, sources + sidecars))
                if self._adopt(run, fingerprint):
                    continue
                self._outdated.append(run)
                if run.tool == "fmriprep":
                    check_image(
                        run.path,
                        confounds=run.confounds,
                        mask=run.mask,
                        tr=run.tr,
                        cleaning=self.cleaning,
                        events=run.events,
                        start_time=run.start_time,
                        outliers=run.outliers,
                        band=run.band,
                    )
            except (AppError, OSError) as error:
                self._skip(run, error)
            else:
                origin = {"Participant": run.participant, "Fingerprint": fingerprint, DIGEST: flags}
                origin |= {GENERATOR: run.generator} if run.generator else {}
                self.pending.append(
                    (run, origin | {"Sources": list(map(self.output.uri, sources))})
                )

        self._check_some_fit()

    def _check_some_fit(self) -> None:
        """Refuse if all runs are past a limit. Some limits show only once a series is read."""
        for run, origin in self.pending:
            if run.tool == "fmriprep":
                return
            self._peeked[run.output] = self._clean(run, origin)
            if run.output not in self._too_large:
                return
        errors = [*self._too_large.values(), *self.found.too_large]
        if errors and len(self._too_large) == len(self.found.runs):
            raise errors[0]

    def peek(self, runs: list[Run]) -> tuple[int, int]:
        """Return the frames and regions of the smallest of the first runs, and keep those."""
        if runs[0].tool == "fmriprep":
            return peek_shape(runs, False)
        first = [item for item in self.pending if item[0] in runs[:3]]
        self._peeked |= {run.output: self._clean(run, origin) for run, origin in first}
        cleaned = filter(None, (self._peeked[run.output] for run, _ in first))
        return min((series.values.shape for series, _ in cleaned), default=(0, 0))

    def rehearse(self) -> None:
        """Read the time series as ``run`` would, for a dry run, and write nothing."""
        for run, origin in self.pending:
            if run.tool != "fmriprep" and (cleaned := self._clean(run, origin)):
                checksum = content_digest(cleaned[0].values.tobytes())
                self._record(run, cleaned[1] | {"Checksum": checksum})
        self.tally.sum_up()

    def catch_up(self) -> None:
        """Take up the series that another job has finished since they were checked."""
        done = self._adopt_pending()
        self._outdated = [run for run in self._outdated if run.output not in done]

    def _adopt_pending(self) -> set[Path]:
        done = {
            run.output for run, origin in self.pending if self._adopt(run, origin["Fingerprint"])
        }
        self.pending = [item for item in self.pending if item[0].output not in done]
        return done

    def stale(self) -> list[Path]:
        """Return the files that other settings or inputs made."""
        tables = (self.output.root / run.output for run in self._outdated)
        # A table with no sidecar is from a job that stopped between the two, and is rewritten.
        return [
            file
            for table in tables
            if sidecar_of(table).exists()
            for file in files_of_series(table)
        ]

    def run(self) -> None:
        self.output.set_aside(self.stale(), "Earlier time series")
        if self.settings.study_dir is not None:
            wanted = [(run.output, origin["Fingerprint"]) for run, origin in self.pending]
            borrow(self.output.root, wanted)
            self._adopt_pending()
        if self.records:
            log.info("Reusing %d finished runs.", len(self.records))
        for folder in {(self.output.root / run.output).parent for run, _ in self.pending}:
            discard_abandoned(folder)
        self._describe_atlases()
        images = bool(self.found.runs) and self.found.runs[0].tool == "fmriprep"
        remember(self._as_remembered())
        if images:
            for start in range(0, len(self.pending), BATCH):
                self._extract(self.pending[start : start + BATCH])
        elif self.pending:
            self._import()
        forget_stack()
        self.tally.sum_up()
        self._write_pages()

    def _as_remembered(self) -> Settings:
        """Leave out a strategy that had no effect, so that it sets no job apart from another."""
        if all(run.tool == "fmriprep" and not run.denoised for run in self.found.runs):
            return self.settings
        cleaning = replace(self.settings.cleaning, denoise_strategy=Cleaning.denoise_strategy)
        return replace(self.settings, cleaning=cleaning)

    def _adopt(self, run: Run, fingerprint: str) -> bool:
        """Take up a run's output if it is whole, and was made from these inputs and settings."""
        path = self.output.root / run.output
        with suppress(AppError, FileNotFoundError, KeyError):
            sidecar = read_json(sidecar_of(path))
            if sidecar["Fingerprint"] != fingerprint or sidecar["Checksum"] != file_digest(path):
                return False
            if self.settings.analysis_level == "participant" and run.matrix is None:
                # No question reads a series' matrix.
                matrix = correlations_of(path)
                if read_json(sidecar_of(matrix))["Checksum"] != file_digest(matrix):
                    return False
            self._record(run, sidecar)
            return True
        return False

    def _record(self, run: Run, sidecar: dict[str, Any]) -> None:
        self.records[run.output] = Record.from_sidecar(run, self.output.root / run.output, sidecar)
        for warning in sidecar["Warnings"]:
            in_full = warning.replace(run.path.name, str(run.path))
            self.tally.add(logging.WARNING, in_full, run.path)

    def _skip(self, run: Run, error: Exception) -> None:
        known = as_app_error(error)
        assert known is not None
        if isinstance(known, UsageError):
            raise known
        if isinstance(known, TooLarge):
            self._too_large[run.output] = known
        self.skipped.append(Skipped(run.address, run.participant, str(known), known.exit_code, run))
        if known.exit_code == Excluded.exit_code:
            message = f"Left out {run.address.relative_to(self.found.root)}: {known}."
            self.tally.add(logging.WARNING, message, run.address)
        else:
            self.tally.add(logging.ERROR, str(known), run.address)

    def _clean(self, run: Run, origin: dict[str, Any]) -> tuple[TimeSeries, dict[str, Any]] | None:
        if run.output in self._peeked:
            return self._peeked.pop(run.output)
        try:
            return clean_run(run, self.cleaning, self.settings.selection.regions_in_rows, origin)
        except AppError as error:
            self._skip(run, error)
            return None

    def _import(self) -> None:
        """Reading a table takes less time than starting a job would, so no workflow does it."""
        # A stack is read once if its matrices are taken in turn. Pages then have to wait.
        of_matrices = self.settings.selection.matrix_pattern is not None
        with_pages, jobs = self._with_pages and not of_matrices, defaultdict(list)
        for run, origin in self.pending:
            if self._peeked.get(run.output, True):  # Or else its fault is known.
                key = str(run.path) if of_matrices else "", run.participant
                jobs[key].append((run, origin, self._peeked.pop(run.output, None)))
        batches = [jobs[key] for key in sorted(jobs)]
        root, in_rows = self.output.root, self.settings.selection.regions_in_rows
        job = partial(import_runs, root, self.cleaning, in_rows, with_pages)
        outcomes = chain.from_iterable(self.helpers.stream(job, batches))
        runs = [run for batch in batches for run, *_ in batch]
        label = "matrices" if of_matrices else "time series"
        for outcome, run in zip(tracked(outcomes, label, len(runs), "run"), runs, strict=True):
            if isinstance(outcome, AppError):
                self._skip(run, outcome)
            else:
                self._record(run, outcome[1])
                self.store.add(root / run.output, *outcome)
                if with_pages:
                    self._paged.add(run.participant)

    def _extract(self, batch: list[tuple[Run, dict[str, Any]]]) -> None:
        from nipype_interfaces import init_participant_wf

        assert self.found.atlas is not None
        inputs = [
            {
                "in_file": run.path,
                "confounds_file": run.confounds,
                "mask_file": run.mask,
                "t_r": run.tr,
                "out_file": self.output.root / run.output,
                "metadata": origin,
                "events_files": [file for file, _ in run.events] or None,
                "event_names": [condition or "" for _, condition in run.events] or None,
                "start_time": run.start_time,
                "outliers_file": run.outliers,
                "band": run.band,
            }
            for run, origin in batch
        ]
        workflow = init_participant_wf(
            inputs, self.found.atlas.image, self.found.atlas.labels, self.cleaning
        )
        # The outputs themselves are the record of what is finished, so each job can have a folder
        # of its own, and many jobs can share one work folder.
        self.settings.work_dir.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="participant-", dir=self.settings.work_dir))
        failure = self.executor.run(
            workflow, folder, "extraction", min(self.executor.cpus, len(batch))
        )
        for k, (run, origin) in enumerate(batch):
            if not self._adopt(run, origin["Fingerprint"]):
                error = step_error(folder / workflow.name / f"extract_{k}")
                if error is None and failure and failure.is_transient:
                    raise failure
                if error and error.is_transient:
                    raise error  # The machine's fault, so the run must not be left out for it.
                self._skip(run, error or AppError(f"{run.path}: {failure}"))
        shutil.rmtree(folder, ignore_errors=True)

    def _describe_atlases(self) -> None:
        """Write each atlas's table. A question's own labels replace it only with the series."""
        is_making = self.settings.analysis_level == "participant" or bool(self.pending)
        for name in {run.entities["atlas"] for run in self.found.runs}:
            is_due = is_making or not self.output.atlas_table(name).exists()
            regions = known_regions(self.found, self.settings.selection, name) if is_due else None
            image = self.found.atlas.image if self.found.atlas else None
            self.output.describe_atlas(name, image, regions)

    def _write_pages(self) -> None:
        root = self.output.root
        relisted = write_listings(self.output, self.found.runs, self.skipped)
        problems = defaultdict(list)
        for skipped in self.skipped:
            if skipped.run or skipped.exit_code:
                problems[skipped.participant].append(listed(self.output, skipped))
        people = {run.participant for run in self.found.runs} | set(problems)
        changed = {run.participant for run in self._outdated} - self._paged
        changed |= relisted - self._paged | self._paged & set(problems)
        due = [
            (name, problems[name])
            for name in sorted(people)
            if name in changed or not is_whole(root / page_of(name))
        ]
        if self.settings.study_dir is not None and self._with_pages:
            copied = borrow_pages(root, [name for name, faults in due if not faults])
            due = [(name, faults) for name, faults in due if name not in copied]
        job: Callable[[Any], dict[Path, Any]] = partial(
            write_page if self._with_pages else discard_page, root
        )
        pages = self.helpers.stream(job, due)
        for read in tracked(pages, "pages", len(due), "participant", if_slow=True):
            for path, cleaned in read.items():
                self.store.add(path, *cleaned)
