"""What was asked and what was found, in plain sentences."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.report._words import group_name, p_text

LEVEL_NAMES = {
    "overall": "the whole connectome",
    "networks": "pairs of networks",
    "nodes": "regions",
    "components": "components",
    "edges": "single edges",
}
_VERBS = {
    "difference": ("differs", "differ"),
    "omnibus": ("differs", "differ"),
    "change": ("differs", "differ"),
    "slope": ("varies with it", "vary with it"),
}


def sides(contrast: Contrast) -> list[str]:
    asked = contrast.hypothesis
    return [group_name(side, asked.term) for side in asked.sides] if asked else []


def question(contrast: Contrast) -> str:
    if (asked := contrast.hypothesis) is None:
        return contrast.name
    what = f"the change in connectivity ({asked.change})" if asked.change else "connectivity"
    if not asked.term:
        first, second = asked.change.split(" minus ", 1)
        return (
            f"Does connectivity differ between {first} and {' in '.join([second, *asked.sides])}?"
        )
    if contrast.kind in ("difference", "change"):
        return f"Does {what} differ between {listed(sides(contrast))}?"
    if contrast.kind == "omnibus":
        return f"Does {what} differ by {asked.term}?"
    if contrast.kind == "slope":
        return f"Does {what} vary with {asked.term}?"
    first, *others = asked.term.split(":")
    return f"Does the effect of {first} on {what} depend on {listed(others)}?"


def shown_edges(contrast: Contrast) -> tuple[np.ndarray, str]:
    """The edges to draw, and what they are: the significant ones, or else their components'."""
    edges = contrast.edges
    found = (edges["significant"] | (edges["p_perm"] <= contrast.alpha)).to_numpy()
    if found.sum() < 5 and contrast.components is not None:
        numbers = contrast.components["component"][contrast.components["significant"]]
        if (inside := edges["component"].isin(numbers).to_numpy(dtype=bool)).any():
            return inside | found, "edges of significant components, which need not each differ"
    return found, "significant edge" + ("s" if int(found.sum() != 1) else "")


def study_verdict(contrast: Contrast, asked: Testing, behind: bool = False) -> str:
    """The one answer to a question. A pair of levels stands ``behind`` its factor's."""
    if np.isnan(contrast.p_study):
        return "There is no verdict without resampling, and nothing corrects for the several tests."
    p = p_text(contrast.p_study, asked.n_permutations).replace("p", "p_study")
    if behind and contrast.hypothesis:
        found = "Something differs" if contrast.p_study <= contrast.alpha else "Nothing was found"
        text = f"{found} by {contrast.hypothesis.term} as a whole ({p})."
    else:
        text = f"{'Yes' if contrast.p_study <= contrast.alpha else 'No evidence of that'} ({p})."
    return text + (" What follows is exploratory." if contrast.p_study > contrast.alpha else "")


def coverage(measures: Sequence[str], asked: Testing) -> str:
    """What a verdict is over."""
    levels = [name for level, name in LEVEL_NAMES.items() if level in asked.levels]
    every = len(levels) == len(LEVEL_NAMES)
    text = f"{listed(measures).lower()}, for {'every level' if every else listed(levels)}"
    return f"{text}, among {listed(list(map(str, asked.regions)))}" if asked.regions else text


def answer(contrast: Contrast, asked: Testing) -> tuple[str, str]:
    """A verdict on the whole connectome; and then the networks, the regions and the edges."""
    counts, rest = contrast.summary(), []
    does, do = _VERBS.get(contrast.kind, ("shows this", "show this"))
    verdict = "The whole connectome was not tested."
    if contrast.nodes is not None:
        p = p_text(contrast.overall, asked.n_permutations)
        verdict = f"No evidence that the whole connectome {does} ({p})."
        if contrast.overall <= contrast.alpha:
            verdict = f"The whole connectome {does} ({p})."

    def sentence(count: int, one: str, many: str = "") -> str:
        return f"{counted(count, one, many).capitalize()} {do if count > 1 else does}"

    if contrast.networks is not None:
        found = contrast.networks[contrast.networks["significant"]].nlargest(2, "z")
        names = [_block(row, contrast) for _, row in found.iterrows()]
        lead = ", most clearly " if counts["n_networks"] > 2 else ": "
        rest.append(sentence(counts["n_networks"], "pair of networks", "pairs of networks"))
        rest[-1] += lead + listed(names) if names else ""
    if counts["n_nodes"]:
        rest.append(sentence(counts["n_nodes"], "region"))
    if counts["n_components"] and contrast.components is not None:
        rest.append(f"A connected set of {contrast.components['n_edges'].max():,} edges {does}")
    by_table, by_draws = counts["n_edges"], counts["n_edges_perm"]
    correction = "Holm" if asked.correction == "holm" else "FDR"
    rest.append(sentence(max(by_table, by_draws or 0), "single edge"))
    if by_draws not in (None, by_table):
        rest[-1] += (
            f" by resampling ({by_table:,} by {correction})"
            if (by_draws or 0) > by_table
            else f" by {correction} ({by_draws:,} by resampling)"
        )
    if not (by_table or by_draws):
        unit = (
            f" per unit of {contrast.hypothesis.term}"
            if contrast.kind == "slope" and contrast.hypothesis
            else ""
        )
        rest[-1] += (
            f"; on a typical one, the study had 80% power to detect {contrast.detectable:.2g}{unit}"
        )
    details = " ".join(f"{text}." for text in rest)
    if asked.regions:
        verdict = verdict.replace("whole connectome", "chosen part of the connectome")
    findings = [
        counts[f"n_{level}"] for level in ("edges", "edges_perm", "networks", "nodes", "components")
    ]
    if contrast.p_study > contrast.alpha and (any(findings) or contrast.overall <= contrast.alpha):
        verdict = f"Exploratory: {verdict[0].lower()}{verdict[1:]}"
    elif others := [LEVEL_NAMES[k] for k in contrast.maxima if k not in asked.levels]:
        details += f" Outside the verdict, and so exploratory: {listed(others)}."
    return verdict, details


def _block(row: pd.Series, contrast: Contrast) -> str:
    link = "→" if contrast.edges.attrs["directed"] else "–"
    name = (
        f"within {row['source']}"
        if row["source"] == row["target"]
        else f"{row['source']}{link}{row['target']}"
    )
    ways = contrast.hypothesis.directions if contrast.hypothesis else ()
    return f"{name} ({ways[int(row['effect'] < 0)]})" if ways and row["p_shift"] <= 0.01 else name
