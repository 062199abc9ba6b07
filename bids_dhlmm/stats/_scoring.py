"""Give subjects whom a fit never saw the values that it gives its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._debias import Scores, extrapolate, rescore
from bids_dhlmm.stats._proxy import Grams, Reweighted


class Scorer(NamedTuple):
    """All that one response's fit held fixed, in scaled units."""

    coef: Floats
    weights: Floats
    columns: Ints
    #: (tested columns, columns): κ̂.
    projections: sparse.csr_array
    #: (parts, tested columns, 1): D and Σs / D, of all rows and then of the jackknife's halves.
    totals: Floats
    corrections: Floats
    #: (tested columns, 1): what gives back the degrees of freedom that the lassos took.
    factors: Floats

    @classmethod
    def of(
        cls, coef: Floats, weights: Floats, columns: Ints, parts: Sequence[Scores], factors: Floats
    ) -> "Scorer":
        totals = np.array([part.information.sum(axis=1, keepdims=True) for part in parts])
        sums = np.array([part.scores.sum(axis=1, keepdims=True) for part in parts])
        dense = parts[0].projections  # SciPy's own conversion takes five times as long.
        at = np.flatnonzero(dense != 0).astype(np.int32)
        starts = np.searchsorted(at, np.arange(0, dense.size + 1, dense.shape[1])).astype(np.int32)
        projections = sparse.csr_array((dense.take(at), at % dense.shape[1], starts), dense.shape)
        return cls(coef, weights, columns, projections, totals, sums / totals, factors)

    def influence(self, response: int, parts: Sequence[Grams]) -> tuple[Floats, Floats]:
        """Other subjects' influences (tested columns, subjects), and their shares (subjects,)."""
        projections, found, shares = self.projections.toarray(), [], []
        for k, grams in enumerate(parts):
            reweighted = Reweighted(grams, grams.cross[response], (2 if k else 1) * self.weights)
            scores, information, *_ = rescore(reweighted, self.coef, self.columns, projections)
            found.append((scores - information * self.corrections[k]) / self.totals[k])
            shares.append(np.mean(information / self.totals[k], axis=0))
        combined = found[0] if len(found) == 1 else extrapolate(*found)
        return self.factors * combined, shares[0]
