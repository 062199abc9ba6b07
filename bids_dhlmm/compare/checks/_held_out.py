"""Say how well the values predict a term in people whom the predictor has not seen."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.compare._sizes import size_of
from bids_dhlmm.compare.checks import _curse
from bids_dhlmm.compare.checks._ridge import ridge_coefficients, ridge_scores
from bids_dhlmm.compare.checks._sample import Sample, adjusted, term_columns
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._regression import LinearTest
from bids_dhlmm.measures._features import Features

FOLDS = 10
#: Independent people or families: in all, and in each group that is compared.
FEWEST, FEWEST_IN_GROUP = 20, 10
#: A larger study is cut into parts that are cross-validated apart, so that time grows with its
#: size, and not with the cube of that.
MOST_SCANS = 1000
#: Folds share their training data, which makes r this many times as variable as it seems.
SHARED_TRAINING = 1.45
#: That error is itself uncertain: it has a degree of freedom for so many people or families.
UNITS_A_DEGREE = 4
COLUMNS = ["r", "r_low", "r_high", "auc", *_curse.COLUMNS, "n", "n_trained", "note"]
#: The columns of ``SecondLevel.held_out``, in the order in which they were released.
TABLE_COLUMNS = ["measure", *COLUMNS, "contrast", *_curse.INTERVAL]
SCORE_COLUMNS = ["row", "fold", "term", "score"]
#: What yields some values, a few columns at a time.
Columns = Callable[[], Iterable[Floats]]


class TooFewToHoldOut(UserWarning):
    """There are too few people to hold some out, which the report says in a place of its own."""


class HeldOut:
    def __init__(self, sample: Sample) -> None:
        self._sample, self._units = sample, sample.units
        self._blocks = sample.blocks(MOST_SCANS)

    def of(self, hypothesis: Hypothesis) -> tuple[dict[str, Any], pd.DataFrame]:
        """Return a row of ``COLUMNS``, and each scan's score."""
        sample, scans = self._sample, self._scans(hypothesis)
        row: dict[str, Any] = dict.fromkeys(COLUMNS, np.nan) | {"n": sample.n_people(scans)}
        note, test = self._too_few(hypothesis, scans), self._test(hypothesis, scans)
        parts = (
            [] if note else [self._scores(hypothesis, k, scans) for k in range(len(self._blocks))]
        )
        if test is None or not (scored := [part for part in parts if part is not None]):
            note = note or "These people alone do not determine the term."
            return row | {"note": note}, pd.DataFrame(columns=SCORE_COLUMNS)

        rows, term, scores = map(np.concatenate, zip(*scored, strict=True))
        row |= self._correlation(rows, term, scores, test.nuisance.shape[1])
        row |= self._leading(hypothesis, test, sample.columns)
        if (first := self._first_group(hypothesis, rows, term)) is not None:
            u = stats.mannwhitneyu(scores[first, 0], scores[~first, 0], method="asymptotic")
            row["auc"] = u.statistic / (first.sum() * np.sum(~first))
        if test.rank > 1:  # How far each points towards its own level.
            lengths = np.maximum(np.linalg.norm(term, axis=1, keepdims=True), 1e-300)
            term, scores = lengths, np.sum(scores * term / lengths, axis=1, keepdims=True)
        folds = pd.Series(self._folds(scans) + 1, scans)[rows].to_numpy()
        table = pd.DataFrame(
            {"row": rows, "fold": folds, "term": term[:, 0], "score": scores[:, 0]}
        )
        n_trained = round(sample.n_people(rows) / len(scored) * (1 - 1 / FOLDS))
        return row | {"n_trained": n_trained, "note": ""}, table.sort_values("row")

    def size(self, hypothesis: Hypothesis) -> Floats:
        """Return the held-out scores' standardised size and its interval, which may be NaN."""
        row = self.of(hypothesis)[0]
        r = np.array([row["r"], row["r_low"], row["r_high"]])
        if (test := self._test(hypothesis, self._scans(hypothesis))) is None:
            return r
        return size_of(test, hypothesis, r * np.sqrt(test.model.n_free / (1 - r**2)))

    def leading(
        self, hypothesis: Hypothesis, columns: Columns, count: int, as_one: bool = False
    ) -> Floats:
        """Return the size of the leading ``columns`` as picked, and held out with its interval."""
        scans = self._scans(hypothesis)
        if self._too_few(hypothesis, scans) or (test := self._test(hypothesis, scans)) is None:
            return np.full(4, np.nan)
        sizes = self._leading(hypothesis, test, columns, count, as_one)
        return np.array([sizes[name] for name in (*_curse.COLUMNS[2:], *_curse.INTERVAL)])

    def weights(self, hypothesis: Hypothesis) -> Floats:
        """Return the predictor's weight on each edge, learned from everyone."""
        among, by_scan = self._scans(hypothesis), np.zeros(len(self._units))
        for block, products in zip(self._blocks, self._products, strict=True):
            inside = np.isin(block, among)
            if (test := self._test(hypothesis, scans := block[inside])) is None:
                continue
            to_rows, units = test.model.weighted(np.eye(len(scans))), self._units[scans]
            coefficients = ridge_coefficients(
                to_rows @ products[np.ix_(inside, inside)] @ to_rows.T,
                term_columns(test),
                test.nuisance,
                units[test.model.origins],
                np.ones(len(to_rows), dtype=bool),
            )
            by_scan[scans] = to_rows.T @ coefficients[:, 0]
        columns = self._sample.columns_in_metric()
        return self._sample.on_edges(np.concatenate([by_scan @ part for part in columns]))

    def _leading(
        self,
        hypothesis: Hypothesis,
        test: LinearTest,
        columns: Columns,
        count: int | None = None,
        as_one: bool = False,
    ) -> dict[str, float]:
        scans = self._scans(hypothesis)
        return _curse.leading_sizes(
            test,
            hypothesis,
            lambda: (test.model.weighted(part[scans]) for part in columns()),
            self._folds(scans)[test.model.origins],
            self._critical(len(test.model.clusters)),
            count,
            as_one,
        )

    def _scans(self, hypothesis: Hypothesis) -> Ints:
        """Return the scans that a hypothesis compares. Within people, a lone scan says nothing."""
        design = self._sample.design
        scans = np.flatnonzero(design.scans_of(hypothesis))
        people = design.people[scans]
        return scans[np.bincount(people)[people] > 1] if hypothesis.within else scans

    def _folds(self, scans: Ints) -> Ints:
        return np.unique(self._units[scans], return_inverse=True)[1] % FOLDS

    def _test(self, hypothesis: Hypothesis, scans: Ints) -> LinearTest | None:
        return self._sample.design.test_among(hypothesis, scans, self._sample.values.weights)

    def _too_few(self, hypothesis: Hypothesis, scans: Ints) -> str:
        units = pd.Series(self._units[scans])
        who = "people" if units.nunique() == self._sample.n_people(scans) else "families"
        if units.nunique() < FEWEST:
            return f"Holding out needs {FEWEST} {who}, and there are {units.nunique()}."
        smallest = units.groupby(hypothesis.groups[scans]).nunique().min()
        if hypothesis.kind in ("difference", "omnibus") and smallest < FEWEST_IN_GROUP:
            return f"Holding out needs {FEWEST_IN_GROUP} {who} a group, and one has {smallest}."
        return ""

    @cached_property
    def _products(self) -> list[Floats]:
        """For each block, return scans × scans."""
        products = [np.zeros((len(block), len(block))) for block in self._blocks]
        for values in self._sample.columns_in_metric():
            for total, block in zip(products, self._blocks, strict=True):
                shifted = values[block] - values[0]  # A shift changes nothing, and spares digits.
                total += shifted @ shifted.T
        return products

    def _scores(
        self, hypothesis: Hypothesis, block: int, among: Ints
    ) -> tuple[Ints, Floats, Floats] | None:
        """Return a block's scans, their term less the others, and their scores."""
        inside = np.isin(self._blocks[block], among)
        scans = self._blocks[block][inside]
        if (test := self._test(hypothesis, scans)) is None or len(test.model.clusters) < FOLDS:
            return None
        if test.rank < np.linalg.matrix_rank(hypothesis.rows) and len(self._blocks) > 1:
            return None
        model, term, nuisance = test.model, term_columns(test), test.nuisance
        units, folds = self._units[scans][model.origins], self._folds(among)
        folds = folds[np.searchsorted(among, scans)][model.origins]
        columns = None
        if isinstance(self._sample.values, Features):
            columns = model.weighted(np.hstack(list(self._sample.columns()))[scans])
        else:
            products = model.weighted(self._products[block][np.ix_(inside, inside)])
            products = model.weighted(products.T)

        def fold(learned: Bools) -> Floats:
            in_fold = products if columns is None else _scaled_products(columns, nuisance, learned)
            scores = ridge_scores(in_fold, term, nuisance, units, learned)
            return np.array([adjusted(term, nuisance, learned)[~learned], scores])

        results, masks = np.empty((2, *term.shape)), [folds != k for k in np.unique(folds)]
        for learned, of_fold in zip(
            masks, self._sample.testing.workers.stream(fold, masks), strict=True
        ):
            results[:, ~learned] = of_fold
        return scans, model.unweighted(results[0]), model.unweighted(results[1])

    def _correlation(
        self, scans: Ints, term: Floats, scores: Floats, n_others: int
    ) -> dict[str, float]:
        a, b = (array - array.mean(axis=0) for array in (term, scores))
        a, b = (array / (np.linalg.norm(array) or 1.0) for array in (a, b))
        r = float(np.clip(np.sum(a * b), -1 + 1e-12, 1 - 1e-12))
        influence = np.sum(a * b - r / 2 * (a**2 + b**2), axis=1) / (1 - r**2)
        se = float(np.linalg.norm(np.bincount(self._units[scans], influence)))
        count, n_units = self._sample.n_people(scans), len(np.unique(self._units[scans]))
        se = max(se, 1 / np.sqrt(count * term.shape[1]))
        # As in Fisher's formula, the other terms and three more cost a person each.
        se *= np.sqrt(n_units / max(n_units - n_others - 3, 1))
        half = self._critical(n_units) * se
        low, high = np.tanh(np.arctanh(r) + np.array([-half, half]))
        return {"r": r, "r_low": low, "r_high": high}

    def _critical(self, n_units: int) -> float:
        """Return how many apparent standard errors an interval reaches each way."""
        alpha = self._sample.testing.alpha
        return float(SHARED_TRAINING * stats.t.isf(alpha / 2, n_units / UNITS_A_DEGREE))

    def _first_group(self, hypothesis: Hypothesis, scans: Ints, term: Floats) -> Bools | None:
        """Say which scans are of the first of two groups or occasions."""
        if hypothesis.kind == "change" and not hypothesis.pair:
            return term[:, 0] > 0
        if not hypothesis.pair or hypothesis.change:
            return None
        levels = self._sample.design.factors_of(hypothesis)[0].values.iloc[scans]
        return (levels == hypothesis.pair[0]).to_numpy()


def _scaled_products(columns: Floats, nuisance: Floats, learned: Bools) -> Floats:
    """Columns in any units are first given one SD among the ``learned`` rows."""
    left = adjusted(columns, nuisance, learned)
    norms = np.linalg.norm(left[learned], axis=0)
    left = left / np.where(norms > 1e-11 * np.linalg.norm(columns, axis=0), norms, np.inf)
    return left @ left.T
