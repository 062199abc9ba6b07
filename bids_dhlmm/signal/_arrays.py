"""Offer the task steps for arrays of one's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._events import UNNAMED, condition_key
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._balance import condition_runs
from bids_dhlmm.signal._denoise import denoise, make_recipe, passband
from bids_dhlmm.signal._task import Task, own_frames
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats._cohort import kept_frames
from bids_dhlmm.stats._dealt import windows_of, with_windows
from bids_dhlmm.stats._parallel import single_blas_thread


def remove_task_responses(
    series: Any,
    events: pd.DataFrame,
    tr: float,
    confounds: Any = None,
    *,
    start_time: float = 0.0,
    high_pass: float | None = None,
    low_pass: float | None = None,
    condition_column: str = "trial_type",
) -> Any:
    """Regress each condition's mean response, whatever its shape, out of one run.

    If the run's spectrum shows that it has been filtered, the regressors are filtered alike.

    Parameters
    ----------
    series : array or DataFrame of shape (frames, regions)
        A row of NaN is a censored frame.
    events : DataFrame
        As in BIDS: ``onset`` and ``duration`` in seconds, and the condition.
    tr : float
        The repetition time in seconds.
    confounds : array of shape (frames, k), optional
        Removed in the same regression.
    start_time : float, default=0
        The time of the first frame, such as fMRIPrep's ``StartTime``.
    high_pass, low_pass : float, optional
        Cut-offs in Hz of filters to apply in the same step.
    condition_column : str, default="trial_type"
        The column of ``events`` that holds the conditions.

    Returns
    -------
    array or DataFrame
        What is left, in the form of ``series``.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bids_dhlmm import remove_task_responses
    >>> events = pd.DataFrame({"onset": range(10, 400, 50), "duration": 20, "trial_type": "go"})
    >>> response = (np.arange(200) * 2 - 14) % 50 < 20
    >>> series = np.random.default_rng(0).normal(size=(200, 2)) + 2 * response[:, None]
    >>> clean = remove_task_responses(series, events, tr=2)
    >>> [bool(abs(np.corrcoef(run.T)[0, 1]) > 0.2) for run in (series, clean)]
    [True, False]
    """
    values = np.asarray(series, dtype=float)
    keep, cleaning = kept_frames(values), Cleaning(0, "none", None, None, high_pass, low_pass)
    task = _task(events, tr, start_time, condition_column, passband(values, tr))
    nuisance = pd.DataFrame(
        np.zeros((len(keep), 0)) if confounds is None else np.asarray(confounds, float)
    )
    if len(nuisance) != len(keep):
        raise BadData(f"confounds has {len(nuisance)} rows for {len(keep)} frames.")
    recipe = make_recipe(pd.DataFrame(index=nuisance.index), tr, cleaning, keep, task, nuisance)
    return _like(series, denoise(values, recipe))


def split_conditions(
    series: Any,
    events: pd.DataFrame,
    tr: float,
    conditions: Sequence[str] | None = None,
    *,
    start_time: float = 0.0,
    prewhiten: bool = True,
    condition_column: str = "trial_type",
) -> dict[str, Any]:
    """Give each condition its frames of one run, from which the responses have been removed.

    Where they differ in size, the commoner are filtered a little and dealt into windows, so that
    they compare fairly with the rarest. Give the results to a measure as they are.

    Parameters
    ----------
    series : array or DataFrame of shape (frames, regions)
        As from ``remove_task_responses``.
    events : DataFrame
        As in BIDS.
    tr : float
        The repetition time in seconds.
    conditions : list of str, optional
        By default all. "baseline" is the time between events. A frame that two of them have goes to
        neither.
    start_time : float, default=0
        The time of the first frame.
    prewhiten : bool, default=True
        Prewhiten the whole run first. For the VAR, do not.
    condition_column : str, default="trial_type"
        The column of ``events`` that holds the conditions.

    Returns
    -------
    dict
        For each condition the run, z-scored, with all frames censored but that condition's.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bids_dhlmm import split_conditions
    >>> events = pd.DataFrame({"onset": [10, 70], "duration": 30, "trial_type": ["a", "b"]})
    >>> series = np.random.default_rng(0).normal(size=(60, 3))
    >>> parts = split_conditions(series, events, 2, ["a", "b"])
    >>> [int(np.isfinite(part[:, 0]).sum()) for part in parts.values()]
    [15, 15]
    """
    values = zscore(np.asarray(series, dtype=float))
    task = _task(events, tr, start_time, condition_column, passband(values, tr))
    task.check(len(values))
    frames = task.frames(len(values))
    known = {condition_key(name): mask for name, mask in frames.items()}
    if unknown := [name for name in conditions or () if condition_key(name) not in known]:
        raise BadData(f"The events have no condition {unknown[0]!r}, only {list(frames)}.")
    chosen = {name: known[condition_key(name)] for name in conditions or frames}
    with single_blas_thread():
        runs = condition_runs(values, own_frames(chosen), task, ar_order=int(prewhiten))
    return {
        name: _like(series, with_windows(zscore(run), windows_of(run)))
        for name, run in runs.items()
    }


def _task(events: pd.DataFrame, tr: float, start_time: float, column: str, *band: Any) -> Task:
    needed = {"onset", "duration", *([column] if column != Cleaning.condition_column else [])}
    if not needed <= set(events) or events["onset"].isna().all():
        raise BadData(f"events needs the columns {sorted(needed)}, and an event.")
    names = [UNNAMED if pd.isna(n) else str(n) for n in events.get(column, [UNNAMED] * len(events))]
    spelling = {condition_key(name): name for name in sorted(set(names), reverse=True)}
    table = {
        "onset": events["onset"].to_numpy(float),
        "duration": np.nan_to_num(events["duration"].to_numpy(float)),
        "condition": np.array([spelling[condition_key(name)] for name in names], dtype=object),
    }
    timed = ~np.isnan(table["onset"])
    return Task(
        pd.DataFrame({name: column[timed] for name, column in table.items()}), tr, start_time, *band
    )


def _like(series: Any, values: Floats) -> Any:
    if not isinstance(series, pd.DataFrame):
        return values
    table = pd.DataFrame(np.asarray(values), series.index, series.columns)
    if windows := windows_of(values):
        table.attrs = {"windows": windows, "n_frames": len(table)}
    return table
