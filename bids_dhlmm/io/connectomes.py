"""Write a group analysis's tables, each with its sidecar."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.io.archives import save_archive
from bids_dhlmm.io.atomic import write_json
from bids_dhlmm.io.glossary import describe_columns
from bids_dhlmm.io.names import distinct_labels
from bids_dhlmm.io.tables import unguard, write_table
from bids_dhlmm.results import CohortFit, ModelResult
from bids_dhlmm.stats.inference import edge_values

#: A file's name, and the function that writes it to a path.
Output = tuple[str, Callable[[Path], object]]

_MEASURES = {
    "ggm": (
        "Mixed-effect Gaussian graphical model: the mean of a pair's two partial regression "
        "coefficients"
    ),
    "mevar": (
        "Mixed-effect vector autoregression: the lag-one coefficient of the source on the target"
    ),
}
_DIRECTIONS = {
    "ggm": "Undirected: source and target are interchangeable, and matrices are symmetric.",
    "mevar": (
        "The source at one frame predicts the target at the next. In matrices, rows are targets "
        "and columns are sources."
    ),
}


def prefixes(result: ModelResult) -> tuple[list[str], list[str]]:
    """How the file names of each fit, and of each contrast, begin."""
    cohorts = distinct_labels(fit.name for fit in result.fits)
    contrasts = distinct_labels(contrast.name for contrast in result.contrasts)
    return (
        [result.stem + (f"_cohort-{cohorts[fit.name]}" if fit.name else "") for fit in result.fits],
        [f"{result.stem}_contrast-{contrasts[contrast.name]}" for contrast in result.contrasts],
    )


def connectome_files(result: ModelResult, settings: dict[str, Any]) -> Iterator[Output]:
    """``settings`` go in every sidecar, and include the ``correction``."""
    common = {
        "RelationshipMeasure": _MEASURES[result.model],
        "Weighted": True,
        "Directed": result.directed,
        "DirectionRule": _DIRECTIONS[result.model],
        "Settings": settings,
    }
    fit_prefixes, contrast_prefixes = prefixes(result)
    for prefix, fit in zip(fit_prefixes, result.fits, strict=True):
        sidecar = common | {
            "Cohort": fit.name or "all",
            "NumberOfSubjects": len(fit.participants),
            "BaseProxyWeight": fit.estimator.a_,
            "DownsampleFactor": fit.facts["downsample_factor"],
            "Sources": fit.sources,
        }
        yield from _edge_files(result, prefix, fit.edges, sidecar)
        yield from _table(f"{prefix}_desc-{result.model}_nodes", _nodes(result, fit), sidecar)
        yield from _subject_files(f"{prefix}_desc-{result.model}_subjects", fit, sidecar)
    for prefix, contrast in zip(contrast_prefixes, result.contrasts, strict=True):
        sidecar = common | {
            "Contrast": contrast.description,
            "Covariates": result.covariates,
            "Sources": [source for fit in result.fits for source in fit.sources],
        }
        yield from _edge_files(result, prefix, contrast.edges, sidecar)


def inclusion_files(stem: str, table: pd.DataFrame, earlier: Path | None) -> Iterator[Output]:
    """``earlier`` is a table that still holds, whose rows for other models are kept."""
    if earlier is not None and earlier.exists():
        rows = pd.read_csv(earlier, sep="\t", dtype=str, keep_default_na=False).map(unguard)
        others = rows[~rows["model"].isin(table["model"])]
        table = pd.concat([others, table.astype(object)]).sort_values("model", kind="stable")
    return _table(
        f"{stem}_inclusion",
        table,
        {"Description": "Every run, subject and region: used, or why not."},
    )


def _table(name: str, table: pd.DataFrame, sidecar: dict[str, Any]) -> Iterator[Output]:
    yield f"{name}.tsv", partial(write_table, table=table)
    yield f"{name}.json", partial(write_json, content=describe_columns(table.columns) | sidecar)


def _edge_files(
    result: ModelResult, prefix: str, edges: pd.DataFrame, sidecar: dict[str, Any]
) -> Iterator[Output]:
    yield from _table(f"{prefix}_desc-{result.model}_edges", edges, sidecar)
    statistics = {
        name: name for name in ("effect", "se", "t", "F", "p", "heterogeneity") if name in edges
    }
    statistics["padj"] = f"p_{sidecar['Settings']['correction']}"
    for statistic, column in statistics.items():
        if edges[column].isna().all():
            continue
        name = f"{prefix}_stat-{statistic}_desc-{result.model}_relmat"
        layout = {
            "Statistic": describe_columns([column])[column]["Description"],
            "ValidDiagonal": result.directed and statistic != "padj",
            "StorageFormat": "Full",
        }
        yield f"{name}.tsv", partial(_write_matrix, result=result, column=edges[column])
        yield (
            f"{name}.json",
            partial(write_json, content=describe_columns(["Node"]) | layout | sidecar),
        )


def _write_matrix(path: Path, result: ModelResult, column: pd.Series) -> None:
    names, used = result.regions["name"], result.used_regions["name"]
    matrix = pd.DataFrame(result.matrix(column), used, used).reindex(index=names, columns=names)
    matrix.insert(0, "Node", list(names), allow_duplicates=True)
    write_table(path, matrix)


def _nodes(result: ModelResult, fit: CohortFit) -> pd.DataFrame:
    estimator = fit.estimator
    significant = np.nan_to_num(result.matrix(fit.edges["significant"]))
    counts = {"degree": significant.sum(axis=1)}
    if result.directed:
        counts = {"in_degree": significant.sum(axis=1), "out_degree": significant.sum(axis=0)}
    table = pd.DataFrame(counts, result.used_regions["name"]).astype("Int64")
    if result.directed:
        table["own_lag"] = estimator.effect_.diagonal()
    table = table.assign(
        strength=np.abs(significant * estimator.effect_).sum(axis=1),
        total_heterogeneity=estimator.heterogeneity_.sum(axis=1),
        noise_variance=estimator.noise_variance_,
        noise_floored=pd.array(estimator.noise_floored_, dtype="boolean"),
    )
    regions = result.regions[["name", "included", "network", "x", "y", "z"]]
    return regions.join(table, on="name").rename(columns={"name": "Node"})


def _subject_files(name: str, fit: CohortFit, sidecar: dict[str, Any]) -> Iterator[Output]:
    def write(path: Path) -> None:
        values = edge_values(fit.estimator.subject_effects_, fit.estimator.directed)
        save_archive(
            path,
            effects=values.astype(np.float32),
            participant_id=np.array(fit.participants),
            regions=np.array(fit.estimator.regions_),
        )

    arrays = {
        "effects": (
            "Subjects × edges, in the edge table's order: pseudo-values, whose mean is the effect."
        ),
        "participant_id": "The subject of each row.",
        "regions": "The regions that were fitted.",
    }
    yield f"{name}.npz", write
    yield f"{name}.json", partial(write_json, content={"Arrays": arrays} | sidecar)
