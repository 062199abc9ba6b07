"""Keep one measure's values with their design, as every check needs them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.inference._metric import Metric, columns_in_metric
from bids_dhlmm.compare.inference._regression import LinearTest
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._features import Features


@dataclass(frozen=True)
class Sample:
    values: Connectomes | Features
    design: Design
    testing: Testing
    #: A number for each scan, by which random choices are dealt, so that order plays no part.
    keys: Floats

    @property
    def units(self) -> Ints:
        """Return each scan's person or family, numbered in a random order."""
        units = self.design.people if self.design.clusters is None else self.design.clusters
        ranks = np.argsort(np.argsort(np.bincount(units, self.keys), kind="stable"))
        return np.random.default_rng(self.testing.seed).permutation(len(ranks))[ranks][units]

    def blocks(self, most: int) -> list[Ints]:
        """Return the scans, in equal sets of whole units that have about ``most`` at most."""
        count, units = -(-len(self.values) // most), self.units
        return [np.flatnonzero(units * count // (units.max() + 1) == k) for k in range(count)]

    def columns(self, chosen: Bools | None = None) -> Iterator[Floats]:
        """Yield the values that are tested, or the ``chosen`` ones, some columns at a time."""
        data, tested = self.values.data, self._tested() if chosen is None else chosen
        for chunk in edge_chunks(data.shape[1], len(data)):
            if tested[chunk].any():
                yield np.asarray(data[:, chunk], dtype=float)[:, tested[chunk]]

    def columns_in_metric(self) -> Iterator[Floats]:
        """Yield the same as ``columns``, but direct values in the model's own metric."""
        if isinstance(self.values, Features):
            return self.columns()
        return columns_in_metric(self.values, self._tested(), self.testing.workers)

    def on_edges(self, weights: Floats) -> Floats:
        """Return the weights on all edges that stand for these on the ``columns_in_metric``."""
        tested = self._tested()
        if isinstance(self.values, Connectomes) and self.values.pooled is not None:
            return Metric(self.values.pooled, tested).on_edges(weights)
        on_all = np.zeros(len(tested))
        on_all[tested] = weights
        return on_all

    def scores(self, weights: sparse.csr_array) -> Floats:
        """Return (scans, sums): the values' sums under each row of ``weights`` on all edges."""
        data, by_edge = self.values.data, sparse.csc_array(weights)
        total = np.zeros((weights.shape[0], len(data)))
        for chunk in edge_chunks(data.shape[1], len(data)):
            total += by_edge[:, chunk] @ np.asarray(data[:, chunk], dtype=float).T
        return total.T

    def n_people(self, scans: Ints) -> int:
        return len(np.unique(self.design.people[scans]))

    def _tested(self) -> Bools:
        if isinstance(self.values, Features):
            return np.asarray(np.ptp(self.values.data, axis=0) > 0)
        return self.testing.family(self.values.regions, self.values.directed)


def term_columns(test: LinearTest) -> Floats:
    """Return (rows, rank): the term, less the others.

    A single column's coefficient is the effect.
    """
    if test.rank > 1:
        return test.span * np.sqrt(len(test.span))
    return test.loadings[:1].T / np.sum(test.loadings[0] ** 2)


def adjusted(values: Floats, nuisance: Floats, learned: Bools) -> Floats:
    """Return all rows of ``values``, less the effects that the ``learned`` rows show."""
    return values - nuisance @ np.linalg.lstsq(nuisance[learned], values[learned], rcond=1e-9)[0]
