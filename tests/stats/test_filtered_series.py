"""A VAR warns of a low-pass filter, however well it is hidden."""

import numpy as np
import pytest
from scipy.signal import butter, filtfilt, lfilter

from bids_dhlmm import MixedEffectVAR
from bids_dhlmm.stats._spectrum import looks_filtered


def low_passed(run, tr=2.0):
    return filtfilt(*butter(5, 0.1, fs=1 / tr), run, axis=0)


def without_motion(rng, run):
    motion = np.cumsum(rng.normal(size=(len(run) + 1, 6)), axis=0)
    design = np.column_stack([np.ones(len(run)), motion[1:], np.diff(motion, axis=0)])
    return run - design @ np.linalg.lstsq(design, run)[0]


@pytest.mark.parametrize("tr", [1.0, 2.0, 3.0])
def test_confounds_regressed_after_the_filter_do_not_hide_it(rng, tr):
    runs = [without_motion(rng, low_passed(run, tr)) for run in rng.normal(size=(20, 200, 6))]
    with pytest.warns(UserWarning, match="reflect the filter"):
        MixedEffectVAR(stretches=None).fit(runs)


def test_a_few_filtered_people_are_enough(rng):
    runs = list(rng.normal(size=(20, 200, 6)))
    runs[5:8] = map(low_passed, runs[5:8])
    with pytest.warns(UserWarning, match="reflect the filter"):
        MixedEffectVAR(stretches=None).fit(runs)


@pytest.mark.parametrize("persistence", [0.0, 0.5, 0.8])
def test_slow_series_and_regressed_confounds_are_no_filter(rng, persistence):
    runs = lfilter([1], [1, -persistence], rng.normal(size=(40, 120, 6)), axis=1)
    assert not looks_filtered([without_motion(rng, run) for run in runs])
