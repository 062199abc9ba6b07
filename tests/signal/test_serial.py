import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from bids_dhlmm.signal.serial import (
    autocorrelation,
    downsample,
    downsampling_factor,
    prewhiten,
    zscore,
)


def autoregressive(rng, coefficients, n_frames=4000):
    return lfilter([1], [1, *np.negative(coefficients)], rng.normal(size=(n_frames, 5)), axis=0)


@pytest.mark.parametrize("coefficients", [[0.7], [0.9, -0.4]])
def test_prewhitening_whitens(rng, coefficients):
    run = autoregressive(rng, coefficients)
    run[rng.random(len(run)) < 0.1] = np.nan
    assert autocorrelation(run, 1)[1] > 0.6
    assert_allclose(autocorrelation(prewhiten(run, len(coefficients)), 4)[1:], 0, atol=0.03)


def test_all_regions_share_one_filter(rng):
    run = np.column_stack([autoregressive(rng, [0.9])[:, 0], autoregressive(rng, [0.1])[:, 0]])
    whitened = prewhiten(np.column_stack([run, run.sum(axis=1)]))
    assert_allclose(whitened[:, 2], whitened[:, 0] + whitened[:, 1], atol=1e-10)


def test_no_filter_reaches_across_a_censored_frame(rng):
    run = autoregressive(rng, [0.5], 30)
    run[10] = np.nan
    assert np.flatnonzero(np.isnan(prewhiten(run, 2)).any(axis=1)).tolist() == [0, 1, 10, 11, 12]
    assert np.isnan(downsample(run, 5)).all(axis=1).tolist() == [
        False,
        False,
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(("memory", "factor"), [(0.0, 1), (0.5, 3), (0.7, 5)])
def test_downsampling_factor_is_the_first_lag_below_a_fifth(rng, memory, factor):
    assert downsampling_factor([autoregressive(rng, [memory])]) == factor


def test_zscore_keeps_censored_frames_and_constant_regions():
    assert_array_equal(
        zscore(np.array([[1.0, 5], [np.nan] * 2, [3, 5]])), [[-1, 0], [np.nan] * 2, [1, 0]]
    )


@pytest.mark.parametrize("form", [pd.DataFrame, np.float32, np.asfortranarray])
@pytest.mark.parametrize("censored", [[], [3, 4, 20]])
def test_any_form_of_a_run_is_treated_alike_in_double_precision(rng, form, censored):
    run = (100 + autoregressive(rng, [0.5], 40)).astype(np.float32).astype(float)
    run[censored] = np.nan
    expected = (run - np.nanmean(run, axis=0)) / np.nanstd(run, axis=0)
    assert_allclose(zscore(form(run)), expected, atol=1e-12)
    assert_allclose(prewhiten(form(run)), prewhiten(run), atol=1e-12)
