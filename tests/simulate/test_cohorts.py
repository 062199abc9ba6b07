"""The validation study is only as good as the truth that the simulators claim."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm.simulate import cohorts


@pytest.mark.parametrize(
    "simulate", [cohorts.sparse_cohort, cohorts.ring_cohort, cohorts.fmri_like_cohort]
)
def test_subjects_own_regressions_have_the_stated_mean_and_variance(rng, simulate):
    subjects, effect, psi = simulate(rng, 12, 8000, 150)
    precisions = np.linalg.inv([np.cov(series.T) for series in subjects])
    coefs = np.eye(12) - precisions / np.einsum("ijj->ij", precisions)[:, :, None]
    mean, variance = coefs.mean(axis=0), coefs.var(axis=0)
    assert_allclose((mean + mean.T) / 2, effect, atol=0.04)
    assert_allclose((variance + variance.T) / 2, psi, rtol=0.4, atol=5e-4)


def test_var_subjects_have_the_stated_transitions(rng):
    subjects, effect, psi = cohorts.var_cohort(rng, 8, 1000, 100)
    coefs = np.array([np.linalg.lstsq(series[:-1], series[1:])[0].T for series in subjects])
    assert_allclose(coefs.mean(axis=0), effect, atol=0.05)
    assert_allclose(coefs.var(axis=0), psi, rtol=0.5, atol=2e-3)
