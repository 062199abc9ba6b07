"""Say how a study's series were read, for its stored measures to read new ones alike."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_dhlmm.measures._source import Source
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.study._records import Record


def source_of(
    regions: pd.DataFrame, headers: Sequence[str], used: Sequence[Record], cleaning: Cleaning
) -> Source:
    """After images, new series are those that the participant level writes, and are clean."""
    trs, steps, lacking = {record.tr for record in used}, {}, []
    if used[0].run.tool != "fmriprep":
        names = ("dummy_scans", "high_pass", "low_pass")
        steps = {name: value for name in names if (value := getattr(cleaning, name))}
        if len(trs) > 1 and steps.keys() - {"dummy_scans"}:
            lacking.append("filtered each run at its own repetition time")
        if any(record.response_cost for record in used):
            lacking.append("removed the responses to a task's events")
    if lacking:
        steps = {}
    if any(record.frames is not None for record in used):
        lacking.append("gave each condition its own frames")
    caveat = ""
    if lacking:
        caveat = (
            f"The command also {' and '.join(lacking)}, which this measure cannot do. Give it "
            "series that have been treated so, such as those of the participant level."
        )
    return Source(
        names=list(map(str, regions["name"])),
        headers=list(headers),
        fitted=np.flatnonzero(regions["included"]).tolist(),
        cleaning=steps,
        tr=trs.pop() if len(trs) == 1 else None,
        caveat=caveat,
    )
