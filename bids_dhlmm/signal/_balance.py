"""Give each condition its frames of a run, so that a rare one and a common one compare fairly.

Two things depend on a condition's size. Its mean response takes a share of the slow noise with
it, which is larger the fewer its events; and slow noise is the more correlated. And correlating or
z-scoring few frames is biased. So the commoner condition is made to suffer what the rarest does.
It is filtered until it keeps as much of each frequency, and is dealt into windows of as many
frames. A long baseline's windows are the condition's own events, some seconds later.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d, median_filter

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.signal._denoise import Recipe, passband, response_basis
from bids_dhlmm.signal._task import BASELINE, LONGEST_REST, Task
from bids_dhlmm.signal.serial import _whitened_like, prewhiten, zscore
from bids_dhlmm.stats._cohort import kept_frames
from bids_dhlmm.stats._dealt import with_windows

#: Conditions with as many events, whose frames differ by less than this factor, are left alone.
EQUAL = 1.15
#: A run says too little of a condition with fewer frames to model the others on it.
FEWEST_FRAMES = 8
#: In Hz: the responses' splines take nothing above the first, and gains are smooth over the second.
HIGHEST, SMOOTHING = 0.25, 0.008
MOST_WAVES, ROUNDS = 400, 3
#: A baseline is long if it has so many times the rarest condition's frames.
LONG = 3
#: Of events that are shifted to later frames, at least this share must still be within the run.
WITHIN_RUN = 0.6


class _Window(NamedTuple):
    frames: Ints
    #: Those of them that take its mean and SD. Every frame is in one such share.
    share: Ints


def condition_runs(
    run: Floats,
    frames: Mapping[str, Bools],
    task: Task,
    ar_order: int = 0,
) -> dict[str, Floats]:
    """Return each condition's ``frames`` of a z-scored run, with the others censored.

    The run has lost the ``task``'s responses, and is prewhitened here unless ``ar_order`` is 0.
    """
    whitened = prewhiten(run, ar_order) if ar_order else run
    runs = {name: np.where(mask[:, None], whitened, np.nan) for name, mask in frames.items()}
    kept = {name: np.flatnonzero(kept_frames(series)) for name, series in runs.items()}
    kept = {name: indices for name, indices in kept.items() if len(indices) >= FEWEST_FRAMES}
    if len(kept) < 2 or _are_equal({name: frames[name] for name in kept}, task):
        return runs
    rarest = min(kept, key=lambda name: len(kept[name]))
    stretch = np.median([len(piece) for piece in _stretches(np.flatnonzero(frames[rarest]))])
    windows = {
        name: _deal(indices, frames[name], len(kept[rarest]), stretch)
        for name, indices in kept.items()
    }
    for name, rest in kept.items():
        if name.casefold() == BASELINE and len(rest) >= LONG * len(kept[rarest]):
            later = _at_later_lags(kept[rarest], rest, frames[name], int(LONGEST_REST / task.tr))
            windows[name] = later or windows[name]
    frequencies, waves = _waves_left(run, replace(task, band=passband(run, task.tr)))
    waves = _whitened_like(waves, run, ar_order) if ar_order else waves
    for name, gain in _gains(waves, frequencies, windows, task.tr).items():
        dealt = windows[name]
        runs[name] = _standardised(_filtered(whitened, gain), dealt, scale=True)
        runs[name][:, np.isnan(run).all(axis=0)] = np.nan
        if len(dealt) > 1:
            runs[name] = with_windows(runs[name], [window.frames.tolist() for window in dealt])
    return runs


def _are_equal(frames: Mapping[str, Bools], task: Task) -> bool:
    events = task.events["condition"].str.casefold().value_counts()
    counts = {events.get(name.casefold(), 0) for name in frames}
    sizes = [mask.sum() for mask in frames.values()]
    with_baseline = BASELINE not in events and BASELINE in map(str.casefold, frames)
    return len(counts) == 1 and max(sizes) < EQUAL * min(sizes) and not with_baseline


def _stretches(frames: Ints) -> list[Ints]:
    return np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)


def _deal(kept: Ints, in_condition: Bools, size: int, stretch: float) -> list[_Window]:
    """Pieces as long as the rare condition's ``stretch`` go in turn to windows of ``size``."""
    count = int(np.ceil(len(kept) / size / EQUAL))
    if count == 1:
        return [_Window(kept, kept)]
    pieces = [
        piece
        for frames in _stretches(np.flatnonzero(in_condition))
        for piece in np.array_split(frames, max(round(len(frames) / stretch), 1))
    ]
    order = np.concatenate([piece for turn in range(count) for piece in pieces[turn::count]])
    order = order[np.isin(order, kept)]
    size = max(size, -(-len(order) // count))
    starts = np.linspace(0, len(order) - size, count).round().astype(int)
    ends = [0, *(starts[1:] + starts[:-1] + size) // 2, len(order)]
    return [
        _Window(np.sort(order[start : start + size]), order[ends[k] : ends[k + 1]])
        for k, start in enumerate(starts)
    ]


def _at_later_lags(rare: Ints, kept: Ints, at_rest: Bools, longest_lag: int) -> list[_Window]:
    """Shift the ``rare`` condition's frames into the rest that follows, as often as they fit.

    The splines that tie its events together then tie each window's pieces too, so that both have
    as many independent frames. What is censored, or past the run's end, is made up from the others.
    """
    unused, shifted = at_rest.copy(), []
    for lag in range(1, longest_lag + 1):
        frames = rare[rare + lag < len(unused)] + lag
        if len(frames) >= WITHIN_RUN * len(rare) and unused[frames].all():
            unused[frames] = False
            shifted.append(np.intersect1d(frames, kept))
    spare, windows = kept[unused[kept]], []
    for frames in shifted:
        added, spare = np.split(spare, [len(rare) - len(frames)])
        if len(whole := np.union1d(frames, added)) == len(rare):
            windows.append(_Window(whole, whole))
    return windows


def _waves_left(run: Floats, task: Task) -> tuple[Ints, Floats]:
    """Return some slow cosines' numbers; and what the regression leaves of each, at the run's own
    power."""
    n_frames, keep = len(run), kept_frames(run)
    count = min(int(2 * n_frames * task.tr * HIGHEST), n_frames - 1)
    power = np.mean(dct(np.nan_to_num(run), axis=0)[1 : count + 1] ** 2, axis=1)
    numbers = np.arange(1, count + 1)
    n_drifts = int(np.argmax(power > 1e-3 * np.median(power)))

    def cosines(chosen: Ints) -> Floats:
        return np.cos(np.pi / n_frames * np.outer(np.flatnonzero(keep) + 0.5, chosen))

    recipe = Recipe(keep, pd.DataFrame(), pd.DataFrame(), None, task.tr)
    removed = np.hstack([cosines(np.arange(n_drifts + 1)), response_basis(task, recipe)])
    chosen = slice(n_drifts, None, -(-count // MOST_WAVES))
    # A median passes over the notches that the regression has cut.
    waves = cosines(numbers[chosen]) * np.sqrt(median_filter(power[chosen], 7))
    left = np.full((n_frames, waves.shape[1]), np.nan)
    left[keep] = waves - removed @ np.linalg.lstsq(removed, waves, rcond=1e-8)[0]
    return numbers[chosen], left


def _gains(
    waves: Floats, numbers: Ints, windows: Mapping[str, list[_Window]], tr: float
) -> dict[str, Floats]:
    """Return the gains that leave each condition as little of the ``waves`` as any has."""
    n_frames = len(waves)
    width = SMOOTHING * 2 * n_frames * tr / np.diff(numbers[:2], prepend=0)[-1]

    def power(signals: Floats, dealt: list[_Window]) -> Floats:
        centred = _standardised(signals, dealt, scale=False)
        variances = np.mean([centred[window.frames].var(axis=0) for window in dealt], axis=0)
        return gaussian_filter1d(variances, width) + 1e-300

    powers = {name: power(waves, dealt) for name, dealt in windows.items()}
    least, gains = np.min(list(powers.values()), axis=0), {}
    for name, dealt in windows.items():
        gain, current = np.ones(n_frames), powers[name]
        for done in range(ROUNDS):
            current = power(_filtered(waves, gain), dealt) if done else current
            gain *= np.interp(range(n_frames), numbers, np.sqrt(least / current), right=1)
        gains[name] = gain
    return gains


def _filtered(signals: Floats, gain: Floats) -> Floats:
    return idct(gain[:, None] * dct(np.where(np.isnan(signals), 0, signals), axis=0), axis=0)


def _standardised(signals: Floats, windows: list[_Window], scale: bool) -> Floats:
    result = np.full(signals.shape, np.nan)
    for frames, share in windows:
        rows = signals[frames]
        rows = zscore(rows) if scale else rows - rows.mean(axis=0)
        result[share] = rows[np.searchsorted(frames, share)]
    return result
