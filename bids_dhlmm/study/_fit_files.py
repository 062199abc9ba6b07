"""Take the subjects of one fit from their series to the fit's file."""

import gzip
import json
import logging
import shutil
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from bids_dhlmm.io.write._archives import is_intact
from bids_dhlmm.steps.fitting import FitSteps
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._scan_files import checksums_of, frames_of, paths_of

log = logging.getLogger(__name__)


class CohortFiles(NamedTuple):
    """These are the subjects of one fit: a group in a condition, either of which may be
    everyone.
    """

    name: str
    condition: str
    #: By row of the design.
    runs: dict[Any, list[Record]]
    #: Named after all that the fit depends on, so that a stale one is never found there.
    folder: Path
    clusters: list[int] | None = None

    @property
    def files(self) -> list[list[Path]]:
        return paths_of(self.runs.values())

    @property
    def fit_file(self) -> Path:
        return self.folder / "merge" / "fit.npz"

    @property
    def checksums(self) -> list[str]:
        return checksums_of(self.runs.values())

    @property
    def frames(self) -> list[list[int]] | None:
        """Return each run's frames, if the rows are conditions."""
        return frames_of(self.runs.values())

    @property
    def plan_file(self) -> Path:
        return self.folder / "plan" / "plan.npz"

    def block_files(self, n_blocks: int) -> list[Path]:
        return [self.folder / f"block_{k + 1}" / "block.npz" for k in range(n_blocks)]

    def discard_damaged(self, only_block: int | None) -> None:
        """Remove each step that left a damaged file, so that it is done again.

        A job of an array looks only at the steps that no other may be in the middle of.
        """
        steps = sorted(self.folder.glob("*/"))
        if only_block is not None:
            block_name = f"block_{only_block}"
            steps = [
                s for s in steps if s.name == block_name or not (only_block or "block_" in s.name)
            ]
        for step in (step for step in steps if not all(map(_is_sound, step.iterdir()))):
            log.info("%s is damaged, and is made again.", step)
            shutil.rmtree(step)

    def is_done(self, n_blocks: int, only_block: int | None) -> bool:
        """Say whether the fit is there; or the one block, or for 0 the plan."""
        files = [
            self.fit_file if only_block is None else self.plan_file,
            *self.block_files(n_blocks),
        ]
        return self.fit_file.exists() or files[only_block or 0].exists()

    def fit(self, steps: FitSteps, n_blocks: int, only_block: int | None, resumable: bool) -> None:
        """Do what is missing, in this process. If ``resumable``, save each stage as it ends.

        The files are those of the workflow's nodes, so this can go on from where that stopped.
        """
        if not (resumable or only_block is not None or self.plan_file.exists()):
            steps.finish(None, [], self.fit_file)
            return
        if not self.plan_file.exists():
            steps.plan(self.plan_file, with_grams=only_block is not None)
        files = self.block_files(n_blocks)
        for k, file in enumerate(files):
            if only_block in (None, k + 1) and not file.exists():
                steps.solve(self.plan_file, k, n_blocks, file)
        if only_block is None:
            steps.finish(self.plan_file, files, self.fit_file)


def _is_sound(file: Path) -> bool:
    """Beside a step's archive lie Nipype's records of it."""
    if file.suffix == ".npz":
        return is_intact(file)
    try:
        if file.suffix == ".json":
            json.loads(file.read_bytes())
        return file.suffix != ".pklz" or bool(gzip.decompress(file.read_bytes()))
    except (gzip.BadGzipFile, zlib.error, EOFError, ValueError):
        return False
