"""Define what the group level knows of a clean time series without opening it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.io.find._names import VARIANT_ENTITIES, same_scan, stem_of
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.find._spaces import space_of
from bids_dhlmm.io.read._timeseries import MATRIX_KIND
from bids_dhlmm.stats._stand_ins import ASSUMED_FRAMES
from bids_dhlmm.steps._history import Treatment, treatments_of


@dataclass(frozen=True, eq=False)
class Record:
    run: Run
    path: Path
    checksum: str
    columns: tuple[str, ...]
    #: False if ``columns`` are only positions.
    named: bool
    missing: frozenset[str]
    keep: Bools
    tr: float | None
    mean_fd: float | None
    looks_transposed: bool
    #: Of a task whose responses were removed: each condition's frames, and what that cost.
    conditions: Mapping[str, Bools] = field(default_factory=dict)
    response_cost: int = 0
    #: For those conditions: each frame's framewise displacement.
    displacement: Floats | None = None
    #: The frames that this record stands for, if it is of one condition.
    frames: Bools | None = None
    #: How it was cleaned, in words that are equal for runs that were cleaned alike.
    cleaning: str = ""
    #: What each command did to it, and if it is from an image the digest of the atlas's.
    treatments: tuple[Treatment, ...] = ()
    atlas_checksum: str | None = None
    #: What its matrix held, if it is no series. It then has no frames unless their number is known.
    matrix_kind: str | None = None

    @classmethod
    def from_sidecar(cls, run: Run, path: Path, sidecar: Mapping[str, Any]) -> "Record":
        keep = np.ones(sidecar["NumberOfFrames"] or 0, dtype=bool)
        keep[sidecar.get("CensoredFrames", [])] = False
        task, moved = sidecar.get("TaskResponses", {}), sidecar.get("FramewiseDisplacement", ())
        frames = task.get("ConditionFrames", {})
        return cls(
            run,
            path,
            checksum=sidecar["Checksum"],
            columns=_shared(tuple(sidecar["Columns"])),
            named=sidecar["RegionsNamed"],
            missing=frozenset(sidecar["MissingRegions"]),
            keep=keep,
            tr=sidecar.get("RepetitionTime"),
            mean_fd=sidecar.get("MeanFramewiseDisplacement"),
            looks_transposed=sidecar.get("LooksTransposed", False),
            conditions={
                name: np.isin(range(len(keep)), indices) for name, indices in frames.items()
            },
            response_cost=task.get("DegreesOfFreedom", 0),
            displacement=np.array(moved) if task and len(moved) == len(keep) else None,
            cleaning=cleaning_of(sidecar),
            treatments=_shared(treatments_of(sidecar)),
            atlas_checksum=sidecar.get("AtlasChecksum"),
            matrix_kind=sidecar.get(MATRIX_KIND),
        )

    def _cache_key(self) -> tuple[Any, ...]:
        """Leave out where the file lies, so that a folder can be moved."""
        return self.path.name, self.checksum, self.tr, self.frames, len(self.keep)

    @property
    def n_frames(self) -> int:
        """Return the number of frames that were acquired, or that its condition has."""
        return len(self.keep) if self.frames is None else int(self.frames.sum())

    @property
    def n_rows(self) -> int:
        """Return how many rows it has in a fit, where others stand in for a matrix's frames."""
        if self.matrix_kind is None:
            return len(self.keep)
        return max(len(self.keep) or ASSUMED_FRAMES, len(self.columns) + 1)

    def frames_with_history(self, lags: int) -> int:
        """Return how many kept frames follow ``lags`` other kept frames."""
        return int(np.sum(np.convolve(self.keep, np.ones(lags + 1)) == lags + 1))


def cleaning_of(sidecar: Mapping[str, Any]) -> str:
    """Say which confounds, filters and censoring a clean series has had, here or before."""
    settings = sidecar.get("Settings", {})
    names = ("denoise_strategy", "fd_thresh", "high_pass", "low_pass")
    steps = {name: settings.get(name) for name in names} | sidecar.get("InputFilter", {})
    return ", ".join(f"{name} {value}" for name, value in steps.items() if value is not None)


@lru_cache(maxsize=64)
def _shared(items: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return one copy of a list, however many thousand runs have it."""
    return items


def split_analyses(
    runs: Iterable[Run], paired: str | Collection[str] | None
) -> dict[str, list[Run]]:
    """Sort runs by task, atlas and variant, which are never pooled. Keys begin the file names.

    Tasks stay together if they are among the occasions that are ``paired``.
    """
    keys = (*(() if "task" in (paired or ()) else ("task",)), *VARIANT_ENTITIES, "atlas")
    analyses = defaultdict(list)
    variant = partial(_variant, ageing="session" in (paired or ()))
    for run in runs:
        analyses[stem_of(variant(run), keys)].append(run)
    named = {}
    for members in analyses.values():
        entities = variant(members[0])
        entities["task"] = "AND".join(
            sorted({run.entities.get("task", "unknown") for run in members})
        )
        rivals = [
            variant(m[0]) for m in analyses.values() if m[0].entities["atlas"] == entities["atlas"]
        ]
        # A variant is named if it tells two analyses apart, or says how the series were denoised.
        telling = [
            key
            for key in VARIANT_ENTITIES
            if key in ("feature", "denoise") or len({rival.get(key) for rival in rivals}) > 1
        ]
        named[stem_of(entities, ("task", *telling, "atlas"))] = members
    return dict(sorted(named.items()))


def _variant(run: Run, ageing: bool) -> dict[str, str]:
    """Return a label in one spelling. A template's cohort joins its name, as ours are of people.

    Children who are ``ageing`` between sessions move from one cohort of a template to the next.
    """
    entities = {key: value for key, value in same_scan(run.entities).items() if key != "cohort"}
    return entities | (
        {"space": space.partition("+")[0] if ageing else space.replace("+", "")}
        if (space := space_of(run.entities))
        else {}
    )
