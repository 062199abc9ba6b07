"""Build one question about a design, as a contrast of its coefficients, and the words for it."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats, Ints


class Axis(NamedTuple):
    """An axis is a factor of a contrast, by which another study finds that contrast in its
    own design.
    """

    name: str
    #: The second is subtracted from the first. A number has none, and a subgroup has one.
    levels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Hypothesis:
    """A hypothesis says that all ``rows`` (any, columns of the design) times the coefficients
    are zero.
    """

    name: str
    #: "difference", "omnibus", "change", "slope", "interaction", "curve" or "curvature".
    kind: str
    #: The column, or the formula's term, that it is about.
    term: str
    rows: Floats
    #: Each row's group among ``labels``. Each group has a variance of its own.
    groups: Ints
    labels: tuple[str, ...] = ()
    #: What is compared: the second is subtracted from the first. An interaction has a phrase for
    #: each of its factors, and a paired change the group that it is of.
    sides: tuple[str, ...] = ()
    #: Whether it is tested when no term is picked.
    by_default: bool = True
    #: Whether it is tested with each person's own level removed.
    within: bool = False
    #: In a paired analysis: the difference that is the outcome, such as "post minus pre".
    change: str = ""
    #: What a positive and a negative estimate mean. A joint test has no direction.
    directions: tuple[str, ...] = ()
    #: For a pair of a factor's levels: those levels, and whether the second is its reference.
    pair: tuple[Hashable, ...] = ()
    to_reference: bool = False
    #: Whether its term has a number, so that its estimate is per unit of that.
    numeric: bool = False
    #: What it compares, if it has ``directions``.
    axes: tuple[Axis, ...] = ()

    @property
    def plain_term(self) -> str:
        """Return the term as a sentence has it, in which ``s(age)`` is ``age``."""
        return re.sub(r"(?<![^:])s\(([^:]*)\)", r"\1", self.term)

    def describe(self, outcome: str) -> str:
        outcome = f"({self.change}) of {outcome}" if self.change else outcome
        if len(self.sides) == 2 and self.kind in ("difference", "change"):
            text = f"{outcome} in {self.sides[0]} minus that in {self.sides[1]}"
        elif self.kind == "change":
            text = " in ".join([outcome, *self.sides])
        elif self.kind == "slope":
            return f"the slope of {outcome} per unit of {self.term}"
        elif self.kind == "curve":
            return f"any relation, straight or curved, of {outcome} with {self.plain_term}"
        elif self.kind == "curvature":
            return f"any departure of {outcome} from a straight line in {self.plain_term}"
        elif self.kind == "interaction":
            sides = f" ({', '.join(self.sides)})" if self.sides else ""
            return f"the interaction {self.term} in {outcome}{sides}"
        else:
            which = "the groups" if self.name == "omnibus" else f"the levels of {self.term}"
            text = f"any difference in {outcome} between {which}"
        return text + (", within people" if self.within and not self.change else "")


def level_contrasts(n_levels: int) -> Floats:
    """Return the first of two levels minus the second; or each of more minus their mean."""
    return np.array([[1.0, -1.0]]) if n_levels == 2 else np.eye(n_levels) - 1 / n_levels
