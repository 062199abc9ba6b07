"""Write scans' own values, and the table that says whose each is."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm._model_result import CohortFit, ModelResult
from bids_dhlmm.io.write._archives import save_archive
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._storage import Computed

#: A file's name, and the function that writes it to a path.
Output = tuple[str, Callable[[Path], object]]

_ARRAYS = {
    "effects": "In the shape of values: pseudo-values, whose mean is the effect.",
    "participant_id": "The subject of each row.",
    "regions": "The regions that were fitted.",
    "values": "Scans × edges, in the edge table's order: each scan's own estimate.",
    "weights": "Each subject's share of the information, with mean 1: the weights for values.",
    "condition": "The occasion of each row.",
    "keys": "A summary of each row's frames, by which resampling deals its signs.",
}
_COLUMNS = {
    "scan": "The row's name.",
    "participant_id": "The subject.",
    "cluster_id": "The subject's family, or other cluster.",
    "mean_fd": "Mean framewise displacement in mm.",
    "frames_kept": "Frames that were not censored.",
}


def fit_files(
    name: str, fit: CohortFit, sidecar: dict[str, Any], keys: Floats | None
) -> Iterator[Output]:
    model, shape = fit.estimator, (len(fit.participants), len(fit.edges))
    arrays = {
        "effects": Computed(
            shape,
            np.float32,
            lambda part: edge_values(model.subject_effects_[part], model.directed),
        ),
        "values": Computed(shape, np.float32, model._values),
        "weights": model.subject_weights_,
        "keys": keys,
    }
    return _archive(name, fit, arrays, sidecar)


def value_files(
    name: str, result: ModelResult, values: Connectomes, sidecar: dict[str, Any]
) -> Iterator[Output]:
    data = Computed(values.data.shape, np.float32, values.data.__getitem__)
    arrays = {"values": data, "weights": values.weights, "keys": values.keys}
    return _archive(name, result.common or result.fits[0], arrays, sidecar)


def scan_files(name: str, scans: pd.DataFrame | None) -> Iterator[Output]:
    if scans is None:
        return
    table = scans.reset_index()
    sidecar: dict[str, Any] = {
        name: {"Description": _COLUMNS.get(name, "As the design has it.")} for name in table
    }
    sidecar |= {
        "Description": "A row for each row of the subjects' values: its person, its occasion, the "
        "columns of the design, and the frames that were not censored.",
        "Categorical": list(table.select_dtypes(exclude="number")),
    }
    yield f"{name}.tsv", partial(write_table, table=table)
    yield f"{name}.json", partial(write_json, content=sidecar)


def _archive(
    name: str, fit: CohortFit, arrays: dict[str, Any], sidecar: dict[str, Any]
) -> Iterator[Output]:
    arrays |= {
        "participant_id": np.array(fit.participants),
        "regions": np.array(fit.estimator.regions_),
        "condition": np.array(fit.conditions) if fit.conditions else None,
    }
    arrays = {key: arrays[key] for key in _ARRAYS if arrays.get(key) is not None}
    yield f"{name}.npz", partial(save_archive, **arrays)
    described = {"Arrays": {key: _ARRAYS[key] for key in arrays}}
    yield f"{name}.json", partial(write_json, content=described | sidecar)
