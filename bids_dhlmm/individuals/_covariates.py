"""A norm's covariates, coded in a way that holds for people whom it has not seen."""

import ast
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._columns import is_numeric
from bids_dhlmm.compare.designs._expressions import ExpressionError, find_column, quote_columns
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.io.read._participants import MOTION_NAMES, SITE_NAMES, named_like


@dataclass(frozen=True)
class Covariates:
    """All its fields are plain values."""

    formula: str | None
    #: By factor of the formula: a category's share of the controls at each level; or a number's
    #: mean and SD.
    shares: dict[str, dict[str, float]]
    moments: dict[str, tuple[float, float]]
    #: By column: the controls' lowest and highest value, or their levels.
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, list[str]]

    @classmethod
    def of(cls, formula: str | None, table: pd.DataFrame, site: Any, motion: Any) -> Self:
        """``site`` and ``motion`` are columns that are only checked; by default, those so named."""
        site = site or next(iter(named_like(SITE_NAMES, table)), None)
        motion = motion or next(iter(named_like(MOTION_NAMES, table)), None)
        formula = formula and quote_columns(formula, table.columns)
        shares, moments = {}, {}
        for factor, values in _factors(formula, table).items():
            if is_numeric(values):
                moments[factor] = (float(values.mean()), float(values.std()) or 1.0)
            else:
                shares[factor] = dict(_labels(values).value_counts(normalize=True).sort_index())
        parsed = Formula(formula).factors if formula else {}
        named = {c: factor in shares for factor, own in parsed.items() for c in own.columns}
        named = {k: v for k, v in ((site, True), (motion, False)) if k is not None} | named
        ranges, levels = {}, {}
        for name, coded in named.items():
            column = table[find_column(name, table.columns)].dropna().infer_objects()
            if coded or not is_numeric(column):
                levels[str(column.name)] = sorted(set(_labels(column)))
            elif len(column):
                ranges[str(column.name)] = (float(column.min()), float(column.max()))
        return cls(formula, shares, moments, ranges, levels)

    def matrix(self, table: pd.DataFrame) -> Floats:
        """With an intercept. A level that no control has gets the controls' mixture."""
        blocks = {}
        for factor, values in _factors(self.formula, table).items():
            if factor in self.shares:
                levels, shares = zip(*self.shares[factor].items(), strict=True)
                own = _labels(values).to_numpy()[:, None] == np.array(levels, dtype=object)
                blocks[factor] = np.where(own.any(axis=1, keepdims=True), own, shares)
            elif is_numeric(values):
                mean, sd = self.moments[factor]
                blocks[factor] = (values.to_numpy(dtype=float)[:, None] - mean) / sd
            else:
                raise BadData(f"{factor} is a number for the controls, but not here. Give numbers.")
        terms = Formula(self.formula).terms if self.formula else []
        columns = [reduce(_crossed, [blocks[factor] for factor in term]) for term in terms]
        return np.hstack([np.ones((len(table), 1)), *columns])

    def within_range(self, table: pd.DataFrame) -> pd.DataFrame:
        """With each number moved to the nearest that lies in the controls' range."""
        table, ranges = table.infer_objects(), {k.casefold(): own for k, own in self.ranges.items()}
        for name, column in table.items():
            if (key := str(name).casefold()) in ranges and is_numeric(column):
                table[name] = column.clip(*ranges[key])
        return table

    def cautions(self, table: pd.DataFrame) -> list[list[str]]:
        """For each row, the ways in which it is unlike every control."""
        found: list[list[str]] = [[] for _ in range(len(table))]
        columns = {str(name).casefold(): table[name] for name in table}
        for name, (low, high) in self.ranges.items():
            values = pd.to_numeric(columns.get(name.casefold(), pd.Series()), errors="coerce")
            for row in np.flatnonzero((values < low) | (values > high)):
                found[row].append(f"{name} is outside the controls' range, {low:g} to {high:g}")
        for name, levels in self.levels.items():
            values = columns.get(name.casefold(), pd.Series())
            for row in np.flatnonzero(values.notna() & ~_labels(values).isin(levels)):
                found[row].append(f"{name} is {_labels(values).iloc[row]}, which no control has")
        return found


def _factors(formula: str | None, table: pd.DataFrame) -> dict[str, pd.Series]:
    """A row's values must not depend on the other rows."""
    found = {}
    for factor, expression in Formula(formula).factors.items() if formula else ():
        called = {
            getattr(node.func, "id", "")
            for node in ast.walk(expression.tree)
            if isinstance(node, ast.Call)
        }
        if called & {"center", "scale"} or factor.startswith(("within(", "between(")):
            raise ExpressionError(
                f"In a norm, {factor} would depend on who else is scored. Name the column itself."
            )
        values = expression.evaluate(table.infer_objects())
        if (gaps := values.isna() | values.isin([np.inf, -np.inf])).any():
            raise DesignError(
                f"{factor} is missing or undefined for {table.index[gaps].tolist()[:10]}. Give "
                "it, or leave those scans out."
            )
        found[factor] = values
    return found


def _labels(values: pd.Series) -> pd.Series:
    """A code is the same whether it was read as 1, 1.0 or "1"."""
    return values.astype(object).map(lambda value: str(value).removesuffix(".0")).astype(object)


def _crossed(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
