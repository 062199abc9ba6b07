"""Read a formula such as ``diagnosis * age + C(site)``.

formulaic expands the terms. It would run a factor's text as Python, so the factors' values are
worked out by ``expressions``.
"""

import ast
import re
import warnings

import numpy as np
import pandas as pd

from bids_dhlmm.compare.designs._curves import Curve
from bids_dhlmm.compare.designs._expressions import (
    MAX_LENGTH,
    QUOTED,
    Expression,
    ExpressionError,
    find_column,
)
from bids_dhlmm.errors import DesignError

MAX_TERMS = 64
#: Each ``*`` can double the terms, and formulaic expands them all before they can be counted.
MAX_PRODUCTS = 8
_PART = re.compile(r"(?:(within|between)\()?(.*?)(?(1)\))", re.DOTALL)


class Formula:
    """A formula's ``terms`` are tuples of factors' texts, and ``columns`` are the names that
    they use.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.terms = _parse(text)
        self.factors = {f: Expression(self._argument(f)) for term in self.terms for f in term}
        self.columns = list(dict.fromkeys(c for e in self.factors.values() for c in e.columns))
        words = re.findall(r"(?<![\w.%])([^\W\d][\w.]*+)(?!\s*\()", re.sub(QUOTED, "", text))
        for word in words:
            if words.count(word) == 1 and not any(word in factor for factor in self.factors):
                raise ExpressionError(
                    f"The formula {text!r} subtracts {word}, which is not among its terms. If the "
                    "hyphen is part of a column's name, put that name between backticks."
                )

    def label(self, factor: str) -> str:
        """Return a factor as users call it: ``C(site)`` is ``site``."""
        if curve := self.curve(factor):
            return curve.label
        return re.sub(r"^C\((.*)\)$", r"\1", _split(factor)[1]).strip("`")

    def part(self, factor: str) -> str:
        """Say which slope it is, if written ``within(age)`` or ``between(age)``."""
        return _split(factor)[0]

    def curve(self, factor: str) -> Curve | None:
        """Return the curve that a factor is, if any. Its values are then its argument's."""
        return Curve.parse(_split(factor)[1])

    def _argument(self, factor: str) -> str:
        curve = self.curve(factor)
        return curve.argument if curve else _split(factor)[1]

    def values(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        values = {factor: self._value(factor, table) for factor in self.factors}
        for factor, column in values.items():
            self._check_defined(factor, column, table)
        return values

    def _check_defined(self, factor: str, values: pd.Series, table: pd.DataFrame) -> None:
        used = table[[find_column(name, table.columns) for name in self.factors[factor].columns]]
        given = ~(used.isna() | used.isin([np.inf, -np.inf])).any(axis=1)
        if (wrong := given & (values.isna() | values.isin([np.inf, -np.inf]))).any():
            first = ", ".join(f"{name} is {value}" for name, value in used[wrong].iloc[0].items())
            raise DesignError(
                f"The term {self.label(factor)} is undefined or infinite for subjects "
                f"{table.index[wrong].tolist()[:10]}; for the first, {first}. Write a term that "
                "holds for everyone, as log(x + 1) does for a count, or leave them out."
            )

    def _value(self, factor: str, table: pd.DataFrame) -> pd.Series:
        """A power beside its lower powers is of the centred column: the same model, but the
        column's own term is then its slope at the mean."""
        expression = self.factors[factor]
        column, power = _power(expression)
        others = {_power(self.factors[term[0]]) for term in self.terms if len(term) == 1}
        if 1 < power < MAX_TERMS and all((column, k) in others for k in range(1, power)):
            return Expression(f"center(`{column}`) ** {power}").evaluate(table)
        return expression.evaluate(table)


def _split(factor: str) -> tuple[str, ...]:
    match = _PART.fullmatch(factor)
    return match.groups("") if match else ("", factor)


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
