"""Write tables and time series as BIDS TSV files."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm.io.read.timeseries import TimeSeries, sidecar_of
from bids_dhlmm.io.text.tables import guard
from bids_dhlmm.io.write.atomic import atomic_file, write_json, write_text
from bids_dhlmm.io.write.fingerprint import file_digest


def format_row(cells: Iterable[str]) -> str:
    """One line of a TSV file."""
    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="\n").writerow(map(guard, cells))
    return line.getvalue()


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a BIDS TSV. Numbers keep all their digits, and text is safe in a spreadsheet."""
    safe = table.copy()
    for position, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            guarded = {value: guard(str(value)) for value in column.dropna().unique()}
            safe.isetitem(position, column.map(guarded))
    body = safe.to_csv(sep="\t", na_rep="n/a", index=False, header=False, lineterminator="\n")
    write_text(path, format_row(map(str, table.columns)) + body)


def write_timeseries(path: Path, series: TimeSeries, metadata: dict[str, Any]) -> None:
    """Write the table and then its sidecar, whose checksum vouches for the table."""
    with atomic_file(path) as stream:
        stream.write(format_row(series.regions).encode())
        for frame in series.values:
            stream.write(
                ("\t".join(map(repr, frame.tolist())).replace("nan", "n/a") + "\n").encode()
            )
    timing = {"RepetitionTime": series.tr, "SamplingFrequency": 1 / series.tr} if series.tr else {}
    own = {"RegionsNamed": series.names is not None, "Checksum": file_digest(path)}
    write_json(sidecar_of(path), {**metadata, **timing, **own})
