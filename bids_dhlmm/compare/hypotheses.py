"""The questions that a design can answer, as contrasts of its coefficients."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.expressions import ExpressionError

if TYPE_CHECKING:
    from bids_dhlmm.compare.design import Design


@dataclass(frozen=True)
class Hypothesis:
    """That all ``rows`` (any, columns of the design) times the coefficients are zero."""

    name: str
    #: "difference", "omnibus", "change", "slope" or "interaction".
    kind: str
    #: The column, or the formula's term, that it is about.
    term: str
    rows: Floats
    #: Each subject's group among ``labels``. Each group has a variance of its own.
    groups: Ints
    labels: tuple[str, ...] = ()
    #: The two groups of a difference, or the one group of a change.
    sides: tuple[str, ...] = ()
    #: Whether it is tested when no term is picked.
    by_default: bool = True

    def describe(self, outcome: str) -> str:
        if self.kind == "difference":
            return f"{outcome} in {self.sides[0]} minus that in {self.sides[1]}"
        if self.kind == "change":
            return " in ".join([outcome, *self.sides])
        if self.kind == "slope":
            return f"the slope of {outcome} per unit of {self.term}"
        if self.kind == "interaction":
            return f"the interaction {self.term} in {outcome}" + "".join(self.sides)
        which = "the groups" if self.name == "omnibus" else f"the levels of {self.term}"
        return f"any difference in {outcome} between {which}"


def level_contrasts(n_levels: int) -> Floats:
    """The first of two levels minus the second; or each of more minus their mean."""
    return np.array([[1.0, -1.0]]) if n_levels == 2 else np.eye(n_levels) - 1 / n_levels


def factor_hypotheses(
    term: str, levels: Sequence[Hashable], codes: Ints, means: Floats, reference: Hashable = None
) -> Iterator[Hypothesis]:
    """The test of a categorical term, whose levels have the adjusted ``means`` (levels, columns).

    If the last of three or more levels is the ``reference``, each is also compared with it.
    """
    labels = tuple(map(str, levels))
    if len(labels) == 2 or labels[-1] == str(reference):
        # Codes such as 1 and 2 do not say what they stand for.
        prefix = f"{term} " * (not any(map(str.isalpha, "".join(labels))))
        for label, mean in zip(labels[:-1], means, strict=False):
            sides = (prefix + label, prefix + labels[-1])
            name = f"{sides[0]} vs {labels[-1]}"
            yield Hypothesis(name, "difference", term, mean - means[-1:], codes, labels, sides)
    if len(labels) > 2:
        yield Hypothesis(term, "omnibus", term, level_contrasts(len(labels)) @ means, codes, labels)


def hypotheses(
    design: "Design", conditions: Sequence[str] | None = None, test: Collection[str] | None = None
) -> list[Hypothesis]:
    """What is asked of ``design``, each under a name of its own; only the terms in ``test``."""
    found = [*_of_groups(design, conditions), *design.terms]
    known = list(dict.fromkeys(each.term for each in found if each.term))
    keys = {_key(term) for term in known}
    if unknown := [term for term in test or () if _key(term) not in keys]:
        raise ExpressionError(f"There is no term {unknown[0]!r} to test. The terms are {known}.")
    picked = set(map(_key, test or ()))
    named: dict[str, Hypothesis] = {}
    for each in found:
        if each.kind == "change" or (_key(each.term) in picked if picked else each.by_default):
            name = each.name
            while name in named:
                name += f" {each.term if each.kind == 'difference' and each.term else each.kind}"
            named[name] = replace(each, name=name)
    return list(named.values())


def _key(term: str) -> frozenset[str]:
    """A term, whatever its case, its spaces, its order of factors and its ``C()``."""
    factors = "".join(term.casefold().replace("`", "").split()).split(":")
    return frozenset(f[2:-1] if f.startswith("c(") else f for f in factors)


def _of_groups(design: "Design", conditions: Sequence[str] | None) -> Iterator[Hypothesis]:
    labels = tuple(str(level) for level in design.levels if level is not None)
    unit = np.eye(design.matrix.shape[1])
    means = unit[: len(design.levels)] if design.means is None else design.means

    def about(name: str, kind: str, term: str, rows: Floats, *sides: str) -> Hypothesis:
        return Hypothesis(name, kind, term, np.atleast_2d(rows), design.codes, labels, sides)

    for (a, first), (b, second) in combinations(enumerate(labels), 2):
        name = f"{first} vs {second}"
        yield about(name, "difference", design.group_name, means[a] - means[b], first, second)
    if len(labels) > 2:
        yield about("omnibus", "omnibus", design.group_name, level_contrasts(len(labels)) @ means)
    for a, mean in enumerate(means if conditions else []):
        name = " in ".join([" vs ".join(conditions or ()), *labels[a : a + 1]])
        yield about(name, "change", "", mean, *labels[a : a + 1])
    for name, column in design.slopes.items():
        yield about(name, "slope", name, unit[column])
