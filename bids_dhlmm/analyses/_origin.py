"""Say where a study's scans came from, if the command found them among files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from bids_dhlmm._words import listed
from bids_dhlmm.measures._source import Source
from bids_dhlmm.steps._history import Treatment
from bids_dhlmm.study._understood import Understood


@dataclass(frozen=True)
class Origin:
    """An origin names the files and describes the sample. No statistic depends on it."""

    #: The start of the file names, such as ``task-rest_atlas-Schaefer200``.
    stem: str
    #: The tool that wrote the input; see ``Run.tool``. "denoised" is for any tool's clean images.
    tool: str
    inclusion: pd.DataFrame
    #: By participant, the design's columns.
    sample: pd.DataFrame | None = None
    #: For each scan, the addresses of its series.
    series: Sequence[Sequence[str]] = ()
    #: What the user's table calls the scans' ``motion`` and ``site``.
    column_names: Mapping[str, str] = field(default_factory=dict)
    #: The repetition time, if all runs agree.
    tr: float | None = None
    #: For each run whose task responses were removed, the degrees of freedom that this took.
    response_costs: Sequence[int] = ()
    understood: Understood | None = None
    source: Source | None = None
    #: The address of the folder of tables.
    folder: str = "bids::group"
    #: The tasks and the atlas, where anything but a guess from a file's name has named them.
    tasks: Sequence[str] = ()
    atlas: str = ""
    #: By participant, left out or not: the table's own column of motion, if it has one.
    listed_motion: pd.Series | None = None
    #: What --question called it.
    name: str = ""
    #: Each way in which the runs were made, with their number; the commonest first.
    histories: Sequence[tuple[tuple[Treatment, ...], int]] = ()
    #: What the matrices held, if the scans were no series.
    matrix_kind: str | None = None

    @property
    def title(self) -> str:
        return title_of(self.stem, self.tasks, self.atlas)

    @property
    def runs(self) -> pd.DataFrame:
        """Return the inclusion table's rows for runs."""
        return self.inclusion[self.inclusion["level"] == "run"]

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """Return the inclusion table's rows for subjects, by name."""
        return self.inclusion[self.inclusion["level"] == "subject"].set_index("name")


def title_of(stem: str, tasks: Sequence[str], atlas: str) -> str:
    """Say in words what tells a study from the command's others."""
    parts = [f"{'task' if len(tasks) == 1 else 'tasks'} {listed(tasks)}"] if tasks else []
    if atlas:
        parts.append(f"atlas {atlas}")
    variants = (entity.partition("-") for entity in stem.split("_")[1:-1])
    return ", ".join([*parts, *(f"{key} {value}" for key, _, value in variants)])
