"""The participant level: bring every run's clean time series up to date."""

import logging
import shutil
import tempfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from bids_dhlmm.app.execution import Executor, step_error
from bids_dhlmm.errors import AppError, Excluded, UsageError, as_app_error
from bids_dhlmm.io.find.names import label, without_prefix
from bids_dhlmm.io.find.runs import Found, Run, Skipped
from bids_dhlmm.io.read.timeseries import sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write.atomic import discard_abandoned, write_json
from bids_dhlmm.io.write.derivative import Derivative
from bids_dhlmm.io.write.fingerprint import code_version, digest, file_digest
from bids_dhlmm.io.write.tables import write_table
from bids_dhlmm.report.participant import write_participant_page
from bids_dhlmm.settings import EXTRACTION_LOG, Cleaning, Settings
from bids_dhlmm.steps.participant import check_image, import_run
from bids_dhlmm.steps.records import Record

log = logging.getLogger(__name__)

#: Nipype's bookkeeping grows faster than a workflow does, so runs are taken this many at a time.
BATCH = 250


def cleaning_for(found: Found, settings: Settings) -> Cleaning:
    """Time series come denoised, so only the filters and the limits apply to them."""
    cleaning = settings.cleaning
    if not found.runs or found.runs[0].tool == "fmriprep":
        return cleaning
    if cleaning.denoise_strategy not in ("simple", "none") or cleaning.fd_thresh:
        raise UsageError(
            "--denoise-strategy and --fd-thresh need images and their confounds, but "
            f"{found.root} holds time series. Drop them; to choose among denoised versions, use "
            "--bids-filter-file."
        )
    log.info("These are time series, so they are taken as already denoised.")
    return replace(cleaning, denoise_strategy="none")


class ParticipantLevel:
    """Sorts the runs into ``records``, which are ready for the group level, and ``skipped``."""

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

    def check(self) -> None:
        """Find the finished runs, and the faults that show before any voxel is read."""
        atlas = self.found.atlas
        atlas_files = [atlas.image, atlas.labels] if atlas else []
        shared = [
            code_version("steps.participant"),
            asdict(self.cleaning),
            self.settings.selection.regions_in_rows,
        ]
        shared += [[file and file_digest(file) for file in atlas_files]]
        for skipped in self.skipped:
            if skipped.exit_code:
                log.error("%s", skipped.reason)
        for run in self.found.runs:
            try:
                sources = [
                    file
                    for file in (run.path, run.confounds, run.mask, run.outliers, run.motion)
                    if file
                ]
                described = [
                    s for s in map(sidecar_of, filter(None, [run.confounds])) if s.exists()
                ]
                facts = [run.tool, run.participant, run.tr, run.mean_fd, run.deleted_frames]
                fingerprint = digest(shared, facts, *map(file_digest, sources + described))
                if self._adopt(run, fingerprint):
                    continue
                self._outdated.append(run)
                if run.tool == "fmriprep":
                    check_image(run.path, run.confounds, run.mask, run.tr, self.cleaning)
            except (AppError, OSError) as error:
                self._skip(run, error)
            else:
                origin = {"Participant": run.participant, "Fingerprint": fingerprint}
                self.pending.append(
                    (run, origin | {"Sources": list(map(self.output.uri, sources))})
                )

    def run(self) -> None:
        if self.records:
            log.info("Reusing %d finished runs.", len(self.records))
        stale = [self.output.root / run.output for run in self._outdated]
        # A table with no sidecar is from a job that stopped between the two, and is rewritten.
        stale = [
            file
            for table in stale
            if sidecar_of(table).exists()
            for file in (sidecar_of(table), table)
        ]
        self.output.set_aside(stale, "Earlier time series")
        for folder in {(self.output.root / run.output).parent for run, _ in self.pending}:
            discard_abandoned(folder)
        for name in {run.entities["atlas"] for run in self.found.runs}:
            self.output.describe_atlas(name, self.found.atlas.image if self.found.atlas else None)
        images = bool(self.found.runs) and self.found.runs[0].tool == "fmriprep"
        if images or self.settings.selection.timeseries_pattern:
            self._remember_flags()
        if images:
            for start in range(0, len(self.pending), BATCH):
                self._extract(self.pending[start : start + BATCH])
        elif self.pending:
            self._import()
        self._write_pages()

    def _adopt(self, run: Run, fingerprint: str) -> bool:
        """Take up a run's output if it is whole, and was made from these inputs and settings."""
        path = self.output.root / run.output
        with suppress(AppError, FileNotFoundError):
            sidecar = read_json(sidecar_of(path))
            if sidecar.get("Fingerprint") == fingerprint and sidecar["Checksum"] == file_digest(
                path
            ):
                self.records[run.output] = Record.from_sidecar(run, path, sidecar)
                for warning in sidecar["Warnings"]:
                    log.warning("%s", warning)
                return True
        return False

    def _skip(self, run: Run, error: Exception) -> None:
        known = as_app_error(error)
        assert known is not None
        if isinstance(known, UsageError):
            raise known
        self.skipped.append(Skipped(run.path, run.participant, str(known), known.exit_code, run))
        if known.exit_code == Excluded.exit_code:
            log.warning("Left out %s: %s.", run.path.relative_to(self.found.root), known)
        else:
            log.error("%s", known)

    def _import(self) -> None:
        """Reading a table takes less time than starting a job would, so it is done here."""
        in_rows = self.settings.selection.regions_in_rows
        for run, origin in tqdm(self.pending, desc="time series", unit="run"):
            try:
                import_run(run, self.output.root / run.output, self.cleaning, in_rows, origin)
            except AppError as error:
                self._skip(run, error)
            else:
                self._adopt(run, origin["Fingerprint"])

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

    def _remember_flags(self) -> None:
        selection = asdict(self.settings.selection)
        kept = (
            "derivatives",
            "space",
            "timeseries_pattern",
            "regions_in_rows",
            "tr",
            "atlas",
            "atlas_labels",
        )
        flags = {name: selection[name] for name in kept} | asdict(self.settings.cleaning)
        write_json(self.output.root / EXTRACTION_LOG, flags)

    def _write_pages(self) -> None:
        problems = defaultdict(list)
        for skipped in self.skipped:
            if skipped.run or skipped.exit_code:
                problems[skipped.participant].append(skipped)
        changed = {run.participant for run in self._outdated}
        for participant in sorted({run.participant for run in self.found.runs} | set(problems)):
            folder = self.output.root / f"sub-{label(without_prefix(participant, 'sub'))}"
            listing = self.output.root / "logs" / f"{folder.name}_skipped.tsv"
            page = folder.with_suffix(".html")
            if (
                participant in changed
                or participant in problems
                or listing.exists()
                or not page.exists()
            ):
                rows = [
                    (self.output.uri(s.path), s.reason, s.exit_code)
                    for s in problems.get(participant, [])
                ]
                write_participant_page(
                    page, participant, sorted(folder.rglob("*_timeseries.tsv")), rows
                )
                if rows:
                    write_table(
                        listing, pd.DataFrame(rows, columns=["name", "reason", "exit_code"])
                    )
                else:
                    listing.unlink(missing_ok=True)
