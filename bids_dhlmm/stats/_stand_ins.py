"""Compute rows that stand in for a scan's frames, where only its correlations are known.

A GGM sees a scan through its cross-products, so any rows that have those will serve. They must
never be cut into parts, filtered or lagged.
"""

from functools import lru_cache

import numpy as np

from bids_dhlmm._arrays import Floats

#: Where the frames are not known, all scans count as having so many. Being wrong by a factor of
#: three hardly changes the network.
ASSUMED_FRAMES = 200


def stand_in(correlations: Floats, n_frames: float) -> Floats:
    """Return centred rows whose cross-products are ``n_frames`` times the ``correlations``.

    A missing region gets zeros. A shrunk matrix may need more rows than it had frames.
    """
    n_frames = ASSUMED_FRAMES if np.isnan(n_frames) else int(n_frames)
    sizes, vectors = np.linalg.eigh(np.nan_to_num(correlations))
    kept = np.flatnonzero(sizes > 1e-9)[::-1]
    roots = vectors[:, kept] * np.sqrt(n_frames * sizes[kept])
    roots *= np.where(np.sum(roots**3, axis=0) < 0, -1, 1)  # The regions' order then has no effect.
    rows = _basis(max(n_frames, len(kept) + 1), len(kept)) @ roots.T
    return np.where(np.isnan(correlations.diagonal()), 0.0, rows)


@lru_cache(maxsize=16)
def _basis(n_rows: int, n_columns: int) -> Floats:
    """Return centred, orthonormal columns. They are random, so that the rows are like frames."""
    noise = np.random.default_rng(0).normal(size=(n_columns, n_rows)).T
    columns, triangle = np.linalg.qr(noise - noise.mean(axis=0))
    return columns * np.sign(triangle.diagonal())
