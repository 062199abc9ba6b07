"""Work out a filter, or a formula's factor, over a table. The text is parsed and never run.

An expression may hold columns, numbers, quoted words, arithmetic, comparisons, ``in``, ``and``,
``or``, ``not`` and the ``FUNCTIONS``. A column with spaces in its name goes between backticks.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.errors import UsageError, suggestion

MAX_LENGTH, MAX_OPERATIONS = 2000, 100
QUOTED = r""""[^"]*"|'[^']*'|`[^`]*`"""
_SPELLINGS = {"true": "1", "false": "0", "male": "m", "female": "f", "yes": "y", "no": "n"}
_DATE = r"\d{4}-\d\d-\d\d"
FUNCTIONS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "I": lambda x: x,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(),
}
#: Functions that take a column of any kind.
_SPECIAL = "C", "missing"
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_SYNTAX = (
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.BinOp, ast.Compare),
    *(ast.UnaryOp, ast.USub, ast.UAdd, ast.Not, ast.BoolOp, ast.And, ast.Or, ast.In, ast.NotIn),
    *_ARITHMETIC,
    *_COMPARISONS,
)


class ExpressionError(UsageError, ValueError):
    """A formula, a filter or a name is wrongly written: the fault is not the data's."""


def find_column(name: str, columns: Iterable[Any]) -> Any:
    """Return the column with this name, or else the only one that differs from it in case."""
    by_name = {str(column): column for column in columns}
    alike = [column for text, column in by_name.items() if text.casefold() == name.casefold()]
    if name in by_name or len(alike) == 1:
        return by_name.get(name, alike[0])
    raise ExpressionError(f"There is no column {name!r}. {suggestion(name, by_name)}")


def quote_columns(text: str, columns: Iterable[Any]) -> str:
    """Put backticks around names such as ``IQ-verbal``, which would be read as arithmetic."""
    names = {str(column).casefold() for column in columns}
    odd = [n for n in names if _reads_as_arithmetic(n)]
    odd = [name for name in sorted(odd, key=len, reverse=True) if name in text.casefold()]

    def quoted(match: re.Match[str]) -> str:
        if match[1]:
            return match[0]
        words = set(re.findall(r"[^\W\d][\w.]*", match[0].casefold()))
        if words and words <= {*names, *FUNCTIONS, "c"}:
            raise ExpressionError(
                f"In {text!r}, {match[0]} could be the column of that name, or be made of others. "
                "Put each name between backticks."
            )
        return f"`{match[0]}`"

    pattern = rf"({QUOTED})|(?<![\w.])(?:{'|'.join(map(re.escape, odd))})(?![\w.])"
    return re.sub(pattern, quoted, text, flags=re.IGNORECASE) if odd else text


def _reads_as_arithmetic(name: str) -> bool:
    """Say whether a column's name looks like a sum, as IQ-verbal and UK Biobank's 21003-2.0 do."""
    worded = re.search(r"[^\w.]", name) and re.search(r"[^\W\d]", name)
    return "`" not in name and bool(worded or re.fullmatch(r"\d[\d.]*(-\d[\d.]*)+", name))


def as_filter(text: str) -> "Expression":
    """Each comparison must name a column, or it holds for everyone or for no one."""
    expression = Expression(text)
    for node in (node for node in ast.walk(expression.tree) if isinstance(node, ast.Compare)):
        called = {id(child.func) for child in ast.walk(node) if isinstance(child, ast.Call)}
        if not any(isinstance(n, ast.Name) and id(n) not in called for n in ast.walk(node)):
            raise ExpressionError(
                f"In the filter {text!r}, {ast.unparse(node)} names no column. Write a column "
                "without quotes, and between backticks if its name is a number or has spaces."
            )
    return expression


class Expression:
    """An expression may use only the syntax above. ``columns`` are the names that it uses."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._quoted: dict[str, str] = {}
        if len(text) > MAX_LENGTH:
            raise ExpressionError(f"{text[:40]!r}… is longer than {MAX_LENGTH} characters.")
        plain = self.text.translate(str.maketrans("“”‘’\n", "\"\"'' "))
        if date := re.search(_DATE, re.sub(QUOTED, "", plain)):
            raise self._error(f"would subtract in {date[0]}. Put a date between quotes")
        plain = re.sub(r""""[^"]*"|'[^']*'|`[^`]*`|[^\W\d][\w.]*|#""", self._stand_in, plain)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(plain, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(
                "cannot be read. Compare with ==, quote words, and put a column with spaces in its "
                "name between backticks"
            ) from None
        nodes = list(ast.walk(self.tree))
        if (
            sum(isinstance(node, ast.Call | ast.BinOp | ast.UnaryOp) for node in nodes)
            > MAX_OPERATIONS
        ):
            raise self._error("is too long. Work out part of it as a column of the table")
        for node in nodes:
            self._check(node)
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [n for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
        self.columns = list(dict.fromkeys(self.name_of(node) for node in names))

    def name_of(self, node: ast.Name) -> str:
        return self._quoted.get(node.id, node.id)

    def evaluate(self, table: pd.DataFrame) -> pd.Series:
        """Return a value for each row; missing where a value that decides it is."""
        with np.errstate(all="ignore"):
            return self._evaluate(self.tree, table)

    def holds(self, table: pd.DataFrame) -> pd.Series:
        """Return true or false for each row, or a missing value if the table cannot say."""
        return self._truth(self.evaluate(table))

    def conditions(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        """Return what ``holds`` gives for each of the parts that ``and`` joins."""
        joined = isinstance(self.tree, ast.BoolOp) and isinstance(self.tree.op, ast.And)
        parts = getattr(self.tree, "values", []) if joined else [self.tree]
        with np.errstate(all="ignore"):
            return {self._source(p): self._truth(self._evaluate(p, table)) for p in parts}

    def unmatched(self, table: pd.DataFrame) -> list[tuple[str, object]]:
        """Return each column and value that are tested for equality, but that no row has."""
        pairs: list[tuple[str, object]] = []
        for node in (n for n in ast.walk(self.tree) if isinstance(n, ast.Compare)):
            sides = [node.left, *getattr(node.comparators[0], "elts", node.comparators[:1])]
            names = [side for side in sides if isinstance(side, ast.Name)]
            if len(names) == 1 and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                column = self._evaluate(names[0], table)
                pairs += [
                    (str(column.name), side.value)
                    for side in sides
                    if isinstance(side, ast.Constant)
                    and not self._compare(ast.Eq, column, self._evaluate(side, table)).any()
                ]
        return pairs

    def _source(self, node: ast.expr) -> str:
        return re.sub(r"_quoted_\d+", lambda m: self._quoted.get(m[0], m[0]), ast.unparse(node))

    def _stand_in(self, match: re.Match[str]) -> str:
        """Python would take the dot of an R user's ``age.years`` for an attribute."""
        word = match[0]
        if word == "#":
            return "?"  # Not the start of a comment, which would hide the rest.
        if word[0] in "\"'" or (word[0] != "`" and "." not in word and word.isascii()):
            return word
        name = f"_quoted_{len(self._quoted)}"
        self._quoted[name] = word.strip("`")
        return name

    def _error(self, problem: str) -> ExpressionError:
        return ExpressionError(f"{self.text!r} {problem}.")

    def _check(self, node: ast.AST) -> None:
        if not isinstance(node, _SYNTAX) or (
            isinstance(node, ast.Constant) and not isinstance(node.value, int | float | str)
        ):
            hint = (
                " Choose a reference level with its own option."
                if isinstance(node, ast.keyword)
                else ""
            )
            raise self._error(
                f"is not allowed.{hint} Use columns, numbers, quoted words, + - * / **, "
                "comparisons, 'in', 'and', 'or' and 'not'"
            )
        if isinstance(node, ast.Call):
            if getattr(node.func, "id", None) not in (*FUNCTIONS, *_SPECIAL):
                raise self._error(
                    f"is not allowed: the functions are {[*_SPECIAL, *FUNCTIONS]}, and a curve is "
                    "a term of its own, as in s(age)"
                )
            if len(node.args) != 1:
                raise self._error(
                    "gives a function more or less than one argument. A reference level is chosen "
                    "with its own option"
                )

    def _evaluate(self, node: ast.expr, table: pd.DataFrame) -> pd.Series:
        def value(child: ast.expr) -> pd.Series:
            return self._evaluate(child, table)

        if isinstance(node, ast.Name):
            return table[find_column(self.name_of(node), table.columns)]
        if isinstance(node, ast.Constant):
            if isinstance(node.value, int) and abs(node.value) > 1e300:
                raise self._error("holds a number that is too large")
            return pd.Series(
                node.value, table.index, None if isinstance(node.value, str) else float
            )
        if isinstance(node, ast.Call):
            name, argument = self.name_of(node.func), value(node.args[0])  # type: ignore[arg-type]
            if name in _SPECIAL:
                return argument.isna() if name == "missing" else as_categories(argument)
            return argument if name == "I" else FUNCTIONS[name](self._numbers(argument))
        if isinstance(node, ast.BinOp):
            left, right = self._numbers(value(node.left)), self._numbers(value(node.right))
            return _ARITHMETIC[type(node.op)](left, right)
        if isinstance(node, ast.UnaryOp):
            if isinstance(node.op, ast.Not):
                return ~self._truth(value(node.operand))
            return self._numbers(value(node.operand)) * (-1 if isinstance(node.op, ast.USub) else 1)
        if isinstance(node, ast.BoolOp):
            join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
            return reduce(join, (self._truth(value(part)) for part in node.values))
        if not isinstance(node, ast.Compare):
            raise self._error("has a list that does not follow 'in'")
        results = []
        for op, (left, right) in zip(
            node.ops, pairwise([node.left, *node.comparators]), strict=True
        ):
            if type(op) in _COMPARISONS:
                results.append(self._compare(type(op), value(left), value(right)))
                continue
            tested, options = value(left), getattr(right, "elts", None) or [right]
            is_among = reduce(
                operator.or_, (self._compare(ast.Eq, tested, value(o)) for o in options)
            )
            results.append(is_among if isinstance(op, ast.In) else ~is_among)
        return reduce(operator.and_, results)

    def _compare(self, kind: type, left: pd.Series, right: pd.Series) -> pd.Series:
        """Words are compared whatever their case, "1" equals 1, and "sub-01" equals "01"."""
        unknown, sides = left.isna() | right.isna(), (left, right)
        if all(map(_holds_dates, sides)):
            left, right = map(self._dates, sides)
        elif kind not in (ast.Eq, ast.NotEq) or all(map(_is_number, sides)):
            left, right = map(self._numbers, sides)
        else:
            left, right = map(_comparable, sides)
            for side, other in ((left, sides[1]), (right, sides[0])):
                if _is_number(other) and not any(isinstance(v, float) for v in side[~unknown]):
                    self._numbers(side[~unknown])
        return _COMPARISONS[kind](left, right).astype("boolean").mask(unknown)

    def _dates(self, values: pd.Series) -> pd.Series:
        dates = pd.to_datetime(values.astype(object), format="ISO8601", errors="coerce", utc=True)
        if len(wrong := values[dates.isna() & values.notna()]):
            raise self._error(f"has the date {wrong.iloc[0]!r}, which does not exist")
        return dates

    def _numbers(self, values: pd.Series) -> pd.Series:
        numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
        if len(words := values[numbers.isna() & values.notna()]):
            if re.fullmatch(r"\d+([-/.])\w+\1\d+\b.*", str(words.iloc[0])):
                raise self._error(
                    f"cannot work with the date {words.iloc[0]!r}. Dates can only be compared, and "
                    'must be written as "2019-03-15", in the table too'
                )
            remedy = "If that stands for no value, list it among the missing values"
            if values.name is None:
                remedy = (
                    "Write the table's own code; to ask for an empty cell, write missing(column)"
                )
            raise self._error(f"needs a number where it has {words.iloc[0]!r}. {remedy}")
        return numbers

    def _truth(self, values: pd.Series) -> pd.Series:
        if not pd.api.types.is_bool_dtype(values):
            raise self._error("needs a comparison, such as age < 18, where it has a plain value")
        return values.astype("boolean")


def as_categories(values: pd.Series) -> pd.Series:
    """Return codes as categories, with 1.0 written as 1."""
    if pd.api.types.is_float_dtype(values) and (values.dropna().abs() < 1e15).all():
        values = values.astype("Int64") if (values.dropna() % 1 == 0).all() else values
    return values.astype("category")


def _holds_dates(values: pd.Series) -> bool:
    present = values.dropna()
    return bool(len(present)) and all(re.match(_DATE, str(value)) for value in present)


def _comparable(values: pd.Series) -> pd.Series:
    """Return each value as a number if it is one, and otherwise as a plain word."""
    words = values.astype(object).map(lambda value: str(value).strip().casefold())
    words = words.str.removeprefix("sub-").replace(_SPELLINGS)
    numbers = pd.to_numeric(words, errors="coerce").astype(float)
    return words.astype(object).mask(numbers.abs() < 1e15, numbers)


def _is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values)
