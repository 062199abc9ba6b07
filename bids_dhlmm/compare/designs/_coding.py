"""Build a model's matrix, and the checks that its terms can be told apart.

formulaic codes the columns. It would run a factor's text as Python, so it is only ever given names
of our own making.
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._words import counted
from bids_dhlmm.compare.designs._columns import full_rank, warn_if_confounded
from bids_dhlmm.compare.designs._terms import Factor, Term, Terms, label_of
from bids_dhlmm.errors import DesignError


class Coding:
    """A coding turns factors into columns.

    ``levels`` has each categorical factor's levels, in order.
    """

    def __init__(self, terms: Terms, levels: Mapping[Factor, list[Hashable]], people: Ints) -> None:
        self.levels, self._people = levels, people
        self._means: dict[frozenset[tuple[Factor, float]], Floats] = {}
        self.terms, self._group, self._paired = list(terms.fitted), terms.group, terms.paired
        self._sets = {frozenset(term) for term in self.terms} | {frozenset[Factor]()}
        factors = dict.fromkeys(factor for term in self.terms for factor in term)
        self._names = {factor: f"x{k}" for k, factor in enumerate(factors)}
        self.codes = {factor: self._column(factor) for factor in factors}
        for term in terms.tested:
            self._check_cells(term)
        self._build()
        # People's means of a number are ours to leave out, if the user's terms hold them already.
        while (redundant := self._check_rank()) is not None:
            self.terms.remove(redundant)
            self._build()
        self._warn_if_confounded(terms)

    def has(self, factors: Sequence[Factor]) -> bool:
        """Say whether these make a term of the model. None at all are the intercept."""
        return frozenset(factors) in self._sets

    def rows(self, fixed: Mapping[Factor, float]) -> Floats:
        """Return the model matrix, if every row had these values."""
        return np.asarray(self._spec.get_model_matrix(self._frame(fixed), context={}), float)

    def mean_row(self, fixed: Mapping[Factor, float]) -> Floats:
        """Return the mean of ``rows``, in which each person counts once."""
        if (key := frozenset(fixed.items())) not in self._means:
            weights = 1 / np.bincount(self._people)[self._people]
            self._means[key] = np.average(self.rows(fixed), 0, weights)
        return self._means[key]

    def cells(self, term: Sequence[Factor]) -> tuple[Ints, tuple[str, ...]]:
        """Return each row's combination of the term's categories, and the combinations' names."""
        factors = [factor for factor in term if not factor.numeric]
        cells = np.zeros(len(self._people), dtype=np.intp)
        if prod(len(self.levels[factor]) for factor in factors) > len(cells):
            raise DesignError(
                f"The term {label_of(tuple(term))} has more cells than the {len(cells)} subjects. "
                "Drop it or merge levels."
            )
        for factor in factors:
            cells = cells * len(self.levels[factor]) + self.codes[factor]
        names = product(*(map(str, self.levels[factor]) for factor in factors))
        return cells, tuple(filter(None, map(", ".join, names)))

    def remedy(self, terms: Sequence[Term]) -> str:
        """Return what to do about ``terms`` that determine each other."""
        for factor in (part for term in terms for part in term if part.part == "within"):
            return (
                f"Drop one of them; or in a formula write between({factor.name}), which keeps only "
                "each person's mean."
            )
        return "Drop one of them."

    def _column(self, factor: Factor) -> Any:
        if not factor.numeric:
            return pd.Index(self.levels[factor], tupleize_cols=False).get_indexer(factor.values)
        # Centring only helps the arithmetic, and would change a model that lacks a lower term.
        containing = (term for term in self.terms if factor in term)
        harmless = all(
            self.has([other for other in term if other is not factor]) for term in containing
        )
        numbers = factor.values.to_numpy(dtype=float)
        return numbers - numbers.mean() * harmless

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_means": {}} | state)  # Release 0.3.0 pickled none.

    def _frame(self, fixed: Mapping[Factor, float]) -> pd.DataFrame:
        frame = {}
        for factor, column in self.codes.items():
            column = np.full_like(column, fixed[factor]) if factor in fixed else column
            if not factor.numeric:
                column = pd.Categorical.from_codes(column, range(len(self.levels[factor])))
            frame[self._names[factor]] = column
        return pd.DataFrame(frame, range(len(self._people)))

    def _build(self) -> None:
        import formulaic

        names = {frozenset(map(self._names.__getitem__, term)): term for term in self.terms}
        texts = (":".join(map(self._names.__getitem__, term)) for term in self.terms)
        matrix = formulaic.model_matrix(
            " + ".join(["1", *texts]), self._frame({}), context={}, output="numpy"
        )
        self._spec, self.matrix = matrix.model_spec, np.asarray(matrix, dtype=float)
        #: Each term's columns of the matrix.
        self.columns: dict[Term, list[int]] = {
            names[frozenset(factor.expr for factor in term.factors)]: columns
            for term, columns in list(self._spec.term_indices.items())[1:]
        }

    def _check_cells(self, term: Term) -> None:
        cells, labels = self.cells(term)
        if len(term) == 1 or not labels:
            return
        sizes = np.bincount(cells, minlength=len(labels))
        fewest, cell = sizes.min(), labels[sizes.argmin()]
        # A cell's mean and its slopes use up a subject each.
        if fewest < 1 + sum(1 + (factor.bend or 0) for factor in term if factor.numeric):
            held = (
                f"has only {counted(fewest, 'subject')}"
                if fewest
                else "is empty: it has no subject"
            )
            raise DesignError(
                f"The cell ({cell}) of the interaction {label_of(term)} {held}. Give a formula "
                "without the interaction, merge levels, or leave that level out."
            )

    def _check_rank(self) -> Term | None:
        """Refuse a term that others determine; or return it, if it is one that can go."""
        lasting = [
            columns for term, columns in self.columns.items() if not any(f.varies for f in term)
        ]
        for count, size, what in (
            (1 + sum(map(len, lasting)), self._people.max() + 1, "subjects"),
            (self.matrix.shape[1], len(self.matrix), "scans"),
        ):
            if count > size - 3:
                raise DesignError(
                    f"The model has {count} columns, too many for {size} {what}. Drop terms or "
                    "merge levels."
                )
        if full_rank(self.matrix):
            return None
        earlier: list[Term] = []
        for term in sorted(self.columns, key=lambda key: any(f.part == "between" for f in key)):
            if self._determined(term, earlier):
                needed = [t for t in earlier if not self._determined(term, set(earlier) - {t})]
                return self._refuse(term, needed or earlier)
            earlier.append(term)
        return None

    def _determined(self, term: Term, others: Any) -> bool:
        columns = [k for other in (*others, term) for k in self.columns[other]]
        return not full_rank(self.matrix[:, [0, *columns]])

    def _refuse(self, term: Term, others: list[Term]) -> Term:
        name = f"Covariate {label_of(term)!r}" if self._group else f"The term {label_of(term)}"
        cause = f"{name} is determined by {list(map(label_of, others))}"
        if any(factor.part == "between" for factor in term):
            warnings.warn(f"{cause}, and is left out.", stacklevel=2)
            return term
        if others == [(self._group,)]:
            raise DesignError(
                f"{name} is confounded with the group: one determines the other, so their effects "
                "cannot be told apart. Drop the covariate."
            )
        remedy = self.remedy([term, *others])
        raise DesignError(f"{cause}, so their effects cannot be told apart. {remedy}")

    def _warn_if_confounded(self, terms: Terms) -> None:
        if (group := terms.leading) is not None:
            indicators = np.eye(len(self.levels[group]))[self.codes[group]]
            for term, columns in self.columns.items():
                if len(term) == 1 and term[0] is not group and not term[0].varies:
                    warn_if_confounded(term[0].label, self.matrix[:, columns], indicators)
