import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, compare_groups
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.simulate.cohorts import sample_network
from bids_dhlmm.stats._inference import edge_values

pytestmark = pytest.mark.filterwarnings("ignore:.*Only .* subjects")


def draw(rng, strengths, frames=150):
    """Subjects with one edge, between regions 0 and 1."""
    edge = np.zeros((5, 5))
    edge[0, 1] = edge[1, 0] = 1
    return [sample_network(rng, s * edge, 0.03 * edge, frames, 1)[0] for s in strengths]


def values(fit):
    return edge_values(fit.subject_effects_, fit.directed)


@pytest.mark.parametrize("model", [MixedEffectGGM(), MixedEffectVAR()])
def test_between_fitted_models_the_tests_are_welchs(rng, model):
    groups = rng.permutation(np.repeat(["a", "b", "c"], [8, 14, 22]))
    fits = compare_groups(draw(rng, [0.3] * 44), groups, model=model, n_permutations=0).fits
    with pytest.warns(UserWarning, match="unsafe here: a smaller group's strong edges"):
        result = compare_groups(fits)
    assert list(result.contrasts) == ["a vs b", "a vs c", "b vs c", "omnibus"]
    a, b, c = map(values, result.fits.values())
    welch = stats.ttest_ind(a, c, equal_var=False)
    assert_allclose(
        result.edges("a vs c")[["t", "df", "p_plain"]].T, [welch.statistic, welch.df, welch.pvalue]
    )
    anovas = [
        anova_oneway(by_group, use_var="unequal") for by_group in zip(a.T, b.T, c.T, strict=True)
    ]
    assert_allclose(result.edges("omnibus")[["F", "p"]], [(f.statistic, f.pvalue) for f in anovas])


def test_sandwich_is_hc2_with_bell_mccaffrey_degrees_of_freedom(rng):
    X, y = np.column_stack([np.ones(15), rng.exponential(size=(15, 2))]), rng.normal(size=(15, 1))
    effect, se, df = LinearTest(LinearModel(X), np.eye(3)[1], np.zeros(15, int)).single(y)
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
    personal = rng.uniform(-0.3, 0.3, 24)
    sessions = {"post": draw(rng, personal + 0.15, 1500), "pre": draw(rng, personal, 1500)}
    result = compare_groups(sessions, paired=True)
    assert_allclose(
        compare_groups(result.fits, paired=True).edges("post vs pre").p,
        stats.ttest_rel(*map(values, result.fits.values())).pvalue,
    )
    post, pre = np.split(result.common.subject_values(), 2)
    weights = stats.hmean(result.common.subject_weights_.reshape(2, -1))
    expected = sm.WLS(post[:, 0] - pre[:, 0], np.ones(24), weights).fit(cov_type="HC2")
    assert result.edges().t[0] == pytest.approx(expected.tvalues[0])
    assert result.common.df_ == 23
    assert result.edges().effect[0] == pytest.approx(0.15, abs=0.05)
    mixed = compare_groups(sessions, ["a", "b"] * 12, paired=True)
    assert list(mixed.contrasts) == ["a vs b", "post vs pre in a", "post vs pre in b"]
    change = mixed.fits["b", "post"].effect_ - mixed.fits["b", "pre"].effect_
    assert mixed.edges("post vs pre in b").effect[0] == pytest.approx(change[0, 1], abs=0.01)


def test_fitted_models_are_matched_by_region_name(rng):
    first, second = (
        [pd.DataFrame(s, columns=list("vwxyz")) for s in draw(rng, [e] * 20)] for e in (0.4, 0)
    )
    fits = {
        "p": MixedEffectGGM().fit(first),
        "c": MixedEffectGGM().fit([s[list("zyxwv")] for s in second]),
    }
    expected = compare_groups({"p": first, "c": second})
    assert_allclose(
        compare_groups(fits).edges().t, compare_groups(expected.fits).edges().t, atol=1e-4
    )
    turned = compare_groups({"p": first, "c": [s[list("zyxwv")] for s in second]})
    assert_allclose(turned.edges().t, expected.edges("p vs c").t)
    with pytest.raises(ValueError, match="not each group's fitted model"):
        compare_groups(fits).overall()
    with pytest.warns(UserWarning, match="unsafe here: adjusting for a covariate"):
        compare_groups(fits, covariates={"site": list("xy") * 20})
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
def test_a_bad_design_is_named(rng, groups, covariates, message):
    with pytest.raises(ValueError, match=message):
        compare_groups(draw(rng, [0] * 20), groups, covariates or None)


def test_near_confounding_warns(rng):
    with pytest.warns(UserWarning, match="'age' is nearly confounded"):
        compare_groups(draw(rng, [0] * 20), GROUPS, {"age": range(20)}, n_permutations=0)


def test_adjusting_for_site_works_when_sites_differ_in_length(rng):
    subjects, rows = [], []
    for site, frames, strength, sizes in [
        ("x", 80, 0.1, (70, 70)),
        ("y", 300, 0.4, (14, 84)),
        ("z", 300, 0.1, (84, 14)),
    ]:
        subjects += draw(rng, [strength] * sum(sizes), frames)
        rows += [(group, site) for group in np.repeat(["a", "b"], sizes)]
    people = pd.DataFrame(rows, columns=["group", "site"])
    result = compare_groups(subjects, people.group, people[["site"]], n_permutations=0)
    edge = result.edges().iloc[0]
    assert abs(edge.effect) < 2.5 * edge.se
    assert edge.se < 0.012
    weights = result.common.subject_weights_
    assert weights.mean() == pytest.approx(1)
    assert weights[140:].mean() / weights[:140].mean() == pytest.approx(300 / 80, rel=0.25)
    assert_allclose(
        np.average(result.common.subject_values(), 0, weights), result.common.edges().effect
    )


def test_twins_count_once_when_they_are_clusters(rng):
    subjects, groups = draw(rng, rng.normal(0.2, 0.1, 30)), np.repeat(["a", "b"], 15)
    single = compare_groups(subjects, groups, measure="correlation")
    options = {"measure": "correlation", "clusters": [*range(30)] * 2}
    twins = compare_groups(subjects * 2, np.tile(groups, 2), **options)
    columns = ["effect", "se", "df", "p", "p_perm"]
    assert_allclose(twins.edges()[columns], single.edges()[columns], rtol=1e-3)
    assert twins.overall() == pytest.approx(single.overall(), abs=1e-3)

    alone, doubled = (MixedEffectGGM(a=0.01) for _ in range(2))
    doubled.fit(subjects * 2, clusters=options["clusters"])
    assert doubled.df_ == 29
    assert_allclose(doubled.se_, alone.fit(subjects).se_, rtol=0.02)
    with pytest.raises(ValueError, match="2 clusters"):
        compare_groups(subjects, groups, clusters=groups)


def test_the_reference_is_subtracted(rng):
    subjects, groups = draw(rng, [0.0, 0.3] * 10), ["control", "patient"] * 10
    result = compare_groups(subjects, groups, reference="control", n_permutations=0)
    assert result.edges("patient vs control").effect[0] == pytest.approx(0.3, abs=0.08)
    with pytest.raises(ValueError, match="reference 'healthy' is not among"):
        compare_groups(subjects, groups, reference="healthy")


def test_a_smallest_effect_of_interest(rng):
    subjects = draw(rng, [0.1, 0.0] * 100)
    fit = MixedEffectGGM().fit(subjects)
    assert fit.edges().significant[0]
    assert fit.edges(min_effect=0.01).significant[0]
    edge = fit.edges(min_effect=0.05).iloc[0]
    expected = stats.t.sf((abs(edge.effect) + np.array([-0.05, 0.05])) / edge.se, edge.df).sum()
    assert edge.p == pytest.approx(expected)
    assert not edge.significant
    for size, is_detected in ((0.02, True), (0.1, False)):
        edge = compare_groups(subjects, [0, 1] * 100, min_effect=size).edges().iloc[0]
        assert edge.significant == (edge.p_perm < 0.05) == is_detected
    with pytest.raises(ValueError, match="min_effect"):
        fit.edges(min_effect=-1)
