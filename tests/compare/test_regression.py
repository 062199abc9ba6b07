import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

from bids_dhlmm.compare.inference._power import detectable
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from tests.files import second_level


@pytest.fixture
def data(rng):
    X = np.column_stack([np.ones(30), rng.exponential(size=(30, 3))])
    return X, rng.normal(size=(30, 2)), rng.uniform(0.3, 3, 30)


def test_the_weighted_regression_is_statsmodels(data):
    X, y, weights = data
    model, groups = LinearModel(X, weights), np.zeros(30, int)
    for outcome in range(2):
        theirs = sm.WLS(y[:, outcome], X, weights).fit(cov_type="HC2")
        for k, row in enumerate(np.eye(4)):
            assert_allclose(
                np.array(LinearTest(model, row, groups).single(model.weighted(y)))[:2, outcome],
                [theirs.params[k], theirs.bse[k]],
            )
        statistic, df, _ = np.array(
            LinearTest(model, np.eye(4)[1:], groups).joint(model.weighted(y))[:3]
        )[:, outcome]
        wald = theirs.wald_test(np.eye(4)[1:], use_f=False, scalar=True).statistic
        assert statistic == pytest.approx(wald / (3 + 4 / df))  # Johansen's divisor at rank 3


def test_clusters_get_cr2_with_bell_mccaffrey_degrees_of_freedom(data, rng):
    X, y, weights = data
    clusters = rng.permutation(np.repeat(np.arange(15), [1, 2, 3] * 5))
    model = LinearModel(X, weights, clusters)
    ours = LinearTest(model, np.eye(4)[1], np.zeros(30, int)).single(model.weighted(y))
    X, y = (np.sqrt(weights)[:, None] * part for part in (X, y))
    solver = np.linalg.pinv(X)
    maker = np.eye(30) - X @ solver
    members = [clusters == cluster for cluster in range(15)]
    scores = np.array(
        [solver[1, m] @ linalg.inv(linalg.sqrtm(maker[m][:, m])) @ maker[m] for m in members]
    )
    form = scores.T @ scores
    assert_allclose(ours[1] ** 2, np.diag(y.T @ form @ y))
    assert_allclose(ours[2], np.trace(form) ** 2 / np.trace(form @ form))


def test_a_joint_test_holds_far_in_its_tail(rng):
    groups = np.repeat(range(4), [8, 25, 30, 40])
    test = LinearTest(LinearModel(np.eye(4)[groups]), np.eye(4)[1:] - np.eye(4)[0], groups)
    p = test.joint(rng.normal(size=(103, 100_000)))[2]
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.005)
    assert np.sum(p < 1e-4) <= stats.poisson.isf(0.001, 10)


@pytest.mark.parametrize("df", [4.0, 30.0, 5000.0])
def test_the_detectable_effect_has_80_percent_power(df):
    size = detectable(np.full(3, 0.5), np.array([3, df, 9000]), 1e-3)[1]
    assert stats.nct.sf(stats.t.isf(5e-4, df), df, size / 0.5) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("sizes", [(20, 40), (20, 20, 20)])
def test_planting_the_detectable_difference_finds_four_in_five(rng, sizes):
    groups = np.repeat(range(len(sizes)), sizes)
    noise = rng.normal(size=(60, 780))

    def last(values):
        return second_level(values, {"group": groups}, "C(group)").contrasts.popitem()[1]

    shifts = last(noise).detectable * np.linspace(-0.5, 0.5, len(sizes))[groups]
    power = np.mean(last(noise + shifts[:, None]).edges.p < 0.05 / 780)
    assert 0.72 < power < (0.88 if len(sizes) == 2 else 0.95)
