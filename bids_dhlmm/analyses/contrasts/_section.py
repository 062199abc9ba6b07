"""The contrasts' part of the report."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses._figures import glass_brain
from bids_dhlmm.analyses.contrasts import _figures, _sentences
from bids_dhlmm.analyses.contrasts._marks import to_draw
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.plotting._graphs import MAX_EDGES
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name
from bids_dhlmm.report._words import correction_name, top_edges

if TYPE_CHECKING:
    from bids_dhlmm.analyses.contrasts._analysis import Contrasts

TEMPLATE = Path(__file__).with_name("section.html")
TOP_FINDINGS, MAX_PANELS = 25, 3


def section_of(compared: "Contrasts", page: Page, findings: Findings) -> Section:
    study, follow_ups, doubts = compared.study, findings.follow_ups(), findings.doubts()
    parts = [_question(compared, page, compared.by_name[name]) for name in compared.presented]
    for part in parts:
        part["follow_ups"] = follow_ups.get(part["name"], [])
        if part["name"] in doubts and compared.by_name[part["name"]][0].says_yes:
            part["verdict"] = _sentences.in_doubt(part["verdict"], doubts[part["name"]])
    serials = {each.measure.serial for each in study.tested if each.measure.kind == "correlation"}
    values = {
        "contrasts": parts,
        "has_networks": study.regions.networks is not None,
        "prewhitened": "prewhiten" in serials,
        "alpha": study.testing.alpha,
        "correction": correction_name(study.testing.correction),
        "summary_link": page.link(Name("summary")),
        "MAX_EDGES": MAX_EDGES,
    }
    links = [(part["anchor"], part["label"]) for part in parts]
    return Section(TEMPLATE, values, links, parts[0]["question"])


def _question(compared: "Contrasts", page: Page, measures: list[Contrast]) -> dict[str, Any]:
    study, first, asked = compared.study, measures[0], measures[0].hypothesis
    titled = {study.title(each.measure): each for each in measures}
    pairs = compared.pairs.get(asked.term, []) if asked else []
    verdict = _sentences.study_verdict(first, study.testing)
    if compared.is_pair(first):
        verdict = _sentences.pair_verdict(first, study.testing, len(pairs))
    shown = _figures.choose_maps(titled)
    covers = _sentences.coverage(list(titled), study.testing, study.graph is not None)
    return {
        "name": first.name,
        "label": _sentences.label_of(first),
        "anchor": compared.name(first, "").of,
        "question": _sentences.question(first),
        "tested": asked.describe("connectivity") if asked else first.description,
        "positive": first.direction,
        "symbol": symbol(asked) if asked else "",
        "people": _sentences.tested_in(first),
        "behind": compared.is_pair(first),
        "verdict": verdict,
        "exploratory": _sentences.is_exploratory(first),
        "covers": covers if first.maxima else "",
        "measures": [_measure(compared, page, each) for each in measures],
        "maps": page.figure(compared.name(first, "matrices"), _figures.maps, shown, study.layout),
        "panels": {each.kind for each in shown},
        "marks": [
            (each.title.lower(), count)
            for each in shown
            if each.kind != "chance" and (count := int(each.table["significant"].sum()))
        ],
        "leading": _leading(compared, page, measures),
        "pairs": _overview(compared, page, first, pairs) if first.kind == "omnibus" else None,
    }


def _measure(compared: "Contrasts", page: Page, contrast: Contrast) -> dict[str, Any]:
    study, name = compared.study, partial(compared.name, contrast)
    drawn = to_draw(contrast, study.testing.correction)
    verdict, details = _sentences.answer(contrast, study.testing)
    edges = contrast.edges.assign(significant=drawn.rows)
    levels = [k for k in ("networks", "nodes", "components") if getattr(contrast, k) is not None]
    return {
        "name": study.title(contrast.measure),
        "directed": study.desc(contrast.measure) == "mevar",
        "verdict": verdict,
        "details": details,
        "link": page.link(name("edges")),
        "brain": drawn.n_edges
        and page.figure(name("brain"), glass_brain, edges, study.layout, slow=True),
        "drawn": drawn,
        "top": top_edges(contrast.edges, TOP_FINDINGS, study.testing.correction),
        "networks": _significant(contrast.networks),
        "nodes": _significant(contrast.nodes),
        "levels": {level: page.link(name(level)) for level in levels},
    }


def _leading(compared: "Contrasts", page: Page, measures: list[Contrast]) -> dict[str, Any] | None:
    """People's values for each measure's first findings, and then for its next."""
    study, asked, ranked, links = compared.study, measures[0].hypothesis, [], {}
    for each in measures:
        if (table := compared.people(each)) is None:
            continue
        about, label = table.attrs, KINDS[study.desc(each.measure)].axis
        label = f"change in {label}" if about["change"] else label
        links[study.title(each.measure).lower()] = page.link(compared.name(each, "leading"))
        for rank, (title, rows) in enumerate(table.groupby("finding", sort=False)):
            ranked.append((rank, _figures.Finding(title, label, rows)))
    if not ranked or asked is None:
        return None
    shown = [finding for _, finding in sorted(ranked, key=lambda item: item[0])][:MAX_PANELS]
    along = shown[0].rows["at"]
    numeric = along.dtype != "category"
    joined: list[str] | bool = bool(about["within"])
    if joined and not numeric and len(along.cat.categories) > 2 and not along.cat.ordered:
        joined = list(map(str, asked.pair)) or False  # States with no order make no course.
    name = compared.name(measures[0], "subjects")
    return {
        "figure": page.figure(name, _figures.people, shown, about["axis"], joined),
        "numeric": numeric,
        "joined": listed(joined) if isinstance(joined, list) else joined,
        "unordered": about["within"] and joined is not True,
        "links": links,
    }


def _overview(
    compared: "Contrasts", page: Page, joint: Contrast, pairs: list[Contrast]
) -> dict[str, Any] | None:
    """The factor's pairs, from their rows of the summary."""
    if not pairs or not all(each.hypothesis and each.hypothesis.pair for each in pairs):
        return None
    rows = pd.DataFrame([each.summary() for each in pairs])
    ends = [list(map(str, each.hypothesis.pair)) for each in pairs if each.hypothesis]
    rows[["source", "target"]] = ends
    rows["anchor"] = [
        compared.name(c, "").of if c.name in compared.presented else "" for c in pairs
    ]
    rows["link"] = [page.link(compared.name(each, "edges")) for each in pairs]
    figure, n_marked = None, 0
    if (rows["anchor"] == "").any() and rows["p_contrast"].notna().all():
        found = (rows["p_contrast_holm"] <= joint.alpha) & (rows["p_study"] <= joint.alpha)
        table = rows[["source", "target"]].assign(p=rows["p_contrast"], significant=found)
        levels = sorted({*table["source"], *table["target"]})
        figure = page.figure(compared.name(joint, "pairs"), _figures.pairs, table, levels)
        n_marked = int(found.sum())
    listed_rows = rows.sort_values("p_contrast", kind="stable")[:TOP_FINDINGS]
    return {
        "rows": (rows if len(rows) <= TOP_FINDINGS else listed_rows).to_dict("records"),
        "count": len(rows),
        "presented": int((rows["anchor"] != "").sum()),
        "figure": figure,
        "marked": n_marked,
    }


def _significant(rows: pd.DataFrame | None) -> list[dict[Any, Any]]:
    if rows is None:
        return []
    return list(rows[rows["significant"]].nlargest(TOP_FINDINGS, "z").to_dict("records"))
