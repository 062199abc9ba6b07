"""Recognise series that have been through a low-pass filter."""

from collections.abc import Sequence

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._cohort import kept_frames

SEGMENT = 32
#: Unfiltered BOLD keeps a floor of thermal noise; a filter's stop band lies well below this.
STOP_BAND = 2e-3
FILTERED = (
    "The series look band-passed or low-passed. Their lags mostly reflect the filter, not the "
    "brain: fit the VAR to data without a low-pass filter."
)


def looks_filtered(runs: Sequence[Floats]) -> bool:
    """Whether the typical run has next to no power at its highest frequencies."""
    from scipy.signal import welch

    ratios = []
    for run in runs:
        gaps = np.flatnonzero(~kept_frames(run))
        stretch = max(np.split(run, np.sort([*gaps, *(gaps + 1)]).astype(int)), key=len)
        if len(stretch) < SEGMENT // 2:
            continue
        _, power = welch(stretch, nperseg=min(SEGMENT, len(stretch)), axis=0)
        varying = power[:, power.max(axis=0) > 0]
        if varying.size:
            ratios.append(np.median(varying[-3:-1].mean(axis=0) / varying.max(axis=0)))
    return bool(ratios) and bool(np.median(ratios) < STOP_BAND)
