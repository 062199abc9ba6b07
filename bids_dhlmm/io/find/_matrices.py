"""Turn the files that ``--matrix-pattern`` finds into runs: one a file, or several a stack."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find._names import without_prefix
from bids_dhlmm.io.find._runs import Matrix, Run
from bids_dhlmm.io.read._conn import is_all_subjects
from bids_dhlmm.io.read._matrices import read_stack
from bids_dhlmm.io.read._participants import SESSION_COLUMNS, read_people
from bids_dhlmm.io.read._people import ID_COLUMNS, POSITION_COLUMN
from bids_dhlmm.settings import Selection
from bids_dhlmm.stats._limits import FEWEST_MATRIX_FRAMES, MAX_FRAMES

#: A text file is one matrix if a pattern gives its participant, so it need not be opened yet.
_MAY_HOLD_RUNS = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def as_matrix(run: Run, selection: Selection, sidecar: Mapping[str, Any]) -> Run:
    """Mark a run as a matrix, with what the flags or its sidecar say of it."""
    frames = sidecar.get("NumberOfFrames", sidecar.get("NumberOfVolumes"))
    if (selection.matrix_frames or "").isdecimal():
        frames = int(str(selection.matrix_frames))
    is_count = isinstance(frames, int) and FEWEST_MATRIX_FRAMES <= frames <= MAX_FRAMES
    matrix = Matrix(selection.matrix_kind, frames if is_count else None)
    return replace(run, matrix=matrix, mean_fd=run.mean_fd or sidecar.get("FDMean"))


def matrix_runs(
    run: Run, selection: Selection, sidecar: Mapping[str, Any], table: Path | None
) -> list[Run]:
    """Return a file's runs. If it has no participant, ``table`` may say whose its matrices are."""
    run = as_matrix(run, selection, sidecar)
    if run.participant and run.path.suffix not in _MAY_HOLD_RUNS:
        return [run]
    stack = read_stack(run.path, run.variable, selection.matrix_kind)
    count = len(stack.values)
    if run.participant:
        return [run] if count == 1 else _as_runs([replace(run, part=k) for k in range(count)])
    if count == 1:
        raise BadData(
            f"{run.path} holds one matrix, and no stack. If each person has a file, put "
            "{participant} in --matrix-pattern."
        )
    if stack.ids is None:
        return _as_runs(_in_order_of_table(run, count, table))
    return _as_runs([_of(run, k, name) for k, name in enumerate(stack.ids)])


def _of(run: Run, position: int, participant: str, session: str = "") -> Run:
    if not participant:
        raise BadData(f"Matrix {position + 1} of {run.path} has no ID. Give every scan one.")
    entities = {"sub": without_prefix(participant, "sub")}
    entities |= {"ses": without_prefix(session, "ses")} if session else {}
    return replace(run, participant=participant, entities=run.entities | entities, part=position)


def _in_order_of_table(run: Run, count: int, path: Path | None) -> list[Run]:
    """Give the first matrix to the table's first row, and so on."""
    numbered = [_of(run, k, f"{k + 1:0{len(str(count))}}") for k in range(count)]
    if path is None:
        return numbered
    table = read_people(path, by_order=True)
    if is_all_subjects(run.path) and table.find(POSITION_COLUMN) is not None:
        return [replace(entry, by_position=True) for entry in numbered]
    if len(table.rows) != count:
        raise BadData(
            f"{run.path} has {count} matrices and no IDs, but {path} has {len(table.rows)} rows "
            "under its header, so they cannot be matched by order. Give the table a header, and "
            "a row for each matrix."
        )
    warnings.warn(
        f"{run.path.name} has no IDs, so its {count} matrices are matched to the rows of "
        f"{path.name} by their order. Check that both have the same order.",
        stacklevel=2,
    )
    if (ids := table.find(*ID_COLUMNS)) is None:
        return [replace(entry, by_order=True) for entry in numbered]
    column = table.find(*SESSION_COLUMNS)
    sessions = [""] * count if column is None else table.text(column)
    return [_of(run, k, *row) for k, row in enumerate(zip(table.text(ids), sessions, strict=True))]


def _as_runs(runs: list[Run]) -> list[Run]:
    """Number the matrices that share a person and a session, as runs of one scan."""
    keys = [(run.participant, run.entities.get("ses")) for run in runs]
    totals, seen, numbered = Counter(keys), Counter[Any](), []
    for key, run in zip(keys, runs, strict=True):
        seen[key] += 1
        number = {"run": f"{run.entities.get('run', '')}{seen[key]}"} if totals[key] > 1 else {}
        numbered.append(replace(run, entities=run.entities | number))
    return numbered
