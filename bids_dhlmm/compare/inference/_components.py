"""Compute connected components of the edges above a threshold, for many draws at once."""

import numpy as np

from bids_dhlmm._arrays import Ints
from bids_dhlmm.stats._kernels import kernel


class Forest:
    """A forest has each draw's components, which grow as edges are added.

    It takes draws × regions of memory.
    """

    def __init__(self, n_draws: int, n_regions: int) -> None:
        self._parents = np.tile(np.arange(n_regions, dtype=np.int32), (n_draws, 1))
        #: (draws, regions): the number of edges of a component at its root, and 0 elsewhere.
        self.sizes = np.zeros((n_draws, n_regions), dtype=np.int32)

    def add(self, present: np.ndarray, sources: Ints, targets: Ints) -> None:
        """``present`` (edges, draws) says which of these edges each draw has."""
        edges, draws = np.divmod(np.flatnonzero(present), present.shape[1])
        _join(self._parents, self.sizes, draws, sources[edges], targets[edges])

    def roots(self, draw: int) -> Ints:
        """Return the root of each region's component."""
        roots = self._parents[draw]
        while (roots != roots[roots]).any():
            roots = roots[roots]
        return roots


@kernel
def _join(parents: np.ndarray, sizes: np.ndarray, draws: Ints, first: Ints, second: Ints) -> None:
    for k in range(len(draws)):
        parent, size, a, b = parents[draws[k]], sizes[draws[k]], first[k], second[k]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        if a != b:
            parent[b] = a
            size[a] += size[b]
            size[b] = 0
        size[a] += 1
