"""Turn time series into own networks and cases' scores, for workflows of one's own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm.analyses._as_results import write_results
from bids_dhlmm.analyses.norm._tables import outputs_of, tables_of
from bids_dhlmm.individuals import IndividualNetworks, Norms
from bids_dhlmm.io.find._names import stem_of_results
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.report._tables import files_of
from bids_dhlmm.steps._cohorts import read_scans

Runs = Sequence[Sequence[Path]]


def own_network_tables(
    subjects: Runs, model: IndividualNetworks | Path, folder: Path, alpha: float, people: Any
) -> dict[str, Any]:
    """``model`` is fitted to the subjects, unless it is a saved one."""
    scans = read_scans(subjects)
    if isinstance(model, Path):
        model = IndividualNetworks.load(model)
    else:
        model.fit(scans, clusters=people)
    model.save(folder / "model.npz")
    files = [folder / f"scan-{k + 1}_edges.tsv" for k in range(len(scans))]
    for path, scan in zip(files, scans, strict=True):
        write_table(path, model.edges(scan, alpha))
    return {"model_file": folder / "model.npz", "edges_files": list(map(str, files))}


def norm_tables(
    norms: Norms | Path,
    controls: Runs,
    cases: Runs,
    tables: Sequence[dict[str, list[Any]] | None],
    folder: Path,
) -> dict[str, Path]:
    """``tables`` are the controls' and the cases'. A saved norm needs no controls."""
    of_controls, of_cases = (pd.DataFrame(columns) if columns else None for columns in tables)
    if isinstance(norms, Path):
        norms = Norms.load(norms)
    else:
        norms.fit(read_scans(controls, gaps=True), of_controls)
    norms.save(folder / "model.npz")
    scores = norms.score(read_scans(cases, gaps=True), of_cases)
    by_kind = tables_of(scores, getattr(norms, "controls_", None))
    for name, write in files_of(outputs_of(by_kind)):
        write(folder / name)
    write_results(outputs_of(by_kind), folder, stem_of_results(cases[0][0]))
    written = {kind: folder / f"{kind}.tsv" for kind, rows in by_kind.items() if len(rows)}
    return written | {"model": folder / "model.npz"}
