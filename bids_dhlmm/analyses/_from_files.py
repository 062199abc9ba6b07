"""Turn time series into a comparison's or variability's tables, for workflows of one's own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm.analyses._as_results import outputs_of_fit, write_results
from bids_dhlmm.analyses._from_scans import ask_scans
from bids_dhlmm.io.find._names import stem_of_results
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text._mappings import read_json
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.measures import graph_measures
from bids_dhlmm.report._tables import Output, files_of
from bids_dhlmm.settings import Serial
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.steps._cohorts import Prepared, prepare, read_scans, sessions_of
from bids_dhlmm.steps._given import is_stored_matrix
from bids_dhlmm.study._records import cleaning_of

LEVELS = ("edges", "networks", "nodes", "components", "variability")
Runs = Sequence[Sequence[Path]]

_SIDECAR_FACTS = {"RepetitionTime": "repetition time", "MeanFramewiseDisplacement": "motion"}


def comparison_tables(
    subjects: Runs, earlier: Runs | None, model: NetworkModel, folder: Path, **question: Any
) -> dict[str, Any]:
    """Write every analysis's tables. ``question`` is as for ``compare_groups``.

    Returns the files: ``summary``, a list for each level of the contrasts, ``all``, and
    the folder of ``results``.
    With ``earlier``, the same people's other condition, the outcome is each one's change.
    """
    scans = [*subjects, *(earlier or ())]
    series = _read(scans, model)
    for fact in ("site", "motion"):
        if earlier and question.get(fact):
            question[fact] = [*question[fact], *question[fact]]
    question["scan_facts"] = _facts_of_sidecars(scans) | (question.get("scan_facts") or {})
    if earlier:
        series = {"later": series[: len(subjects)], "earlier": series[len(subjects) :]}
    else:
        question["sessions"] = sessions_of(scans)
    findings, _ = ask_scans(series, paired=bool(earlier), model=model, **question)
    named = list(findings.tables())
    results = write_results(named, folder, stem_of_results(scans[0][0]))
    outputs, written = [], []
    by_level: dict[str, list[str]] = {level: [] for level in LEVELS}
    for output in named:
        if isinstance(output, Output) and output.name.of.startswith("contrast-"):
            if output.name.kind == "variabilitytest":  # As it was released.
                output = output._replace(name=output.name._replace(kind="variability"))
            if output.name.kind in LEVELS:
                by_level[output.name.kind].append(str(folder / f"{output.name.after('')}.tsv"))
        outputs.append(output)
    for name, write in files_of(outputs):
        write(folder / name)
        written.append(str(folder / name))
    return {"summary": folder / "summary.tsv", **by_level, "all": written, "results": results}


def _facts_of_sidecars(scans: Runs) -> dict[str, list[Any]]:
    """Return what the files' sidecars, where there are any, say of each scan."""
    rows = []
    for runs in scans:
        paths = [sidecar_of(Path(run)) for run in runs]
        sidecars = [read_json(path) for path in paths if path.exists()]
        numbers = pd.DataFrame(sidecars, columns=list(_SIDECAR_FACTS), dtype=object)
        cleanings = " and ".join(sorted(set(map(cleaning_of, sidecars))))
        means = numbers.apply(pd.to_numeric, errors="coerce").mean().rename(_SIDECAR_FACTS)
        rows.append(dict(means) | {"cleaning": cleanings or None})
    facts = pd.DataFrame(rows).dropna(axis="columns", how="all")
    return {str(name): list(column) for name, column in facts.items()}


def variability_tables(
    subjects: Runs, model: NetworkModel, folder: Path, alpha: float, networks: Any, clusters: Any
) -> dict[str, Path]:
    """Fit ``model``, and write the variability by edge, region and network, and its curve."""
    prepared = _prepare(subjects, model)
    scans = prepared.cohort if prepared.cohort.stands_in else prepared.named()
    model.fit(scans, clusters=clusters, sessions=prepared.facts["sessions"])
    tables = {"variability": model.variability(alpha), "nodes": model.region_variability(alpha)}
    if not prepared.cohort.stands_in:
        tables["scan_time"] = model.reliability_curve()
    if networks is not None:
        tables["networks"] = model.network_variability(networks, alpha)
    for name, table in tables.items():
        write_table(folder / f"{name}.tsv", table)
    kinds = {
        "scan_time": "scantime",
        "nodes": "variabilitynodes",
        "networks": "variabilitynetworks",
    }
    by_kind = {kinds.get(name, name): table for name, table in tables.items()}
    by_kind["edges"] = model.edges(alpha)
    outputs = outputs_of_fit(model, by_kind, "holm", prepared.facts["people"])
    write_results(outputs, folder, prepared.facts["stem"])
    return {name: folder / f"{name}.tsv" for name in tables}


def graph_tables(subjects: Runs, folder: Path, **options: Any) -> dict[str, Path]:
    """Write the measures of the whole graph, and each region's, with a row a subject."""
    scans = read_scans(subjects)
    by_region = graph_measures(scans, by_region=True, **options)
    tables = {name: by_region[name] for name in by_region.columns.unique("measure")}
    tables["graph"] = graph_measures(scans, **options)
    for name, table in tables.items():
        write_table(folder / f"{name}.tsv", table)
    return {name: folder / f"{name}.tsv" for name in tables}


def _read(scans: Runs, model: NetworkModel) -> Any:
    """Return the scans as ``compare_groups`` takes them."""
    if is_stored_matrix(Path(scans[0][0])):
        return read_scans(scans)
    return _prepare(scans, model).named()


def _prepare(subjects: Runs, model: NetworkModel) -> Prepared:
    return prepare(subjects, "mevar" if model.directed else "ggm", Serial("none"))
