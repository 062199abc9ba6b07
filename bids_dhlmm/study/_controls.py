"""Say who the controls of a norm are, and what it adjusts for."""

import warnings
from collections.abc import Sequence

import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.compare.designs._expressions import find_column
from bids_dhlmm.errors import BadData, NoMatch
from bids_dhlmm.individuals._norms import FEWEST_CONTROLS
from bids_dhlmm.study._labels import values_of
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._visits import Visit


def controls_among(
    phenotypes: Phenotypes, visits: Sequence[Visit], motion: pd.Series | None = None
) -> set[str]:
    """Return the participants for whom ``--norm`` holds at every visit.

    Raises if they will not do.
    """
    if (norm := phenotypes.norm) is None or not visits:
        return set()
    if motion is None and set(norm.columns) & set(phenotypes.motion):
        return set()  # It cannot be known yet.
    table, people = phenotypes.to_filter(visits, motion), [visit.participant for visit in visits]
    holds = norm.holds(table)
    chosen = holds.fillna(False).groupby(people).all()
    columns = [find_column(name, table.columns) for name in norm.columns]
    held = "; ".join(f"{name} has {values_of(table[name])}" for name in columns)
    start = f"--norm {norm.text!r} chooses"
    if not chosen.any():
        raise NoMatch(f"{start} none of the {len(chosen)} participants. Among them, {held}.")
    if chosen.all():
        raise BadData(
            f"{start} all {len(chosen)} participants, which leaves no case to compare with them. "
            f"Choose only the controls; {held}."
        )
    if chosen.sum() < FEWEST_CONTROLS:
        raise BadData(
            f"{start} {counted(chosen.sum(), 'usable control')}, but a norm needs "
            f"{FEWEST_CONTROLS}. Add controls, or widen the filter."
        )
    if unknown := sorted({name for name, gap in zip(people, holds.isna(), strict=True) if gap}):
        warnings.warn(
            f"--norm is undefined for {', '.join(unknown[:8])}, who therefore count as cases.",
            stacklevel=2,
        )
    return set(chosen.index[chosen])


def norm_formula(phenotypes: Phenotypes, controls: pd.DataFrame) -> str | None:
    """Return the design's terms, but for occasions and what tells cases from ``controls``."""
    question, formula = phenotypes.question, phenotypes.formula
    assert phenotypes.norm is not None
    terms = {}
    for name in question.covariates:
        if curve := phenotypes.curves.get(name):
            terms[f"s(`{curve.column}`, {curve.df})"] = [curve.column]
        else:
            terms[f"`{name}`"] = [name]
    if formula is not None:
        terms = {
            ":".join(term): [name for factor in term for name in formula.factors[factor].columns]
            for term in formula.terms
        }
    telling = {name.casefold() for name in phenotypes.norm.columns}
    telling &= {name.casefold() for name in controls if controls[name].nunique() == 1}
    known = {name.casefold() for name in phenotypes.modelled} - telling
    kept = [term for term, names in terms.items() if {n.casefold() for n in names} <= known]
    return " + ".join(kept) or None
