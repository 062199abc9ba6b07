"""Write a group analysis's tables, each with its sidecar."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._model_result import CohortFit, ModelResult
from bids_dhlmm.io.find._names import distinct_labels
from bids_dhlmm.io.text._tables import unguard
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._glossary import describe_columns
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.report._values import Output, fit_files, scan_files, value_files

_MEASURES = {
    "ggm": (
        "Mixed-effect Gaussian graphical model: the mean of a pair's two partial regression "
        "coefficients"
    ),
    "mevar": (
        "Mixed-effect vector autoregression: the lag-one coefficient of the source on the target"
    ),
    "correlation": "Fisher's z of Pearson's correlation. It does not say that a link is direct.",
    "tangent": "Covariance in the tangent space at the cohort's mean. It does not say that a link "
    "is direct.",
}
_DIRECTIONS = {
    "ggm": "Undirected: source and target are interchangeable, and matrices are symmetric.",
    "mevar": (
        "The source at one frame predicts the target at the next. In matrices, rows are targets "
        "and columns are sources."
    ),
}
_NOT_TO_POOL = (
    "These values are not to be pooled with another cohort's. Each "
    "cohort's carry the error of its own fit, which gives the label away to a test or a "
    "classifier. Use {}.npz, which comes from one fit to everyone."
)


def prefixes(result: ModelResult) -> tuple[list[str], list[str]]:
    """How the file names of each fit, and of each contrast, begin."""
    cohorts = distinct_labels(fit.name for fit in result.fits)
    contrasts = distinct_labels(contrast.name for contrast in result.contrasts)
    return (
        [result.stem + (f"_cohort-{cohorts[fit.name]}" if fit.name else "") for fit in result.fits],
        [f"{result.stem}_contrast-{contrasts[contrast.name]}" for contrast in result.contrasts],
    )


def occasion_prefixes(result: ModelResult) -> dict[tuple[str, str, str], str]:
    """The same for each occasion. A level that two kinds share is named with its kind."""
    pairs = list(dict.fromkeys(key[1:] for key in result.occasions))
    shared = len({level for _, level in pairs}) < len(pairs)
    names = {(kind, level): f"{kind} {level}" if shared else level for kind, level in pairs}
    labels = distinct_labels(names.values())
    return {key: f"{result.stem}_occasion-{labels[names[key[1:]]]}" for key in result.occasions}


def connectome_files(result: ModelResult, settings: dict[str, Any]) -> Iterator[Output]:
    """``settings`` go in every sidecar, and include the ``correction``."""

    def about(desc: str) -> dict[str, Any]:
        return {
            "RelationshipMeasure": _MEASURES[desc],
            "Weighted": True,
            "Directed": desc == "mevar",
            "DirectionRule": _DIRECTIONS["mevar" if desc == "mevar" else "ggm"],
            "Settings": settings,
        }

    def about_fit(fit: CohortFit) -> dict[str, Any]:
        return about(result.model) | {
            "Cohort": fit.name or "all",
            "NumberOfSubjects": len(set(fit.participants)),
            "BaseProxyWeight": fit.estimator.a_,
            "DownsampleFactor": fit.facts["downsample_factor"],
            "Sources": fit.sources,
        }

    everyone = f"{result.stem}_desc-{result.model}_subjects"
    fit_prefixes, contrast_prefixes = prefixes(result)
    for prefix, fit in zip(fit_prefixes, result.fits, strict=True):
        sidecar = about_fit(fit)
        yield from _edge_files(result, prefix, result.model, fit.edges, sidecar)
        yield from _table(f"{prefix}_desc-{result.model}_nodes", _nodes(result, fit), sidecar)
        yield from _variability_files(result, prefix, fit, sidecar)
        if fit.name:
            sidecar = {"Warning": _NOT_TO_POOL.format(everyone)} | sidecar
        name = f"{prefix}_desc-{result.model}_subjects"
        yield from fit_files(name, fit, sidecar, None if fit.name else result.keys)
    if result.common is not None and len(result.fits) > 1:
        yield from fit_files(everyone, result.common, about_fit(result.common), result.keys)
        yield from _variability_files(result, result.stem, result.common, about_fit(result.common))
    for values in result.companions:
        name = f"{result.stem}_desc-{values.measure}_values"
        yield from value_files(name, result, values, about(values.measure))
    for desc in (result.model, *(each.measure for each in result.companions)):
        yield from scan_files(f"{result.stem}_desc-{desc}_scans", result.scans)
    for (measure, kind, level), prefix in occasion_prefixes(result).items():
        desc, edges = result.desc(measure), result.occasions[measure, kind, level]
        sidecar = about(desc) | {
            "Description": f"Everyone's mean at {kind} {level}, adjusted for missed visits.",
            "Occasion": level,
        }
        yield from _edge_files(result, prefix, desc, edges, sidecar)
    for prefix, contrast in zip(contrast_prefixes, result.contrasts, strict=True):
        desc = result.desc(contrast)
        sidecar = about(desc) | {
            "Contrast": contrast.description,
            "ContrastName": contrast.name,
            "Covariates": result.covariates,
            "Positive": contrast.direction,
            "Sources": [source for fit in result.fits for source in fit.sources],
        }
        yield from _edge_files(result, prefix, desc, contrast.edges, sidecar)
        for level in ("networks", "nodes", "components"):
            if (table := getattr(contrast, level)) is not None:
                yield from _table(f"{prefix}_desc-{desc}_{level}", table, sidecar, level)
        if contrast.variability is not None:
            name = f"{prefix}_desc-{desc}_variabilitytest"
            yield from _table(name, contrast.variability, sidecar, "variabilitytest")


def inclusion_files(
    stem: str, table: pd.DataFrame, earlier: Path | None, replaced: Iterable[str] = ()
) -> Iterator[Output]:
    """``earlier`` is a table whose rows for other models are kept, unless ``replaced``."""
    return _table(
        f"{stem}_inclusion",
        _with_other_models(table, earlier, {*table["model"], *replaced}),
        {"Description": "Every run, subject and region: used, or why not."},
    )


def summary_files(
    stem: str, results: Sequence[ModelResult], earlier: Path, replaced: set[str]
) -> Iterator[Output]:
    """A row per contrast and measure. Rows of ``earlier`` stay, unless of ``replaced`` models."""
    rows = [
        _with_model(contrast.summary(), result.desc(contrast))
        for result in results
        for contrast in result.contrasts
    ]
    table = _with_other_models(pd.DataFrame(rows, dtype=object), earlier, replaced)
    if len(table):
        sidecar = {"Description": "What each contrast found, for each measure."}
        yield from _table(f"{stem}_summary", table, sidecar, "summary")


def _with_model(summary: dict[str, Any], desc: str) -> dict[str, Any]:
    """New columns come last, so the model keeps its place after the first ten."""
    return dict(islice(summary.items(), 10)) | {"model": desc} | summary


def _with_other_models(
    table: pd.DataFrame, earlier: Path | None, replaced: set[str]
) -> pd.DataFrame:
    if earlier is not None and earlier.exists():
        rows = pd.read_csv(earlier, sep="\t", dtype=str, keep_default_na=False).map(unguard)
        table = pd.concat([rows[~rows["model"].isin(replaced)], table.astype(object)])
    order = {desc: k for k, desc in enumerate(_MEASURES)}
    return (
        table.sort_values("model", kind="stable", key=lambda m: m.map(order))
        if len(table)
        else table
    )


def _table(
    name: str, table: pd.DataFrame, sidecar: dict[str, Any], kind: str = ""
) -> Iterator[Output]:
    yield f"{name}.tsv", partial(write_table, table=table)
    yield (
        f"{name}.json",
        partial(write_json, content=describe_columns(table.columns, kind) | sidecar),
    )


def _edge_files(
    result: ModelResult, prefix: str, desc: str, edges: pd.DataFrame, sidecar: dict[str, Any]
) -> Iterator[Output]:
    yield from _table(f"{prefix}_desc-{desc}_edges", edges, sidecar)
    statistics = {
        name: name for name in ("effect", "se", "t", "F", "p", "heterogeneity") if name in edges
    }
    statistics["padj"] = f"p_{sidecar['Settings']['correction']}"
    yield from _matrix_files(result, prefix, desc, edges, statistics, sidecar)


def _variability_files(
    result: ModelResult, prefix: str, fit: CohortFit, sidecar: dict[str, Any]
) -> Iterator[Output]:
    if (found := fit.variability) is None:
        return
    settings, desc = sidecar["Settings"], result.model
    adjusted = [*filter(None, [settings.get("group_by")]), *result.covariates]
    sidecar = sidecar | {
        "Stretches": found.kind,
        "Includes" if found.kind else "Reason": found.note,
        "AdjustedFor": [] if fit.name else adjusted,
    }
    alpha = settings.get("alpha", 0.05)
    tables = {"variability": found.edges(alpha), "variabilitynodes": found.by_region(alpha)}
    if found.networks is not None:
        tables["variabilitynetworks"] = found.by_networks(alpha=alpha)
    if found.growth is not None:
        curve = found.growth.table()
        minutes = curve["frames"] * (result.frame_seconds or np.nan) / 60
        tables["scantime"] = curve.assign(minutes=minutes)
    for kind, table in tables.items():
        yield from _table(f"{prefix}_desc-{desc}_{kind}", table, sidecar, kind)
    statistics = {"variability": "variance", "reliability": "reliability"}
    yield from _matrix_files(result, prefix, desc, tables["variability"], statistics, sidecar)


def _matrix_files(
    result: ModelResult,
    prefix: str,
    desc: str,
    edges: pd.DataFrame,
    statistics: dict[str, str],
    sidecar: dict[str, Any],
) -> Iterator[Output]:
    """``statistics`` maps what a file's name calls each matrix to its column of ``edges``."""
    for statistic, column in statistics.items():
        if edges[column].isna().all():
            continue
        name = f"{prefix}_stat-{statistic}_desc-{desc}_relmat"
        layout = {
            "Statistic": describe_columns([column])[column]["Description"],
            "ValidDiagonal": desc == "mevar" and statistic != "padj",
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
