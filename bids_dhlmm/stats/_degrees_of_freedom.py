"""Compute the degrees of freedom of a mean over people who hold unequal shares of the
information.
"""

import warnings

import numpy as np
from scipy import stats

from bids_dhlmm._arrays import Floats

#: n − 1 is kept unless it would give this many times the false findings that Holm's test allows.
TOLERATED = 1.2


def degrees_of_freedom(shares: Floats, n_tests: int) -> float:
    """Return n − 1, or Kish's effective number less 1 where the ``shares`` are uneven enough.

    There is a share for each independent person or family.
    """
    usual, effective = len(shares) - 1.0, max(shares.sum() ** 2 / np.sum(shares**2) - 1, 1.0)
    tail = 0.025 / max(n_tests, 1)
    if stats.t.sf(stats.t.isf(tail, usual), effective) <= TOLERATED * tail:
        return usual
    return float(effective)


def warn_if_uneven(shares: Floats, df: float) -> None:
    """Warn if a few people, or families, outweigh the others so much that power is lost."""
    if df < (len(shares) - 1) / 2:
        n_heaviest = np.searchsorted(np.cumsum(np.sort(shares)[::-1]), shares.sum() / 2) + 1
        warnings.warn(
            f"Half of the information comes from {n_heaviest} of the {len(shares)} people or "
            f"families, whose scans are longer or more. The tests allow for that, with {df:.1f} "
            "degrees of freedom. Scans cut to similar lengths may find more.",
            stacklevel=5,
        )
