"""Code a norm's covariates in a way that holds for people whom it has not seen."""

import ast
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._columns import is_numeric
from bids_dhlmm.compare.designs._curves import spline_basis
from bids_dhlmm.compare.designs._expressions import ExpressionError, find_column, quote_columns
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.io.read._participants import FACT_NAMES, named_like

#: A site, a timing or a cleaning that fewer controls have than this is not known to the norm.
FEWEST_ALIKE = 5
#: Motion that is not adjusted for is warned of above this quantile of the controls'.
USUAL_MOTION = 0.9
#: A case gets no result if a covariate is beyond the controls' range by this share of that range.
FURTHEST = 0.5


@dataclass(frozen=True)
class Covariates:
    """This codes a norm's covariates. All its fields are plain values, so that it can be saved."""

    formula: str | None
    #: By factor of the formula: a category's share of the controls at each level; or a number's
    #: mean and SD.
    shares: dict[str, dict[str, float]]
    moments: dict[str, tuple[float, float]]
    #: By column: the controls' lowest and highest value, or their levels.
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, list[str]]
    #: By column: the levels that few controls have, and the most motion that is usual. Format 1
    #: has neither.
    rare: dict[str, list[str]] | None = None
    usual: dict[str, float] | None = None
    #: By factor that is a curve: its knots among the controls.
    knots: dict[str, list[float]] | None = None

    @classmethod
    def of(cls, formula: str | None, table: pd.DataFrame, site: Any, motion: Any) -> Self:
        """``site`` and ``motion`` are columns that are only checked; by default, those so named."""
        checked = {
            fact: name
            for fact in ("site", "motion", "repetition time", "runs", "cleaning")
            for name in named_like(FACT_NAMES[fact], table)[:1]
        }
        checked |= {fact: name for fact, name in (("site", site), ("motion", motion)) if name}
        checked = {fact: find_column(name, table.columns) for fact, name in checked.items()}
        if formula:
            formula = quote_columns(formula, table.columns)
        shares, moments, knots = {}, {}, {}
        for factor, values in _factors(formula, table).items():
            if curve := Formula(str(formula)).curve(factor):
                knots[factor] = curve.knots(values)
            if is_numeric(values):
                moments[factor] = (float(values.mean()), float(values.std()) or 1.0)
            else:
                shares[factor] = dict(_labels(values).value_counts(normalize=True).sort_index())
        parsed = Formula(formula).factors if formula else {}
        modelled = {
            find_column(column, table.columns): factor in shares
            for factor, expression in parsed.items()
            for column in expression.columns
        }
        ranges, levels, rare, usual = {}, {}, {}, {}
        is_category = {name: fact != "motion" for fact, name in checked.items()} | modelled
        for name, coded in is_category.items():
            column = table[name].dropna().infer_objects()
            if column.empty:
                continue
            if coded or not is_numeric(column):
                counts = _labels(column).value_counts()
                levels[str(name)] = sorted(counts.index)
                if name in checked.values() and len(counts) > 1:
                    rare[str(name)] = sorted(counts.index[counts < FEWEST_ALIKE])
            else:
                ranges[str(name)] = (float(column.min()), float(column.max()))
                if name not in modelled:
                    usual[str(name)] = float(column.quantile(USUAL_MOTION))
        return cls(formula, shares, moments, ranges, levels, rare, usual, knots)

    def matrix(self, table: pd.DataFrame) -> Floats:
        """Return the design, with an intercept. A level that no control has gets their mixture."""
        blocks = {}
        for factor, values in _factors(self.formula, table).items():
            if factor in self.shares:
                levels, shares = zip(*self.shares[factor].items(), strict=True)
                indicators = _labels(values).to_numpy()[:, None] == np.array(levels, dtype=object)
                blocks[factor] = np.where(indicators.any(axis=1, keepdims=True), indicators, shares)
            elif is_numeric(values) and self.knots and factor in self.knots:
                blocks[factor] = spline_basis(values.to_numpy(dtype=float), self.knots[factor])
            elif is_numeric(values):
                mean, sd = self.moments[factor]
                blocks[factor] = (values.to_numpy(dtype=float)[:, None] - mean) / sd
            else:
                raise BadData(f"{factor} is a number for the controls, but not here. Give numbers.")
        terms = Formula(self.formula).terms if self.formula else []
        columns = [reduce(_crossed, [blocks[factor] for factor in term]) for term in terms]
        return np.hstack([np.ones((len(table), 1)), *columns])

    def within_range(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with each number moved to the nearest within the controls' range."""
        table, ranges = (
            table.infer_objects(),
            {k.casefold(): limits for k, limits in self.ranges.items()},
        )
        for name, column in table.items():
            if (key := str(name).casefold()) in ranges and is_numeric(column):
                table[name] = column.clip(*ranges[key])
        return table

    def out_of_reach(self, table: pd.DataFrame) -> list[str]:
        """For each row, name a covariate that lies too far out for any result; or give ""."""
        notes, factors = [""] * len(table), Formula(self.formula).factors if self.formula else {}
        modelled = {column.casefold() for factor in factors.values() for column in factor.columns}
        for name, (low, high) in self.ranges.items():
            if name.casefold() in modelled:
                values, reach = _numbers(table, name), FURTHEST * (high - low)
                for row in np.flatnonzero((values < low - reach) | (values > high + reach)):
                    notes[row] = name
        return notes

    def cautions(self, table: pd.DataFrame) -> list[list[str]]:
        """For each row, return the ways in which it is unlike the controls."""
        notes: list[list[str]] = [[] for _ in range(len(table))]
        for name, (low, high) in self.ranges.items():
            values, usual = _numbers(table, name), (self.usual or {}).get(name, high)
            for row in np.flatnonzero((values < low) | (values > high)):
                notes[row].append(f"{name} is outside the controls' range, {low:g} to {high:g}")
            for row in np.flatnonzero((values > usual) & (values <= high)):
                notes[row].append(
                    f"{name} is above {usual:.3g}, as in only a tenth of the controls, and is not "
                    "adjusted for"
                )
        for name, levels in self.levels.items():
            values = _column(table, name)
            labels = _labels(values).to_numpy()
            for row in np.flatnonzero(values.notna()):
                if (label := labels[row]) not in levels:
                    notes[row].append(f"{name} is {label}, which no control has")
                elif label in (self.rare or {}).get(name, ()):
                    notes[row].append(
                        f"{name} is {label}, which fewer than {FEWEST_ALIKE} controls have"
                    )
        return notes


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column of that name, in any case; an empty one if there is none."""
    columns = {str(header).casefold(): table[header] for header in table}
    return columns.get(name.casefold(), pd.Series())


def _numbers(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.to_numeric(_column(table, name), errors="coerce")


def _factors(formula: str | None, table: pd.DataFrame) -> dict[str, pd.Series]:
    """A row's values must not depend on the other rows."""
    by_name = {}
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
        by_name[factor] = values
    return by_name


def _labels(values: pd.Series) -> pd.Series:
    """A code is the same whether it was read as 1, 1.0 or "1"."""
    return values.astype(object).map(lambda value: str(value).removesuffix(".0")).astype(object)


def _crossed(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
