import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, compare_groups
from bids_dhlmm.simulate.cohorts import sample_network
from bids_dhlmm.stats.contrasts import edge_values
from bids_dhlmm.stats.design import build_design
from bids_dhlmm.stats.sandwich import SandwichRegression

pytestmark = pytest.mark.filterwarnings("ignore:.*Only .* subjects")


def draw(rng, strengths, frames=150):
    """Subjects with one edge, between regions 0 and 1."""
    edge = np.zeros((5, 5))
    edge[0, 1] = edge[1, 0] = 1
    return [sample_network(rng, s * edge, 0.03 * edge, frames, 1)[0] for s in strengths]


def values(fit):
    return edge_values(fit.subject_effects_, fit.directed)


@pytest.mark.parametrize("model", [MixedEffectGGM(), MixedEffectVAR()])
def test_without_covariates_the_tests_are_welchs(rng, model):
    groups = rng.permutation(np.repeat(["a", "b", "c"], [8, 14, 22]))
    result = compare_groups(draw(rng, [0.3] * 44), groups, model=model)
    assert list(result.contrasts) == ["a vs b", "a vs c", "b vs c", "omnibus"]
    a, b, c = map(values, result.fits.values())
    welch = stats.ttest_ind(a, c, equal_var=False)
    assert_allclose(
        result.edges("a vs c")[["t", "df", "p"]].T, [welch.statistic, welch.df, welch.pvalue]
    )
    assert_allclose(result.edges("omnibus")[["F", "p"]].T, stats.f_oneway(a, b, c, equal_var=False))


def test_sandwich_is_hc2_with_bell_mccaffrey_degrees_of_freedom(rng):
    X, y = np.column_stack([np.ones(15), rng.exponential(size=(15, 2))]), rng.normal(size=(15, 1))
    effect, se, df = SandwichRegression(y, X, np.zeros(15)).contrast(np.array([0, 1, 0]))
    solver = np.linalg.inv(X.T @ X) @ X.T
    residual_maker = np.eye(15) - X @ solver
    form = residual_maker @ np.diag(solver[1] ** 2 / residual_maker.diagonal()) @ residual_maker
    assert_allclose(effect, solver[1] @ y)
    assert_allclose(se**2, (y.T @ form @ y)[0])
    assert_allclose(df, np.trace(form) ** 2 / np.trace(form @ form))


def test_adjusting_removes_a_confounder_and_finds_its_slope(rng):
    groups = np.tile(["old", "young"], 30)
    age = rng.uniform(-1, 1, 60) + 0.8 * (groups == "old")
    covariates = pd.DataFrame({"age": age, "site": rng.choice(["x", "y", "z"], 60)})
    subjects = draw(rng, 0.2 * age)
    assert compare_groups(subjects, groups).edges().p[0] < 1e-3
    adjusted = compare_groups(subjects, groups, covariates)
    assert list(adjusted.contrasts) == ["old vs young", "age"]
    assert abs(adjusted.edges().effect[0]) < 0.06
    for result in (adjusted, compare_groups(subjects, covariates=covariates)):
        assert result.edges("age").significant.tolist() == [True] + [False] * 9
        assert result.edges("age").effect[0] == pytest.approx(0.2, abs=0.05)


def test_paired_is_a_t_test_of_differences(rng):
    own = rng.uniform(-0.3, 0.3, 24)
    sessions = {"post": draw(rng, own + 0.15, 1500), "pre": draw(rng, own, 1500)}
    result = compare_groups(sessions, paired=True)
    assert_allclose(
        result.edges("post vs pre").p, stats.ttest_rel(*map(values, result.fits.values())).pvalue
    )
    assert result.edges().effect[0] == pytest.approx(0.15, abs=0.05)
    mixed = compare_groups(sessions, ["a", "b"] * 12, paired=True)
    assert list(mixed.contrasts) == ["a vs b", "post vs pre in a", "post vs pre in b"]
    change = mixed.fits["b", "post"].effect_ - mixed.fits["b", "pre"].effect_
    assert mixed.edges("post vs pre in b").effect[0] == pytest.approx(change[0, 1])


def test_fitted_models_are_matched_by_region_name(rng):
    first, second = (
        [pd.DataFrame(s, columns=list("vwxyz")) for s in draw(rng, [e] * 20)] for e in (0.4, 0)
    )
    fits = {
        "p": MixedEffectGGM().fit(first),
        "c": MixedEffectGGM().fit([s[list("zyxwv")] for s in second]),
    }
    expected = compare_groups({"p": first, "c": second}).edges("p vs c")
    assert_allclose(compare_groups(fits).edges().t, expected.t, atol=1e-4)
    with pytest.raises(ValueError, match="common set"):
        compare_groups(fits | {"c": [s[list("vwx")] for s in second]})


GROUPS = ["a"] * 10 + ["b"] * 10


@pytest.mark.parametrize(
    ("groups", "covariates", "message"),
    [
        (["a"] * 17 + ["b"] * 3, {}, "Group 'b' has 3 subjects"),
        (["a"] * 20, {}, "nothing to compare"),
        ([None, *GROUPS[1:]], {}, r"group is missing for subjects \[0\]"),
        (GROUPS, {"age": [*range(19), np.nan]}, r"'age' is missing for subjects \[19\]"),
        (GROUPS, {"site": ["x"] * 10 + ["y"] * 10}, "'site' is confounded with the group"),
        (GROUPS, {"age": range(20), "months": range(0, 240, 12)}, "'months' is determined by"),
        (GROUPS, {"sex": ["f"] * 20}, "'sex' is the same for everyone"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nearly confounded")
def test_a_bad_design_is_named(groups, covariates, message):
    with pytest.raises(ValueError, match=message):
        build_design(20, groups, pd.DataFrame(covariates) if covariates else None)


def test_near_confounding_warns():
    with pytest.warns(UserWarning, match="'age' is nearly confounded"):
        build_design(20, GROUPS, pd.DataFrame({"age": range(20)}))
