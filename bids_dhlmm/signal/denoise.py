"""Filter a run and regress out its confounds. Censored frames have no influence on the result."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from bids_dhlmm.arrays import Bools, Floats
from bids_dhlmm.errors import BadData, Excluded, UsageError
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal.confounds import frames_to_keep, regressors

#: fMRIPrep's own cut-off, in Hz, for runs whose confounds have no cosine columns.
DEFAULT_HIGH_PASS = 1 / 128
#: A run must keep this share of its frames, and this many degrees of freedom after cleaning.
MIN_KEPT_SHARE, MIN_DEGREES = 0.5, 5
#: The Butterworth filter pads each end of a run with 18 frames.
_FILTER_FRAMES = 20


class Recipe(NamedTuple):
    """Everything that cleaning does to one run, worked out before its image is read."""

    keep: Bools
    nuisance: pd.DataFrame
    drift: pd.DataFrame
    low_pass: float | None
    tr: float | None


def make_recipe(
    confounds: pd.DataFrame, tr: float | None, settings: Cleaning, present: Bools | None = None
) -> Recipe:
    """``confounds`` has a row per frame, even with no columns. A poor run is ``Excluded``."""
    keep = frames_to_keep(confounds, settings)
    keep = keep if present is None else keep & present
    if tr is None and (settings.high_pass or settings.low_pass or settings.min_time):
        raise UsageError("Filters and --min-time need the repetition time. Give it with --tr.")
    for cutoff in filter(None, (settings.high_pass, settings.low_pass)):
        if tr and cutoff >= 0.5 / tr:
            raise UsageError(
                f"A filter at {cutoff} Hz is not below the Nyquist frequency, {0.5 / tr:.3g} Hz "
                f"at a TR of {tr} s. Lower --high-pass or --low-pass."
            )
    nuisance, drift = regressors(confounds, settings), _drift(confounds, tr, settings)
    for name, column in (*nuisance.items(), *drift.items()):
        if not np.isfinite(column[keep]).all():
            raise BadData(f"column {name!r} is n/a in some frames. Preprocess the run again.")
    recipe = Recipe(keep, nuisance, drift, settings.low_pass, tr)
    _check_enough(recipe, settings)
    return recipe


def _drift(confounds: pd.DataFrame, tr: float | None, settings: Cleaning) -> pd.DataFrame:
    cutoff = settings.high_pass
    if cutoff is None and settings.denoise_strategy != "none":
        given = confounds.filter(regex="^cosine")
        if given.shape[1]:
            return given
        cutoff = DEFAULT_HIGH_PASS
    if not cutoff or not tr:
        return pd.DataFrame(index=confounds.index)
    from nilearn.signal import create_cosine_drift

    times = np.arange(len(confounds)) * tr
    cosines = create_cosine_drift(cutoff, times)[:, :-1]
    if not cosines.shape[1]:
        return pd.DataFrame({"linear_trend": times})
    return pd.DataFrame(cosines).rename(columns="cosine{:02d}".format)


def _check_enough(recipe: Recipe, settings: Cleaning) -> None:
    n_frames, kept = len(recipe.keep), int(recipe.keep.sum())
    if kept < MIN_KEPT_SHARE * n_frames:
        raise Excluded(f"most frames are censored: {kept} of {n_frames} are left")
    if recipe.tr and kept * recipe.tr < settings.min_time:
        raise Excluded(
            f"{kept * recipe.tr:g} s are left, less than --min-time {settings.min_time:g}"
        )
    passed = 2 * recipe.low_pass * recipe.tr if recipe.low_pass and recipe.tr else 1.0
    n_regressors = recipe.nuisance.shape[1] + recipe.drift.shape[1]
    if kept * passed - n_regressors < MIN_DEGREES or (recipe.low_pass and kept < _FILTER_FRAMES):
        filtered = f" (worth {kept * passed:.0f} after the low-pass filter)" * bool(recipe.low_pass)
        against = f" for {n_regressors} regressors" * bool(n_regressors)
        raise Excluded(f"too few frames: {kept}{filtered}{against}")


def denoise(values: Floats, recipe: Recipe) -> Floats:
    """Clean frames × regions. Censored frames and missing regions come out as NaN."""
    keep, present = recipe.keep, ~np.isnan(values[recipe.keep]).any(axis=0)
    signals, nuisance = values[keep][:, present], recipe.nuisance.to_numpy(dtype=float)[keep]
    if signals.size and (recipe.low_pass or nuisance.size or recipe.drift.size):
        from nilearn.signal import clean

        if recipe.low_pass:
            both = _low_pass(np.hstack([signals, nuisance]), recipe)
            signals, nuisance = np.hsplit(both, [signals.shape[1]])
        design = np.hstack([nuisance, recipe.drift.to_numpy(dtype=float)[keep]])
        if design.size:
            signals = clean(
                signals,
                confounds=design,
                detrend=False,
                standardize=None,
                filter=False,
                t_r=recipe.tr,
            )
    cleaned = np.full(values.shape, np.nan)
    cleaned[np.ix_(keep, present)] = signals
    return cleaned


def _low_pass(kept: Floats, recipe: Recipe) -> Floats:
    """Bridge gaps from the kept frames alone, and leave censored ends off: no extrapolation."""
    from nilearn.signal import butterworth

    assert recipe.tr is not None
    times = np.flatnonzero(recipe.keep)
    bridged = make_interp_spline(times, kept, k=1)(np.arange(times[0], times[-1] + 1))
    return butterworth(bridged, 1 / recipe.tr, low_pass=recipe.low_pass, copy=True)[
        times - times[0]
    ]
