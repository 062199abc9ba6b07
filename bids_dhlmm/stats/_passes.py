"""Fit responses in passes over the subjects, so that one reading can serve many."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._progress import tracked
from bids_dhlmm.stats._debias import Scores, _Projections, _Tally
from bids_dhlmm.stats._lasso import LassoFit, cross_validated_lasso
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._proxy import Grams, Reweighted


class Regression:
    """A regression holds one response's lasso β̂, and the κ̂ and scores of each of ``columns``.

    Nothing that grows as subjects × regions² outlives a visit to a part.
    """

    fit: LassoFit

    def __init__(
        self,
        grams: Grams,
        response: int,
        weights: Floats,
        factors: Floats,
        columns: Ints,
        starts: Floats,
        strengths: Floats,
        tol: float,
    ) -> None:
        self.response, self.weights, self.columns = response, weights, columns
        self._factors, self._tol, self._scored = factors, tol, False
        self._tallies = [_Tally(grams, weights, columns)]
        self._projections = _Projections(self._tallies[0], starts, factors, strengths, tol)
        self._folds: tuple[Floats, Floats] | None = (
            grams.fold_design.copy(),
            np.zeros(grams.fold_design.shape[:2]),
        )
        self._gram = grams.fold_design[0]  # A stand-in, until the first pass ends.

    @property
    def done(self) -> bool:
        return self._scored and not len(self._projections.running)

    def visit(self, part: Grams) -> None:
        reweighted = Reweighted(part, part.cross[self.response], self.weights)
        scoring = not self._scored and (self._folds is None or (part.opens and part.closes))
        if self._folds is not None:
            reweighted.update_folds(*self._folds, before_tiles=True)
            if part.closes:
                self.fit = cross_validated_lasso(*self._folds, self._factors, tol=self._tol)
                self._gram, self._folds = self._folds[0].sum(axis=0), None
        self._projections.advance(reweighted, self._gram)
        if scoring:
            self._tallies[0].add_residuals(reweighted, self.fit.coef)
            self._scored = part.closes

    def visit_half(self, part: Grams) -> None:
        """Score the rows of one of the jackknife's halves, once this is ``done``."""
        if part.opens:
            self._tallies.append(_Tally(part, 2 * self.weights, self.columns))
        reweighted = Reweighted(part, part.cross[self.response], 2 * self.weights)
        self._tallies[-1].add_information(reweighted, self._projections.coefs)
        self._tallies[-1].add_residuals(reweighted, self.fit.coef)

    def scores(self) -> list[Scores]:
        """Return the scores of all rows, and then of the halves."""
        projections = self._projections
        return [tally.scores(projections.coefs, projections.failures) for tally in self._tallies]


def run_passes(
    regressions: Sequence[Regression], grams: Grams, halves: Sequence[Grams], workers: Workers
) -> None:
    while running := [regression for regression in regressions if not regression.done]:
        for part in _parts(grams, workers):
            list(workers.stream(partial(Regression.visit, part=part), running))
    for half in halves:
        for part in _parts(half, workers):
            list(workers.stream(partial(Regression.visit_half, part=part), regressions))


def _parts(grams: Grams, workers: Workers) -> Iterator[Grams]:
    return tracked(grams.parts(), "pass", grams.n_parts, "step", workers.progress, if_slow=True)
