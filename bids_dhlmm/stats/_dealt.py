"""Hold a run whose frames have been dealt into windows, each as large as a rarer condition's
frames.
"""

from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats

#: The frames of each. They may overlap.
Windows = tuple[tuple[int, ...], ...]


class DealtRun(np.ndarray):
    """This array is like any other, except that measures value it window by window."""

    windows: Windows | None = None

    def __array_finalize__(self, source: Any) -> None:
        same_frames = self.ndim == 2 and self.shape[:1] == np.shape(source)[:1]
        self.windows = getattr(source, "windows", None) if same_frames else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return with_windows, (np.asarray(self), self.windows)


def with_windows(values: Floats, windows: Any) -> Floats:
    if not windows:
        return values
    run = values.view(DealtRun)
    run.windows = tuple(map(tuple, windows))
    return run


def windows_of(run: Any) -> Windows | None:
    """A DataFrame has them in its ``attrs``, beside the length that they hold for."""
    if isinstance(run, pd.DataFrame):
        return run.attrs.get("windows") if run.attrs.get("n_frames") == len(run) else None
    return getattr(run, "windows", None)


def as_one_window(rows: Floats, run: Floats) -> Floats:
    """Return a dealt ``run``'s rows, scaled so that their products are those of its mean window.

    A fit discounts a scan's strongest directions the more, the larger its products are. So a common
    condition's direct values would otherwise lie a little below a rare one's.
    """
    if not (windows := windows_of(run)):
        return rows
    return rows * np.sqrt(np.mean(list(map(len, windows))) / len(set().union(*windows)))
