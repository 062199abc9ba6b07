"""Say what was asked and what was found, in plain sentences."""

from collections.abc import Sequence

import numpy as np

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._cautions import why_hopeless
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.report._words import a_few, group_name, p_text
from bids_dhlmm.settings import DIRECTIONS, SIGNED_LEVELS

LEVEL_NAMES = {
    "overall": "the whole connectome",
    "networks": "pairs of networks",
    "nodes": "regions",
    "components": "components",
    "edges": "single edges",
    "pattern": "the pattern",
}
EXPLORATORY = " What follows is exploratory."
_NO_VERDICT = "There is no verdict without resampling, and nothing corrects for the several tests."


def sides(contrast: Contrast) -> list[str]:
    asked = contrast.hypothesis
    return [group_name(side, asked.term) for side in asked.sides] if asked else []


def question(contrast: Contrast, testing: Testing) -> str:
    """Return the question that a contrast answers, with the edges that it is asked of."""
    if (asked := contrast.hypothesis) is None:
        return contrast.name
    connectivity = "connectivity"
    if testing.seeds:
        connectivity = f"the connectivity of {a_few(list(map(str, testing.seeds)), 3)}"
    if testing.regions:
        link = "with" if testing.seeds else "among"
        connectivity += f" {link} {a_few(list(map(str, testing.regions)), 3)}"
    what = f"the change in {connectivity} ({asked.change})" if asked.change else connectivity
    if contrast.side:
        way = asked.directions[0] if contrast.side > 0 else asked.directions[1]
        if way.startswith(DIRECTIONS):
            return f"Is {connectivity} {' in '.join([way, *(() if asked.term else asked.sides)])}?"
        return f"Is {connectivity} as predicted ({way})?"
    if not asked.term:
        first, second = asked.change.split(" minus ", 1)
        return (
            f"Does {connectivity} differ between {first} and {' in '.join([second, *asked.sides])}?"
        )
    if contrast.kind in ("difference", "change"):
        return f"Does {what} differ between {listed(sides(contrast))}?"
    if contrast.kind == "omnibus":
        return f"Does {what} differ by {asked.term}?"
    if contrast.kind in ("slope", "curve"):
        return f"Does {what} vary with {asked.plain_term}?"
    if contrast.kind == "curvature":
        return f"Is the relation of {what} with {asked.plain_term} curved?"
    first, *others = asked.plain_term.split(":")
    return f"Does the effect of {first} on {what} depend on {listed(others)}?"


def study_verdict(contrast: Contrast, asked: Testing) -> str:
    """Return the one answer to a question."""
    if np.isnan(contrast.p_study):
        return _NO_VERDICT
    if is_hopeless(contrast):
        return f"There can be no verdict. {why_hopeless(contrast.p_smallest, asked)}"
    p = p_text(contrast.p_study, asked.n_permutations, contrast.side).replace("p", "p_study")
    if contrast.p_study <= contrast.alpha:
        return f"Yes ({p})."
    return f"No evidence of that ({p}).{EXPLORATORY}"


def in_doubt(verdict: str, rivals: str) -> str:
    """Reword a yes that may be due to something else."""
    p = verdict.removeprefix("Yes ").removesuffix(".")
    return f"Unclear: something was found {p}, but it may be due to {rivals}."


def pair_verdict(contrast: Contrast, asked: Testing, n_pairs: int) -> str:
    """Return the answer for two of a factor's levels, which stands behind the factor's own."""
    if np.isnan(contrast.p_study) or contrast.hypothesis is None:
        return _NO_VERDICT
    if is_hopeless(contrast):
        return study_verdict(contrast, asked)
    alone = p_text(contrast.p_contrast, asked.n_permutations, contrast.side)
    both = (
        f"{alone} for this pair alone, and {contrast.p_contrast_holm:.2g} over the {n_pairs} pairs"
    )
    if contrast.p_study > contrast.alpha:
        p = p_text(contrast.p_study, asked.n_permutations, contrast.side).replace("p", "p_study")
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
    """Say whether resampling could not have found anything."""
    return contrast.p_smallest > contrast.alpha


def is_exploratory(contrast: Contrast) -> bool:
    return contrast.p_study > contrast.alpha or contrast.p_contrast_holm > contrast.alpha


def tested_in(contrast: Contrast) -> str:
    """Say how many people a contrast was tested in."""
    text, asked = f"{contrast.n_subjects:,} people", contrast.hypothesis
    if asked is None or contrast.n_complete in (0, contrast.n_subjects):
        return text
    if asked.within and not asked.change:
        which = listed(sides(contrast)) if asked.pair else f"every level of {asked.term}"
        return (
            f"{text}, of whom {contrast.n_complete:,} have {'both ' if asked.pair else ''}{which}"
        )
    return f"{contrast.n_complete:,} people, within a model of all {contrast.n_subjects:,}"


def coverage(measures: Sequence[str], asked: Testing, graph: bool = False, side: int = 0) -> str:
    """Say which measures and levels a verdict covers."""
    covered = [level for level in asked.levels if level in SIGNED_LEVELS or not side]
    levels = [name for level, name in LEVEL_NAMES.items() if level in covered]
    every = len(levels) == len(LEVEL_NAMES)
    text = f"{listed(measures).lower()}, for {'every level' if every else listed(levels)}"
    text = f"{text}, {asked.scope()}" if asked.scope() else text
    return f"{text}, and the graph measures" if graph else text


def power(contrast: Contrast, study: Study) -> str:
    """Say how large an effect on one edge the study would have found."""
    asked = contrast.hypothesis
    unit = f" per unit of {asked.term}" if asked and asked.kind == "slope" else ""
    if contrast.kind in ("curve", "curvature"):
        unit = ", as the curve's SD over these people"
    unit += " in the predicted direction" if contrast.side else ""
    return (
        f"In a typical one of the {study.plural(contrast.measure)}, the study had 80% power to "
        f"detect an effect of {contrast.detectable:.2g}{unit}."
    )


def label_of(contrast: Contrast) -> str:
    """Return a word or two for a contrast.

    The joint test of groups has a name that says nothing.
    """
    asked = contrast.hypothesis
    return asked.term if asked and contrast.name == "omnibus" else contrast.name
