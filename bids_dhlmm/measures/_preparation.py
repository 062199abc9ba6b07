"""What is done to each run before any measure or model sees it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import SERIAL_METHODS, Serial
from bids_dhlmm.signal.serial import downsample, downsampling_factor, prewhiten, zscore
from bids_dhlmm.stats._cohort import Cohort, kept_frames


class PreparedCohort(Cohort):
    """Scans that have been prepared already, which a measure takes as they are."""


@dataclass(frozen=True)
class Preparation:
    """Z-score a run, and treat its serial correlation."""

    serial: str = "none"
    ar_order: int = 1
    #: Set if, and only if, runs are downsampled.
    downsample_factor: int | None = None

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
        if directed or settings.serial == "none":
            return cls()
        if settings.serial == "prewhiten":
            return cls("prewhiten", int(settings.ar_order))
        factor = settings.downsample_factor or downsampling_factor(runs)
        return cls("downsample", downsample_factor=int(factor))

    def run(self, values: Floats, frames: Sequence[int] | None = None) -> Floats:
        """Some ``frames`` are taken only after the whole run is prewhitened."""
        run = scores = zscore(values)
        if self.serial == "prewhiten":
            run = prewhiten(run, self.ar_order)
        if frames is not None:
            run = np.where(np.isin(range(len(run)), frames)[:, None], run, np.nan)
        if self.downsample_factor:
            run = downsample(run, self.downsample_factor)
        return run if run is scores else zscore(run)

    def cohort(self, raw: Cohort) -> PreparedCohort:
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
    return np.where(run.any(axis=1, keepdims=True), run, np.nan)


def all_runs(cohort: Cohort) -> Iterable[Floats]:
    """Every scan's runs, one after another, with their frames of zeros censored."""
    return (without_zero_frames(run) for runs in cohort.subjects for run in runs)
