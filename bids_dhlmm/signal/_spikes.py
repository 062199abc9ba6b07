"""Find single frames that hold much of a run's variance, as a scanner's glitch does."""

import warnings

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats._cohort import kept_frames

#: A spike has this many times the median frame's power, and such frames this share of all power.
TIMES_MEDIAN, SHARE = 50, 0.25


def spiked_frames(run: Floats) -> Ints:
    kept = np.flatnonzero(kept_frames(run))
    if len(kept) < 10:
        return kept[:0]
    scores = np.nan_to_num(zscore(run[kept]))
    power = np.sum((scores - np.median(scores, axis=0)) ** 2, axis=1)
    spiked = power > TIMES_MEDIAN * np.median(power)
    return kept[spiked & (power[spiked].sum() > SHARE * power.sum())]


def warn_of_spikes(run: Floats, name: object) -> None:
    if len(frames := spiked_frames(run)):
        warnings.warn(
            f"In {name}, the frames {frames[:8].tolist()} (counted from 0) are spikes that "
            "hold much of the variance, and so distort all its correlations. They are kept: to "
            "censor one, make its row n/a or use --fd-thresh; or leave the run out.",
            stacklevel=3,
        )
