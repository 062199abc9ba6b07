"""Name some scans' clean series on disk, with all that decides the frames which a measure gets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.settings import Serial
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.steps._cohorts import Prepared, prepare, read_matrices
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.study._records import Record


@dataclass(frozen=True, eq=False)
class ScanFiles:
    """These are the arguments of ``prepare``.

    The cache knows the series by their names and checksums.
    """

    #: Each scan's runs.
    runs: Sequence[Sequence[Record]]
    #: The names of the files' columns, and those that are used.
    columns: Sequence[str]
    regions: Sequence[str]
    serial: Serial
    conditions: Sequence[str] = ()
    model: str = "ggm"
    gaps: bool = False
    reader: SeriesStore = field(default_factory=SeriesStore, compare=False)
    cache: Cache = field(default_factory=Cache, compare=False)
    #: A folder that holds the frames instead of memory.
    scratch: Path | None = field(default=None, compare=False)

    @cached_property
    def prepared(self) -> Prepared:
        """Return the frames, z-scored and treated for serial correlation."""
        if self.scratch is not None:  # A copy in the cache would double the disk that they take.
            return self._prepare()
        return Prepared._of(self.cache.call(_frames, self), on_disk=False)

    @cached_property
    def matrices(self) -> Matrices:
        """Return the scans' matrices, if that is what the files hold."""
        checksums = checksums_of(self.runs)
        return read_matrices(self.paths, self.regions, self.columns, checksums, self.reader)

    def among(self, rows: Iterable[int]) -> Self:
        """Return the files of some of the scans."""
        return replace(self, runs=[self.runs[row] for row in rows])

    @property
    def paths(self) -> list[list[Path]]:
        return paths_of(self.runs)

    def _prepare(self) -> Prepared:
        return prepare(
            self.paths,
            self.model,
            self.serial,
            regions=self.regions,
            column_names=self.columns,
            checksums=checksums_of(self.runs),
            scratch=self.scratch,
            store=self.reader,
            frames=frames_of(self.runs),
            conditions=self.conditions,
            gaps=self.gaps,
        )


def paths_of(scans: Iterable[Sequence[Record]]) -> list[list[Path]]:
    return [[run.path for run in runs] for runs in scans]


def checksums_of(scans: Iterable[Sequence[Record]]) -> list[str]:
    return [run.checksum for runs in scans for run in runs]


def frames_of(scans: Iterable[Sequence[Record]]) -> list[list[int]] | None:
    """Return each run's frames, if the scans are conditions."""
    chosen = [run.frames for runs in scans for run in runs]
    return [np.flatnonzero(frames).tolist() for frames in chosen if frames is not None] or None


def _frames(files: ScanFiles) -> dict[str, Any]:
    return files._prepare()._content()
