"""Make sure that the series which are pooled were made alike, whichever jobs made them."""

import warnings
from collections.abc import Sequence

from bids_dhlmm.steps._history import check_cleaned_alike, in_flags
from bids_dhlmm.study._records import Record


def check_alike(records: Sequence[Record]) -> None:
    """Refuse different cleanings, and warn of different atlases under one name."""
    check_cleaned_alike({record.run.path: in_flags(record.treatments) for record in records})
    # Rest has no responses to remove, so those are compared only within a task.
    for task in {record.run.entities.get("task") for record in records}:
        check_cleaned_alike(
            {
                record.run.path: f"--task-responses {'remove' if record.response_cost else 'keep'}"
                for record in records
                if record.run.entities.get("task") == task
            }
        )
    by_atlas = {r.atlas_checksum: r.run.path for r in reversed(records) if r.atlas_checksum}
    if len(by_atlas) > 1:
        first, second, *_ = by_atlas.values()
        warnings.warn(
            f"{first.name} and {second.name} were extracted with different images of their atlas. "
            "Unless those are the same regions on two grids, that can pass for a difference "
            "between people. Extract everyone with one.",
            stacklevel=2,
        )
