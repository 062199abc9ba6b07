"""Recognise series that have been through a low-pass filter."""

from collections.abc import Sequence

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._cohort import kept_frames

SEGMENT = 32
#: Unfiltered BOLD keeps a floor of thermal noise; a filter's stop band lies well below this.
STOP_BAND = 2e-3
#: Within an octave, unfiltered BOLD loses at most half this factor of its power, even in a task.
CLIFF = 20.0
#: One run may look filtered by chance, so two must, and at least this share of them.
SHARE_OF_RUNS = 0.1
FILTERED = (
    "The series look band-passed or low-passed, in some or all of the scans. Their lags mostly "
    "reflect the filter, not the brain: fit the VAR to data without a low-pass filter."
)


def looks_filtered(runs: Sequence[Floats]) -> bool:
    """Say whether enough of the runs have lost their high frequencies to mislead a VAR."""
    stretches = [stretch for stretch in map(_longest_stretch, runs) if len(stretch) >= SEGMENT // 2]
    stretches = [stretch[:, np.ptp(stretch, axis=0) > 0] for stretch in stretches]
    filtered = [_has_stop_band(rows) or _has_cliff(rows) for rows in stretches if rows.size]
    needed = max(SHARE_OF_RUNS * len(filtered), min(2, len(filtered)), 1)
    return sum(filtered) >= needed


def _longest_stretch(run: Floats) -> Floats:
    gaps = np.flatnonzero(~kept_frames(run))
    return max(np.split(run, np.sort([*gaps, *(gaps + 1)]).astype(int)), key=len)


def _power(rows: Floats, segment: int) -> Floats:
    from scipy.signal import welch

    return welch(rows / rows.std(axis=0), nperseg=min(segment, len(rows)), axis=0)[1]


def _has_stop_band(rows: Floats) -> bool:
    """Say whether the typical region has next to no power at its highest frequencies."""
    power = _power(rows, SEGMENT)
    power = power[:, power.max(axis=0) > 0]
    return bool(power.size and np.median(power[-3:-1].mean(axis=0) / power.max(axis=0)) < STOP_BAND)


def _has_cliff(rows: Floats) -> bool:
    """Say whether the power falls abruptly at some frequency.

    Confounds that are regressed out after a filter refill its stop band, but leave its edge.
    """
    if len(rows) < 2 * SEGMENT:
        return False
    power = _power(rows, 2 * SEGMENT).mean(axis=1)[:-1]
    for edge in range(3, 2 * len(power) // 3):
        below, above = power[2 * edge // 3 : edge + 1], power[(3 * edge + 1) // 2 : 2 * edge + 1]
        if np.median(below) > CLIFF * np.median(above):
            return True
    return False
