"""What was asked and what was found, in plain sentences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses.contrasts._marks import Marked, by_resampling, by_table, directions
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._cautions import why_hopeless
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.report._words import group_name, p_text

LEVEL_NAMES = {
    "overall": "the whole connectome",
    "networks": "pairs of networks",
    "nodes": "regions",
    "components": "components",
    "edges": "single edges",
}
EXPLORATORY = " What follows is exploratory."
_NO_VERDICT = "There is no verdict without resampling, and nothing corrects for the several tests."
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


def study_verdict(contrast: Contrast, asked: Testing) -> str:
    """The one answer to a question."""
    if np.isnan(contrast.p_study):
        return _NO_VERDICT
    if is_hopeless(contrast):
        return f"There can be no verdict. {why_hopeless(contrast.p_smallest, asked)}"
    p = p_text(contrast.p_study, asked.n_permutations).replace("p", "p_study")
    if contrast.p_study <= contrast.alpha:
        return f"Yes ({p})."
    return f"No evidence of that ({p}).{EXPLORATORY}"


def in_doubt(verdict: str, rivals: str) -> str:
    """Reword a yes that may be due to something else."""
    p = verdict.removeprefix("Yes ").removesuffix(".")
    return f"Unclear: something was found {p}, but it may be due to {rivals}."


def pair_verdict(contrast: Contrast, asked: Testing, n_pairs: int) -> str:
    """The answer for two of a factor's levels, which stands behind the factor's own."""
    if np.isnan(contrast.p_study) or contrast.hypothesis is None:
        return _NO_VERDICT
    if is_hopeless(contrast):
        return study_verdict(contrast, asked)
    alone = p_text(contrast.p_contrast, asked.n_permutations)
    both = (
        f"{alone} for this pair alone, and {contrast.p_contrast_holm:.2g} over the {n_pairs} pairs"
    )
    if contrast.p_study > contrast.alpha:
        p = p_text(contrast.p_study, asked.n_permutations).replace("p", "p_study")
        return (
            f"No evidence of that: nothing was found by {contrast.hypothesis.term} as a whole "
            f"({p}). What follows is exploratory ({both})."
        )
    if contrast.p_contrast_holm <= contrast.alpha:
        return f"Yes ({both})."
    if (least := n_pairs * contrast.p_smallest) > contrast.alpha >= contrast.p_contrast:
        return (
            f"Perhaps ({alone} for this pair alone). With so few people or draws, no pair of "
            f"{n_pairs} could be sure of a corrected p below {least:.2g}. What follows is "
            "exploratory."
        )
    answer = "Perhaps" if contrast.p_contrast <= contrast.alpha else "No evidence of that"
    return f"{answer} ({both}). What follows is exploratory."


def is_hopeless(contrast: Contrast) -> bool:
    """Whether resampling could not have found anything."""
    return contrast.p_smallest > contrast.alpha


def is_exploratory(contrast: Contrast) -> bool:
    return contrast.p_study > contrast.alpha or contrast.p_contrast_holm > contrast.alpha


def tested_in(contrast: Contrast) -> str:
    """In how many people."""
    text, asked = f"{contrast.n_subjects:,} people", contrast.hypothesis
    if asked is None or contrast.n_complete in (0, contrast.n_subjects):
        return text
    if asked.within and not asked.change:
        which = listed(sides(contrast)) if asked.pair else f"every level of {asked.term}"
        return (
            f"{text}, of whom {contrast.n_complete:,} have {'both ' if asked.pair else ''}{which}"
        )
    return f"{contrast.n_complete:,} people, within a model of all {contrast.n_subjects:,}"


def single_edges(contrast: Contrast, correction: str) -> str:
    """Each count with its test, and which way its edges go."""
    does, do = _VERBS.get(contrast.kind, ("shows this", "show this"))

    def with_directions(marked: Marked) -> str:
        ways = directions(contrast, marked.rows)
        return f"{marked.meaning} ({ways})" if ways else marked.meaning

    first, second = by_table(contrast, correction), by_resampling(contrast)
    count = first.n_edges
    text = f"{counted(count, 'single edge').capitalize()} {do if count > 1 else does} "
    text += with_directions(first)
    if contrast.nodes is None:
        return text
    if not second.n_edges:
        return text + (", and none by resampling" if count else " or by resampling")
    other = second.meaning if second.rows.equals(first.rows) else with_directions(second)
    return f"{text}, {'and' if count else 'but'} {second.n_edges:,} {other}"


def coverage(measures: Sequence[str], asked: Testing, graph: bool = False) -> str:
    """What a verdict is over."""
    levels = [name for level, name in LEVEL_NAMES.items() if level in asked.levels]
    every = len(levels) == len(LEVEL_NAMES)
    text = f"{listed(measures).lower()}, for {'every level' if every else listed(levels)}"
    text = f"{text}, {asked.scope()}" if asked.scope() else text
    return f"{text}, and the graph measures" if graph else text


def answer(contrast: Contrast, asked: Testing) -> tuple[str, str]:
    """A verdict on the whole connectome; and then the networks, the regions and the edges."""
    if is_hopeless(contrast):
        by_own_test = single_edges(replace(contrast, nodes=None), asked.correction)
        return "Nothing above single edges can be tested.", f"{by_own_test}."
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
        size = contrast.components["n_edges"].max()
        rest.append(f"A connected set of {counted(size, 'edge')} {does}, taken as a whole")
    rest.append(single_edges(contrast, asked.correction))
    if not (counts["n_edges"] or counts["n_edges_perm"]):
        unit = (
            f" per unit of {contrast.hypothesis.term}"
            if contrast.kind == "slope" and contrast.hypothesis
            else ""
        )
        rest[-1] += (
            f"; on a typical one, the study had 80% power to detect {contrast.detectable:.2g}{unit}"
        )
    if counts["n_edges"] and "directional" in contrast.edges:
        count = int(contrast.edges["directional"].sum())
        rest.append(
            f"{counted(count, 'edge').capitalize()} {do if count > 1 else does} directionally"
        )
    details = " ".join(f"{text}." for text in rest)
    if asked.scope():
        verdict = verdict.replace("whole connectome", "chosen part of the connectome")
    findings = [
        counts[f"n_{level}"] for level in ("edges", "edges_perm", "networks", "nodes", "components")
    ]
    if is_exploratory(contrast) and (any(findings) or contrast.overall <= contrast.alpha):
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


def label_of(contrast: Contrast) -> str:
    """A word or two. The joint test of groups has a name that says nothing."""
    asked = contrast.hypothesis
    return asked.term if asked and contrast.name == "omnibus" else contrast.name
