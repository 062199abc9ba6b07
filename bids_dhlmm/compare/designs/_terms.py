"""Define a model's terms, from a formula or from the shorthand for one."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Ints
from bids_dhlmm.compare.designs._columns import check_covariate, check_group, is_numeric
from bids_dhlmm.compare.designs._curves import Curve, orthogonal_bends
from bids_dhlmm.compare.designs._expressions import as_categories, find_column, quote_columns
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.errors import DesignError

#: The column that has a level for each combination of sessions, tasks and the like.
OCCASION = "occasion"


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor is one column of the table, as the model sees it.

    A number that changes between visits gives two, and a curve gives several of one name.
    """

    #: What the user calls it.
    name: str
    values: pd.Series
    #: For each row, whether it differs between that person's rows.
    changing: Bools
    #: "within" or "between" for a part of such a number.
    part: str = ""
    #: In a curve, 0 for the straight line and 1 or more for each bend; None in anything else.
    bend: int | None = None
    #: For a number that is made of one column: that column, and the number before any parting.
    along: pd.Series | None = None
    unparted: pd.Series | None = None

    @property
    def label(self) -> str:
        return f"{self.name} {self.part} people" if self.part else self.name

    @property
    def varies(self) -> bool:
        return bool(self.changing.any())

    @property
    def numeric(self) -> bool:
        return is_numeric(self.values)


Term = tuple[Factor, ...]


def label_of(term: Term) -> str:
    return ":".join(factor.label for factor in term)


class Terms(NamedTuple):
    """These are the terms that are fitted, and those of them that can be tested."""

    fitted: list[Term]
    tested: list[Term]
    #: Each pair of this factor's levels is compared.
    group: Factor | None = None
    #: Every term explains the change between this factor's two levels.
    paired: Factor | None = None
    #: Categorical covariates of the shorthand, which are tested only when asked for.
    adjusting: Sequence[Factor] = ()

    @property
    def leading(self) -> Factor | None:
        """Return the people's groups: the shorthand's, or a formula's first categorical term."""
        alone = (
            term[0] for term in self.tested if len(term) == 1 and term[0] not in self.adjusting
        )
        return next((factor for factor in alone if not factor.numeric and not factor.varies), None)


@dataclass(frozen=True)
class Model:
    """A model has a ``formula``, or else the columns from which the shorthand makes one."""

    formula: str | None = None
    group: str | None = None
    covariates: tuple[Hashable, ...] = ()
    occasions: tuple[str, ...] = ()
    #: The column of two occasions whose difference is the outcome.
    paired: str | None = None

    def terms(self, table: pd.DataFrame, people: Ints) -> Terms:
        def factor(name: Hashable) -> Factor:
            coded = name not in self.covariates and is_numeric(table[name])
            return _factor(str(name), as_categories(table[name]) if coded else table[name], people)

        def covariate(name: Hashable) -> list[Factor]:
            if name in table or (curve := Curve.parse(name)) is None:
                return [factor(name)]
            column = table[find_column(curve.column, table.columns)]
            return _of_curve(_factor(curve.label, column, people, column), curve, people)

        group, adjusting = None, []
        if self.group is not None:
            check_group(table[self.group])
        if self.formula is not None:
            formula = Formula(quote_columns(self.formula, table.columns))
            parts = {
                text: _written(formula, text, values, table, people)
                for text, values in formula.values(table).items()
            }
            written = [[parts[text] for text in term] for term in formula.terms]
        else:
            group = None if self.group is None else factor(self.group)
            covariates = [column for name in self.covariates for column in covariate(name)]
            adjusting = [column for column in covariates if not column.numeric]
            visits = _crossing([factor(name) for name in self._occasions(table)])
            # A treatment that is crossed over has no course of its own.
            courses = [(group, *term) for term in visits if group and not group.varies]
            written = [[[part] for part in term] for term in (*visits, *courses)]
            written += [[[group]]] if group else []
            written += [[_parts(column, people)] for column in covariates]
        terms = _expanded(written, np.bincount(people).max())
        if self.paired is None:
            return Terms(terms, terms, group, None, adjusting)
        visit = factor(self.paired)
        tested = [term for term in terms if all(part.part != "between" for part in term)]
        lasting = [term for term in tested if not any(part.varies for part in term)]
        fitted = [(visit,), *terms, *((visit, *term) for term in lasting)]
        return Terms(fitted, tested, group, visit, adjusting)

    def _occasions(self, table: pd.DataFrame) -> Sequence[str]:
        """Unless they are crossed, each combination is a level of one factor."""
        columns = table[list(self.occasions)]
        crossed = columns.shape[1] < 2 or len(columns.drop_duplicates()) == prod(columns.nunique())
        return self.occasions if crossed else [OCCASION]


def _written(
    formula: Formula, text: str, values: pd.Series, table: pd.DataFrame, people: Ints
) -> list[Factor]:
    """Return the model's columns for one factor of a formula."""
    used = [table[find_column(name, table.columns)] for name in formula.factors[text].columns]
    along = used[0] if len(used) == 1 and is_numeric(used[0]) else None
    factor, curve = _factor(formula.label(text), values, people, along), formula.curve(text)
    factors = _of_curve(factor, curve, people) if curve else [factor]
    return [part for column in factors for part in _parts(column, people, formula.part(text))]


def _of_curve(line: Factor, curve: Curve, people: Ints) -> list[Factor]:
    """Return a curve's straight line, and its bends."""
    knots = curve.knots(line.values)
    along = line.values.rename(curve.column) if line.along is None else line.along
    bends = orthogonal_bends(line.values.to_numpy(), knots)
    return [
        replace(_factor(line.name, pd.Series(column), people, along), bend=bend)
        for bend, column in enumerate([line.values, *bends.T])
    ]


def _factor(name: str, values: pd.Series, people: Ints, along: pd.Series | None = None) -> Factor:
    check_covariate(name, values)
    values = values.reset_index(drop=True)
    by_person = values.groupby(people)
    if not is_numeric(values):
        return Factor(name, values, by_person.transform("nunique").to_numpy() > 1)
    spread = (by_person.transform("max") - by_person.transform("min")).to_numpy(float)
    changing, numbers = spread > 1e-9 * np.ptp(values.to_numpy(float)), values.astype(float)
    along = None if along is None else along.reset_index(drop=True)
    return Factor(name, numbers, changing, along=along, unparted=numbers)


def _parts(factor: Factor, people: Ints, wanted: str = "") -> list[Factor]:
    """One pooled slope would take differences between people for change, so there are two."""
    if wanted and not factor.numeric:
        raise DesignError(f"{wanted}({factor.name}) needs a number. Write {factor.name} alone.")
    if wanted == "within" and not factor.varies:
        raise DesignError(
            f"The term within({factor.name}) cannot be tested: {factor.name} never varies within "
            f"anyone. Give it for each visit, or write {factor.name} alone."
        )
    if not (factor.numeric and factor.varies):
        return [factor]
    means = factor.values.groupby(people).transform("mean")
    within = replace(factor, values=(factor.values - means) * factor.changing, part="within")
    between = replace(factor, values=means, changing=np.zeros_like(factor.changing), part="between")
    differs = np.ptp(means.to_numpy()) > 1e-9 * np.ptp(factor.values.to_numpy())
    if wanted == "between" and not differs:
        raise DesignError(f"The term between({factor.name}) is the same for everyone. Drop it.")
    parts = (within, between) if differs else (within,)
    return [part for part in parts if wanted in ("", part.part)]


def _crossing(factors: Sequence[Factor]) -> list[Term]:
    return [term for k in range(len(factors)) for term in combinations(factors, k + 1)]


def _expanded(written: list[list[list[Factor]]], most_visits: int) -> list[Term]:
    terms = []
    for term in (term for choices in written for term in product(*choices)):
        slope_by_visit = any(f.part == "within" for f in term) and sum(f.varies for f in term) > 1
        if slope_by_visit and most_visits < 3:
            warnings.warn(
                f"The term {label_of(term)} needs three visits of a person, and is left out.",
                stacklevel=2,
            )
        else:
            terms.append(term)
    return terms
