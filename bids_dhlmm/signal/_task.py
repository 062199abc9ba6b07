"""Turn a task's timing into regressors for its responses, and the frames of each condition."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.special import gammainc

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm._words import counted
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._events import too_many_events
from bids_dhlmm.stats._limits import MAX_CONDITIONS, MAX_EVENTS

#: In seconds: the splines' knots, and how long a response outlasts its event.
KNOT_SPACING, AFTER_END = 3.0, 18.0
#: Splines also span the typical rest up to the next response, which starts this long after its
#: event. The baseline then loses slow noise to them as a condition does, and so compares fairly.
DELAY, LONGEST_REST = 5.0, 45.0
#: After this long a response is taken as steady, or a long event's splines would take everything.
SETTLED = 36.0
#: Durations that differ by more than this need splines from the events' ends too.
UNEQUAL = 1.0
#: An event with no duration counts as this long.
BRIEFEST = 0.1
#: A frame is a condition's above this share of its response, and the baseline's below the other.
ACTIVE, AT_REST = 0.5, 0.25
BASELINE = "baseline"
#: More events than this share past the run's end are a fault, and not a run that was cut short.
MOST_LATE = 0.25
#: In seconds.
CANONICAL_LENGTH = 32.0
#: Frames times events that are worked on at once.
PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Task:
    """``events`` has onset, duration and condition. The first frame is at ``start_time``.

    ``band`` has the cut-offs of the filters that the series has been through already, in Hz.
    """

    events: pd.DataFrame
    tr: float
    start_time: float = 0.0
    band: tuple[float | None, float | None] = (None, None)
    #: What messages call the events.
    source: str = "events"

    def check(self, n_frames: int) -> None:
        if len(self.events) > MAX_EVENTS:
            raise too_many_events(self.source, len(self.events), "events")
        if (count := self.events["condition"].nunique()) > MAX_CONDITIONS:
            raise too_many_events(self.source, count, "conditions")
        onsets, end = self.events["onset"], self.start_time + n_frames * self.tr
        late, run = int(np.sum(onsets >= end)), f"the run ends at {end:g} s"
        if 20 * end < onsets.max() < 1000 * end or self.events["duration"].max() > 3 * end:
            raise BadData(
                f"{self.source} has times up to "
                f"{self.events[['onset', 'duration']].max().max():g}, but {run}. They look like "
                "milliseconds: write them in seconds."
            )
        if late > MOST_LATE * len(onsets) or (onsets + self.events["duration"]).max() < -AFTER_END:
            raise BadData(
                f"{self.source} has onsets from {onsets.min():g} to {onsets.max():g} s, but {run}. "
                "If all runs share one clock, count from each run's first frame. Otherwise check "
                "the repetition time."
            )
        if late:
            warnings.warn(
                f"{self.source}: left out {counted(late, 'event')}, as {run}.", stacklevel=2
            )

    def regressors(self, n_frames: int) -> Floats:
        """Return (frames, any): cubic splines in the time since each condition's events began."""
        times, blocks = self.start_time + self.tr * np.arange(n_frames), []
        for _, onsets, durations in self._by_condition():
            longest, after = durations.max(), self._reach(onsets + durations)
            from_onset = from_end = np.zeros(())
            for frames, since, lasting in _under_way(times, onsets, durations, after):
                ended, span = since >= lasting, min(longest, SETTLED) + after
                from_onset = from_onset + _splines(frames, since, span, n_frames)
                from_end = from_end + _splines(
                    frames[ended], (since - lasting)[ended], after, n_frames
                )
            blocks.append(from_onset)
            if np.ptp(durations) > UNEQUAL or longest > SETTLED:
                blocks.append(from_end)
        return np.hstack(blocks)

    def frames(self, n_frames: int) -> dict[str, Bools]:
        """Say where each condition's canonical response is high, and where none is."""
        times, responses = self.start_time + self.tr * np.arange(n_frames), {}
        for name, onsets, durations in self._by_condition():
            durations = np.maximum(durations, BRIEFEST)
            # 1 is a long block's plateau, or the peak of a typical event that is too brief.
            peak = _canonical(np.arange(0, SETTLED, 0.1), np.median(durations)).max()
            responses[name] = np.zeros(n_frames)
            for frames, since, lasting in _under_way(times, onsets, durations, CANONICAL_LENGTH):
                responses[name] += np.bincount(frames, _canonical(since, lasting), n_frames)
            responses[name] /= min(peak, 1)
        active = {name: response > ACTIVE for name, response in responses.items()}
        if BASELINE not in map(str.casefold, active):
            active[BASELINE] = np.sum([*responses.values()], axis=0) < AT_REST
        return active

    def _reach(self, ends: Floats) -> float:
        """Return how long the splines go on after events with these ``ends``."""
        onsets, durations = (self.events[c].to_numpy() for c in ("onset", "duration"))
        order = np.argsort(onsets + durations)
        # Of the events that end later than each, the first onset.
        firsts = np.append(np.minimum.accumulate(onsets[order][::-1])[::-1], np.inf)
        rests = firsts[np.searchsorted((onsets + durations)[order], ends, "right")] - ends
        typical = np.median(rests[rests < np.inf]) if rests.min() < np.inf else 0.0
        knots = round((typical + DELAY) / KNOT_SPACING)
        return float(np.clip(knots * KNOT_SPACING, AFTER_END, LONGEST_REST))

    def _by_condition(self) -> list[tuple[str, Floats, Floats]]:
        names, onsets, durations = (
            self.events[c].to_numpy() for c in ("condition", "onset", "duration")
        )
        return [
            (name, onsets[names == name], durations[names == name]) for name in sorted(set(names))
        ]


def _under_way(
    times: Floats, onsets: Floats, durations: Floats, after: float
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield each frame that is during an event or ``after`` it: the time since its onset, and its
    duration. Some events at a time."""
    step = max(PAIRS_AT_ONCE // len(times), 1)
    for start in range(0, len(onsets), step):
        since, lasting = (
            times[:, None] - onsets[start : start + step],
            durations[start : start + step],
        )
        frames, events = np.nonzero((since >= 0) & (since < lasting + after))
        yield frames, since[frames, events], lasting[events]


def _canonical(since: np.ndarray, durations: Floats | float) -> Floats:
    """Return SPM's response so long after an event: a peak at 5 s, less an undershoot."""

    def step(seconds: Floats) -> Floats:
        seconds = np.clip(seconds, 0, CANONICAL_LENGTH)
        return (6 * gammainc(6, seconds) - gammainc(16, seconds)) / 5

    return step(since) - step(since - durations)


def _splines(frames: np.ndarray, since: Floats, span: float, n_frames: int) -> Floats:
    """Return the basis at each of ``since``, added up by frame.

    Beyond ``span`` it stays as it is.
    """
    inner = KNOT_SPACING * np.arange(np.ceil(span / KNOT_SPACING) + 1)
    knots, splines = np.pad(inner, 3, "edge"), np.zeros((n_frames, len(inner) + 2))
    if len(since):
        np.add.at(
            splines, frames, BSpline.design_matrix(np.minimum(since, inner[-1]), knots, 3).toarray()
        )
    return splines


def own_frames(frames: dict[str, Bools]) -> dict[str, Bools]:
    """Of the conditions that are compared, a frame that two have goes to neither."""
    shared = np.sum([*frames.values()], axis=0) > 1
    return {name: mask & ~shared for name, mask in frames.items()}
