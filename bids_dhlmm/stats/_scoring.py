"""Give subjects whom a fit never saw the values that it gives its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._debias import Scores, extrapolate, rescore
from bids_dhlmm.stats._own_lags import evenly_weighted
from bids_dhlmm.stats._packing import Packed, packed_from_archive, packed_to_archive
from bids_dhlmm.stats._problem import Problem
from bids_dhlmm.stats._proxy import Grams, Reweighted


class Scorer(NamedTuple):
    """A scorer has all that one response's fit held fixed, in scaled units."""

    coef: Floats
    weights: Floats
    columns: Ints
    #: (tested columns, columns): κ̂.
    projections: sparse.csr_array | Packed
    #: (parts, tested columns, 1): D and Σs / D, of all rows and then of the jackknife's halves.
    totals: Floats
    corrections: Floats
    #: (tested columns, 1): what gives back the degrees of freedom that the lassos took.
    factors: Floats
    #: (parts,): the usual information about a VAR's own lag. It is zero in a GGM, and in a fit of
    #: 0.4.0 or earlier, which weighted own lags like other edges.
    own_rates: Floats = np.zeros(3)

    @classmethod
    def of(
        cls,
        coef: Floats,
        weights: Floats,
        columns: Ints,
        parts: Sequence[Scores],
        factors: Floats,
        own_rates: Floats,
        packed: bool = False,
    ) -> "Scorer":
        totals = np.array([part.information.sum(axis=1, keepdims=True) for part in parts])
        sums = np.array([part.scores.sum(axis=1, keepdims=True) for part in parts])
        projections = (Packed.of if packed else _sparse)(parts[0].projections)
        return cls(coef, weights, columns, projections, totals, sums / totals, factors, own_rates)

    def influence(self, response: int, parts: Sequence[Grams]) -> tuple[Floats, Floats]:
        """Return other subjects' influences (tested columns, subjects), and their shares."""
        projections, results, shares = self.projections.toarray(), [], []
        for k, grams in enumerate(parts):
            reweighted = Reweighted(grams, grams.cross[response], (2 if k else 1) * self.weights)
            scored = rescore(reweighted, self.coef, self.columns, projections)
            relative = scored.information / self.totals[k]
            if self.own_rates[k]:
                own_lag = np.flatnonzero(self.columns == response)
                relative[own_lag] /= self.own_rates[k]
                scored = evenly_weighted(scored, own_lag, parts[0].frames, self.own_rates[k])
            scores, information = scored.scores, scored.information
            results.append((scores - information * self.corrections[k]) / self.totals[k])
            shares.append(np.mean(relative, axis=0))
        combined = results[0] if len(results) == 1 else extrapolate(*results)
        return self.factors * combined, shares[0]


_SCALE = ("design_scale", "response_scale", "random", "intercept")
_DENSE = tuple(name for name in Scorer._fields if name != "projections")


def scorers_to_archive(scorers: Sequence[Scorer]) -> dict[str, Any]:
    """Return the scorers as arrays. All of them are summed over people."""
    content = {name: np.array([getattr(scorer, name) for scorer in scorers]) for name in _DENSE}
    matrices = [scorer.projections for scorer in scorers]
    if isinstance(matrices[0], Packed):
        return content | packed_to_archive(matrices)
    stacked = sparse.vstack(matrices, format="csr")
    return content | {name: getattr(stacked, name) for name in ("data", "indices", "indptr")}


def scorers_from_archive(stored: dict[str, Any]) -> list[Scorer]:
    if "packed" in stored:
        matrices = packed_from_archive(stored)
    else:
        size, tested = stored["columns"].shape
        stacked = sparse.csr_array(
            (stored["data"], stored["indices"], stored["indptr"]), (size * tested, size)
        )
        matrices = [stacked[j * tested : (j + 1) * tested] for j in range(size)]
    return [
        Scorer(projections=matrix, **{name: stored[name][j] for name in _DENSE if name in stored})
        for j, matrix in enumerate(matrices)
    ]


class Scoring(NamedTuple):
    """This is what a fit needs to value other scans."""

    #: The regressions' scales, without any subject.
    scale: Problem
    #: By response.
    scorers: dict[int, Scorer]

    def to_archive(self) -> dict[str, Any]:
        scorers = [self.scorers[response] for response in range(len(self.scorers))]
        return {name: getattr(self.scale, name) for name in _SCALE} | scorers_to_archive(scorers)

    @classmethod
    def from_archive(cls, stored: dict[str, Any], directed: bool) -> "Scoring":
        scales = {name: stored[name] for name in _SCALE}
        scale = Problem([], np.arange(0), nodewise=not directed, **scales)
        return cls(scale, dict(enumerate(scorers_from_archive(stored))))


def _sparse(dense: Floats) -> sparse.csr_array:
    """SciPy's own conversion takes five times as long."""
    at = np.flatnonzero(dense != 0).astype(np.int32)
    starts = np.searchsorted(at, np.arange(0, dense.size + 1, dense.shape[1])).astype(np.int32)
    return sparse.csr_array((dense.take(at), at % dense.shape[1], starts), dense.shape)
