"""Compute the null distributions of a contrast at every level, from one pass through the edges."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._progress import tracked
from bids_dhlmm.compare.inference._components import Forest
from bids_dhlmm.compare.inference._flips import Flippable, Flips, are_seats
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._inference import edge_indices
from bids_dhlmm.stats._kernels import kernel
from bids_dhlmm.stats._moderation import Edges
from bids_dhlmm.stats._parallel import Workers

#: Draws that are multiplied at once; a multiple of 8, as signs are kept as bits.
BATCH = 256
#: Products that a batch forms at once, for each draw: enough for BLAS, few enough for the cache.
WIDTH = 2048
#: Terms that are made ready at once, so that threads seldom wait for one another.
READY_VALUES = 2**22
#: Values that are read at once.
CHUNK_VALUES = 2**20


class Null(NamedTuple):
    """The draws' statistics lie along the last axis. ``sums`` begin with the observed ones."""

    #: (draws,): the largest t² of any edge.
    largest: Floats
    #: (sets, 1 + draws): the squared estimates of each set of edges, summed.
    sums: Floats
    #: (means, draws): t² of each further outcome.
    means: Floats
    #: (draws, regions): the sizes of the components, padded with zeros.
    components: np.ndarray
    #: (edges,): the observed t² that ``largest`` is to be compared with, if it is moderated.
    moderated: Floats | None = None


@dataclass
class _Batch:
    """A batch has some of the draws, with their running statistics."""

    bits: np.ndarray
    largest: np.ndarray
    sums: Floats
    forest: Forest

    @property
    def signs(self) -> np.ndarray:
        return unpacked_signs(self.bits, len(self.largest))


def keys_by_cluster(keys: Floats, clusters: Ints | None, model: LinearModel) -> Floats:
    """From a key for each scan, return one for each of the clusters that ``model`` has."""
    units = np.arange(len(keys)) if clusters is None else clusters
    present = np.unique(units[model.origins])
    if are_seats(keys):  # All of a cluster's scans have the same.
        return keys[np.unique(units, return_index=True)[1][present]]
    return np.bincount(units, keys).astype(float)[present]


def edge_chunks(n_edges: int, n_subjects: int, width: int = 1) -> list[slice]:
    step = max(1, min(WIDTH // width, CHUNK_VALUES // n_subjects))
    return [slice(start, start + step) for start in range(0, n_edges, step)]


def resample(
    test: LinearTest,
    outcome: Connectomes,
    sets: sparse.csc_array,
    means: Floats,
    threshold: float,
    n_draws: int,
    seed: int,
    workers: Workers,
    label: str,
    keys: Floats | None = None,
    shrinkage: float = 0.0,
    margin: float = 0.0,
    guiding: Floats | None = None,
    side: int = 0,
) -> Null:
    """``sets`` (sets, edges) are summed over; ``means`` (n, any) are tested like edges.

    An edge joins a component if its t² is above ``threshold``. Batches and chunks are fixed, so
    the number of workers has no effect. The signs are dealt by the clusters' ``keys``. For the
    largest t², the variances' levels get the weight ``shrinkage``, and the observed estimates count
    only beyond ``margin``. The groups' variances guide the levels with the weights ``guiding``.
    With a ``side``, only the draws' estimates of that sign have a t².
    """
    sources, targets = edge_indices(len(outcome.regions), outcome.directed)
    n_subjects, n_edges = outcome.data.shape

    family = np.diff(sets.indptr) > 0

    def read(chunks: list[slice]) -> Iterator[Floats]:
        for chunk in chunks:  # Zeros never count.
            yield test.model.weighted(outcome.data[:, chunk]) * family[chunk]

    def tested(width: int) -> list[slice]:
        return [chunk for chunk in edge_chunks(n_edges, n_subjects, width) if family[chunk].any()]

    flips = Flips(test, read(tested(1)), side)
    levels, moderated = (
        _moderate(test, flips, outcome, shrinkage, margin, guiding) if shrinkage else (None, None)
    )
    (bits, which), batches = flips.distinct(flips.signs(n_draws, seed, keys), n_draws), []
    n_draws = int(which.max()) + 1
    for start in range(0, n_draws, BATCH):
        count = min(BATCH, n_draws - start)
        batches.append(
            _Batch(
                bits[:, start // 8 : (start + BATCH) // 8],
                np.zeros(count, dtype=np.float32),
                np.zeros((sets.shape[0], count)),
                Forest(count, len(outcome.regions)),
            )
        )

    def prepare(chunk: slice) -> tuple[Flippable, slice, sparse.csr_array]:
        fixed = None if levels is None else (shrinkage, levels[:, chunk])
        return flips.prepare(next(read([chunk])), fixed), chunk, sets[:, chunk].tocsr()

    def add(parts: list[tuple[Flippable, slice, sparse.csr_array]], batch: _Batch) -> None:
        signs = batch.signs
        for prepared, chunk, members in parts:
            statistics, squares = prepared.draw(signs, batch.largest)
            _add_to_sets(batch.sums, members.indptr, members.indices, squares)
            batch.forest.add(statistics > threshold, sources[chunk], targets[chunk])

    quiet, observed, chunks = Workers(workers.count), np.zeros(sets.shape[0]), tested(flips.width)
    step = max(1, READY_VALUES // (WIDTH * n_subjects))
    groups = [chunks[start : start + step] for start in range(0, len(chunks), step)]
    for group in tracked(groups, label, len(groups), "step", workers.progress):
        parts = quiet.map(prepare, group, label)
        for prepared, _, members in parts:
            observed += members @ prepared.observed
        quiet.map(partial(add, parts), batches, label)

    drawn_means = [np.zeros((0, n_draws))]
    for chunk in edge_chunks(means.shape[1], n_subjects, flips.width):
        prepared = flips.prepare(test.model.weighted(means[:, chunk]))
        drawn_means.append(np.hstack([prepared.draw(batch.signs)[0] for batch in batches]))
    sums = [batch.sums / flips.expected(batch.signs) for batch in batches]
    return Null(
        np.concatenate([batch.largest for batch in batches]).astype(float)[which],
        np.column_stack([observed / flips.expected(), np.hstack(sums)[:, which]]),
        np.vstack(drawn_means)[:, which],
        np.vstack([batch.forest.sizes for batch in batches])[which],
        moderated,
    )


@kernel
def _add_to_sets(sums: Floats, starts: Ints, edges: Ints, squares: np.ndarray) -> None:
    """A set's edges are ``edges[starts[set] : starts[set + 1]]``. Most have none in a chunk."""
    total = np.empty(squares.shape[1], np.float32)
    for k in range(len(sums)):
        if starts[k] < starts[k + 1]:
            total[:] = 0
            for edge in edges[starts[k] : starts[k + 1]]:
                for draw in range(len(total)):
                    total[draw] += squares[edge, draw]
            for draw in range(len(total)):
                sums[k, draw] += total[draw]


def largest_drawn(
    test: LinearTest, values: Floats, n_draws: int, seed: int, keys: Floats | None, side: int = 0
) -> Floats:
    """Return each draw's largest t² among the columns of ``values``, in any units."""
    chunks = edge_chunks(values.shape[1], len(values))
    flips = Flips(test, (test.model.weighted(values[:, chunk]) for chunk in chunks), side)
    bits, largest = flips.signs(n_draws, seed, keys), np.zeros(n_draws, dtype=np.float32)
    for chunk in edge_chunks(values.shape[1], len(values), flips.width):
        prepared = flips.prepare(test.model.weighted(values[:, chunk]))
        for start in range(0, n_draws, BATCH):
            in_batch = largest[start : start + BATCH]
            prepared.draw(
                unpacked_signs(bits[:, start // 8 : (start + BATCH) // 8], len(in_batch)), in_batch
            )
    return largest.astype(float)


def unpacked_signs(bits: np.ndarray, count: int) -> np.ndarray:
    """Return the first so many draws of each row, as 1 and −1."""
    return 1 - 2 * np.unpackbits(bits, axis=1, count=count).astype(np.float32)


def _moderate(
    test: LinearTest,
    flips: Flips,
    outcome: Connectomes,
    shrinkage: float,
    margin: float,
    guiding: Floats | None,
) -> tuple[Floats, Floats]:
    """Return levels (rows, edges) that no draw changes, and the data's t²."""
    edges, parts = Edges(len(outcome.regions), outcome.directed), []
    by_cluster = None if guiding is None else guiding @ np.array(test.members)
    for chunk in edge_chunks(outcome.data.shape[1], len(outcome)):
        values = test.model.weighted(outcome.data[:, chunk])
        plain = flips.null_variances(values)
        guide = plain if by_cluster is None else flips.null_variances(values, by_cluster)
        parts.append([plain, guide, *test.rows(values)])
    levels, guides, effects, errors = np.concatenate(parts, axis=-1)
    for row, guide in zip(levels, guides, strict=True):
        if (usable := edges.usable(row)).any():
            smooth = edges.level(row, usable, None if guiding is None else guide)
            row[usable] = smooth * np.mean(row[usable] / smooth)
    units = np.sum(test.loadings**2, axis=1, keepdims=True)
    variances = shrinkage * levels * units + (1 - shrinkage) * errors**2
    beyond = np.maximum(np.abs(effects) - margin, 0)
    return levels, np.mean(beyond**2 / np.maximum(variances, 1e-300), axis=0)


def exceeded(observed: np.ndarray, draws: np.ndarray) -> Floats:
    """Return the p of each of ``observed`` among ``draws``, counting itself as one more."""
    # The draws are in single precision, so one that repeats the data must still tie with it.
    below = np.searchsorted(np.sort(draws), observed - 1e-5 * np.abs(observed))
    return (len(draws) - below + 1) / (len(draws) + 1)


def in_order_of(p: Floats, statistics: Floats) -> Floats:
    """Lower ``statistics`` until none exceeds that of an outcome with a smaller ``p``."""
    order = np.lexsort([-statistics, p])
    lowered = np.empty(len(statistics))
    lowered[order] = np.minimum.accumulate(statistics[order])
    return lowered


def standardised(squares: Floats) -> Floats:
    """Bring rows of sums of squares to one scale. Their cube roots are close to normal."""
    roots = np.cbrt(squares)
    roots -= roots.mean(axis=1, keepdims=True)
    return roots / np.maximum(roots.std(axis=1, keepdims=True), 1e-300)


def family_p(scores: Floats) -> tuple[Floats, Floats]:
    """Return p alone, and corrected by the maximum, for rows of a score and its draws."""
    alone = np.array([exceeded(row[:1], row[1:])[0] for row in scores])
    return alone, exceeded(scores[:, 0], scores[:, 1:].max(axis=0))


def verdicts(maxima: Sequence[Floats]) -> Floats:
    """Return one p-value over several tables (Tippett): for the data, and then for each draw.

    Each table has an observed largest statistic and its draws, which must be the same in all. Ties
    of the smallest rank are broken by the others.
    """
    ranks = np.array([exceeded(table, table) for table in maxima])
    # NumPy orders complex numbers by their real parts, and ties by their imaginary ones.
    scores = ranks.min(axis=0) + 1j * np.log(ranks).sum(axis=0)
    return np.searchsorted(np.sort(scores), scores + 1e-9j, side="right") / len(scores)
