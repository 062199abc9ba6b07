import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.validation import baselines, fits
from benchmarks.validation.measures import error_rates
from benchmarks.validation.runner import run_studies
from benchmarks.validation.studies import Study
from bids_dhlmm.stats._problem import Subject, build_problem


def test_the_pooled_baseline_is_least_squares_and_the_lasso_tends_to_it(rng):
    X = rng.normal(size=(10, 300, 1))
    y = 0.1 * X + rng.normal(size=X.shape)
    X, y = X - X.mean(), y - y.mean()
    problem = build_problem([Subject(a, b, (300,)) for a, b in zip(X, y, strict=True)], 0)
    expected = stats.linregress(X.ravel(), y.ravel())
    for result in (baselines.pooled(problem), baselines.debiased_lasso(problem)):
        assert_allclose(
            [result.effect[0, 0], result.se[0, 0]], [expected.slope, expected.stderr], rtol=0.01
        )


def test_error_rates():
    rates = error_rates(
        np.array([1e-6, 0.2, 1e-4, 0.04, 0.5]), np.array([1, 1, 0, 0, 0], dtype=bool)
    )
    assert rates == pytest.approx({"type_1": 2 / 3, "fwer": 1, "false_edges": 1, "power": 0.5})


def test_a_study_resumes_without_repeating_or_changing_anything(tmp_path):
    studies = {"toy": Study(fits.toy, 12)}
    whole = run_studies(studies, tmp_path, 1)
    kept, lost = sorted(tmp_path.iterdir())
    time = kept.stat().st_mtime_ns
    lost.unlink()
    assert run_studies(studies, tmp_path, 1).equals(whole)
    assert kept.stat().st_mtime_ns == time
    assert whole.loc[("toy", "default", "coverage"), "count"] == 12
