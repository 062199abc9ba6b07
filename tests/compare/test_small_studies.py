"""Moderated variances, the verdict, and tests of what was chosen beforehand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from bids_dhlmm import Connectomes, MixedEffectGGM, MixedEffectVAR, SecondLevel, compare_groups
from bids_dhlmm.compare.inference._resampling import verdicts
from bids_dhlmm.simulate.cohorts import sparse_cohort, var_cohort
from bids_dhlmm.stats._moderation import Edges, Posterior
from tests.files import second_level

pytestmark = pytest.mark.filterwarnings("ignore:.*Only .* subjects")
SOURCES, TARGETS = np.triu_indices(40, 1)
SPREAD = np.exp((SOURCES + TARGETS) / 40)


def groups(*sizes):
    return {"group": np.repeat(list("abc")[: len(sizes)], sizes)}


@pytest.mark.parametrize(("rank", "shared"), [(1, 0), (1, 0.3), (3, 0.1)])
def test_p_is_the_literal_integral(rng, rank, shared):
    level, factors = rng.uniform(1, 3, 800), np.where(rng.random(800) < 0.1, 6.0, 1.0)
    variance, sizes = level * factors * rng.chisquare(7, 800) / 7, rng.uniform(0.1, 12, 800)
    posterior = Posterior(variance, level, 7.0, rank, shared)
    assert posterior.prior[posterior.grid > np.log(3)].sum() == pytest.approx(0.1, abs=0.03)
    df_edge, theirs = 7 / (1 - shared), 7 / max(shared, 1e-4)
    for edge, p in enumerate(posterior.p(sizes)[:12]):
        truths = level[edge] * np.exp(posterior.grid)
        weights = (
            posterior.prior * stats.chi2.pdf(df_edge * variance[edge] / truths, df_edge) / truths
        )
        # The level's own error is a chi-square too.
        errors = stats.chi2(theirs, scale=1 / theirs)
        grid = np.linspace(*errors.ppf([1e-14, 1 - 1e-14]), 4001)[:, None]
        tails = stats.chi2.sf(sizes[edge] ** 2 * grid / truths, rank) @ weights / weights.sum()
        assert p == pytest.approx(
            integrate.simpson(tails * errors.pdf(grid[:, 0]), x=grid[:, 0]), rel=0.01
        )


@pytest.mark.parametrize("directed", [False, True])
def test_a_level_is_the_regression_on_regions_without_the_edge_itself(rng, directed):
    sources, targets = np.divmod(np.arange(256), 16) if directed else np.triu_indices(16, 1)
    (variance, guide), edges = rng.chisquare(5, (2, len(sources))), Edges(16, directed)
    usable, ends = edges.usable(variance), np.eye(16)
    both = [ends[sources], ends[targets]] if directed else [ends[sources] + ends[targets]]
    X, y = np.column_stack([*both, np.log(guide)])[usable], np.log(variance[usable])
    left_out = [X[k] @ np.linalg.lstsq(np.delete(X, k, 0), np.delete(y, k))[0] for k in range(9)]
    assert_allclose(np.log(edges.level(variance, usable, guide)[:9]), left_out, atol=1e-5)


def test_the_noise_that_edges_share(rng):
    noise, common = rng.normal(size=(40, 780)), rng.normal(size=(40, 1))
    assert Edges(40, False).shared_noise(noise * rng.uniform(0.5, 2, (40, 1)), 1) < 0.01
    assert Edges(40, False).shared_noise(noise + common / common.std(), 1) == pytest.approx(
        0.25, abs=0.05
    )


@pytest.mark.parametrize("sizes", [(5, 60), (5, 8, 30)])
def test_a_small_group_keeps_its_error_rate_far_in_the_tail(rng, sizes):
    results = [
        second_level(SPREAD * rng.normal(size=(sum(sizes), 780)), groups(*sizes), "group").edges()
        for _ in range(25)
    ]
    edges = pd.concat(results)
    assert np.mean(edges.p < 0.05) == pytest.approx(0.05, abs=0.008)
    assert np.sum(edges.p < 1e-4) <= stats.poisson.isf(0.001, 1.95)
    assert len(sizes) == 3 or np.sum(edges.p_plain < 1e-4) > 12


def test_with_few_edges_the_smallest_group_decides_the_tail(rng):
    edges = pd.concat(
        second_level(rng.normal(size=(65, 91)), groups(5, 60), "group").edges() for _ in range(160)
    )
    assert np.sum(edges.p < 1e-3) <= stats.poisson.isf(0.001, 14.6) < np.sum(edges.p_plain < 1e-3)
    assert edges.p[edges.p_plain > 0.01].equals(edges.p_plain[edges.p_plain > 0.01])


def test_moderation_finds_more_and_its_intervals_and_detectable_size_agree(rng):
    noise, first = SPREAD * rng.normal(size=(16, 780)), np.arange(16)[:, None] < 8
    null = second_level(noise, groups(8, 8), "group", alpha=0.1).edges()
    assert ((null.ci_low > 0) | (null.ci_high < 0)).equals(null.p < 0.1)
    shifted = noise + first * null.detectable.to_numpy()
    edges = second_level(shifted, groups(8, 8), "group").edges()
    assert np.mean(edges.p < 0.1 / 780) == pytest.approx(0.8, abs=0.06)
    assert np.mean(edges.p_plain < 0.1 / 780) < 0.4
    few = second_level(
        np.where(some := np.arange(780) % 77 == 5, shifted, noise),
        groups(8, 8),
        "group",
        n_permutations=500,
    )
    assert np.mean(few.edges().p_perm[some] < 0.1) > 0.5
    beyond = second_level(shifted, groups(8, 8), "group", min_effect=3).edges()
    assert (beyond.p > edges.p).all()
    assert beyond.p[beyond.effect.abs() < 3].min() > 0.4


def test_the_order_of_regions_and_people_and_the_scale_do_not_matter(rng):
    data, rows, turn = SPREAD * rng.normal(size=(70, 780)), rng.permutation(70), rng.permutation(40)
    position = np.zeros((40, 40), dtype=int)
    position[SOURCES, TARGETS] = position[TARGETS, SOURCES] = range(780)
    columns, table = position[turn[SOURCES], turn[TARGETS]], pd.DataFrame(groups(6, 64))
    first = second_level(data, table, "group", n_permutations=300).edges()
    second = second_level(
        9 * data[rows][:, columns],
        table.iloc[rows].reset_index(),
        "group",
        n_permutations=300,
        n_jobs=2,
    ).edges()
    assert_allclose(second.p, first.p[columns], rtol=1e-4)
    assert_allclose(second.p_perm, first.p_perm[columns], atol=0.004)


@pytest.mark.parametrize(
    ("Model", "simulate"), [(MixedEffectGGM, sparse_cohort), (MixedEffectVAR, var_cohort)]
)
def test_a_small_population_has_more_edges_found(rng, Model, simulate):
    subjects, truth, _ = simulate(rng, n_regions=30, n_subjects=8)
    with pytest.warns(UserWarning, match="inference 'moderated' finds more"):
        plain = Model().fit(subjects).edges()
    model = Model(inference="moderated").fit(subjects)
    edges = model.edges()
    assert "p_plain" not in plain
    assert edges.p_plain.equals(plain.p)
    assert edges.effect.equals(plain.effect)
    assert_allclose(model.pvalue_[edges.target, edges.source], edges.p)
    real = truth[edges.target, edges.source] != 0
    assert edges.significant[real].sum() > 1.5 * plain.significant[real].sum() + 1
    assert edges.significant[~real].sum() <= 1


def test_the_verdict_is_the_rank_of_the_smallest_rank(rng):
    tables = rng.normal(size=(6, 400)) + rng.normal(size=400)
    tables[2, 0] = 2.5
    smallest = stats.rankdata(-tables, axis=1).min(axis=0)
    assert np.mean(smallest < smallest[0]) < verdicts(tables)[0] <= np.mean(smallest <= smallest[0])
    assert verdicts(tables[2:3])[0] == verdicts(tables[[2, 2]])[0] == np.mean(tables[2] >= 2.5)


def test_all_measures_get_the_same_draws_and_pairs_their_factors_verdict(rng):
    data = rng.normal(size=(30, 66))
    one = Connectomes(data, np.ones(30), range(12))
    other = Connectomes(data[:, ::-1], np.ones(30), range(12), measure="other")
    model = SecondLevel("group", reference="a", levels="overall", n_permutations=500)
    summary = model.fit([one, other], groups(10, 10, 10)).test().summary()
    assert_allclose(
        summary.p_study, summary.p_overall[summary.contrast == "group"].iloc[0], atol=0.003
    )
    assert len(summary) == 6


def test_chosen_regions_are_a_smaller_family(rng):
    data, networks = rng.normal(size=(30, 780)), np.repeat(["Visual", "Motor", "x", "y"], 10)
    data[:15, (SOURCES < 10) & (TARGETS < 10)] += 0.35
    options = {"networks": networks, "n_permutations": 500}
    whole = second_level(data, groups(15, 15), "group", **options)
    part = second_level(data, groups(15, 15), "group", test_regions=["visual", 12], **options)
    edges, inside = part.edges(), np.isin(SOURCES, range(10)) & np.isin(TARGETS, [*range(10), 12])
    for column in ("p_holm", "p_perm", "detectable"):
        assert (edges[column].notna() == inside).all()
    assert edges.p.equals(whole.edges().p)
    assert part.detectable() < 0.9 * whole.detectable()
    assert part.networks().n_edges.tolist() == [45, 10]
    assert len(part.nodes()) == 11
    assert part.overall() < 0.01 < whole.overall()
    with pytest.raises(ValueError, match=r"'motr'. The nearest are \['Motor'"):
        second_level(data, groups(15, 15), "group", test_regions="motr", **options)
    with pytest.raises(ValueError, match="'networks' needs each region's network"):
        second_level(data, groups(15, 15), "group", levels=["networks"])


@pytest.mark.parametrize("smallest", [4, 5])
def test_one_rule_for_the_smallest_group(rng, smallest):
    scans, table = list(rng.normal(size=(30, 20, 3))), pd.DataFrame(groups(smallest, 30 - smallest))
    cells = pd.DataFrame(groups(15, 15)).assign(sex=np.arange(30) % 15 < smallest)
    for options in (
        {"groups": table.group},
        {"covariates": table, "formula": "group"},
        {"covariates": cells, "formula": "group * sex", "test": "group:sex"},
    ):
        if smallest == 5:
            assert compare_groups(
                scans, measure="correlation", n_permutations=0, **options
            ).contrasts
            continue
        with pytest.raises(ValueError, match=r"has 4 subjects.*at least 5"):
            compare_groups(scans, measure="correlation", **options)


def edges_of_unequal_noise(rng, shift):
    """Test 12 against 100, where the quietest edge differs by ``shift`` of its SDs."""
    sd = np.exp(rng.normal(0, 0.25, 435))
    data = rng.normal(size=(112, 435)) * sd
    data[:12, sd.argmin()] += shift * sd.min()
    values = Connectomes(data, np.ones(112), list(range(30)))
    table = pd.DataFrame({"group": ["patient"] * 12 + ["control"] * 100})
    return SecondLevel("group", n_permutations=499).fit(values, table).test().edges(), sd.argmin()


def test_resampling_finds_a_quiet_edge_beside_a_large_group(rng):
    studies = [edges_of_unequal_noise(rng, 2.5) for _ in range(8)]
    assert all(edges["p_perm"][quietest] <= 0.05 for edges, quietest in studies)


def test_p_perm_never_contradicts_p(rng):
    edges = edges_of_unequal_noise(rng, 1.2)[0]
    assert edges.sort_values(["p", "p_perm"])["p_perm"].is_monotonic_increasing
