"""Does anything else that is known of the scans go with the tested term, and does it matter?"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import orth

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.checks._grounds import Grounds
from bids_dhlmm.compare.checks._retest import retested
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest, residuals
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats._limits import MIN_SUBJECTS

#: A fact goes with a term at this p. It is not corrected: a needless check does little harm.
GOES_WITH = 0.05
#: A fact that explains this share of the term leaves too little of it to judge by.
INSEPARABLE = 0.9
#: People are matched once the fact's correlation with the term is no larger than this.
MATCHED = 0.05
#: A number with no more values than this is adjusted for value by value.
FEW_VALUES = 4
COLUMNS = [
    *("fact", "r", "p", "goes_with", "in_model", "p_adjusted", "p_matched", "n_matched"),
    *("separable", "measure"),
]


class Association:
    """This measures how a ``fact``, which has a value or a gap for each scan, goes with a tested
    term.

    The model's other terms are allowed for, except any that is the fact itself.
    """

    def __init__(self, design: Design, hypothesis: Hypothesis, fact: pd.Series) -> None:
        self._design, self._hypothesis = design, hypothesis
        #: The scans of which the fact is known.
        self.scans: Ints = np.flatnonzero(fact.notna())
        self.is_number = pd.api.types.is_numeric_dtype(fact) and fact.nunique() > FEW_VALUES
        known = fact.iloc[self.scans]
        columns = known.to_frame() if self.is_number else pd.get_dummies(known.astype(str))
        #: The fact, as columns of a design for those scans.
        self.columns: Floats = columns.to_numpy(dtype=float)
        self.r, self.p, self.in_model = np.nan, np.nan, False
        if (test := self._test()) is None:
            return
        # Ranks, because a few people move far more than the rest.
        ranked = stats.rankdata(self.columns, axis=0) if self.is_number else self.columns
        rows = test.model.weighted(self._by_person(ranked))
        left = residuals(rows, test.nuisance)
        if np.linalg.norm(left) <= 1e-8 * np.linalg.norm(ranked):
            self.r, self.p = 0.0, 1.0  # The other terms settle it, as site may the timing.
            return
        basis = orth(left, rcond=1e-8)
        correlations = np.linalg.svd(test.span.T @ basis, compute_uv=False)
        self.r, self.p = min(float(correlations[0]), 1.0), self._p(test, correlations, basis)
        self._fact = test.model.unweighted(basis[:, :1])[:, 0]
        self._term = test.model.unweighted(test.span @ (test.span.T @ basis[:, :1]))[:, 0]

    def matched(self) -> Ints:
        """Leave out people, the most unlike first, until the fact no longer goes with the term."""
        if not self.r > MATCHED:
            return self.scans
        people = np.unique(self._design.people[self.scans], return_inverse=True)[1]
        kept = np.ones(len(people), dtype=bool)
        while len(np.unique(people[kept])) > MIN_SUBJECTS:
            fact, term = (
                kept * (column - column[kept].mean()) for column in (self._fact, self._term)
            )
            if fact @ term <= MATCHED * np.linalg.norm(fact) * np.linalg.norm(term):
                break
            kept &= people != np.argmax(np.bincount(people, fact * term))
        return self.scans[kept]

    def _test(self) -> LinearTest | None:
        """Return the term's test in a model without the fact, and note if the model has it."""
        design, hypothesis, scans = self._design, self._hypothesis, self.scans
        people = design.people[scans]
        if len(set(people)) < MIN_SUBJECTS or (
            hypothesis.within and len(set(people)) == len(scans)
        ):
            return None
        matrix, rows = design.matrix[scans], np.atleast_2d(hypothesis.rows)
        parts = [np.ones(len(scans)), self.columns, self._person_means(self.columns)]
        of_fact = _spanned(matrix, np.column_stack(parts)) & (np.ptp(matrix, axis=0) > 0)
        kept = ~of_fact | rows.any(axis=0)
        self.in_model = bool(not kept.all() and _spanned(self.columns, matrix).all())
        units = people if design.clusters is None else design.clusters[scans]
        clusters = np.unique(units, return_inverse=True)[1]
        model = LinearModel(matrix[:, kept], None, clusters, people if hypothesis.within else None)
        try:
            return LinearTest(model, rows[:, kept], hypothesis.groups[scans])
        except DesignError:
            return None

    def _person_means(self, columns: Floats) -> Floats:
        people = self._design.people[self.scans]
        return pd.DataFrame(columns).groupby(people).transform("mean").to_numpy()

    def _by_person(self, columns: Floats) -> Floats:
        return columns if self._hypothesis.within else self._person_means(columns)

    def _p(self, test: LinearTest, correlations: Floats, basis: Floats) -> float:
        """Return the p of Pillai's trace. Between people, a person or family counts once."""
        n_free = test.model.n_free + test.rank
        if not self._hypothesis.within:
            n_free = max(n_free * len(test.model.clusters) / len(basis), test.rank + 1)
        few, many = sorted([test.rank, basis.shape[1]])
        share = min(np.sum(correlations**2) / few, 1.0)
        return float(stats.beta.sf(share, few * many / 2, max(few * (n_free - many), 1e-9) / 2))


def _spanned(columns: Floats, others: Floats) -> np.ndarray:
    """Say which ``columns`` are weighted sums of the ``others``."""
    left = residuals(columns, orth(others / np.maximum(np.abs(others).max(axis=0), 1e-300), 1e-9))
    return np.asarray(np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(columns, axis=0))


def confound_rows(
    sample: Sample, hypothesis: Hypothesis, facts: pd.DataFrame, finding: Grounds | None
) -> list[dict[str, Any]]:
    """Return a row of ``COLUMNS`` for each fact. A ``finding`` is tested again where need be."""
    rows = []
    for name, fact in facts.items():
        association = Association(sample.design, hypothesis, fact)
        if not np.isnan(association.r):
            rows.append(_row(sample, name, association, finding))
    return rows


def _row(
    sample: Sample, name: Hashable, association: Association, finding: Grounds | None
) -> dict[str, Any]:
    goes_with = association.p <= GOES_WITH
    row: dict[str, Any] = {
        "fact": name,
        "r": association.r,
        "p": association.p,
        "goes_with": goes_with,
        "in_model": association.in_model,
        "separable": not (goes_with and association.r**2 >= INSEPARABLE),
        "measure": sample.values.measure,
    }
    if finding is None or not (goes_with or name == "motion"):
        return row
    if association.in_model:
        row["p_adjusted"] = finding.contrast.p_contrast_holm
    else:
        row["p_adjusted"] = retested(sample, finding, association.scans, association.columns)
    results = [row["p_adjusted"]]
    if association.is_number:
        scans = association.matched()
        row["n_matched"] = sample.n_people(scans)
        everyone = len(scans) == len(sample.values)
        row["p_matched"] = (
            finding.contrast.p_contrast_holm if everyone else retested(sample, finding, scans)
        )
        results.append(row["p_matched"])
    if goes_with and not all(p <= sample.testing.alpha for p in results):
        row["separable"] = False
    return row


def other_than_the_term(
    facts: pd.DataFrame, design: Design, hypothesis: Hypothesis, table: pd.DataFrame
) -> pd.DataFrame:
    """Leave out any fact that the hypothesis is about, as when motion's own slope is tested."""

    def as_text(column: pd.Series) -> list[str]:
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        return list(map(str, numbers.astype(float).round(2) if numbers.notna().all() else column))

    factors = design.factors_of(hypothesis)
    tested = [as_text(table.get(factor.name, factor.values)) for factor in factors]
    tested += [as_text(factor.along) for factor in factors if factor.along is not None]
    return facts[[name for name, fact in facts.items() if as_text(fact) not in tested]]
