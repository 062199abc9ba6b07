"""Walk through a binary graph, in compiled code.

A set of regions is a row of bits, 64 to a word, and ``bits`` has each region's neighbours so.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._kernels import inlined, kernel

ONE = np.uint64(1)
#: A step first follows so many regions of the frontier, which in a clustered graph reach most.
FOLLOWED = 5


def empty_graph(size: int) -> np.ndarray:
    return np.zeros((size, -(-size // 64)), np.uint64)


@inlined
def _count(word: np.uint64) -> int:
    """Count the bits that are set. The compiler knows this for one instruction."""
    word = word - ((word >> ONE) & np.uint64(0x5555555555555555))
    pairs, twice = np.uint64(0x3333333333333333), np.uint64(2)
    word = (word & pairs) + ((word >> twice) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@inlined
def _lowest(word: np.uint64, position: int) -> int:
    """Return the first region in the word at this position."""
    return 64 * position + int(np.int64(trailing_zeros(word)))


@inlined
def _bit(region: int) -> np.uint64:
    return ONE << np.uint64(region & 63)


@kernel
def join(bits: np.ndarray, sources: Ints, targets: Ints) -> None:
    for k in range(len(sources)):
        bits[sources[k], targets[k] >> 6] |= _bit(targets[k])
        bits[targets[k], sources[k] >> 6] |= _bit(sources[k])


@kernel
def links_into(bits: np.ndarray, sets: np.ndarray) -> Floats:
    """Return (regions, sets): how many of each one's neighbours are in each set."""
    counts = np.zeros((len(bits), len(sets)))
    for region in range(len(bits)):
        for k in range(len(sets)):
            for w in range(bits.shape[1]):
                counts[region, k] += _count(bits[region, w] & sets[k, w])
    return counts


@kernel
def links_among_neighbours(bits: np.ndarray) -> Floats:
    """Count the links among each region's neighbours, from both ends."""
    counts = np.zeros(len(bits))
    for region in range(len(bits)):
        count = 0
        for position in range(bits.shape[1]):
            word = bits[region, position]
            while word:
                neighbour, word = _lowest(word, position), word & (word - ONE)
                for w in range(bits.shape[1]):
                    count += _count(bits[region, w] & bits[neighbour, w])
        counts[region] = count
    return counts


@kernel
def efficiencies(bits: np.ndarray, sets: np.ndarray) -> Floats:
    """Return each set's mean over pairs of 1 / distance, by paths that stay inside it."""
    n_words, totals = bits.shape[1], np.zeros(len(sets))
    # The frontier, those not reached before it, and those whom it does not reach either.
    rows = np.empty((3, n_words), np.uint64)
    for k in range(len(sets)):
        size, total = 0, 0.0
        for w in range(n_words):
            size += _count(sets[k, w])
        for position in range(n_words):
            word = sets[k, position]
            while word:
                start, word = _lowest(word, position), word & (word - ONE)
                for w in range(n_words):
                    rows[1, w], rows[2, w] = sets[k, w], sets[k, w] & ~bits[start, w]
                rows[1, position] &= ~_bit(start)
                rows[2, position] &= ~_bit(start)
                waiting, distance = size - 1, 1
                while True:
                    reached = 0
                    for w in range(n_words):
                        rows[0, w], rows[1, w] = rows[1, w] ^ rows[2, w], rows[2, w]
                        reached += _count(rows[0, w])
                    total, waiting = total + reached / distance, waiting - reached
                    if not (reached and waiting):
                        break
                    _step(bits, rows, reached)
                    distance += 1
        totals[k] = total / max(size * (size - 1), 1)
    return totals


@inlined
def _step(bits: np.ndarray, rows: np.ndarray, n_frontier: int) -> None:
    """Take the neighbours of the frontier, ``rows[0]``, out of ``rows[2]``."""
    n_words, followed = bits.shape[1], 0
    for position in range(n_words):
        word = rows[0, position]
        while word and followed < FOLLOWED:
            region, word, followed = _lowest(word, position), word & (word - ONE), followed + 1
            for w in range(n_words):
                rows[2, w] &= ~bits[region, w]
    if followed < n_frontier:  # Those who are left look for the frontier themselves.
        for position in range(n_words):
            word = rows[2, position]
            while word:
                region, word, shared = _lowest(word, position), word & (word - ONE), np.uint64(0)
                for w in range(n_words):
                    shared |= bits[region, w] & rows[0, w]
                rows[2, position] &= ~(_bit(region) * np.uint64(shared != 0))


@kernel
def betweenness(bits: np.ndarray) -> Floats:
    """Return each region's share of other pairs' shortest paths, by Brandes's method."""
    size, n_words = bits.shape
    total, paths, beyond = np.zeros(size), np.empty(size), np.empty(size)
    waiting = np.empty(size, np.intp)
    frontier, reached = np.empty(n_words, np.uint64), np.empty(n_words, np.uint64)
    # The regions past the start's neighbours, in order of distance, and those just before each.
    order, ends = np.empty(size, np.intp), np.zeros(size + 1, np.intp)
    earlier = np.empty(size * size // 2, np.uint32)
    for start in range(size):
        n_waiting, n_ordered, n_earlier = 0, 0, 0
        for w in range(n_words):
            frontier[w] = bits[start, w]
        for region in range(size):
            paths[region], beyond[region], waiting[n_waiting] = 1.0, 0.0, region
            n_waiting += (region != start) & (bits[start, region >> 6] & _bit(region) == 0)
        while n_waiting:
            left = 0
            for w in range(n_words):
                reached[w] = 0
            for k in range(n_waiting):
                region, count = waiting[k], 0.0
                for position in range(n_words):
                    word = bits[region, position] & frontier[position]
                    while word:
                        earlier[n_earlier], word = _lowest(word, position), word & (word - ONE)
                        count += paths[earlier[n_earlier]]
                        n_earlier += 1
                if count:
                    paths[region], order[n_ordered], ends[n_ordered + 1] = count, region, n_earlier
                    reached[region >> 6] |= _bit(region)
                    n_ordered += 1
                else:
                    waiting[left] = region
                    left += 1
            n_waiting = left if left < n_waiting else 0
            for w in range(n_words):
                frontier[w] = reached[w]
        for k in range(n_ordered - 1, -1, -1):
            share = 1 / paths[order[k]] + beyond[order[k]]
            for position in range(ends[k], ends[k + 1]):
                beyond[earlier[position]] += share
        for region in range(size):
            total[region] += paths[region] * beyond[region]
    return total / max((size - 1) * (size - 2), 1)


@kernel
def as_sets(labels: Ints, n_sets: int) -> np.ndarray:
    """Return the sets as bits, from each region's set, numbered from 0."""
    sets = np.zeros((n_sets, -(-len(labels) // 64)), np.uint64)
    for region in range(len(labels)):
        sets[labels[region], region >> 6] |= _bit(region)
    return sets
