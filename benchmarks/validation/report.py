"""One table and one figure for each question of the study."""

import re
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.validation import (
    graphs,
    norms,
    population,
    reassurance,
    sizes,
    small,
    tasks,
    visits,
)
from benchmarks.validation.published import TOY, beside_grid
from benchmarks.validation.targets import (
    ALIKE,
    COMPARISONS,
    NORM_FAMILIES,
    NULLS,
    OTHER_NULLS,
    STRONG,
    VARYING,
    check_targets,
)
from benchmarks.validation.uneven import LEVELS
from bids_dhlmm.plotting._style import COLOURS, STYLE
from bids_dhlmm.settings import GRAPH_FAMILIES

LABELS = {
    "type_1": "type I",
    "fwer": "FWER",
    "false_edges": "false edges",
    "power": "power",
    "reject_6": "power at β = 0.2",
    "reject_11": "type I at β₁₁",
    "cover_2": "coverage of β₂",
    "cover_6": "coverage of β₆",
    "coverage": "coverage",
    "coverage_true": "coverage, true edges",
    "coverage_varying_null": "coverage, varying nulls",
    "beta_error": "RMSE of β",
    "psi_error": "RMSE of ψ",
    "psi_ratio": "ψ̂ / ψ",
    "psi_mcc": "MCC",
    "psi_auc": "AUC",
    "psi_per_node": "non-zero ψ̂ a node",
    "noise_error": "error of σ²",
    "edge_correlation": "correlation along edges",
    "own_bias": "own-lag bias",
    "own_bias_varying": "bias where it varies",
    "own_coverage": "own-lag coverage",
    **{level: level for level in ("bias", *LEVELS)},
    "holm": "edges, Holm",
    "fdr": "edges, FDR",
    "verdict": "verdict",
    "any": "a finding in any table",
    "plain": "FWER, plain",
    "plain_power": "power, plain",
    "size_error": "relative error of the size",
    "network_power": "power, networks",
    "variance_ratio": "variance / ψ",
    "variance_coverage": "coverage",
    "variance_auc": "AUC",
    "standout_power": "power",
    "standout_fdr": "FDR",
    "standout_type_1": "type I",
    "long_run_ratio": "over its long-run value",
    "size_coverage": "coverage of sizes",
    "r_coverage": "coverage of r",
    "kept": "share of the leading size kept",
    "any_site": "any site is named",
    "that_site": "that site is named",
    "sd_edges": "predicted / real SD, edges",
    "sd_networks": "the same, networks",
    "graph": "whole graph",
    "plain_yes": "a plain yes",
    "holds": "said to hold",
    "named": "the cause is named",
    "dice": "Dice with the untouched network",
    **{name: name for name in ("person", "warned", "modularity", *GRAPH_FAMILIES[1:])},
}
NOMINAL = {"type_1": 0.05, "fwer": 0.05, "psi_ratio": 1, "own_bias": 0, "own_bias_varying": 0}
NOMINAL |= {name: 0.95 for name in LABELS if "cover" in name} | {"reject_11": 0.05}
NOMINAL |= dict.fromkeys([*LEVELS, "verdict"], 0.05) | {"variance_ratio": 1, "long_run_ratio": 1}
NOMINAL |= dict.fromkeys(["person", *GRAPH_FAMILIES], 0.05) | {"sd_edges": 1, "sd_networks": 1}
MARKERS = "osD^vP*X<>h"


class Question(NamedTuple):
    studies: tuple[str, ...]
    measures: tuple[str, ...]
    #: The measures in the figure.
    drawn: tuple[str, ...]
    #: A method is shown if it has this measure.
    needs: str


_BY_EDGE = tuple(f"by edge, ridge {ridge}" for ridge in (3, 0.5, 0.02))
QUESTIONS = {
    "tests": Question(
        ("A", "B small", "B large", "C", "D", "F"),
        ("type_1", "fwer", "false_edges", "power", "coverage_true", "beta_error"),
        ("type_1", "fwer", "power", "coverage_true"),
        "type_1",
    ),
    "components": Question(
        ("A", "B small", "B large", "D", "F", "C", *_BY_EDGE),
        ("psi_ratio", "psi_error", "psi_mcc", "psi_auc", "noise_error", "edge_correlation"),
        ("psi_ratio", "psi_mcc", "psi_auc"),
        "psi_ratio",
    ),
    "lags": Question(("F",), *[("own_bias", "own_bias_varying", "own_coverage")] * 2, "own_bias"),
    "constant": Question(
        ("a = 1", "a = 10"), *[("cover_2", "cover_6", "reject_11")] * 2, "cover_2"
    ),
    "groups": Question(COMPARISONS, *[("type_1", "fwer", "power")] * 2, "type_1"),
    "nulls": Question(NULLS, LEVELS, LEVELS, "whole"),
    "small": Question(tuple(small.REAL_NULLS), ("plain", *LEVELS), LEVELS, "whole"),
    "moderation": Question(
        (*small.SHIFTED, *small.POPULATIONS),
        ("fwer", "plain", "power", "plain_power"),
        ("fwer", "power", "plain_power"),
        "power",
    ),
    "visits": Question(tuple(visits.REAL_NULLS), LEVELS, LEVELS, "whole"),
    "tasks": Question((*tasks.REAL_NULLS, *tasks.MANY_RUNS, *tasks.KEPT), LEVELS, LEVELS, "whole"),
    "reversal": Question(
        ("P: no influence", "P: ten influences"), *[("fwer", "false_edges", "power")] * 2, "fwer"
    ),
    "sizes": Question(
        (*sizes.NULLS, *sizes.REAL), *[("size_coverage", "r_coverage", "kept")] * 2, "r_coverage"
    ),
    "sites": Question(tuple(sizes.SITES), *[("any_site", "that_site")] * 2, "any_site"),
    "plans": Question(tuple(sizes.PLANS), *[("sd_edges", "sd_networks")] * 2, "sd_edges"),
    "norms": Question(
        (*norms.NULLS, "S: a global signal", "S: stroke"),
        (*NORM_FAMILIES, "warned"),
        NORM_FAMILIES,
        "person",
    ),
    "graphs": Question(
        (*graphs.NULLS, *graphs.PLANTED),
        (*GRAPH_FAMILIES, "modularity", "verdict"),
        (*GRAPH_FAMILIES, "verdict"),
        "graph",
    ),
    "reassurance": Question(
        ("Q: labelled by motion", *reassurance.OTHER_SCANS, "Q: chance alone"),
        ("verdict", "plain_yes", "holds", "named", "size_coverage"),
        ("verdict", "plain_yes", "holds"),
        "holds",
    ),
    "population": Question(tuple(population.NULLS), ("fwer",), ("fwer",), "fwer"),
    "restored": Question(tuple(population.RESTORED), ("dice",), ("dice",), "dice"),
    "verdict": Question(NULLS + OTHER_NULLS, *[("verdict", "any")] * 2, "verdict"),
    "variability": Question(
        VARYING,
        ("variance_ratio", "variance_coverage", "variance_auc", "standout_power", "standout_fdr"),
        ("variance_ratio", "variance_coverage", "variance_auc"),
        "variance_ratio",
    ),
    "strong": Question(
        STRONG, *[("long_run_ratio", "variance_ratio", "psi_ratio")] * 2, "psi_ratio"
    ),
    "alike": Question(ALIKE, *[("whole", "networks")] * 2, "whole"),
}


def write_report(summary: pd.DataFrame, folder: Path, page: Path | None) -> str:
    """Write to ``folder``, and between the marks in ``page``. Returns the targets' table."""
    with matplotlib.rc_context(STYLE):
        parts = {name: _answer(summary, question) for name, question in QUESTIONS.items()}
        parts |= {"targets": _targets(summary), "grid": _grid(summary), "toy": _toy(summary)}
        for place in (folder, *([page.parent / "figures"] if page else [])):
            place.mkdir(exist_ok=True)
            for name, (_, figure) in parts.items():
                figure.savefig(place / f"{name}.png", dpi=110)
    (folder / "tables.md").write_text(
        "".join(f"## {name}\n\n{table}\n\n" for name, (table, _) in parts.items())
    )
    if page:
        marked = r"(?s)(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
        page.write_text(
            re.sub(marked, lambda m: f"{m[1]}{parts[m[2]][0]}\n{m[3]}", page.read_text())
        )
    return parts["targets"][0]


def _markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def _cells(rows: pd.DataFrame) -> list[str]:
    """Each mean with its Monte Carlo error, to the digits that the error warrants."""
    digits = np.clip(np.ceil(-np.log10(rows["sem"].replace(0, 0.1).fillna(0.1) / 3)), 0, 5).astype(
        int
    )
    return [
        f"{m:.{d}f} ± {e:.{d}f}" for m, e, d in zip(rows["mean"], rows["sem"], digits, strict=True)
    ]


def _answer(summary: pd.DataFrame, question: Question) -> tuple[str, Figure]:
    rows = summary.loc[
        [study for study in question.studies if study in summary.index]
    ].reset_index()
    shown = rows[rows["measure"] == question.needs][["study", "method", "count"]]
    rows = rows[rows["measure"].isin(question.measures)].merge(shown[["study", "method"]])
    rows = rows.dropna(subset="mean")
    cells = rows.assign(cell=_cells(rows)).pivot(
        index=["study", "method"], columns="measure", values="cell"
    )
    table = shown.join(cells[list(question.measures)], on=["study", "method"])
    table = table.assign(study=table["study"].mask(table["study"].duplicated()))

    studies, methods = list(rows["study"].unique()), list(rows["method"].unique())
    figure = Figure(
        (10, 1.3 + len(studies) * max(0.4, 0.085 * len(methods)) + 1.2 * (len(studies) == 1)),
        layout="constrained",
    )
    panels = figure.subplots(1, len(question.drawn), sharey=True, squeeze=False)[0]
    handles = {}
    for axes, measure in zip(panels, question.drawn, strict=True):
        for band in range(0, len(studies), 2):
            axes.axhspan(band - 0.5, band + 0.5, color="0.95", linewidth=0)
        axes.locator_params(axis="x", nbins=5 if len(panels) < 5 else 2)
        if measure in NOMINAL:
            axes.axvline(NOMINAL[measure], color="0.4", linestyle="--", linewidth=0.8)
        for k, method in enumerate(methods):
            own = rows[(rows["measure"] == measure) & (rows["method"] == method)]
            heights = own["study"].map(studies.index) + 0.85 * ((k + 0.5) / len(methods) - 0.5)
            style = {
                "fmt": MARKERS[k],
                "color": [*COLOURS[:6], "0.5", "black"][k % 8],
                "markersize": 4,
            }
            handles[method] = axes.errorbar(
                own["mean"], heights, xerr=1.96 * own["sem"], linewidth=1, **style
            )
        if (
            measure in ("type_1", "fwer", *LEVELS)
            and rows[rows["measure"] == measure]["mean"].max() > 0.2
        ):
            axes.set_xscale(
                "function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x))
            )
            axes.set_xticks([0.05, 0.3, 1], ["0.05", "0.3", "1"])
            axes.set_xlim(0, 1.08)
        axes.set(
            title=LABELS[measure],
            yticks=range(len(studies)),
            yticklabels=studies,
            ylim=(len(studies) - 0.5, -0.5),
        )
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=min(5, len(methods)))
    return _markdown(table.rename(columns=LABELS | {"count": "cohorts"})), figure


def _targets(summary: pd.DataFrame) -> tuple[str, Figure]:
    rows = check_targets(summary)
    methods = (", " + rows["method"]).where(rows["method"] != "default", "")
    names = rows["study"] + methods + ": " + rows["measure"].map(LABELS) + " " + rows["side"]
    table = pd.DataFrame(
        {
            "target": names + " " + rows["bound"].map("{:g}".format),
            "measured": _cells(rows),
            "cohorts": rows["count"],
            "met": rows["met"].map({True: "yes", False: "**no**"}),
        }
    )
    figure = Figure((8, 1 + 0.17 * len(rows)), layout="constrained")
    axes = figure.subplots()
    room = (rows["mean"].abs() / rows["bound"] - 1) * np.where(rows["side"] == "≥", 100, -100)
    errors = np.where(room < 100, 196 * rows["sem"] / rows["bound"], 0)
    axes.axvline(0, color="0.4", linestyle="--", linewidth=0.8)
    axes.errorbar(room.clip(upper=100), names, xerr=errors, fmt="o", color=COLOURS[0], markersize=4)
    axes.set(xlabel="room to spare, as % of the bound (100 if more)", ylim=(len(rows) - 0.5, -0.5))
    return _markdown(table), figure


def _grid(summary: pd.DataFrame) -> tuple[str, Figure]:
    rows = beside_grid(summary)
    table = rows.groupby(["method", "kind"], sort=False).agg(
        rates=("z", "size"),
        ours=("mean", "mean"),
        error=("sem", lambda errors: np.linalg.norm(errors) / len(errors)),
        published=("published", "mean"),
        within=("z", lambda z: (z.abs() <= 1.96).sum()),
    )
    table["ours"] = _cells(table.rename(columns={"ours": "mean", "error": "sem"}))
    table = (
        table.drop(columns="error")
        .round(3)
        .reset_index()
        .sort_values("method", key=lambda m: m != "paper", kind="stable")
    )
    names = {
        "kind": "measure",
        "ours": "mean here",
        "published": "mean published",
        "within": "within 1.96 errors",
    }
    return _markdown(table.rename(columns=names)), _against_published(rows)


def _toy(summary: pd.DataFrame) -> tuple[str, Figure]:
    rows = summary.loc["toy"].reset_index()
    rows = rows[rows["measure"].str.startswith("reject")]
    edge = rows["measure"].str[-1].astype(int) - 1
    published = [
        TOY[m][k] if m in TOY else np.nan for m, k in zip(rows["method"], edge, strict=True)
    ]
    rows = rows.assign(
        published=published,
        kind=np.where(edge < 4, "power", "type I"),
        edge=[f"1–{k + 2}" for k in edge],
    )
    cells = [
        cell + ("" if np.isnan(p) else f" ({p:.3f})")
        for cell, p in zip(_cells(rows), published, strict=True)
    ]
    table = rows.assign(cell=cells).pivot(index="method", columns="edge", values="cell")
    return _markdown(table.loc[rows["method"].unique()].reset_index()), _against_published(
        rows.dropna()
    )


def _against_published(rows: pd.DataFrame) -> Figure:
    kinds = rows.groupby("kind", sort=False)
    figure = Figure((3.3 * len(kinds), 3.7), layout="constrained")
    handles = {}
    for axes, (kind, part) in zip(figure.subplots(1, len(kinds)), kinds, strict=True):
        axes.axline((part["published"].min(),) * 2, slope=1, color="0.6", linewidth=0.8)
        for k, method in enumerate(rows["method"].unique()):
            own = part[part["method"] == method]
            handles[method] = axes.scatter(
                own["published"], own["mean"], 12, COLOURS[k], MARKERS[k], alpha=0.8, zorder=9 - k
            )
        axes.set(title=kind, xlabel="published", ylabel="measured here")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
    return figure
