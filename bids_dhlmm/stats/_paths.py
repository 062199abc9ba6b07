"""Compiled walks through a binary graph. A set of regions is a row of bits, 64 to a word."""

import numpy as np

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.stats._kernels import inlined, kernel


def as_bits(adjacent: Bools) -> np.ndarray:
    """(regions, words): each one's neighbours."""
    padded = np.zeros((len(adjacent), -(-len(adjacent) // 64) * 64), dtype=bool)
    padded[:, : len(adjacent)] = adjacent
    return np.packbits(padded, axis=1, bitorder="little").view("<u8")


@inlined
def _include(members: np.ndarray, region: int) -> None:
    members[region >> 6] |= np.uint64(1) << np.uint64(region & 63)


@kernel
def efficiency_among(bits: np.ndarray, regions: Ints) -> float:
    """The mean over pairs of 1 / distance, by paths that stay among these ``regions``."""
    count, n_words, total = len(regions), bits.shape[1], 0.0
    frontier, reached = np.empty(n_words, np.uint64), np.empty(n_words, np.uint64)
    waiting = np.empty(count, np.intp)
    for start in range(count):
        frontier[:] = 0
        _include(frontier, regions[start])
        for k in range(count):
            waiting[k] = regions[k]
        waiting[start], n_waiting, distance = regions[count - 1], count - 1, 1
        while n_waiting:
            reached[:], left = 0, 0
            for k in range(n_waiting):
                region, shared = waiting[k], np.uint64(0)
                for word in range(n_words):
                    shared |= bits[region, word] & frontier[word]
                # Without a branch, which would be guessed wrongly half of the time.
                found = np.uint64(shared != 0)
                reached[region >> 6] |= found << np.uint64(region & 63)
                waiting[left] = region
                left += shared == 0
            if left == n_waiting:
                break
            total += (n_waiting - left) / distance
            n_waiting, distance = left, distance + 1
            frontier[:] = reached
    return total / (count * (count - 1)) if count > 1 else 0.0


@kernel
def local_efficiencies(bits: np.ndarray, starts: Ints, neighbours: Ints) -> Floats:
    """A region's neighbours are ``neighbours[starts[region] : starts[region + 1]]``."""
    found = np.empty(len(bits))
    for region in range(len(bits)):
        found[region] = efficiency_among(bits, neighbours[starts[region] : starts[region + 1]])
    return found
