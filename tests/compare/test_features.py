"""SecondLevel on numbers that are no edges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_dhlmm import Connectomes, SecondLevel

TABLE = pd.DataFrame(
    {
        "person": np.repeat(range(24), 3),
        "visit": ["v1", "v2", "v3"] * 24,
        "arm": np.repeat(["a", "b"], [27, 45]),
        "site": np.repeat(list("xyz") * 8, 3),
        "family": np.repeat(range(12), 6),
        "age": np.repeat(np.arange(24) * 7 % 24, 3),
    },
    [f"scan{k}" for k in range(72)],
)
ONCE = TABLE[TABLE.visit == "v1"]


@pytest.fixture
def scores(rng):
    frame = pd.DataFrame(rng.normal(size=(72, 6)), TABLE.index, list("abcdef"))
    return frame.assign(a=frame.a + 3 * (TABLE.arm == "a"))


def test_two_groups_get_welchs_test_and_two_visits_the_paired_one(scores):
    tests = SecondLevel("arm").fit(scores.loc[ONCE.index], ONCE).test().features("arm")
    welch = stats.ttest_ind(
        *(of_arm for _, of_arm in scores.loc[ONCE.index].groupby(ONCE.arm)), equal_var=False
    )
    assert_allclose(tests.t, welch.statistic)
    assert tests.feature[tests.significant].tolist() == ["a"]
    two = TABLE[TABLE.visit != "v3"]
    tests = SecondLevel("visit", person="person").fit(scores.loc[two.index], two).test().features()
    paired = stats.ttest_rel(*(scores[TABLE.visit == visit].to_numpy() for visit in ("v2", "v1")))
    assert_allclose(tests[["t", "p"]], np.transpose([paired.statistic, paired.pvalue]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("arm * visit + age", {}), ("site + age", {"cluster": "family"}), ("arm * age", {})],
)
def test_every_design_gives_what_edges_get(scores, formula, options):
    model = SecondLevel(formula, person="person", n_permutations=500, **options)
    features = model.fit(scores, TABLE).test()
    keys = model.values_[0].keys
    edges = model.fit(
        Connectomes(scores.to_numpy(), np.ones(72), range(4), keys=keys), TABLE
    ).test()
    assert list(features.contrasts) == list(edges.contrasts)
    for name in edges.contrasts:
        columns = ["p", "p_holm", "effect" if "effect" in edges.edges(name) else "F"]
        assert_allclose(features.features(name)[columns], edges.edges(name)[columns])
        for_skew = features.features(name).p_perm - edges.edges(name).p_perm
        assert for_skew.between(0, 0 if edges.contrasts[name].hypothesis.within else 0.1).all()


def test_units_and_orders_change_nothing(scores):
    model = SecondLevel("arm * visit", person="person", n_permutations=500)
    tests = model.fit(scores, TABLE).test().features("arm:visit").set_index("feature")
    turned = (scores * [1e6, 1, -1, 1e-6, 1, 1] + [0, 100, 0, 0, 0, 0]).iloc[::-1, ::-1]
    again = model.fit(turned, TABLE).test().features("arm:visit").set_index("feature")
    assert_allclose(again.loc[tests.index, ["p", "p_perm"]], tests[["p", "p_perm"]], rtol=1e-6)


def test_copies_of_a_column_cost_nothing(scores):
    model = SecondLevel("site", n_permutations=500)
    alone, copied = (
        model.fit(np.tile(scores.loc[ONCE.index, ["b"]], count), ONCE).test().features()
        for count in (1, 5)
    )
    assert_allclose(copied.p_perm, alone.p_perm.item())


def test_a_column_that_cannot_be_tested_is_named_and_costs_nothing(scores):
    model = SecondLevel("visit", person="person", n_permutations=0)
    with pytest.warns(UserWarning, match=r"\['age', 'one'\] do not vary within people"):
        tests = model.fit(scores.assign(age=TABLE.age, one=0.1), TABLE).test().features()
    assert_allclose(tests.p_holm[:6], model.fit(scores, TABLE).test().features().p_holm)
    assert tests.p[6:].isna().all()
    assert not tests.significant[6:].any()


def test_the_verdict_covers_features_beside_edges(scores, rng):
    edges = Connectomes(rng.normal(size=(72, 6)), np.ones(72), range(4), index=TABLE.index)
    result = SecondLevel("arm", person="person").fit([edges, scores], TABLE).test()
    assert result.summary().p_study.max() < 0.01 < result.overall()
    assert result.summary().n_features.tolist()[1] == result.features().significant.sum() == 1
    with pytest.raises(ValueError, match=r"in features\(\)"):
        result.edges(measure="features")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(who="me"), r"\['who'\] of values are not numbers"),
        (lambda frame: frame.assign(b=frame.b[1:]), r"\['b'\].*missing.*\['scan0'\]"),
        (lambda frame: frame.to_numpy()[2:], "72 rows for 70 scans"),
        (lambda frame: frame[["a", "a"]], "twice"),
    ],
)
def test_bad_values_are_refused(scores, change, message):
    with pytest.raises(ValueError, match=message):
        SecondLevel("arm", person="person").fit(change(scores), TABLE)


def test_a_design_is_checked_before_there_are_values(scores):
    with pytest.raises(ValueError, match="same for everyone"):
        SecondLevel("visit").check(ONCE)
    model = SecondLevel("arm", person="person").check(TABLE)
    assert model.fit(scores[::-1]).test().features().significant.tolist() == [True] + [False] * 5


def test_skewed_columns_in_a_small_noisy_group_are_not_findings(rng):
    """A long scan's value is the mean of three windows, and a short one's is one window's."""
    table, false_findings = pd.DataFrame({"short": np.arange(50) < 15}), []
    for seed in range(60):
        windows = rng.gamma(2, size=(3, 50, 100))
        values = np.where(table[["short"]], windows[0], windows.mean(axis=0))
        model = SecondLevel("short", n_permutations=199, random_state=seed).fit(values, table)
        false_findings.append(model.test().features().significant.any())
    assert np.mean(false_findings) < 0.12
