"""Test a contrast on every edge, with each edge's variance learnt from all of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.compare.inference._regression import LinearTest, widest_gap
from bids_dhlmm.stats._moderation import Edges, Posterior
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Stored

#: A group guides the others' variance if it adds less than this share of that variance's noise.
GUIDING = 0.1
#: A joint test's degrees of freedom are rounded down to powers of this.
DF_STEP = 1.2
#: At most so many clusters, chosen by their ``keys``, show how the edges' noise is correlated.
SAMPLE = 60


@dataclass(frozen=True)
class Moderated:
    """This holds the lengths of the ``usable`` edges' estimates, and the posterior of their
    variances.
    """

    usable: Bools
    sizes: Floats
    posterior: Posterior
    #: What turns a length into the estimate, or for a joint test into a gap between two levels.
    unit: float
    #: (groups,): the weight of each group's variance in guiding the level; None if none guides.
    guiding: Floats | None = None

    def apply(self, table: pd.DataFrame, alpha: float, level: float, margin: float) -> pd.DataFrame:
        """Return the table with its p, interval, and ``detectable`` size at ``level``."""
        table = table.copy()
        self.posterior.retest(table, self.usable, self.sizes, alpha, margin, self.unit)
        table.loc[self.usable, "detectable"] = margin + self.unit * self.posterior.detectable(level)
        return table


def moderated(
    test: LinearTest,
    data: Stored,
    chunks: list[slice],
    edges: Edges,
    keys: Floats | None,
    workers: Workers,
) -> Moderated | None:
    """Return the moderated tests, or None if there are too few edges to learn from.

    A joint test takes the variance in the direction of its estimate, which is one number an edge
    however the levels differ in their variances.
    """
    if not edges.usable(np.ones(data.shape[1])).any():
        return None
    weighted, shape, typical = test.model.weighted, np.ones((1, 1)), None
    if test.rank > 1:
        typical = sum(
            workers.imap(lambda c: test.shares(weighted(data[:, c])).sum(1), chunks, "shape")
        )
        typical = (typical * test.rank / np.einsum("gaa", typical).sum() + test.even) / 2
        shape = typical.sum(axis=0)
    order = np.arange(len(test.model.clusters)) if keys is None else np.argsort(keys)
    scorer, kept = test.scorer(order[:: -(-len(order) // SAMPLE)])

    def solve(chunk: slice) -> tuple[Floats, ...]:
        values = weighted(data[:, chunk])
        return *test.along(values, shape), scorer(values)

    parts = workers.imap(solve, chunks, "variances")
    sizes, shares, directions, scores = (
        np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)
    )
    variance, guiding = shares.sum(axis=0), None
    if not (usable := edges.usable(variance)).any():
        return None
    # The degrees of freedom come from the design and the typical edge, and never from the edge:
    # its own would be largest just when a small group's variance came out too small.
    even = np.einsum("ae,gab,be->ge", directions, test.even, directions)[:, usable]
    if typical is None:
        usual = shares[:, usable].sum(axis=1, keepdims=True)
        df = np.minimum(test.df_of(usual), test.df_of(even[:, :1]))
        noise = usual[:, 0] ** 2 / test.dofs
        order = np.argsort(noise)
        if len(spare := order[np.cumsum(noise[order]) < GUIDING * noise.sum()]):
            guiding = np.zeros(len(shares))
            guiding[spare] = test.dofs[spare] / np.maximum(usual[spare, 0], 1e-300)
    else:
        usual = np.einsum("ae,gab,be->ge", directions, typical, directions)[:, usable]
        df = np.minimum(test.df_of(usual), test.df_of(even))
        df = df.min() * DF_STEP ** np.floor(np.log(df / df.min()) / np.log(DF_STEP))
    level = edges.level(variance, usable, None if guiding is None else guiding @ shares)
    posterior = Posterior(variance[usable], level, df, test.rank, edges.shared_noise(scores, kept))
    unit = widest_gap(test, shape[None]).item()
    return Moderated(usable, sizes[usable], posterior, unit, guiding)
