"""Build the design that can be tested, from a model and a table with a row a scan."""

import re
import warnings
from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.compare.designs._coding import Coding
from bids_dhlmm.compare.designs._expressions import ExpressionError
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.designs._levels import levels_of, references
from bids_dhlmm.compare.designs._questions import Questions
from bids_dhlmm.compare.designs._terms import Factor, Model, Term, Terms, label_of
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats._limits import MIN_SUBJECTS


class Design:
    """A design codes a table of scans. ``people`` and ``families`` number each row's person and
    cluster.

    By default a row is a person, and a person is related to no one.
    """

    def __init__(
        self,
        model: Model | Terms,
        table: pd.DataFrame,
        people: Ints | None = None,
        families: Ints | None = None,
        reference: Any = None,
    ) -> None:
        self.people = np.arange(len(table)) if people is None else people
        self.repeated = bool(self.people.max() + 1 < len(table))
        #: The rows' independent units; None if each row is one.
        self.clusters = self.people if families is None and self.repeated else families
        #: The first row of each person.
        self.firsts = np.unique(self.people, return_index=True)[1]
        self.terms = terms = model.terms(table, self.people) if isinstance(model, Model) else model
        self.factors = list(dict.fromkeys(factor for term in terms.fitted for factor in term))
        levels = {
            factor: levels_of(factor.values, factor.varies and not terms.paired)
            for factor in self.factors
            if not factor.numeric
        }
        by_label = {factor.label: values for factor, values in levels.items()}
        self._references = references(reference, by_label, [f.label for f in [terms.paired] if f])
        for factor, values in levels.items():
            if factor.label in self._references and not factor.varies:
                values.append(values.pop(values.index(self._references[factor.label])))
        self.coding = Coding(terms, levels, self.people)
        self.matrix = self.coding.matrix
        self._questions = list(Questions(self.coding, terms, self._references).all())

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """Return all that the terms give, whether or not they can be tested."""
        return [hypothesis for _, hypothesis in self._questions]

    @property
    def kinds(self) -> dict[str, str]:
        """Return how each column but the groups was taken: as "numeric" or "categorical"."""
        covariates = (f for f in self.factors if f not in (self.terms.group, self.terms.paired))
        return {
            factor.name: "numeric" if factor.numeric else "categorical" for factor in covariates
        }

    @property
    def group(self) -> Factor | None:
        """Return the shorthand's groups, if each person is in only one."""
        return self.terms.group if self.terms.group and not self.terms.group.varies else None

    def cells(self, factors: Collection[Factor | None]) -> dict[tuple[Hashable, ...], Ints]:
        """Return the rows that each combination of these factors' levels has.

        None is passed over.
        """
        given = [factor for factor in factors if factor]
        codes, names = self.coding.cells(given)[0], product(*(self.coding.levels[f] for f in given))
        return {name: np.flatnonzero(codes == k) for k, name in enumerate(names)}

    def linear_model(self, within: bool, weights: Floats | None = None) -> LinearModel:
        return LinearModel(self.matrix, weights, self.clusters, self.people if within else None)

    def asked(self, picked: Collection[str] | None = None) -> list[Hypothesis]:
        """Return the ``picked`` terms' hypotheses, each under a name of its own. All can be tested.

        A term that cannot be is only adjusted for, unless it was picked or nothing else is left.
        """
        keys = [_keys_of(term, hypothesis) for term, hypothesis in self._questions]
        wanted = set(map(term_key, picked or ()))
        if unknown := [term for term in picked or () if term_key(term) not in set().union(*keys)]:
            known = list(dict.fromkeys(test.term for test in self.hypotheses if test.term))
            raise ExpressionError(
                f"There is no term {unknown[0]!r} to test. The terms are {known}."
            )
        models = {within: self.linear_model(within) for within in {False, self.repeated}}
        testable, faults = [], {}
        for (term, hypothesis), names in zip(self._questions, keys, strict=True):
            if hypothesis.term and not (names & wanted if wanted else hypothesis.by_default):
                continue
            try:
                testable.append(self._checked(term, hypothesis, models))
            except DesignError as error:
                # A number's two slopes are ours, and the user may have had only one in mind.
                named = term_key(hypothesis.term) in wanted or (
                    names & wanted and not any(f.part for f in term)
                )
                if named or not hypothesis.term or term == (self.terms.group,):
                    raise
                faults[str(error)] = error
        if faults and not testable:
            raise next(iter(faults.values()))
        for fault in faults:
            warnings.warn(f"{fault} It stays in the model, untested.", stacklevel=2)
        return named_apart(testable)

    def factors_of(self, hypothesis: Hypothesis) -> Term:
        """Return a hypothesis's factors. In a paired design, every change has the occasion too."""
        term = next(term for term, test in self._questions if test.term == hypothesis.term)
        if self.terms.paired and not any(factor.varies for factor in term):
            return (*term, self.terms.paired)
        return term

    def scans_of(self, hypothesis: Hypothesis) -> Bools:
        """Say which scans are at the levels that a hypothesis compares."""
        if hypothesis.pair:
            return self.factors_of(hypothesis)[0].values.isin(hypothesis.pair).to_numpy(copy=True)
        if not hypothesis.term and hypothesis.sides:  # A paired change in one group.
            return hypothesis.groups == hypothesis.labels.index(hypothesis.sides[0])
        return np.ones(len(self.people), dtype=bool)

    def test_among(self, hypothesis: Hypothesis, scans: Ints, weights: Floats) -> LinearTest | None:
        """Return a hypothesis's test in only these ``scans``, or None if they do not allow one."""
        people = self.people[scans]
        if len(scans) < 2 or (hypothesis.within and len(set(people)) == len(people)):
            return None
        units = people if self.clusters is None else self.clusters[scans]
        clusters = np.unique(units, return_inverse=True)[1]
        model = LinearModel(
            self.matrix[scans], weights[scans], clusters, people if hypothesis.within else None
        )
        try:
            return LinearTest(model, hypothesis.rows, hypothesis.groups[scans])
        except DesignError:
            return None

    def named(self, names: Collection[str] | None) -> list[Hypothesis]:
        """Find hypotheses by their names or terms. A factor's joint test stands for its pairs."""
        with warnings.catch_warnings(action="ignore"):  # Testing gives them.
            known = {test.name: test for test in named_apart(self.hypotheses)}
            by_name = [known[name] for name in names or () if name in known]
            terms = [name for name in names or () if name not in known]
            asked = self.asked(terms) if terms or not names else []
        joint = {test.term for test in asked if test.kind == "omnibus"}
        chosen = [e for e in asked if not (e.pair and e.term in joint) and (e.term or not terms)]
        return by_name + (chosen or asked)

    def n_complete(self, hypothesis: Hypothesis) -> int:
        """Count the people who have all the levels compared; between people, any of them."""
        factors = [factor for factor in self.factors_of(hypothesis) if not factor.numeric]
        chosen = self.scans_of(hypothesis)
        cells = self.coding.cells([factor for factor in factors if factor.varies])[0][chosen]
        had = pd.Series(cells).groupby(self.people[chosen]).nunique()
        return int(np.sum(had == len(np.unique(cells)))) if hypothesis.within else len(had)

    def course(self, hypothesis: Hypothesis) -> pd.Series:
        """Return each row's place along what varies within people, such as its session."""
        factor = next(part for part in self.factors_of(hypothesis) if part.varies)
        if factor.numeric:
            return factor.values.rename(f"{factor.name}, from the person's mean")
        levels = self.coding.levels[factor]
        return pd.Series(pd.Categorical(factor.values, levels, ordered=True), name=factor.label)

    def signs_of_change(self) -> Floats:
        """In a paired design, return 1 for each row, but −1 for those that are subtracted."""
        visit = self.terms.paired
        assert visit is not None
        subtracted = self._references.get(visit.label, self.coding.levels[visit][1])
        return np.where(visit.values == subtracted, -1.0, 1.0)

    def of_people(self) -> "Design":
        """Return the terms that are constant within people, with a row a person."""
        if not self.repeated:
            return self
        lasting = {
            f: Factor(f.name, f.values.iloc[self.firsts], f.changing[self.firsts], f.part, f.bend)
            for f in self.factors
            if not f.varies
        }
        kept = [term for term in self.coding.terms if set(term) <= set(lasting)]
        terms = [tuple(map(lasting.__getitem__, term)) for term in kept]
        group = lasting[self.group] if self.group else None
        chosen = {
            f.label: self._references[f.label] for f in lasting if f.label in self._references
        }
        assert self.clusters is not None
        with warnings.catch_warnings(action="ignore"):  # They were given for the whole design.
            rows = pd.DataFrame(index=self.firsts)
            return Design(
                Terms(terms, terms, group), rows, None, self.clusters[self.firsts], chosen
            )

    def _checked(
        self, term: Term, hypothesis: Hypothesis, models: dict[bool, LinearModel]
    ) -> Hypothesis:
        self._check_sizes(term)
        model = models[hypothesis.within]
        unknown = hypothesis.rows @ model.undetermined @ model.undetermined.T
        if not np.allclose(unknown, 0) and hypothesis.kind == "interaction":
            # As in a crossover, where treatment × session is the order that a person had.
            hypothesis, model = replace(hypothesis, within=False), models[False]
        elif not np.allclose(unknown, 0):
            involved = np.abs(unknown).max(axis=0) > 1e-6 * np.abs(unknown).max()
            others = [t for t, columns in self.coding.columns.items() if involved[columns].any()]
            if others := [other for other in others if other != term]:
                raise DesignError(
                    f"Within people, the term {label_of(term)} is determined by "
                    f"{list(map(label_of, others))}. {self.coding.remedy([term, *others])}"
                )
            raise DesignError(
                f"The term {label_of(term)} cannot be tested: nobody links all of its levels. "
                "Leave out the levels that no one has together with the rest, or test other terms."
            )
        linear_test(model, hypothesis)
        return hypothesis

    def _check_sizes(self, term: Term) -> None:
        """Refuse a test that compares anything with too few independent people."""
        (cells, labels), varying = self.coding.cells(term), [f for f in term if f.varies]
        counted = np.all([f.changing for f in varying] or [cells >= 0], axis=0)
        units = self.people if self.clusters is None else self.clusters
        present = np.unique(np.column_stack([cells, units])[counted], axis=0)
        sizes = np.bincount(present[:, 0], minlength=max(len(labels), 1))
        if sizes.min() >= MIN_SUBJECTS:
            return
        who = "subjects" if units.max() == self.people.max() else "families"
        if varying:
            who += f" in whom {label_of(tuple(varying))} varies"
        name, smallest = label_of(term), labels[sizes.argmin()] if labels else ""
        what, remedy = f"The term {name}", "Test other terms, or drop this one."
        if labels and len(term) > 1:
            what = f"The cell ({smallest}) of the interaction {name}"
            remedy = "Merge levels, test other terms, or give a formula without the interaction."
        elif labels:
            what = f"{'Occasion' if varying else 'Group'} {smallest!r}"
            if not varying:
                who += f" in the term {name}"
            column = name if name.isidentifier() else f"`{name}`"
            remedy = (
                f'Leave it out, as by --where "{column} != {smallest!r}", merge it with '
                "another, or test other terms."
                if len(labels) > 2
                else "It cannot be compared: test other terms, or drop this one."
            )
        raise DesignError(
            f"{what} has {sizes.min()} {who}, but a test needs at least {MIN_SUBJECTS}. {remedy}"
        )


def named_apart(hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    named: dict[str, Hypothesis] = {}
    for hypothesis in hypotheses:
        name = hypothesis.name
        while name in named:
            name += " " + (
                (hypothesis.kind in ("difference", "change") and hypothesis.term) or hypothesis.kind
            )
        named[name] = replace(hypothesis, name=name)
    return list(named.values())


def linear_test(model: LinearModel, hypothesis: Hypothesis) -> LinearTest:
    try:
        return LinearTest(model, hypothesis.rows, hypothesis.groups)
    except DesignError as error:
        raise DesignError(
            f"{hypothesis.name!r} cannot be tested: {error}. Merge levels, leave those subjects "
            "out, or test other terms."
        ) from None


def _keys_of(term: Term, hypothesis: Hypothesis) -> set[frozenset[str]]:
    """Return the names by which a hypothesis may be picked."""
    names = [hypothesis.term, ":".join(factor.name for factor in term)]
    if hypothesis.kind == "curvature":
        names.append(hypothesis.name)
    return set(map(term_key, names))


def term_key(term: str) -> frozenset[str]:
    """Return a key for a term that ignores case, spaces, the order of factors, ``C()`` and df."""
    text = "".join(term.casefold().replace("`", "").split())
    factors = re.sub(r",(df=)?\d+\)", ")", text).split(":")
    for start, end in (("c(", ""), ("within(", "withinpeople"), ("between(", "betweenpeople")):
        factors = [f[len(start) : -1] + end if f.startswith(start) else f for f in factors]
    return frozenset(factors)
