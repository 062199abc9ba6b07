"""Filter a run and regress out its confounds. Censored frames have no influence on the result."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import BadData, Excluded, UsageError
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._confounds import reasons_to_censor, regressors
from bids_dhlmm.signal._task import Task
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats._cohort import kept_frames

#: fMRIPrep's own cut-off, in Hz, for runs whose confounds have no cosine columns.
DEFAULT_HIGH_PASS = 1 / 128
#: A run must keep this share of its frames, and this many degrees of freedom after cleaning.
MIN_KEPT_SHARE, MIN_DEGREES = 0.5, 5
#: The Butterworth filter pads each end of a run with 18 frames.
_FILTER_FRAMES = 20
#: A filter's ringing takes this many regressors: a sine and a cosine at each end of the run.
_RINGING = 4
#: A combination of splines with less than this share of the strongest one's size is not worth a
#: degree of freedom: the frames hardly sample it, or a filter has removed it.
WEAKEST_RESPONSE = 0.01
IN_THE_INPUT = "blank, or censored already, in the input"


class Recipe(NamedTuple):
    """A recipe is all that cleaning does to one run. It is worked out before the image is read."""

    keep: Bools
    nuisance: pd.DataFrame
    drift: pd.DataFrame
    low_pass: float | None
    tr: float | None
    #: (kept frames, any): a basis of the task's responses, filtered as the series will have been.
    responses: Floats | None = None
    task: Task | None = None
    #: The frames that each rule censors.
    reasons: dict[str, Bools] | None = None

    @property
    def changes_values(self) -> bool:
        """Say whether anything is filtered or regressed out."""
        return bool(self.low_pass or self.n_regressors)

    @property
    def n_regressors(self) -> int:
        n_responses = 0 if self.responses is None else self.responses.shape[1]
        return int(self.nuisance.shape[1] + self.drift.shape[1] + n_responses)


def make_recipe(
    confounds: pd.DataFrame,
    tr: float | None,
    settings: Cleaning,
    present: Bools | None = None,
    task: Task | None = None,
    nuisance: pd.DataFrame | None = None,
) -> Recipe:
    """``confounds`` has a row per frame, even with no columns. A poor run is ``Excluded``.

    ``nuisance`` takes the place of the strategy's columns.
    """
    reasons = reasons_to_censor(confounds, settings)
    if present is not None:
        reasons[IN_THE_INPUT] = ~present
    keep = ~np.any(list(reasons.values()), axis=0)
    if tr is None and (settings.high_pass or settings.low_pass or settings.min_time):
        raise UsageError("Filters and --min-time need the repetition time. Give it with --tr.")
    for cutoff in filter(None, (settings.high_pass, settings.low_pass)):
        if tr and cutoff >= 0.5 / tr:
            raise UsageError(
                f"A filter at {cutoff} Hz is not below the Nyquist frequency, {0.5 / tr:.3g} Hz "
                f"at a TR of {tr} s. Lower --high-pass or --low-pass."
            )
    nuisance = regressors(confounds, settings) if nuisance is None else nuisance
    drift = _drift(confounds, tr, settings)
    for name, column in (*nuisance.items(), *drift.items()):
        if not np.isfinite(column[keep]).all():
            raise BadData(f"column {name!r} is n/a in some frames. Preprocess the run again.")
    recipe = Recipe(keep, nuisance, drift, settings.low_pass, tr, reasons=reasons)
    _check_enough(recipe, settings)
    if task is not None:
        task.check(len(keep))
        recipe = recipe._replace(responses=response_basis(task, recipe), task=task)
        _check_enough(recipe, settings)
    return recipe


def response_basis(task: Task, recipe: Recipe) -> Floats:
    """Unfiltered regressors would put back, in all regions alike, what a filter has taken out."""
    from nilearn.signal import butterworth

    splines = task.regressors(len(recipe.keep))
    splines -= splines.mean(axis=0)
    high, low = (cutoff if cutoff and cutoff < 0.49 / task.tr else None for cutoff in task.band)
    if high or low:
        filtered = partial(butterworth, splines, 1 / task.tr, low, high, copy=True)
        splines = filtered(padtype="even", padlen=len(splines) - 1)
        # How the other tool padded the run is not known, so the ringing at its ends goes too.
        ringing, sizes, _ = np.linalg.svd(filtered() - splines, full_matrices=False)
        splines = np.hstack([splines, (ringing * sizes)[:, :_RINGING]])
    splines = _low_pass(splines[recipe.keep], recipe) if recipe.low_pass else splines[recipe.keep]
    basis, sizes, _ = np.linalg.svd(splines - splines.mean(axis=0), full_matrices=False)
    return basis[:, sizes > WEAKEST_RESPONSE * sizes[0]]


def passband(values: Floats, tr: float) -> tuple[float | None, float | None]:
    """Return the cut-offs in Hz of the filters that a run's spectrum shows."""
    from scipy.signal import periodogram

    scores = zscore(values)[:, ~np.isnan(values).all(axis=0)]
    kept = np.flatnonzero(kept_frames(scores))
    if len(kept) < 2 * _FILTER_FRAMES:
        return None, None
    bridged = make_interp_spline(kept, scores[kept], k=1)(np.arange(kept[0], kept[-1] + 1))
    hertz, power = periodogram(bridged, 1 / tr, "hann", axis=0)
    hertz, power = hertz[1:], power[1:].mean(axis=1)
    # BOLD has its most power at the lowest frequencies, and some at every one.
    usual = np.median(power[(hertz > 0.015) & (hertz < 0.07)]) if hertz[0] < 0.03 else power.max()
    if not len(passed := hertz[power > usual / 10]):
        return None, None
    high = float(passed[0]) if passed[0] > hertz[0] else None
    beyond = power[hertz > 1.5 * passed[-1]]
    return high, float(passed[-1]) if len(beyond) > 3 and np.median(beyond) < usual / 300 else None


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
    cutoffs = [c for c in (recipe.low_pass, recipe.task.band[1] if recipe.task else None) if c]
    passed = min(2 * min(cutoffs) * recipe.tr, 1) if cutoffs and recipe.tr else 1.0
    n_regressors = recipe.n_regressors
    if kept * passed - n_regressors < MIN_DEGREES or (recipe.low_pass and kept < _FILTER_FRAMES):
        filtered = f" (worth {kept * passed:.0f} after the low-pass filter)" if cutoffs else ""
        against = f" for {n_regressors} regressors" if n_regressors else ""
        if recipe.responses is not None:
            against += f", of which {recipe.responses.shape[1]} are for the task's responses"
        raise Excluded(f"too few frames: {kept}{filtered}{against}")


def denoise(values: Floats, recipe: Recipe) -> Floats:
    """Clean frames × regions. Censored frames and missing regions come out as NaN."""
    keep, present = recipe.keep, ~np.isnan(values[recipe.keep]).any(axis=0)
    signals, nuisance = values[keep][:, present], recipe.nuisance.to_numpy(dtype=float)[keep]
    if signals.size and recipe.changes_values:
        from nilearn.signal import clean

        if recipe.low_pass:
            both = _low_pass(np.hstack([signals, nuisance]), recipe)
            signals, nuisance = np.hsplit(both, [signals.shape[1]])
        design = np.hstack([nuisance, recipe.drift.to_numpy(dtype=float)[keep]])
        design = design if recipe.responses is None else np.hstack([design, recipe.responses])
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
