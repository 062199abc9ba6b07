"""Tell a table's header and index from its data, even when they are numbers too."""

import math

import numpy as np

from bids_dhlmm._arrays import Floats

#: A line is a margin if data would look as it does less often than this.
COINCIDENCE = 1e-5
#: The range of fewer lines than this says too little about where the data lie.
FEWEST_LINES = 20


def is_margin(line: Floats, others: Floats) -> bool | None:
    """Say whether ``line`` labels ``others`` (lines × positions); None if that is unclear.

    Labels are distinct, and are whole numbers or evenly spaced times. The other lines show how
    often data are whole, or increase, by chance.
    """
    if len(line) < 2 or not np.isfinite(line).all() or len(np.unique(line)) < len(line):
        return False
    steps = np.diff(line)
    increasing, whole = bool((steps > 0).all()), bool((line == np.round(line)).all())
    even = increasing and bool(np.ptp(steps) <= 0.02 * steps.mean())
    if even and len(line) >= 5:
        return True
    if not whole or (line < 0).any():
        return False
    if not (finite := others[np.isfinite(others) & (others != 0)]).size:
        return False
    chance = float(np.mean(finite == np.round(finite))) ** len(line)
    if increasing:
        with np.errstate(invalid="ignore"):
            seen = float(np.mean((np.diff(others, axis=1) > 0).all(axis=1)))
        chance *= max(seen, math.exp(-math.lgamma(len(line) + 1)))
    if chance < COINCIDENCE or _lies_apart(line, others, increasing):
        return True
    return None if even and line[0] in (0, 1) and steps[0] == 1 else False


def _lies_apart(line: Floats, others: Floats, increasing: bool) -> bool:
    """Say whether every number is far from the data in its position, as no frame of them is.

    A frame that is not steady can be far above them, but its regions are in no order.
    """
    if len(others) < FEWEST_LINES or not np.isfinite(others).all():
        return False
    lowest, highest = others.min(axis=0), others.max(axis=0)
    spread = highest - lowest
    below, above = line < lowest - 2 * spread, line > highest + 2 * spread
    return bool(below.all() or (increasing and len(line) >= 5 and (below | above).all()))


def frame_positions(index: Floats) -> np.ndarray | None:
    """Return each row's place in time, if ``index`` counts frames or seconds and skips some."""
    steps = np.diff(index)
    if not len(steps) or not np.isfinite(index).all() or steps.min() <= 0:
        return None
    counts = steps / np.median(steps)
    whole = np.round(counts)
    if np.abs(counts - whole).max() > 0.1 or whole.min() < 1 or not 1 < whole.mean() < 5:
        return None
    return np.concatenate([[0], np.cumsum(whole)]).astype(int)
