"""Write tables and time series as BIDS TSV files."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.io.read._timeseries import TimeSeries, sidecar_of
from bids_dhlmm.io.text._tables import guard
from bids_dhlmm.io.write._atomic import atomic_file, write_bytes, write_json
from bids_dhlmm.io.write._fingerprint import content_digest
from bids_dhlmm.stats._storage import batches


def format_row(cells: Iterable[str]) -> str:
    """One line of a TSV file."""
    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="\n").writerow(map(guard, cells))
    return line.getvalue()


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a BIDS TSV. Numbers keep all their digits, and text is safe in a spreadsheet."""
    with atomic_file(path) as stream:
        stream.write(format_row(map(str, table.columns)).encode(errors="backslashreplace"))
        for part in batches((len(table), 4 * table.shape[1])):
            rows = table.iloc[part]
            if (rows.dtypes.iloc[1:] == np.float64).all() and rows.shape[1] > 1:
                columns = [_cells(rows.iloc[:, 0]), _lines(rows.iloc[:, 1:].to_numpy())]
            else:
                columns = [_cells(column) for _, column in rows.items()]
            stream.write(b"\n".join(map(b"\t".join, zip(*columns, strict=True))) + b"\n")


def _cells(column: pd.Series) -> list[bytes]:
    if column.dtype == np.float64 and not np.isinf(column).any():
        return _digits(column.to_numpy())[1:-1].split(b",")
    codes, values = pd.factorize(column)
    if pd.api.types.is_numeric_dtype(column):
        texts = [str(value).encode() for value in values]
    else:
        texts = [
            format_row([str(value), ""])[:-2].encode(errors="backslashreplace") for value in values
        ]
    return np.array([*texts, b"n/a"], dtype=object)[codes].tolist()


def _lines(values: Floats) -> list[bytes]:
    """A matrix's rows. Going column by column would take ten times as long."""
    if np.isinf(values).any():
        return [b"\t".join(_cells(pd.Series(row))) for row in values]
    return _digits(values)[2:-2].replace(b",", b"\t").split(b"]\t[")


def _digits(values: Floats) -> bytes:
    """Numbers in brackets, in the fewest digits that give them back; faster than ``repr``."""
    text = orjson.dumps(np.ascontiguousarray(values, float), option=orjson.OPT_SERIALIZE_NUMPY)
    return text.replace(b"null", b"n/a")


def write_timeseries(path: Path, series: TimeSeries, metadata: dict[str, Any]) -> None:
    """Write the table and then its sidecar, whose checksum vouches for the table."""
    write_clean(path, series, with_facts(series, metadata))


def with_facts(series: TimeSeries, metadata: dict[str, Any]) -> dict[str, Any]:
    """A time series' sidecar, but for its checksum."""
    timing = {"RepetitionTime": series.tr, "SamplingFrequency": 1 / series.tr} if series.tr else {}
    return {**metadata, **timing, "RegionsNamed": series.names is not None}


def write_clean(path: Path, series: TimeSeries, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Returns the sidecar with the checksum of what was written, whatever is there by now."""
    content = format_row(series.regions).encode() + b"\n".join(_lines(series.values)) + b"\n"
    write_bytes(path, content)
    sidecar = sidecar | {"Checksum": content_digest(content)}
    write_json(sidecar_of(path), sidecar)
    return sidecar
