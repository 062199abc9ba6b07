"""Keep designs and contrasts as 0.1.0 and 0.2.0 had them. Each soon leads to today's code."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare._repeats import Repeats, by_person
from bids_dhlmm.compare._tester import Tester
from bids_dhlmm.compare.designs import _design
from bids_dhlmm.compare.designs._columns import is_numeric
from bids_dhlmm.compare.designs._expressions import ExpressionError
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.compare.designs._hypotheses import Hypothesis, level_contrasts
from bids_dhlmm.compare.designs._levels import levels_of, references
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.compare.inference._regression import LinearModel
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.errors import DesignError
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._parallel import Workers, single_blas_thread
from bids_dhlmm.stats._storage import Stored, batches, empty
from bids_dhlmm.study import _phenotypes as phenotypes
from bids_dhlmm.study import _selection as selection
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._visits import Visit


class SubjectValues(NamedTuple):
    values: Stored
    weights: Floats
    regions: list[Hashable]
    directed: bool = False
    measure: str = "direct"

    def change(self, scratch: Path | None = None) -> "SubjectValues":
        """Return the first half of the rows minus the second."""
        half, weights = len(self.weights) // 2, self.weights.reshape(2, -1)
        values = empty((half, self.values.shape[1]), float, scratch)
        for part in batches(values.shape):
            values[part] = self.values[part] - self.values[half + part.start : half + part.stop]
        return self._replace(values=values, weights=2 / np.sum(1 / weights, axis=0))


def direct_values(fit: NetworkModel, scratch: Path | None = None) -> SubjectValues:
    data = fit.subject_values(scratch)
    return SubjectValues(data, fit.subject_weights_, fit.regions_, fit.directed)


def companion_values(cohort: Cohort, measure: str, workers: Workers = Workers()) -> SubjectValues:  # noqa: B008 - frozen
    estimator = ConnectomeMeasure(measure, None, workers.count, workers.progress, workers.scratch)
    values = estimator.fit_values(cohort)
    return SubjectValues(values.data, values.weights, values.regions, False, measure)


@dataclass(frozen=True)
class GroupDesign:
    """The design has one indicator column a group and then the covariates, or a formula's
    columns.
    """

    matrix: Floats
    levels: list[Hashable]
    codes: Ints
    slopes: dict[str, int]
    terms: tuple[Hypothesis, ...] = ()
    means: Floats | None = None
    group_name: str = "group"


def build_design(
    n_subjects: int,
    groups: Sequence[Hashable] | None = None,
    covariates: pd.DataFrame | None = None,
    uncentred: Collection[str] = (),
    reference: Hashable = None,
) -> GroupDesign:
    """Today's builder checks the design, which is then laid out in the released columns."""
    table = pd.DataFrame(index=range(n_subjects)) if covariates is None else covariates
    for name, given in (("covariates", table), ("groups", table if groups is None else groups)):
        if len(given) != n_subjects:
            raise DesignError(f"{name} has {len(given)} rows for {n_subjects} subjects.")
    group, names = None if groups is None else "the group", tuple(table.columns)
    both = table if groups is None else table.assign(**{"the group": pd.Series(groups).array})
    design = _design.Design(Model(None, group, names), both, reference=reference)
    levels, codes = [None], np.zeros(n_subjects, dtype=np.intp)
    if design.group:
        design.asked(["the group"])
        levels, codes = design.coding.levels[design.group], design.coding.codes[design.group]  # type: ignore[assignment]
    matrix, slopes, factors = np.eye(len(levels))[codes], {}, {}
    for name, column in zip(map(str, names), (table[n] for n in names), strict=True):
        if is_numeric(column):
            slopes[name], block = matrix.shape[1], column.to_numpy(dtype=float)[:, None]
        else:
            coded = level_codes(column, reference)
            factors[name], block = (*coded, matrix.shape[1]), np.eye(len(coded[0]))[coded[1], 1:]
        matrix = np.hstack([matrix, block - block.mean(axis=0) * (name not in uncentred)])
    terms = []
    for name, (own_levels, own_codes, start) in factors.items():
        means = np.eye(len(own_levels), matrix.shape[1], start - 1)
        means[0] = 0.0
        of_factor = factor_hypotheses(name, own_levels, own_codes, means, reference)
        terms += [replace(hypothesis, by_default=False) for hypothesis in of_factor]
    name = str(getattr(groups, "name", None) or "group")
    return GroupDesign(matrix, levels, codes, slopes, tuple(terms), group_name=name)  # type: ignore[arg-type]


def formula_design(
    text: str, table: pd.DataFrame, reference: Hashable = None, uncentred: Collection[str] = ()
) -> GroupDesign:
    design = _design.Design(Model(text), table, reference=reference)
    zeros = {
        f: design.coding.codes[f][0] - f.values[0] for f in design.factors if f.name in uncentred
    }
    codes, means = np.zeros(len(table), dtype=np.intp), design.coding.mean_row(zeros)[None]
    return GroupDesign(design.matrix, [None], codes, {}, tuple(design.hypotheses), means)


def level_codes(column: pd.Series, reference: Hashable = None) -> tuple[list[Hashable], Ints]:
    def last(level: Hashable) -> bool:
        return reference is not None and str(level).casefold() == str(reference).casefold()

    levels = sorted(levels_of(column), key=last)
    return levels, pd.Index(levels, tupleize_cols=False).get_indexer(column)


def check_reference(reference: Hashable, factors: Iterable[list[Hashable]]) -> None:
    references(reference, {"the design": [level for levels in factors for level in levels]})


def factor_hypotheses(
    term: str, levels: Sequence[Hashable], codes: Ints, means: Floats, reference: Hashable = None
) -> Iterator[Hypothesis]:
    labels = tuple(map(str, levels))
    if len(labels) == 2 or labels[-1] == str(reference):
        prefix = f"{term} " if not any(map(str.isalpha, "".join(labels))) else ""
        for label, mean in zip(labels[:-1], means, strict=False):
            sides = (prefix + label, prefix + labels[-1])
            name = f"{sides[0]} vs {labels[-1]}"
            yield Hypothesis(name, "difference", term, mean - means[-1:], codes, labels, sides)
    if len(labels) > 2:
        yield Hypothesis(term, "omnibus", term, level_contrasts(len(labels)) @ means, codes, labels)


def hypotheses(
    design: GroupDesign,
    conditions: Sequence[str] | None = None,
    test: Collection[str] | None = None,
) -> list[Hypothesis]:
    every = [*_of_groups(design, conditions), *design.terms]
    known = [hypothesis.term for hypothesis in every if hypothesis.term]
    picked = set(map(_design.term_key, test or ()))
    if unknown := [
        t for t in test or () if _design.term_key(t) not in map(_design.term_key, known)
    ]:
        raise ExpressionError(
            f"There is no term {unknown[0]!r} to test. The terms are {list(dict.fromkeys(known))}."
        )
    return _design.named_apart(
        replace(hypothesis, change=" minus ".join(conditions or ()))
        for hypothesis in every
        if not hypothesis.term
        or (_design.term_key(hypothesis.term) in picked if picked else hypothesis.by_default)
    )


def _of_groups(design: GroupDesign, conditions: Sequence[str] | None) -> Iterator[Hypothesis]:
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


def run_contrasts(
    outcome: SubjectValues,
    design: GroupDesign,
    conditions: Sequence[str] | None = None,
    testing: Testing = Testing(),  # noqa: B008 - frozen
) -> list[Contrast]:
    with single_blas_thread():
        model = LinearModel(design.matrix, outcome.weights, testing.clusters)
        tester = Tester(Connectomes(*outcome), model, testing)
        contrasts = map(tester.contrast, hypotheses(design, conditions, testing.terms))
        return [
            replace(contrast, leading=_leading(tester, contrast, design.matrix))
            for contrast in contrasts
        ]


def _leading(tester: Tester, contrast: Contrast, design: Floats) -> pd.DataFrame | None:
    if (values := tester.leading(contrast)) is None or contrast.hypothesis is None:
        return None
    others = np.isclose(contrast.hypothesis.rows, 0).all(axis=0)
    coef = tester.model.solver[others] @ tester.model.weighted(values.to_numpy())
    return values - (design[:, others] - design[:, others].mean(axis=0)) @ coef


def contrast_edges(
    values: Floats,
    regions: list[Hashable],
    directed: bool,
    design: GroupDesign,
    conditions: Sequence[str] | None = None,
    alpha: float = 0.05,
    correction: str = "holm",
) -> list[Contrast]:
    outcome = SubjectValues(values, np.ones(len(values)), regions, directed)
    return run_contrasts(outcome, design, conditions, Testing(alpha, correction, n_permutations=0))


def check_question(design: GroupDesign, conditions: Sequence[str] | None, testing: Testing) -> int:
    model = LinearModel(design.matrix, clusters=testing.clusters)
    return len(
        [_design.linear_test(model, h) for h in hypotheses(design, conditions, testing.terms)]
    )


def as_sessions(cohort: Cohort) -> tuple[Cohort, list[list[Hashable]]]:
    half = len(cohort.subjects) // 2
    repeats = Repeats(np.tile(np.arange(half), 2), [0] * half + [1] * half, "sessions")
    return by_person(cohort, None, repeats)[::2]


def fit_clusters(clusters: Ints | None, n_subjects: int, paired: bool) -> Ints | None:
    if not paired:
        return clusters
    return np.tile(np.arange(n_subjects) if clusters is None else clusters, 2)


class SubjectPhenotypes(phenotypes.Phenotypes):
    def lacking(self, participant: str) -> list[str]:
        return [name for name in self.table if pd.isna(self.table.at[participant, name])]

    def design(
        self, participants: Sequence[str], motion: Sequence[float] | None = None
    ) -> tuple[GroupDesign, dict[str, str]]:
        table, asked = self.table.loc[list(participants)], self.question
        table = table.assign(**{name: motion for name in self.motion if motion is not None})
        table = table[[name for name in self.modelled if name in table]]
        uncentred = self.motion if asked.paired else ()
        reference = next(iter(self.reference), None) if asked.group_labels else self.reference
        if reference:
            reference = reference.rpartition("=")[2]
        with self.explained():
            if asked.formula is None:
                groups = table.pop(asked.group_by) if asked.group_by else None
                design = build_design(len(table), groups, table, uncentred, reference)
            elif table.shape[1] < len(Formula(asked.formula).columns):
                return build_design(len(table)), {}
            else:
                design = formula_design(asked.formula, table, reference, uncentred)
        return design, {n: "numeric" if is_numeric(c) else "categorical" for n, c in table.items()}


class SubjectChoice(selection.Choice):
    def runs_by_subject(self, condition: str) -> dict[str, list[Record]]:
        rows: dict[Visit, list[Record]] = self.rows()
        return {visit.participant: runs for visit, runs in rows.items() if visit.when == condition}


# Under their released names.
Design, Phenotypes, Choice = GroupDesign, SubjectPhenotypes, SubjectChoice
