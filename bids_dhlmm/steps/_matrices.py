"""Bring a scan's matrix to this app's form."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bids_dhlmm import __version__
from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.errors import BadData, Excluded, UsageError
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._matrices import Stack, read_stack
from bids_dhlmm.io.read._timeseries import MATRIX_KIND, TimeSeries, with_distinct_names
from bids_dhlmm.io.write._tables import with_facts
from bids_dhlmm.settings import MATRIX_KINDS
from bids_dhlmm.stats._matrix_checks import check_correlations, in_one_form, kind_by_diagonal


def clean_matrix(run: Run, facts: Mapping[str, Any]) -> tuple[TimeSeries, dict[str, Any]]:
    """Return a run's matrix as a table with a column a region, and its sidecar with ``facts``."""
    assert run.matrix is not None
    where = str(run.address)
    with collected_warnings() as notes:
        stack = read_stack(run.path, run.variable, run.matrix.kind)
        if run.part is None and len(stack.values) > 1:
            raise BadData(
                f"{where} is not square, and may hold {len(stack.values)} matrices. Give each scan "
                "a file of its own, or give everyone's as one stack."
            )
        values = np.array(stack.values[run.part or 0], dtype=float)
        if np.isnan(values).all():
            raise Excluded("its matrix holds only n/a")
        kind = _kind_of(values, stack, run.matrix.kind, where)
        matrix = in_one_form(values, kind, where)
        if kind != "raw":
            check_correlations(matrix, where)
        table = with_distinct_names(TimeSeries(matrix, stack.names), run.path)
    if "" in table.regions:
        raise BadData(f"{where} has a region without a name. Name each once.")
    sidecar = {
        "Description": "A symmetric matrix, whose rows are in the order of its columns. A region "
        "of n/a is missing. Unless its kind is raw, it holds correlations.",
        "GeneratedBy": {"Name": "bids-dhlmm", "Version": __version__},
        MATRIX_KIND: kind,
        "NumberOfFrames": run.matrix.frames,
        "Columns": table.regions,
        "MissingRegions": np.compress(np.isnan(matrix.diagonal()), table.regions).tolist(),
        "Warnings": [note.replace(f"{run.path.parent}/", "") for note in notes],
    }
    return table, with_facts(table, sidecar | dict(facts))


def _kind_of(values: np.ndarray, stack: Stack, given: str | None, where: str) -> str:
    if stack.kind and given not in (None, "raw", stack.kind):
        warnings.warn(
            f"{where} is taken as {given}, but the tool that writes such files gives "
            f"{stack.kind}. Check --matrix-kind.",
            stacklevel=2,
        )
    if (kind := given or stack.kind or kind_by_diagonal(values)) is None:
        raise UsageError(
            f"Nothing in {where} says whether it holds correlations or Fisher's z. Give "
            f"--matrix-kind, as one of {', '.join(MATRIX_KINDS)}."
        )
    return kind
