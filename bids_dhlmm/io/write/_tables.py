"""Write tables and time series as BIDS TSV files."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.io.read._timeseries import TimeSeries, sidecar_of
from bids_dhlmm.io.text._tables import guard
from bids_dhlmm.io.write._atomic import atomic_file, write_bytes, write_json
from bids_dhlmm.io.write._fingerprint import content_digest
from bids_dhlmm.stats._storage import batches

CORRELATION_DIGITS = 7
_CORRELATIONS = "_stat-pearsoncorrelation_relmat.tsv"
_REGION_COLUMNS = {
    "index": "Its label in the atlas.",
    "name": "Its name.",
    "network": "Its network, where known.",
    **{axis: f"Its centre's {axis} in mm, where known." for axis in "xyz"},
}


def format_row(cells: Iterable[str]) -> str:
    """Return one line of a TSV file."""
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
    """Return a matrix's rows. Going column by column would take ten times as long."""
    if np.isinf(values).any():
        return [b"\t".join(_cells(pd.Series(row))) for row in values]
    return _digits(values)[2:-2].replace(b",", b"\t").split(b"]\t[")


def _digits(values: Floats) -> bytes:
    """Return numbers in brackets, in the fewest exact digits. It is faster than ``repr``."""
    text = msgspec.json.encode(np.asarray(values, float).tolist())
    return text.replace(b"null", b"n/a")


def write_regions(path: Path, regions: pd.DataFrame) -> None:
    """Write an atlas's table, so that ``read_labels`` gives it back with any other names."""
    table = regions[list(_REGION_COLUMNS)].reset_index(drop=True)
    table["index"] = table["index"].fillna(pd.Series(table.index + 1)).astype(int)
    meanings = dict(_REGION_COLUMNS)
    for names in regions.attrs.get("aliases", ()):
        is_text = pd.to_numeric(pd.Series(names), errors="coerce").isna().all()
        if is_text and len(names) == len(table) and names != list(table["name"]):
            column = f"other_name_{len(table.columns) - len(_REGION_COLUMNS) + 1}"
            table[column], meanings[column] = names, "Another name that the atlas gives it."
    write_table(path, table)
    sidecar = {name: {"Description": meanings[name]} for name in list(meanings)[2:]}
    write_json(sidecar_of(path), {"Description": "The regions of the time series."} | sidecar)


def correlations_of(series_file: Path) -> Path:
    """Return where the correlation matrix of a clean series lies."""
    stem = series_file.stem.removesuffix("_timeseries").removesuffix("_stat-mean")
    return series_file.with_name(stem + _CORRELATIONS)


def is_beside_its_series(path: Path) -> bool:
    """Say whether a file is a run's correlations, which a loose pattern for the series fits too."""
    series = path.with_name(path.name.replace(_CORRELATIONS, "_stat-mean_timeseries.tsv"))
    return path.name.endswith(_CORRELATIONS) and series.exists()


def write_correlations(series_file: Path, series: TimeSeries) -> None:
    """Write a run's Pearson correlations over its kept frames, laid out as XCP-D's are."""
    kept = series.values[~np.isnan(series.values).all(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        matrix = np.atleast_2d(np.corrcoef(kept.T)).astype(float).round(CORRELATION_DIGITS)
    names = _cells(pd.Series(series.regions, dtype=object))
    rows = map(b"\t".join, zip(names, _lines(matrix), strict=True))
    content = format_row(["Node", *series.regions]).encode() + b"\n".join(rows) + b"\n"
    path = correlations_of(series_file)
    write_bytes(path, content)
    sidecar = {
        "Statistic": "The Pearson correlation of the clean series, over the frames that were kept.",
        "ValidDiagonal": False,
        "StorageFormat": "Full",
        "NumberOfFrames": len(kept),
        "TimeSeries": series_file.name,
        "Checksum": content_digest(content),
    }
    write_json(sidecar_of(path), sidecar)


def write_timeseries(path: Path, series: TimeSeries, metadata: dict[str, Any]) -> None:
    """Write the table and then its sidecar, whose checksum vouches for the table."""
    write_clean(path, series, with_facts(series, metadata))


def with_facts(series: TimeSeries, metadata: dict[str, Any]) -> dict[str, Any]:
    """Return a time series' sidecar, but for its checksum."""
    timing = {"RepetitionTime": series.tr, "SamplingFrequency": 1 / series.tr} if series.tr else {}
    return {**metadata, **timing, "RegionsNamed": series.names is not None}


def write_clean(path: Path, series: TimeSeries, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Write a series, and return its sidecar with the checksum of what was written."""
    content = format_row(series.regions).encode() + b"\n".join(_lines(series.values)) + b"\n"
    write_bytes(path, content)
    sidecar = sidecar | {"Checksum": content_digest(content)}
    write_json(sidecar_of(path), sidecar)
    return sidecar
