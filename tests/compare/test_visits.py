"""Designs in which a person has several rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.multivariate import test_mvmean as hotelling

from bids_dhlmm import ConnectomeMeasure, Connectomes, MixedEffectVAR, SecondLevel, compare_groups
from tests.files import second_level

pytestmark = pytest.mark.filterwarnings("ignore:.*Only .* subjects")
PLAIN = "p_plain"


def ask(data, table, formula, terms=None, **options):
    return second_level(data, table, formula, terms, person="who", **options)


@pytest.fixture
def balanced(rng):
    """16 people in two arms, on three visits that vary unequally."""
    table = pd.DataFrame({"who": np.repeat(range(16), 3), "visit": ["v1", "v2", "v10"] * 16})
    table["arm"] = np.where(table.who % 2, "drug", "placebo")
    noise = rng.normal(size=(48, 3)) * np.tile([1, 1.5, 2], 16)[:, None]
    return noise + 3 * rng.normal(size=(16, 3))[table.who], table


@pytest.fixture
def uneven(rng):
    """30 people in 20 families, with one to four visits, unequal weights and a changing score."""
    table = pd.DataFrame({"who": np.repeat(range(30), 4), "visit": list("abcd") * 30})
    table = table[(rng.random(120) < 0.65) | (table.visit == "a")].reset_index(drop=True)
    table = table.assign(arm=np.where(table.who % 2, "x", "y"), family=table.who * 2 // 3)
    table["score"] = rng.normal(size=len(table)) + rng.normal(size=30)[table.who]
    data = rng.normal(size=(len(table), 3)) + 3 * rng.normal(size=(30, 3))[table.who]
    return data, table, rng.uniform(0.4, 2, len(table))


def literal(y, X, weights, clusters, contrast):
    """Weighted least squares with CR2, and the matrix of the variance as a quadratic form."""
    X, y = (np.sqrt(weights)[:, None] * np.asarray(part, float) for part in (X, y))
    solver = contrast @ np.linalg.pinv(X)
    maker, scores = np.eye(len(X)) - X @ np.linalg.pinv(X), []
    for members in (clusters == cluster for cluster in set(clusters)):
        sizes, vectors = linalg.eigh(maker[members][:, members])
        roots = vectors * np.where(sizes > 1e-9, np.abs(sizes) ** -0.5, 0) @ vectors.T
        scores.append(solver[:, members] @ roots @ maker[members])
    return solver @ y, np.einsum("car,re->cae", scores, y), np.array(scores)


def test_a_balanced_design_is_statsmodels(balanced):
    data, table = balanced
    result, wide = ask(data, table, "visit"), data.reshape(16, 3, 3)
    assert list(result.contrasts) == ["visit", "v2 vs v1", "v10 vs v1", "v10 vs v2"]
    for edge, row in result.edges("visit").iterrows():
        theirs = hotelling(np.diff(wide[:, :, edge]), np.zeros(2))
        assert_allclose(
            [row.F, row.df1, row.df2, row[PLAIN]], [theirs.statistic, *theirs.df, theirs.pvalue]
        )
    pair = stats.ttest_rel(wide[:, 2], wide[:, 0])
    assert_allclose(result.edges("v10 vs v1")[["t", PLAIN]].T, [pair.statistic, pair.pvalue])
    assert result.contrasts["v10 vs v1"].direction == "higher in v10 than in v1"


def test_two_crossed_factors_are_the_repeated_measures_anova(rng):
    table = pd.MultiIndex.from_product(
        [range(12), ["a", "b"], ["u", "v"]], names=["who", "visit", "task"]
    ).to_frame(index=False)
    data = rng.normal(size=(48, 1)) + rng.normal(size=(12, 1))[table.who]
    theirs = AnovaRM(table.assign(y=data), "y", "who", ["visit", "task"]).fit().anova_table
    ours = [
        contrast.edges.iloc[0] for contrast in ask(data, table, "visit * task").contrasts.values()
    ]
    assert_allclose(
        [(row.t**2, row.df, row[PLAIN]) for row in ours], theirs[["F Value", "Den DF", "Pr > F"]]
    )


def test_a_mixed_design_compares_arms_means_and_changes(balanced):
    data, table = balanced
    two, drug = table.visit != "v2", np.arange(16) % 2 == 1
    result, wide = ask(data[two], table[two], "arm * visit"), data[two].reshape(16, 2, 3)
    for name, expected_values in {
        "drug vs placebo": wide.mean(1),
        "arm:visit": wide[:, 1] - wide[:, 0],
    }.items():
        welch = stats.ttest_ind(expected_values[drug], expected_values[~drug], equal_var=False)
        assert_allclose(
            result.edges(name)[["t", "df", PLAIN]].T, [welch.statistic, welch.df, welch.pvalue]
        )
    assert (
        result.contrasts["arm:visit"].direction == "v10 minus v1 is higher in drug than in placebo"
    )


@pytest.mark.parametrize("cluster", [None, "family"])
def test_an_unbalanced_design_against_the_literal_regression(uneven, cluster):
    data, table, weights = uneven
    result = ask(data, table, "visit + arm + score", weights=weights, cluster=cluster)
    clusters, means = (
        table[cluster or "who"].to_numpy(),
        table.groupby("who").score.transform("mean"),
    )
    varying = pd.get_dummies(table.visit).iloc[:, 1:].assign(score=table.score - means)
    within = varying.join(pd.get_dummies(table.who))
    between = varying.assign(arm=table.arm == "x", mean=means, one=1)
    for name, X, column in [
        ("c vs a", within, 1),
        ("score within people", within, 3),
        ("x vs y", between, 4),
        ("score between people", between, 5),
    ]:
        effect, scores, form = literal(data, X, weights, clusters, np.eye(X.shape[1])[[column]])
        edges, form = result.edges(name), form[:, 0] @ form[:, 0].T
        assert_allclose(
            edges[["effect", "se"]].T, [effect[0], np.linalg.norm(scores[:, 0], axis=0)]
        )
        assert name != "c vs a" or np.allclose(edges.df, np.trace(form) ** 2 / np.sum(form**2))

    effect, scores, form = literal(data, within, weights, clusters, np.eye(within.shape[1])[:3])
    form = np.einsum(
        "ab,cbr->car", linalg.inv(linalg.sqrtm(np.einsum("car,cbr->ab", form, form))), form
    )
    products = np.einsum("iar,jbr->ijab", form, form)
    df = 12 / (
        np.einsum("ijab,ijba", products, products) + np.einsum("ijaa,ijbb", products, products)
    )
    wald = [
        e @ np.linalg.solve(s.T @ s, e)
        for e, s in zip(effect.T, np.moveaxis(scores, 2, 0), strict=True)
    ]
    assert_allclose(result.edges("visit").F, np.array(wald) * (df - 2) / (3 * df))
    assert_allclose(result.edges("visit").df2, df - 2)


def test_one_visit_counts_between_people_only(balanced):
    data, table = balanced
    kept = (table.who > 0) | (table.visit == "v10")
    before, after = (
        ask(data[kept] + k * (table.who[kept] == 0).to_numpy()[:, None], table[kept], "visit + arm")
        for k in (0, 9)
    )
    assert before.summary().n.tolist() == [15] * 4 + [16]
    assert_allclose(before.edges("visit").F, after.edges("visit").F)
    assert (before.edges("arm").effect - after.edges("arm").effect).min() > 0.2


def test_the_order_of_rows_and_the_workers_do_not_matter(uneven, rng):
    data, table, weights = uneven
    order, results = rng.permutation(len(table)), []
    for rows, n_jobs in ((np.arange(len(table)), 1), (order, 2)):
        options = {"weights": weights[rows], "n_permutations": 400, "n_jobs": n_jobs}
        result = ask(
            5 ** (n_jobs - 1) * data[rows],
            table.iloc[rows].reset_index(),
            "arm * visit + score",
            **options,
        )
        results.append(
            [[c.overall, *c.edges.p, *c.edges.p_perm] for c in result.contrasts.values()]
        )
    assert_allclose(*results, atol=0.003)


def test_people_who_drop_out_make_no_change(rng):
    table = pd.DataFrame({"who": np.repeat(range(60), 3), "years": [0, 1, 2] * 60})
    entry = rng.uniform(8, 16, 60)
    level = (entry + rng.normal(size=60))[table.who]
    table["age"], stays = entry[table.who] + table.years, (level > 12) | (table.years == 0)
    data, table = (level + 0.1 * rng.normal(size=180))[stays, None], table[stays]
    result = ask(data, table, "age")
    assert abs(result.edges("age within people").effect.item()) < 0.03
    assert result.edges("age between people").effect.item() == pytest.approx(0.9, abs=0.15)
    values = Connectomes(data, np.ones(len(data)), "ab")
    means = SecondLevel("C(years)", "who").fit(values, table).means("years")
    assert_allclose(
        [mean_edges.effect.item() for mean_edges in means.values()], data.mean(), atol=0.05
    )


def test_an_occasions_mean_in_a_balanced_design_is_the_plain_one(balanced):
    data, table = balanced
    means = (
        SecondLevel("visit", "who").fit(Connectomes(data, np.ones(48), "abc"), table).means("visit")
    )
    at_second = data[table.visit == "v2"]
    assert_allclose(means["v2"][["effect", "se"]].T, [at_second.mean(0), stats.sem(at_second)])


def test_a_change_that_is_all_motion_is_adjusted_away(rng):
    moved = rng.uniform(0.1, 0.5, 20)
    table = pd.DataFrame({"who": [*range(20)] * 2, "visit": np.repeat(["pre", "post"], 20)})
    table["fd"] = 0.1 + np.append(0 * moved, moved)
    result = ask(
        2 * table[["fd"]].to_numpy() + 1e-3 * rng.normal(size=(40, 1)), table, "visit + fd"
    )
    assert abs(result.edges("post vs pre").effect.item()) < 0.005
    assert result.edges("fd within people").effect.item() == pytest.approx(2, abs=0.02)


def test_a_crossover_and_its_order(rng):
    table = pd.DataFrame({"who": np.repeat(range(20), 2), "period": ["1", "2"] * 20})
    table["pill"] = ["drug", "placebo", "placebo", "drug"] * 10
    data = rng.normal(size=(40, 1)) + (table.pill == "drug").to_numpy()[:, None]
    result = ask(data, table, "period * pill", reference="placebo")
    expected = data[table.pill == "drug"].mean() - data[table.pill == "placebo"].mean()
    assert result.edges("drug vs placebo").effect.item() == pytest.approx(expected)
    assert [c.hypothesis.within for c in result.contrasts.values()] == [True, True, False]


def test_more_occasions_than_people_keep_the_error_rate(rng):
    table = pd.DataFrame({"who": np.repeat(range(6), 10), "day": [f"d{k}" for k in range(10)] * 6})
    result = ask(rng.normal(size=(60, 4950)), table, "day")
    assert len(result.contrasts) == 10
    assert np.mean(result.edges("day")[PLAIN] < 0.05) == pytest.approx(0.05, abs=0.012)


@pytest.mark.parametrize("reference", ["v2", "V2", ["visit=v2", "arm=placebo"], {"visit": "v2"}])
def test_a_reference_turns_the_comparison(balanced, reference):
    result = ask(*balanced, "visit + arm", "visit", reference=reference)
    assert list(result.contrasts) == ["visit", "v1 vs v2", "v10 vs v2"]
    assert_allclose(result.edges("v1 vs v2").t, -ask(*balanced, "visit").edges("v2 vs v1").t)


def test_what_cannot_be_tested_is_named_with_a_remedy_that_works(balanced):
    data, table = balanced
    table["age"] = 20 + table.who + np.tile(range(3), 16)
    for rows in (slice(None), slice(1, None)):
        with pytest.raises(ValueError, match=r"age within people.*write between\(age\)"):
            ask(data[rows], table[rows], "visit + age", "within(age)")
    assert "age between people" in ask(data, table, "visit + between(age)").contrasts
    with pytest.raises(ValueError, match=r"within\(who\).*never varies within anyone"):
        ask(data, table, "within(who)")
    rare = (table.visit != "v10") | (table.who < 3)
    with pytest.raises(ValueError, match="'v10' has 3 subjects in whom visit varies"):
        ask(data[rare], table[rare], "visit + arm", "visit")
    assert list(ask(data[rare], table[rare], "visit + arm", "arm").contrasts) == ["drug vs placebo"]
    with pytest.warns(UserWarning, match="iq within people has 1 subjects.*untested"):
        result = ask(data, table.assign(iq=table.who + (table.index == 0)), "iq")
    assert list(result.contrasts) == ["iq between people"]


def test_rows_are_matched_by_index(balanced, rng):
    data, table = balanced
    table.index = table.who.astype(str) + table.visit
    values, model = (
        Connectomes(data, np.ones(48), "abc", index=table.index),
        SecondLevel("visit", "who"),
    )
    expected = model.fit(values, table).test().edges().F
    assert_allclose(model.fit(values, table.sort_values("visit")).test().edges().F, expected)
    with pytest.warns(UserWarning, match="no row for 16 of the 48"):
        assert list(model.fit(values, table.query("visit != 'v2'")).test().contrasts) == [
            "v10 vs v1"
        ]
    with pytest.warns(UserWarning, match="matched by position"):
        model.fit(values, table.reset_index(drop=True))

    scans = pd.Series(list(rng.normal(size=(48, 30, 3))), table.index)
    people, options = table.assign(x=rng.normal(size=48)), {"measure": "correlation"}
    expected = compare_groups(scans, people.arm, people[["x"]], **options).edges("x").t
    turned = compare_groups(scans, people.arm[::-1], people[["x"]].sort_values("x"), **options)
    assert_allclose(turned.edges("x").t, expected)
    with pytest.raises(ValueError, match="indexes of groups and covariates differ"):
        compare_groups(list(scans), people.arm, people[["x"]].sort_values("x"), **options)


def test_a_lag_that_grows_is_found_and_keeps_its_direction(balanced, rng):
    table, scans = balanced[1], rng.normal(size=(48, 150, 4))
    scans[table.visit == "v10", 1:, 3] += 0.5 * scans[table.visit == "v10", :-1, 1]
    values = ConnectomeMeasure(model=MixedEffectVAR()).fit_values(list(scans), clusters=table.who)
    result = SecondLevel("visit", "who").fit(values, table).test()
    edges = result.edges("v10 vs v1").query("significant")
    assert edges[["source", "target"]].to_numpy().tolist() == [[1, 3]]
    assert edges.attrs["directed"]
    assert edges.effect.item() == pytest.approx(0.5, abs=0.12)
    assert result.overall("visit") < 0.01
