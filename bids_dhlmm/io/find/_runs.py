"""Define what discovery finds: the runs to use, and the files that it passes over."""

import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bids_dhlmm.errors import AppError, LeftOut, TooLarge
from bids_dhlmm.io.find._atlases import AtlasFiles
from bids_dhlmm.io.find._index import Index
from bids_dhlmm.io.find._names import SOURCE_ENTITIES, VARIANT_ENTITIES, same_scan, stem_of
from bids_dhlmm.io.find._spaces import space_of

#: How the reason begins for a file that a flag passes over, and that another job may take.
NOT_CHOSEN = "not chosen by"


class Matrix(NamedTuple):
    """This is what is known of a run's matrix before it is read."""

    #: As the user gave it.
    kind: str | None
    frames: int | None


@dataclass(frozen=True)
class Run:
    """A run is one BOLD image, time series or matrix, with the files that go with it."""

    path: Path
    #: The participant as the user writes it, with or without ``sub-``.
    participant: str
    entities: dict[str, str]
    #: "fmriprep" for an image; else "xcpd", "giga", "halfpipe", "cpac", "bids-dhlmm" or "plain".
    tool: str
    tr: float | None = None
    confounds: Path | None = None
    mask: Path | None = None
    #: XCP-D's table of the frames that it censored.
    outliers: Path | None = None
    motion: Path | None = None
    mean_fd: float | None = None
    #: How many frames were deleted without a record of where.
    deleted_frames: int = 0
    #: Whether frames may have been scrubbed by a regressor each, which leaves their rows in place.
    spikes: bool = False
    #: If its task responses are to be removed: each file of events, and its condition.
    events: tuple[tuple[Path, str | None], ...] = ()
    #: The time of the first stored frame, on the events' clock.
    start_time: float = 0.0
    #: The cut-offs of another tool's high-pass and low-pass filters, if they are on record.
    band: tuple[float | None, float | None] | None = None
    #: Whether this app has removed the responses already.
    responses_removed: bool = False
    #: In a file of several arrays: the one that is asked for, and which of its runs this is.
    variable: str | None = None
    part: int | None = None
    #: Whether another tool has denoised this image.
    denoised: bool = False
    #: How many frames its tool cut from the start, which ``start_time`` counts; None if unknown.
    cut_frames: int | None = None
    #: Why that count, or its absence, cannot be trusted.
    cut_doubt: str = ""
    #: Whether ``participant`` is a position in a CONN project, and no ID.
    by_position: bool = False
    #: Whether this app wrote the series, so that its sidecar says how it was cleaned.
    is_ours: bool = False
    #: The name and version of the other tool that its dataset's description credits.
    generator: str = ""
    #: Set if it is a matrix, and no time series.
    matrix: Matrix | None = None
    #: Whether ``participant`` is the number of a row in a table that has no IDs.
    by_order: bool = False

    @property
    def address(self) -> Path:
        """Return its file; for one matrix of a stack, with its number after a ``#``."""
        if self.matrix is None or self.part is None:
            return self.path
        return self.path.with_name(f"{self.path.name}#{self.part + 1}")

    @property
    def output(self) -> Path:
        """Return where the clean time series or the matrix goes, within the output folder."""
        ending = "mean_timeseries"
        if self.matrix is not None:
            ending = "raw_relmat" if self.matrix.kind == "raw" else "correlation_relmat"
        return _output_of(tuple(self.entities.items()), ending)


@cache
def _output_of(pairs: tuple[tuple[str, str], ...], ending: str) -> Path:
    entities = dict(pairs)
    folders = [stem_of(entities, [key]) for key in ("sub", "ses")]
    stem = stem_of(entities, (*SOURCE_ENTITIES, *VARIANT_ENTITIES, "atlas"))
    return Path(*folders, "func", f"{stem}_stat-{ending}.tsv")


class Skipped(NamedTuple):
    """This file is not used. ``exit_code`` is 0 if that is by design."""

    path: Path
    participant: str
    reason: str
    exit_code: int = 0
    run: Run | None = None


@dataclass
class Found:
    """This holds the runs that a search found under ``root``, and the files that it skipped."""

    root: Path
    runs: list[Run] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    atlas: AtlasFiles | None = None

    #: The faults of files that are past a limit.
    too_large: list[TooLarge] = field(default_factory=list)
    #: Those of the datasets that were looked at, which can be kept once writing has begun.
    indexes: list[Index] = field(default_factory=list)

    def fault(self, path: Path, participant: str, error: AppError) -> None:
        self.skipped.append(Skipped(path, participant, str(error), error.exit_code))
        self.too_large += [error] if isinstance(error, TooLarge) else []

    def skip(self, path: Path, entities: dict[str, str], reason: str) -> None:
        self.skipped.append(Skipped(path, f"sub-{entities.get('sub', '')}", reason))

    def drop_repeats(self) -> None:
        """Two versions of a tool that wrote to one folder can leave a scan under two names."""
        versions: dict[object, list[Run]] = {}
        for run in self.runs:
            entities = same_scan(run.entities) | {"space": space_of(run.entities), "cohort": None}
            versions.setdefault((run.participant, frozenset(entities.items())), []).append(run)
        self.runs = []
        for runs in versions.values():
            kept = max(
                runs, key=lambda r: ("_timeseries" in str(r.confounds), r.path.lstat().st_mtime)
            )
            self.runs.append(kept)
            for run in (run for run in runs if run is not kept):
                reason = f"the same scan as the newer {kept.path.name}"
                warnings.warn(f"Left out {run.path}: {reason}.", LeftOut, 2)
                self.skipped.append(Skipped(run.path, run.participant, reason, 0, run))

    def sessions(self) -> dict[str, set[str]]:
        """Return the labels of each participant's sessions, for those who have any."""
        by_participant: dict[str, set[str]] = {}
        for run in self.runs:
            if "ses" in run.entities:
                by_participant.setdefault(run.participant, set()).add(run.entities["ses"])
        return by_participant
