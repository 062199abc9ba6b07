"""Standardise runs and reduce their serial correlation.

A run is frames × regions. A row of NaN is a censored frame, and keeps its place in time.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import solve_toeplitz

from bids_dhlmm._arrays import Floats

#: Frames count as independent once their autocorrelation is below this.
INDEPENDENT_BELOW = 0.2
MAX_FACTOR = 50


def zscore(run: Floats) -> Floats:
    """Give each region mean 0 and SD 1 over the kept frames. A constant region becomes 0."""
    centred = run - (means := _means(run))
    spread = np.sqrt(_means(centred**2))
    # Subtracting a constant's mean can leave rounding error, which must not be scaled up.
    centred /= np.where(spread > 1e-12 * np.abs(means), spread, np.inf)
    return centred


def _means(run: Floats) -> Floats:
    """Return each region's mean over the kept frames; 0 if there are none."""
    run = np.asarray(run, dtype=float)
    sums = run.sum(axis=0)
    if not np.isnan(sums).any():
        return np.asarray(sums / max(len(run), 1))
    return np.asarray(np.nansum(run, axis=0) / np.maximum((~np.isnan(run)).sum(axis=0), 1))


def autocorrelation(run: Floats, max_lag: int) -> Floats:
    """Return the regions' mean autocorrelation at lags 0 to ``max_lag``, over kept frames."""
    scores = np.array(zscore(run), order="C")
    present = ~np.isnan(scores)
    scores[~present] = 0
    covariance = np.zeros(max_lag + 1)
    for lag in range(min(max_lag + 1, len(run))):
        stop = len(run) - lag
        pairs = int(np.count_nonzero(present[lag:] & present[:stop]))
        # The taper of the usual estimator keeps the sequence positive definite.
        covariance[lag] = np.vdot(scores[lag:], scores[:stop]) / max(pairs, 1) * stop / len(run)
    return covariance / covariance[0] if covariance[0] > 0 else np.eye(max_lag + 1)[0]


def prewhiten(run: Floats, order: int = 1) -> Floats:
    """Apply one autoregressive filter to all regions; one per region would change the graph.

    A frame is censored in the result unless it and the ``order`` frames before it were kept.
    """
    return _whitened_like(run, run, order)


def _whitened_like(signals: Floats, run: Floats, order: int) -> Floats:
    """Return any ``signals`` through the filter that whitens ``run``."""
    if order < 1:
        raise ValueError(f"The autoregressive order must be at least 1, not {order}.")
    whitened = np.full(signals.shape, np.nan)
    if len(run) <= order:
        return whitened
    correlation = autocorrelation(run, order)
    coefficients = solve_toeplitz(correlation[:-1], correlation[1:])
    centred = signals - _means(signals)
    whitened[order:] = centred[order:]
    for lag, coefficient in enumerate(coefficients, start=1):
        whitened[order:] -= coefficient * centred[order - lag : len(run) - lag]
    return whitened


def downsample(run: Floats, factor: int) -> Floats:
    """Keep every ``factor``-th acquired frame, starting with the first."""
    if factor < 1:
        raise ValueError(f"The downsampling factor must be at least 1, not {factor}.")
    return run[::factor]


def downsampling_factor(runs: Iterable[Floats]) -> int:
    """Return the first lag at which the mean autocorrelation is below ``INDEPENDENT_BELOW``."""
    mean = np.mean([autocorrelation(run, MAX_FACTOR) for run in runs], axis=0)
    below = np.flatnonzero(mean < INDEPENDENT_BELOW)
    return int(below[0]) if len(below) else MAX_FACTOR
