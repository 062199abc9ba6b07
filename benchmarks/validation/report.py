"""One table and one figure for each question of the study."""

from collections.abc import Collection
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.validation.published import TOY, beside_grid
from benchmarks.validation.questions import LABELS, NOMINAL, QUESTIONS, Question
from benchmarks.validation.targets import check_targets
from benchmarks.validation.uneven import LEVELS
from bids_dhlmm.plotting._style import COLOURS, STYLE

MARKERS = "osD^vP*X<>h"


def write_report(
    summary: pd.DataFrame, studies: Collection[str], folder: Path, page: Path | None = None
) -> str:
    """Write to ``folder``, and between the marks in ``page``; return the table of targets.

    A table is left as it is until ``summary`` has all that it needs of ``studies``.
    """
    missing = set(studies) - set(summary.index.unique("study"))
    with matplotlib.rc_context(STYLE):
        parts = {
            name: _answer(summary, question)
            for name, question in QUESTIONS.items()
            if missing.isdisjoint(question.studies) and set(question.studies) & set(studies)
        }
        parts["targets"] = _targets(summary)
        if not any(study.startswith("grid") for study in missing):
            parts["grid"] = _grid(summary)
        if "toy" not in missing:
            parts["toy"] = _toy(summary)
        places = [folder, page.parent / "figures"] if page else [folder]
        for place in places:
            for name, (_, figure) in parts.items():
                figure.savefig(place / f"{name}.png", dpi=110)
    tables = {name: table for name, (table, _) in parts.items()}
    (folder / "tables.md").write_text(
        "".join(f"## {name}\n\n{table}\n\n" for name, table in tables.items())
    )
    if page:
        text = page.read_text()
        for name, table in tables.items():
            before, mark, rest = text.partition(f"<!-- table: {name} -->\n")
            text = f"{before}{mark}{table}\n{rest[rest.index('<!-- end -->') :]}"
        page.write_text(text)
    return tables["targets"]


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
    drawn = question.drawn or question.measures
    panels = figure.subplots(1, len(drawn), sharey=True, squeeze=False)[0]
    handles = {}
    for axes, measure in zip(panels, drawn, strict=True):
        for band in range(0, len(studies), 2):
            axes.axhspan(band - 0.5, band + 0.5, color="0.95", linewidth=0)
        if len(panels) < 5:
            axes.locator_params(axis="x", nbins=5, min_n_ticks=1)
        else:
            axes.locator_params(axis="x", nbins=2, min_n_ticks=1, steps=[1, 5, 10])
        if measure in NOMINAL:
            axes.axvline(NOMINAL[measure], color="0.4", linestyle="--", linewidth=0.8)
        for k, method in enumerate(methods):
            points = rows[(rows["measure"] == measure) & (rows["method"] == method)]
            heights = points["study"].map(studies.index) + 0.85 * ((k + 0.5) / len(methods) - 0.5)
            style = {
                "fmt": MARKERS[k],
                "color": [*COLOURS[:6], "0.5", "black"][k % 8],
                "markersize": 4,
            }
            handles[method] = axes.errorbar(
                points["mean"], heights, xerr=1.96 * points["sem"], linewidth=1, **style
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
            points = part[part["method"] == method]
            handles[method] = axes.scatter(
                points["published"],
                points["mean"],
                12,
                COLOURS[k],
                MARKERS[k],
                alpha=0.8,
                zorder=9 - k,
            )
        axes.set(title=kind, xlabel="published", ylabel="measured here")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
    return figure
