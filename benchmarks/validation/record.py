"""The reported results are kept in the repository, so that a long run can be done in parts."""

from pathlib import Path

import pandas as pd

from bids_dhlmm import __version__

RECORD = Path(__file__).with_name("results.tsv")
KEYS = ["study", "method", "measure"]


def read_record(path: Path = RECORD) -> pd.DataFrame:
    """Return the summary of each study, with the release and the seed that gave it."""
    return pd.read_csv(path, sep="\t", index_col=KEYS)


def current_studies(record: pd.DataFrame, seed: int) -> set[str]:
    """Return the studies that this release has run with ``seed``."""
    is_current = (record["release"] == __version__) & (record["seed"] == seed)
    return set(record[is_current].index.unique("study"))


def update_record(summary: pd.DataFrame, seed: int, path: Path = RECORD) -> None:
    """Put the studies of ``summary`` in the place of their earlier results."""
    record = read_record(path)
    is_replaced = record.index.isin(summary.index.unique("study"), level="study")
    record = pd.concat([record[~is_replaced], summary.assign(release=__version__, seed=seed)])
    record.sort_values("study", kind="stable").to_csv(path, sep="\t", float_format="%.6g")
