"""Write a node's tables under the command's names, in a folder that ``load_results`` opens."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.analyses._study import sidecar_of_measure
from bids_dhlmm.report._tables import (
    Name,
    Output,
    SharedTable,
    arrays,
    edge_tables,
    files_of,
    matrices,
    table,
)
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._storage import Computed
from bids_dhlmm.study._layout import Regions

RESULTS = "results"


def write_results(outputs: Iterable[Output | SharedTable], folder: Path, stem: str) -> Path:
    """Write the outputs into a new folder within ``folder``, and return it."""
    shutil.rmtree(folder / RESULTS, ignore_errors=True)
    for name, write in files_of(outputs, stem):
        write(folder / RESULTS / "group" / name)
    return folder / RESULTS


def outputs_of_fit(
    estimator: NetworkModel, tables: dict[str, pd.DataFrame], correction: str, people: Sequence[str]
) -> Iterator[Output]:
    """Give a fit's ``tables``, which are by kind, their matrices and sidecars; add its subjects."""
    desc = "mevar" if estimator.directed else "ggm"
    sidecar, regions = sidecar_of_measure(desc), Regions.named(list(estimator.regions_)).table
    yield from edge_tables(Name("edges", desc), tables["edges"], regions, correction, sidecar)
    for kind in tables.keys() - {"edges"}:
        yield table(Name(kind, desc), tables[kind], sidecar)
    if "variability" in tables:
        statistics = {"variability": "variance", "reliability": "reliability"}
        name = Name("variability", desc)
        yield from matrices(name, tables["variability"], regions, statistics, sidecar)
    count = len(estimator.subject_weights_)
    content: dict[str, Any] = {
        "values": Computed((count, len(tables["edges"])), np.float32, estimator._values),
        "weights": estimator.subject_weights_,
        "participant_id": np.array(people if len(people) == count else range(count), dtype=str),
        "regions": np.array(estimator.regions_, dtype=str),
    }
    if (pooled := getattr(estimator, "pooled_correlations_", None)) is not None:
        content["pooled"] = pooled
    yield arrays(Name("subjects", desc), content, sidecar)
