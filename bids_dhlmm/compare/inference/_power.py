"""Compute the smallest effect that a test would probably have found."""

import numpy as np
from scipy import special, stats

from bids_dhlmm._arrays import Floats

POWER = 0.8


def detectable(se: Floats, df: Floats, level: float, rank: int = 1) -> Floats:
    """Return the true effect at which a test at ``level`` has 80% power, given its standard error.

    For a joint test of ``rank`` contrasts, ``se`` is that of the least precise gap between two
    levels: a gap this large is detected whichever levels it separates.
    """
    # The noncentrality is slow to find, and smooth in 1 / df.
    grid = np.linspace(1 / max(df.max(), 2), 1 / max(df.min(), 2), 12)
    dfs = np.minimum(1 / grid, 1e6)
    shifts = special.ncfdtrinc(rank, dfs, 1 - POWER, stats.f.isf(level, rank, dfs))
    return se * np.exp(np.interp(1 / df, grid, np.log(shifts) / 2))
