"""A design from a formula such as ``diagnosis * age + C(site)``.

formulaic expands the terms and codes the columns. It would run a factor's text as Python, so it
is only ever given names of our own making, with values worked out by ``expressions``.
"""

import ast
import re
import warnings
from collections.abc import Collection, Hashable, Iterator
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.design import (
    Design,
    check_covariate,
    check_reference,
    full_rank,
    is_numeric,
    level_codes,
    warn_if_confounded,
)
from bids_dhlmm.compare.expressions import MAX_LENGTH, Expression, ExpressionError
from bids_dhlmm.compare.hypotheses import Hypothesis, factor_hypotheses, level_contrasts
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats.limits import MIN_SUBJECTS

MAX_TERMS = 64
#: Each ``*`` can double the terms, and formulaic expands them all before they can be counted.
MAX_PRODUCTS = 8


class Formula:
    """``terms`` are tuples of factors' texts, and ``columns`` the names that the factors use."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.terms = _parse(text)
        self.factors = {factor: Expression(factor) for term in self.terms for factor in term}
        self.columns = list(dict.fromkeys(c for e in self.factors.values() for c in e.columns))

    def label(self, factor: str) -> str:
        """A factor as users call it: ``C(site)`` is ``site``."""
        return re.sub(r"^C\((.*)\)$", r"\1", factor).strip("`")

    def values(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {factor: self._value(factor, table) for factor in self.factors}

    def _value(self, factor: str, table: pd.DataFrame) -> pd.Series:
        """A power beside its lower powers is of the centred column: the same model, but the
        column's own term is then its slope at the mean."""
        expression = self.factors[factor]
        column, power = _power(expression)
        others = {_power(self.factors[term[0]]) for term in self.terms if len(term) == 1}
        if 1 < power < MAX_TERMS and all((column, k) in others for k in range(1, power)):
            return Expression(f"center(`{column}`) ** {power}").evaluate(table)
        return expression.evaluate(table)


def _power(expression: Expression) -> tuple[str | None, int]:
    match expression.tree:
        case ast.Name():
            return expression.columns[0], 1
        case ast.Call(ast.Name("I"), [ast.BinOp(ast.Name(), ast.Pow(), ast.Constant(int(power)))]):
            return expression.columns[0], power
    return None, 0


def _parse(text: str) -> list[tuple[str, ...]]:
    import formulaic

    body = text.strip().removeprefix("~")
    bare = re.sub(r"`[^`]*`|\w\([^()]*\)|\{[^{}]*\}", "x", body[:MAX_LENGTH])
    powers = re.findall(r"(?:\*\*|\^)\s*(\w*)", bare)
    growing = len(re.findall(r"\*|/|%in%|:\s*\(", bare))
    if len(text) > MAX_LENGTH or growing > MAX_PRODUCTS or powers not in ([], ["2"], ["3"]):
        raise ExpressionError(f"The formula {text[:80]!r} has too many terms. Simplify it.")
    if "~" in bare or "|" in bare:
        raise ExpressionError(
            f"The formula {text!r} must list only the predictors, as in 'diagnosis * age + sex'. "
            "The outcome is each edge, and relatives are given as clusters."
        )
    if re.search(r"(?<!\))\s*(\*\*|\^)", re.sub(r"\s", "", bare)):
        raise ExpressionError(f"In the formula {text!r}, write a square as I(age ** 2).")
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = [term.factors for term in formulaic.Formula(body)]
    except Exception as error:  # Its own errors, and whatever Python's parser raises.
        reason = str(error).partition("\n")[0]
        raise ExpressionError(f"The formula {text!r} cannot be read: {reason}") from None
    terms = [
        tuple(f"`{f.expr}`" if f.eval_method.name == "LOOKUP" else f.expr for f in factors)
        for factors in parsed
    ]
    if terms[:1] != [("1",)] or any(f.eval_method.name == "LITERAL" for t in parsed[1:] for f in t):
        raise ExpressionError(
            f"The formula {text!r} has a number or a quoted word as a term, or drops the "
            "intercept, which is always fitted. Name only columns."
        )
    if not 1 < len(terms) <= MAX_TERMS:
        raise ExpressionError(f"The formula {text!r} must have from 1 to {MAX_TERMS - 1} terms.")
    return terms[1:]


def formula_design(
    text: str, table: pd.DataFrame, reference: Hashable = None, uncentred: Collection[str] = ()
) -> Design:
    """Each term is tested at the sample's average of the others, whatever it interacts with."""
    formula = Formula(text)
    coding = _Coding(formula, formula.values(table), reference, uncentred)
    terms = [each for term in formula.terms for each in coding.hypotheses(term, reference)]
    codes, means = np.zeros(len(table), dtype=np.intp), coding.matrix.mean(axis=0, keepdims=True)
    if zeroed := {f: 0.0 for f in formula.factors if formula.label(f) in uncentred}:
        means = coding.mean_row(zeroed)[None]
    return Design(coding.matrix, [None], codes, {}, tuple(terms), means)


class _Coding:
    """A formula's model matrix, in which numbers are centred and categories numbered."""

    def __init__(
        self,
        formula: Formula,
        values: dict[str, pd.Series],
        reference: Hashable,
        uncentred: Collection[str],
    ) -> None:
        import formulaic

        self._formula = formula
        self._names = {factor: f"x{k}" for k, factor in enumerate(values)}
        self._levels: dict[str, list[Hashable]] = {}
        self._columns: dict[str, Any] = {}
        for factor, column in values.items():
            label = formula.label(factor)
            check_covariate(label, column)
            if is_numeric(column):
                numbers = column.to_numpy(dtype=float)
                self._columns[factor] = numbers - numbers.mean() * (label not in uncentred)
            else:
                self._levels[factor], self._columns[factor] = level_codes(column, reference)
        check_reference(reference, self._levels.values())
        for term in formula.terms:
            self._check_cells(term)
        text = " + ".join(":".join(map(self._names.__getitem__, term)) for term in formula.terms)
        matrix = formulaic.model_matrix(text, self._frame({}), context={}, output="numpy")
        self._spec, self.matrix = matrix.model_spec, np.asarray(matrix, dtype=float)
        self._check_rank()

    def mean_row(self, fixed: dict[str, float]) -> Floats:
        """The mean row of the model matrix, if everyone had these values."""
        return np.asarray(self._spec.get_model_matrix(self._frame(fixed), context={})).mean(axis=0)

    def hypotheses(self, term: tuple[str, ...], reference: Hashable) -> Iterator[Hypothesis]:
        name = self._label(term)
        points = [range(len(self._levels[f])) if f in self._levels else (1.0, 0.0) for f in term]
        means = np.array(
            [self.mean_row(dict(zip(term, at, strict=True))) for at in product(*points)]
        )
        cells, labels = self._cells(term)
        if len(term) == 1 and term[0] in self._levels:
            yield from factor_hypotheses(name, self._levels[term[0]], cells, means, reference)
            return
        factors: list[Any] = [level_contrasts(len(each)) for each in points]
        rows = reduce(np.kron, factors) @ means
        sides = [
            "{} minus {}".format(*self._levels[f])
            if f in self._levels
            else f"per unit of {self._formula.label(f)}"
            for f in term
            if len(rows) == 1
        ]
        kind = "slope" if len(term) == 1 else "interaction"
        note = (f" ({', '.join(sides)})",) * bool(sides)
        yield Hypothesis(name, kind, name, rows, cells, labels, note)

    def _label(self, term: tuple[str, ...]) -> str:
        return ":".join(map(self._formula.label, term))

    def _frame(self, fixed: dict[str, float]) -> pd.DataFrame:
        frame = {}
        for factor, column in self._columns.items():
            column = np.full_like(column, fixed[factor]) if factor in fixed else column
            if factor in self._levels:
                column = pd.Categorical.from_codes(column, range(len(self._levels[factor])))
            frame[self._names[factor]] = column
        return pd.DataFrame(frame)

    def _cells(self, term: tuple[str, ...]) -> tuple[Ints, tuple[str, ...]]:
        """Each subject's combination of the term's categories, and the combinations' names."""
        factors = [factor for factor in term if factor in self._levels]
        cells = np.zeros(len(self._columns[term[0]]), dtype=np.intp)
        if prod(len(self._levels[factor]) for factor in factors) > len(cells):
            raise DesignError(
                f"The term {self._label(term)} has more cells than the {len(cells)} subjects. "
                "Drop it or merge levels."
            )
        for factor in factors:
            cells = cells * len(self._levels[factor]) + self._columns[factor]
        names = product(*(map(str, self._levels[factor]) for factor in factors))
        return cells, tuple(filter(None, map(", ".join, names)))

    def _check_cells(self, term: tuple[str, ...]) -> None:
        cells, labels = self._cells(term)
        if len(term) == 1 or not labels:
            return
        sizes = np.bincount(cells, minlength=len(labels))
        fewest, cell = sizes.min(), labels[sizes.argmin()]
        # A cell's slopes use up a subject each, and its variance needs one more.
        if fewest < 2 + sum(factor not in self._levels for factor in term):
            held = f"has only {fewest} subject(s)" if fewest else "is empty: it has no subject"
            raise DesignError(
                f"The cell ({cell}) of the interaction {self._label(term)} {held}. Drop the "
                "interaction, merge levels, or leave that level out."
            )
        if fewest < MIN_SUBJECTS:
            warnings.warn(
                f"The cell ({cell}) of the interaction {self._label(term)} has only {fewest} "
                "subjects, so its tests have little power and are approximate.",
                stacklevel=5,
            )

    def _check_rank(self) -> None:
        n_subjects, n_columns = self.matrix.shape
        if n_columns > n_subjects - 3:
            raise DesignError(
                f"The formula has {n_columns} columns, too many for {n_subjects} subjects. Drop "
                "terms or merge levels."
            )
        factors = {name: factor for factor, name in self._names.items()}
        earlier: list[str] = []
        for term, columns in list(self._spec.term_indices.items())[1:]:
            label = self._label(tuple(factors[factor.expr] for factor in term.factors))
            if columns and not full_rank(self.matrix[:, : max(columns) + 1]):
                raise DesignError(
                    f"The term {label} is determined by {earlier}, so their effects cannot be "
                    "told apart. Drop one of them."
                )
            earlier.append(label)
        if len(first := self._formula.terms[0]) == 1 and first[0] in self._levels:
            indicators = np.eye(len(self._levels[first[0]]))[self._columns[first[0]]]
            for term, columns in list(self._spec.term_indices.items())[2:]:
                if len(term.factors) == 1:
                    label = self._formula.label(factors[term.factors[0].expr])
                    warn_if_confounded(label, self.matrix[:, columns], indicators)
