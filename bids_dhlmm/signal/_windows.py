"""Cut runs into windows of one length, since what is not linear in a covariance depends on that."""

import warnings
from collections.abc import Sequence

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats._cohort import kept_frames
from bids_dhlmm.stats._dealt import windows_of

Runs = Sequence[Floats]
FEWEST_TO_HALVE = 16


def scored(runs: Runs) -> list[Floats]:
    """Return each run's kept frames, z-scored."""
    return [zscore(run[kept_frames(run)]) for run in runs]


def dealt_parts(runs: Runs) -> list[list[Floats]]:
    """Return the scored runs of each part of a scan.

    Only a condition that was dealt has several.
    """
    by_run = [
        scored([run[list(frames)] for frames in windows_of(run) or ()] or [run]) for run in runs
    ]
    return [[windows[k % len(windows)] for windows in by_run] for k in range(max(map(len, by_run)))]


def equal_windows(runs: Runs, length: int) -> list[Floats]:
    """Of scored runs. Each has its share of every run, as one run alone would vary less than a
    short scan of two."""
    ends = np.cumsum([len(run) for run in runs])
    sizes, count = np.diff(ends * length // ends[-1], prepend=0), round(ends[-1] / length)
    pieces = [
        [run[start : start + size] for start in np.linspace(0, len(run) - size, count).astype(int)]
        for run, size in zip(runs, sizes, strict=True)
    ]
    return [np.vstack(list(map(zscore, window))) for window in zip(*pieces, strict=True)]


def halves(runs: Runs) -> list[list[Floats]]:
    """Return the first and the second halves of a scan's runs, if they would do as scans."""
    runs = [np.asarray(run) for run in runs if kept_frames(run).sum() >= FEWEST_TO_HALVE]
    cut = [np.split(run, [int(np.median(np.flatnonzero(kept_frames(run))))]) for run in runs]
    scans = [[zscore(pair[k]) for pair in cut] for k in (0, 1)]
    usable = runs and all(np.nanstd(np.vstack(half), axis=0).all() for half in scans)
    return scans if usable else []


def constant_regions(runs: Runs) -> Bools:
    """Return (runs, regions), for the runs that have two kept frames."""
    kept = (run[kept_frames(run)] for run in runs)
    return np.array([np.ptp(rows, axis=0) == 0 for rows in kept if len(rows) > 1])


def part_length(runs: Runs) -> int:
    """Return the kept frames of a scan's shortest part."""
    return min(sum(map(len, part)) for part in dealt_parts(runs))


def window_length(lengths: Sequence[float] | Floats, what: str) -> int:
    """Return the length that suits all these scans."""
    length, typical = int(min(lengths)), np.median(lengths)
    if length < typical / 4:
        warnings.warn(
            f"The shortest scan has {length} frames and the typical one {typical:.0f}. {what} are "
            "taken in windows as long as the shortest, which costs power. Consider leaving out the "
            "shortest scans.",
            stacklevel=5,
        )
    return length
