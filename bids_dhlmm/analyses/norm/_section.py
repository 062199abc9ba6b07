"""Write a norm's part of the report, and of each case's own page."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses import _figures as shared
from bids_dhlmm.analyses.norm import _figures
from bids_dhlmm.analyses.norm._tables import DESC
from bids_dhlmm.report._answer import (
    FAILED,
    HOW_LARGE,
    NOT_TRIED,
    PASSED,
    WHERE,
    WHICH_WAY,
    Answer,
    Panel,
    Remark,
)
from bids_dhlmm.report._listing import MOST_LISTED, Listing, count_of, linked, texts
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._section import Drawing, Page, PersonalPart, Section
from bids_dhlmm.report._tables import Name
from bids_dhlmm.report._words import a_few
from bids_dhlmm.study._layout import Layout

if TYPE_CHECKING:
    from bids_dhlmm.analyses.norm._analysis import CasesAgainstNorm

#: A case's tables have all that is significant, and at least so many rows.
FEWEST_ROWS = 5
_PARTS = {
    "n_regions": ("region", "regions"),
    "n_networks": ("pair of networks", "pairs of networks"),
    "n_edges": ("edge", "edges"),
}


def section_of(norm: "CasesAgainstNorm", page: Page, verdicts: list[str]) -> Section:
    """Return the section. ``verdicts`` are the lines on the scans, and on any changes."""
    cases, layout = _with_results(norm.by_kind["cases"]), _layout(norm)
    figure = page.figure(Name("cases", DESC), _figures.cases, cases, norm.by_kind["controls"])
    caption = (
        "Each scan's score. Orange dots are atypical as a whole, and orange rings only in some "
        "region, network or edge."
    )
    panels, listings = [Panel(figure, caption)], [_case_listing(norm, page, cases, figure)]
    regions = norm.by_kind["caseregions"].query("of == 'scan'")
    counts = regions.groupby("region", sort=False)["significant"].sum().reindex(layout.names)
    lines: dict[str, str] = {WHERE: "No region is significant in any case's scan."}
    if counts.any():
        label = "cases in which it is significant"
        drawn = counts if layout.coordinates is None else counts.where(counts > 0)
        arguments = (drawn, counts > 0, label, False, layout)
        figure = page.figure(Name("regions", DESC), shared.by_region, *arguments, slow=True)
        panels.append(Panel(figure, "The regions that are unlike the controls' in some case."))
        counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
        listings.append(
            Listing(
                page.anchor(Name("regions", DESC)),
                "Regions that are significant in some case",
                {"Region": texts(counts.index.to_series())},
                {"Cases": texts(counts, ".0f")},
                len(counts),
                page.link(Name("caseregions", DESC)),
                figure,
            )
        )
        commonest = list(map(str, counts.index[counts == counts.max()]))
        noun, verb = ("region", "is") if len(counts) == 1 else ("regions", "are")
        lines[WHERE] = Markup("{} {} significant in some case; most often {}, in {}.").format(
            count_of(len(counts), noun, listings[-1].anchor),
            verb,
            a_few(commonest, 2),
            counts.max(),
        )
    lines = _about_cases(cases, listings[0].anchor) | lines
    remarks = [Remark(DESC, label, text) for label, text in lines.items()]
    verdict, _, detail = " ".join(verdicts).partition(". ")
    answer = Answer(
        "Who is unlike the controls?",
        f"{verdict.removesuffix('.')}.",
        f"{detail} This is for research, not diagnosis.",
        panels,
        [*remarks, *_checks(norm, cases)],
        "cases",
    )
    values = {"answer": answer, "listings": listings}
    return Section(Path(__file__).with_name("section.html"), values, [answer])


def _with_results(cases: pd.DataFrame) -> pd.DataFrame:
    """Add each case's ``label``, and its ``result``, which its significant parts also decide."""
    in_part = cases[list(_PARTS)].fillna(0).to_numpy(dtype=float).any(axis=1)
    conditions = [cases["p"].isna(), cases["atypical"].astype(bool), in_part]
    changes = cases["participant_id"] + ", " + cases.get("visits", "")
    return cases.assign(
        result=np.select(conditions, ["not judged", "atypical", "in part"], "within range"),
        label=cases["scan"].where(cases["of"] == "scan", changes),
    )


def _layout(norm: "CasesAgainstNorm") -> Layout:
    regions = norm.scans.regions
    if regions.networks is not None:
        return regions.layout([])
    names = list(regions.used["name"])
    return Layout(np.arange(len(names)), "in the atlas's order", None, regions.coordinates, names)


def _about_cases(cases: pd.DataFrame, anchor: str) -> dict[str, str]:
    """Return the lines that name the cases, and say which way and how far they lie."""
    atypical = cases[cases["result"] == "atypical"].sort_values("p")
    lines: dict[str, str] = {}
    who = []
    if len(atypical):
        count = count_of(len(atypical), "atypical", anchor, "atypical")
        who.append(Markup("The {}: {}.").format(count, a_few(list(atypical["label"]), 3)))
        lower, scans = int((atypical["strength"] < 0).sum()), atypical["strength"].count()
        if scans:
            higher = f", and higher in {scans - lower:,}" if lower < scans else ""
            lines[WHICH_WAY] = (
                f"Correlations are on average lower than the controls' in {lower:,} of the "
                f"{scans:,} atypical{higher}."
            )
        lines[HOW_LARGE] = (
            f"The median atypical score is {atypical['z'].median():.1f} SDs above the controls'."
        )
    if n_in_part := int((cases["result"] == "in part").sum()):
        count = count_of(n_in_part, "", anchor, "in-part")
        who.append(
            Markup(
                "In {} that {} not atypical as a whole, some region, network or edge is "
                "significant; chance does that too."
            ).format(count, "is" if n_in_part == 1 else "are")
        )
    return lines | ({"Who": Markup(" ").join(who)} if who else {})


def _checks(norm: "CasesAgainstNorm", cases: pd.DataFrame) -> Iterator[Remark]:
    norms, warned = norm.scans.norms, cases["warning"] != ""
    if warned.any():
        text = f"the comparison may mislead for {a_few(list(cases['label'][warned]), 3)}"
        yield Remark(DESC, FAILED, text)
    if not warned.all():
        who = "the other cases" if warned.any() else "any case"
        text = f"nothing else that is known of the scans sets {who} apart from the controls"
        yield Remark(DESC, PASSED, text)
    for fact, column in (("head motion", norms.motion), ("site", norms.site)):
        if column is None:
            yield Remark(DESC, NOT_TRIED, f"{fact}, which is not known")


def _case_listing(
    norm: "CasesAgainstNorm", page: Page, cases: pd.DataFrame, figure: str
) -> Listing:
    rows = cases.sort_values(["of", "p"], ascending=[False, True])[:MOST_LISTED]
    pages = map(page_of, rows["participant_id"])
    words: dict[str, list[str]] = {"Case": list(map(linked, rows["label"], pages))}
    words["Unlike"] = texts(
        rows["result"].replace({"atypical": "as a whole", "within range": "no"})
    )
    if (rows["warning"] != "").any():
        words["Warning"] = texts(rows["warning"])
    numbers = {
        "Pattern, z": texts(rows["z"], ".1f"),
        "Strength, z": texts(rows["strength"], "+.1f"),
        "p": texts(rows["p"], ".2g"),
        "Regions": texts(rows["n_regions"], ".0f"),
    }
    if len(norm.by_kind["casenetworks"]):
        numbers["Pairs of networks"] = texts(rows["n_networks"], ".0f")
    numbers["Edges"] = texts(rows["n_edges"], ".0f")
    numbers["Missing regions"] = texts(rows["n_missing"], ".0f")
    files = (kind for kind, table in norm.by_kind.items() if len(table) and kind != "cases")
    return Listing(
        page.anchor(Name("cases", DESC)),
        "The cases",
        words,
        numbers,
        len(cases),
        page.link(Name("cases", DESC)),
        figure,
        list(rows["result"].str.replace(" ", "-")),
        "Each case's page names its regions, networks and edges.",
        {kind.removeprefix("case"): page.link(Name(kind, DESC)) for kind in files},
    )


def case_pages(norm: "CasesAgainstNorm", adjusted: str) -> Iterator[PersonalPart]:
    """Yield each case's part of its page. ``adjusted`` lists the norm's covariates."""
    kinds, layout = ("caseregions", "casenetworks", "caseedges"), _layout(norm)
    by_case = {kind: dict(list(norm.by_kind[kind].groupby(["scan", "of"]))) for kind in kinds}
    for number, case in enumerate(_with_results(norm.by_kind["cases"]).to_dict("records")):
        regions, networks, edges = (
            by_case[kind].get((case["scan"], case["of"]), norm.by_kind[kind][:0]) for kind in kinds
        )
        scores = _figures.scores_of_controls(
            norm.by_kind["controls"], case.get("visits", ""), case["frames"]
        )
        parts = [
            counted(int(case[column]), *nouns)
            for column, nouns in _PARTS.items()
            if case[column] > 0
        ]
        values = {
            "case": case,
            "parts": listed(parts),
            "title": ", ".join(filter(None, (norm.origin.title, case.get("visits")))),
            "adjusted": adjusted,
            "alpha": norm.scans.norms.alpha,
            "missing": list(regions["region"][regions["missing"]]),
            "regions": _leading(regions, regions["z"]),
            "networks": _leading(networks, networks["z"].abs()),
            "edges": _leading(edges, edges["z"].abs()),
            "among": _positions(scores, case["score"]),
            "placed": layout.coordinates is not None,
        }
        yield PersonalPart(
            case["participant_id"],
            Name("page", DESC, f"case-{number + 1}"),
            Path(__file__).with_name("page.html"),
            partial(dict, values | _drawings(regions, networks, edges, layout)),
        )


def _drawings(
    regions: pd.DataFrame, networks: pd.DataFrame, edges: pd.DataFrame, layout: Layout
) -> dict[str, Drawing | None]:
    """Return a case's regions; and its networks and edges, if any is significant."""
    drawings: dict[str, Drawing | None] = dict.fromkeys(("by_region", "by_network", "by_edge"))
    if regions["z"].notna().any():
        arguments = (regions["z"], regions["significant"], "unlike the controls, z", True, layout)
        drawings["by_region"] = Drawing(shared.by_region, arguments)
    if networks["significant"].any():
        drawings["by_network"] = Drawing(shared.networks, (networks, "z", "z against the controls"))
    if edges["significant"].any():
        lines = edges[edges["significant"]][["source", "target", "z"]]
        lines.attrs = {"directed": False}
        draw = shared.circle if layout.coordinates is None else shared.brain
        drawings["by_edge"] = Drawing(draw, (lines, [], "z against the controls", layout))
    return drawings


def _positions(controls: pd.Series, score: float) -> list[float]:
    """Return where the controls, and last the case, lie along a line from 0 to 100."""
    scores = np.append(controls, score)
    return list((100 * (scores - scores.min()) / (np.ptp(scores) or 1.0)).round(1))


def _leading(rows: pd.DataFrame, sizes: pd.Series) -> list[dict[Any, Any]]:
    """Return every significant row, and enough of the next largest to make a few."""
    rows = rows.assign(size=sizes).dropna(subset="size")
    rows = rows.sort_values(["significant", "size"], ascending=False)
    return rows[: max(FEWEST_ROWS, int(rows["significant"].sum()))].to_dict("records")
