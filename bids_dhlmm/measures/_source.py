"""Say how a command read its series, so that its measures can read new ones in the same way."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData, Excluded
from bids_dhlmm.measures._preparation import without_zero_frames
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._denoise import denoise, make_recipe
from bids_dhlmm.stats._cohort import Cohort, as_cohort, kept_frames, runs_of


@dataclass(frozen=True)
class Source:
    #: Every region of the atlas; what the files called each; and the positions of those fitted.
    names: list[str]
    headers: list[str]
    fitted: list[int]
    #: The flags by which the series that were given were cleaned, and the TR that filters took.
    cleaning: dict[str, Any] = field(default_factory=dict)
    tr: float | None = None
    #: What the command did that cannot be done to a series alone.
    caveat: str = ""
    #: Whether a run may lack regions, as a patient's may under a norm.
    gaps: bool = False

    def cohort(self, scans: Sequence[Any], regions: list[Hashable]) -> Cohort:
        """Return the fitted ``regions`` of each run.

        Those that the command dropped may be missing.
        """
        if self.caveat:
            warnings.warn(self.caveat, stacklevel=4)
        if isinstance(scans, pd.DataFrame) or getattr(scans, "ndim", 3) == 2:
            raise BadData("Give a list with one frames × regions array per scan.")
        chosen = [[self._columns(run, k) for run in runs_of(scan)] for k, scan in enumerate(scans)]
        cohort = as_cohort(
            [[pd.DataFrame(run, columns=regions) for run in runs] for runs in chosen]
        )
        if not self.cleaning:
            return cohort
        cleaned = [[self._clean(run, k) for run in runs] for k, runs in enumerate(cohort.subjects)]
        return Cohort(cleaned, regions)

    def _columns(self, run: Any, scan: int) -> Floats:
        if isinstance(run, pd.DataFrame) and list(run.columns) != list(range(run.shape[1])):
            run = run.rename(columns=str)
            choices = [[labels[k] for k in self.fitted] for labels in (self.names, self.headers)]
            wanted = min(choices, key=lambda names: len(set(names) - set(run.columns)))
            if absent := [name for name in wanted if name not in run]:
                raise BadData(
                    f"Subject {scan} lacks the regions {absent[:5]}. Use the run's atlas."
                )
            values = run[wanted].to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.asarray(run, dtype=float)
            if values.ndim != 2 or values.shape[1] not in (len(self.names), len(self.fitted)):
                raise BadData(
                    f"Subject {scan} has shape {values.shape}, but the atlas has {len(self.names)} "
                    f"regions, of which {len(self.fitted)} were fitted. Give either as columns."
                )
            values = values[:, self.fitted] if values.shape[1] == len(self.names) else values
        kept = values[kept_frames(without_zero_frames(values))]
        if (
            not self.gaps
            and len(kept)
            and (flat := np.flatnonzero(~(np.ptp(kept, axis=0) > 0)).tolist())
        ):
            raise BadData(
                f"Subject {scan} has regions that are missing or constant: "
                f"{[self.names[self.fitted[k]] for k in flat[:5]]}. The command too would leave "
                "it out."
            )
        return values

    def _clean(self, run: Floats, scan: int) -> Floats:
        settings = Cleaning(denoise_strategy="none", **self.cleaning)
        present = kept_frames(without_zero_frames(run))
        try:
            recipe = make_recipe(pd.DataFrame(index=range(len(run))), self.tr, settings, present)
        except Excluded as reason:
            raise BadData(f"The command would leave out subject {scan}: {reason}.") from None
        return denoise(run, recipe)
