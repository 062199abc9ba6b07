"""A model's terms, from a formula or from the shorthand for one."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Ints
from bids_dhlmm.compare.designs._columns import check_covariate, check_group, is_numeric
from bids_dhlmm.compare.designs._expressions import as_categories, quote_columns
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.errors import DesignError

#: The column that has a level for each combination of sessions, tasks and the like.
OCCASION = "occasion"


@dataclass(frozen=True, eq=False)
class Factor:
    """One column as the model sees it. A number that changes between visits gives two."""

    #: What the user calls it.
    name: str
    values: pd.Series
    #: For each row, whether it differs between that person's rows.
    changing: Bools
    #: "within" or "between" for a part of such a number.
    part: str = ""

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
    """What is fitted, and what of it can be asked about."""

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
        """The people's groups: those of the shorthand, or a formula's first categorical term."""
        alone = (
            term[0] for term in self.tested if len(term) == 1 and term[0] not in self.adjusting
        )
        return next((each for each in alone if not each.numeric and not each.varies), None)


@dataclass(frozen=True)
class Model:
    """A ``formula``, or else the columns that the shorthand makes one of."""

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

        group, adjusting = None, []
        if self.group is not None:
            check_group(table[self.group])
        if self.formula is not None:
            formula = Formula(quote_columns(self.formula, table.columns))
            parts = {
                text: _parts(_factor(formula.label(text), own, people), people, formula.part(text))
                for text, own in formula.values(table).items()
            }
            written = [[parts[text] for text in term] for term in formula.terms]
        else:
            group = None if self.group is None else factor(self.group)
            covariates = list(map(factor, self.covariates))
            adjusting = [each for each in covariates if not each.numeric]
            visits = _crossing([factor(name) for name in self._occasions(table)])
            # A treatment that is crossed over has no course of its own.
            courses = [(group, *term) for term in visits if group and not group.varies]
            written = [[[each] for each in term] for term in (*visits, *courses)]
            written += [[[group]]] if group else []
            written += [[_parts(each, people)] for each in covariates]
        terms = _expanded(written, np.bincount(people).max())
        if self.paired is None:
            return Terms(terms, terms, group, None, adjusting)
        visit = factor(self.paired)
        tested = [term for term in terms if all(each.part != "between" for each in term)]
        lasting = [term for term in tested if not any(each.varies for each in term)]
        fitted = [(visit,), *terms, *((visit, *term) for term in lasting)]
        return Terms(fitted, tested, group, visit, adjusting)

    def _occasions(self, table: pd.DataFrame) -> Sequence[str]:
        """Unless they are crossed, each combination is a level of one factor."""
        columns = table[list(self.occasions)]
        crossed = columns.shape[1] < 2 or len(columns.drop_duplicates()) == prod(columns.nunique())
        return self.occasions if crossed else [OCCASION]


def _factor(name: str, values: pd.Series, people: Ints) -> Factor:
    check_covariate(name, values)
    values = values.reset_index(drop=True)
    by_person = values.groupby(people)
    if not is_numeric(values):
        return Factor(name, values, by_person.transform("nunique").to_numpy() > 1)
    spread = (by_person.transform("max") - by_person.transform("min")).to_numpy(float)
    return Factor(name, values.astype(float), spread > 1e-9 * np.ptp(values.to_numpy(float)))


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
    within = Factor(
        factor.name, (factor.values - means) * factor.changing, factor.changing, "within"
    )
    between = Factor(factor.name, means, np.zeros_like(factor.changing), "between")
    differs = np.ptp(means.to_numpy()) > 1e-9 * np.ptp(factor.values.to_numpy())
    if wanted == "between" and not differs:
        raise DesignError(f"The term between({factor.name}) is the same for everyone. Drop it.")
    return [each for each in (within, between)[: 1 + bool(differs)] if wanted in ("", each.part)]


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
