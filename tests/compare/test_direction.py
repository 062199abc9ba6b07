import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_dhlmm import Connectomes, SecondLevel
from bids_dhlmm.compare.designs._design import linear_test
from bids_dhlmm.compare.inference._flips import Flips
from bids_dhlmm.errors import UnknownName

TABLE = pd.DataFrame({"arm": ["a"] * 14 + ["b"] * 22, "age": np.linspace(20, 60, 36) % 17})
NETWORKS = list("xxxxyyyy")


def values_of(data):
    return Connectomes(data, np.ones(36), list(range(8)), keys=np.arange(36.0))


def answer(data, direction, formula="arm", **options):
    model = SecondLevel(formula, networks=NETWORKS, n_permutations=999, direction=direction)
    return model.set_params(**options).fit(values_of(data), TABLE).test("arm")


@pytest.fixture
def data(rng):
    """The first region's edges are higher in the arm a."""
    values = rng.normal(size=(36, 28))
    values[:14, :7] += 2
    return values


@pytest.mark.parametrize("direction, alternative", [("higher", "greater"), ("lower", "less")])
def test_an_edge_has_welchs_one_sided_p(data, direction, alternative):
    welch = stats.ttest_ind(data[:14], data[14:], equal_var=False, alternative=alternative)
    assert_allclose(answer(data, direction).edges().p_plain, welch.pvalue)


def test_an_effect_in_the_other_direction_is_found_at_no_level(data):
    predicted, opposite = (answer(data, way).summary().iloc[0] for way in ("higher", "lower"))
    assert predicted.p_study == 0.001
    assert predicted.n_components == 1
    assert opposite.p_study > 0.3
    assert opposite[["n_edges", "n_edges_perm", "n_networks", "n_components"]].sum() == 0


def test_lower_is_higher_for_the_values_negated(data):
    first, second = answer(data, "higher"), answer(-data, "lower")
    for level in ("edges", "networks", "components"):
        assert_allclose(getattr(first, level)().p_perm, getattr(second, level)().p_perm)


@pytest.mark.parametrize("formula", ["arm", "arm + age", "age + arm"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_draw_counts_only_estimates_of_the_tested_sign(data, rng, formula, side):
    design = SecondLevel(formula).check(TABLE).design_
    test = linear_test(design.linear_model(False), design.asked(["arm"])[0])
    signs = rng.choice([-1, 1], (36, 20)).astype(np.float32)
    one, both = (Flips(test, [data], s).prepare(data).draw(signs)[0] for s in (side, 0))
    left = data - test.nuisance @ (test.nuisance.T @ data)
    left /= np.sqrt(1 - np.sum(test.nuisance**2, axis=1))[:, None]
    estimates = (test.loadings[0][:, None] * left).T @ signs
    assert_allclose(one, both * (side * estimates > 0), atol=1e-4)


def test_other_numbers_are_one_sided_too(data):
    model = SecondLevel("arm", direction="lower").fit(pd.DataFrame(data[:, :2] * [1, -1]), TABLE)
    assert model.test().features().significant.tolist() == [False, True]


def test_a_minimum_effect_counts_only_on_the_tested_side(data):
    assert answer(data, "higher", min_effect=0.3).edges().significant.any()
    assert (answer(data, "lower", min_effect=0.3).edges().p[:7] == 1).all()


def test_a_joint_test_stays_two_sided_with_a_warning(data):
    table = pd.DataFrame({"site": list("pqr") * 12})
    one, two = (
        SecondLevel("site", direction=d).fit(values_of(data), table) for d in ("lower", None)
    )
    with pytest.warns(UserWarning, match="site will be tested on both sides"):
        pd.testing.assert_frame_equal(one.test().summary(), two.test().summary())


def test_a_level_without_a_sign_is_refused(data):
    with pytest.raises(UnknownName, match="'overall' has no sign"):
        answer(data, "higher", levels=["overall"])
