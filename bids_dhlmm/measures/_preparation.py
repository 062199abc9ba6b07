"""Prepare each run before any measure or model sees it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import SERIAL_METHODS, Serial
from bids_dhlmm.signal._balance import condition_runs
from bids_dhlmm.signal._task import Task
from bids_dhlmm.signal.serial import downsample, downsampling_factor, prewhiten, zscore
from bids_dhlmm.stats._cohort import Cohort, kept_frames
from bids_dhlmm.stats._dealt import windows_of, with_windows


class PreparedCohort(Cohort):
    """These scans have been prepared already, so a measure takes them as they are."""


@dataclass(frozen=True)
class Preparation:
    """Z-score a run, perhaps remove its mean signal, and treat its serial correlation."""

    serial: str = "none"
    ar_order: int = 1
    #: Set if, and only if, runs are downsampled.
    downsample_factor: int | None = None
    regress_mean_signal: bool = False

    @classmethod
    def of(cls, settings: Serial, directed: bool, runs: Iterable[Floats]) -> "Preparation":
        """A ``directed`` model keeps its lags. A factor that is not given comes from the runs."""
        if settings.serial not in SERIAL_METHODS:
            raise ValueError(
                f"serial must be one of {list(SERIAL_METHODS)} or None, not {settings.serial!r}."
            )
        for name in ("ar_order", "downsample_factor"):
            value = getattr(settings, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
        if directed:
            return cls()
        plain = cls(regress_mean_signal=bool(settings.regress_mean_signal))
        if settings.serial == "none":
            return plain
        if settings.serial == "prewhiten":
            return replace(plain, serial="prewhiten", ar_order=int(settings.ar_order))
        factor = settings.downsample_factor or downsampling_factor(map(plain._scores, runs))
        return replace(plain, serial="downsample", downsample_factor=int(factor))

    def run(self, values: Floats, frames: Sequence[int] | None = None) -> Floats:
        """Some ``frames`` are taken only after the whole run is prewhitened."""
        run = scores = self._scores(values)
        if self.serial == "prewhiten":
            run = prewhiten(run, self.ar_order)
        if frames is not None:
            run = np.where(np.isin(range(len(run)), frames)[:, None], run, np.nan)
        if run is scores and not self.downsample_factor:
            return with_windows(run, windows_of(values))
        return self._finished(with_windows(run, windows_of(values)))

    def conditions(
        self, values: Floats, frames: Mapping[str, Bools], task: Task
    ) -> dict[str, Floats]:
        """Return a run for each of the compared conditions, which have these ``frames``."""
        ar_order = self.ar_order if self.serial == "prewhiten" else 0
        runs = condition_runs(self._scores(values), frames, task, ar_order)
        return {name: self._finished(run) for name, run in runs.items()}

    def _scores(self, values: Floats) -> Floats:
        """Return the z-scores of a run, or of what the mean of its z-scores leaves."""
        scores = zscore(values)
        if not self.regress_mean_signal:
            return scores
        mean, kept = scores.mean(axis=1, keepdims=True), kept_frames(scores)
        slopes = np.linalg.lstsq(mean[kept], scores[kept])[0]
        return zscore(scores - mean @ slopes)

    def _finished(self, run: Floats) -> Floats:
        step = self.downsample_factor or 1
        windows = [[t // step for t in window if t % step == 0] for window in windows_of(run) or ()]
        return with_windows(zscore(downsample(run, step)), windows)

    def cohort(self, raw: Cohort) -> PreparedCohort:
        if raw.stands_in:
            return PreparedCohort(*raw)
        scans = [[self.run(without_zero_frames(run)) for run in runs] for runs in raw.subjects]
        for position, runs in enumerate(scans):
            if not any(kept_frames(run).sum() >= 2 for run in runs):
                raise BadData(
                    f"Subject {position} has too few consecutive uncensored frames to "
                    f"{self.serial}. Leave it out."
                )
        return PreparedCohort(scans, raw.regions)


def without_zero_frames(run: Floats) -> Floats:
    """Some tools write a censored frame as zeros."""
    return with_windows(np.where(run.any(axis=1, keepdims=True), run, np.nan), windows_of(run))


def all_runs(cohort: Cohort) -> Iterable[Floats]:
    """Return every scan's runs, one after another, with their frames of zeros censored."""
    return (without_zero_frames(run) for runs in cohort.subjects for run in runs)
