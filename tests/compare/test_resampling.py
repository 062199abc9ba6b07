import bct
import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import ConnectivityMeasure
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import squareform

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, compare_groups
from bids_dhlmm.compare.inference._flips import Flips
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.simulate.cohorts import sparse_cohort
from bids_dhlmm.stats._inference import edge_values
from tests.files import second_level

GROUPS = np.repeat([0, 1], 30)
NETWORKS = np.repeat(list("abc"), 4)
SOURCES, TARGETS = np.triu_indices(12, 1)


def contrast(values, table=None, term="group", **options):
    table = pd.DataFrame({"group": GROUPS}).assign(**table or {}).astype({"group": str})
    options = {"networks": NETWORKS, "n_permutations": 5000} | options
    return second_level(values, table, " + ".join(table), term, **options).contrasts.popitem()[1]


@pytest.fixture
def values(rng):
    """Correlated edges, five of which differ a little."""
    values = rng.normal(size=(60, 66)) + 0.5 * rng.normal(size=(60, 1))
    values[:30, :5] += 0.6
    return values


@pytest.mark.parametrize("clusters", [None, np.repeat(np.arange(12), [1, 2, 3] * 4)])
def test_a_draw_is_the_regression_of_flipped_residuals(rng, clusters):
    X = np.column_stack([np.ones(24), rng.exponential(size=(24, 3))])
    y, codes = rng.normal(size=(24, 5)), np.arange(24) if clusters is None else clusters
    test = LinearTest(LinearModel(X, clusters=clusters), np.eye(4)[3], 0 * codes)
    signs = rng.choice(np.float32([-1, 1]), (codes.max() + 1, 3))
    squares, _ = Flips(test, [y]).prepare(y).draw(signs)

    maker = np.eye(24) - X[:, :3] @ np.linalg.pinv(X[:, :3])
    left = linalg.inv(linalg.sqrtm(maker * (codes == codes[:, None]))) @ maker @ y
    for draw in range(3):
        refitted = LinearTest(LinearModel(X, clusters=clusters), np.eye(4)[3], 0 * codes)
        effect, se, _ = refitted.single(signs[codes, draw, None] * left)
        assert_allclose(squares[:, draw], (effect / se) ** 2, rtol=1e-3, atol=1e-6)


def test_the_edge_correction_is_nilearns(values):
    theirs = permuted_ols(GROUPS[:, None] * 1.0, values, n_perm=10_000, random_state=0, verbose=0)
    expected, ours = 10 ** -theirs["logp_max_t"][0], contrast(values, n_permutations=10_000).edges
    assert_allclose(ours.t, -theirs["t"][0])
    assert np.sum((expected > 0.01) & (expected < 0.9)) >= 3
    assert_allclose(ours.p_perm, expected, atol=0.025)


def test_the_components_are_bctpys(values):
    matrices = np.dstack([squareform(row) for row in values])
    p, labels, _ = bct.nbs_bct(matrices[..., :30], matrices[..., 30:], 2.0, k=600, seed=0)
    result, labels = contrast(values, component_threshold=2.0), labels[SOURCES, TARGETS]
    assert (result.edges.component.notna() == (labels > 0)).all()
    assert len(result.components) == len(p)
    assert ((p > 0.01) & (p < 0.9)).any()
    for row in result.components.itertuples():
        (label,) = set(labels[result.edges.component.isin([row.component])])
        expected = p[int(label) - 1]
        assert row.n_edges == np.sum(labels == label)
        assert abs(row.p_perm - expected) < 0.01 + 3 * np.sqrt(expected * (1 - expected) / 600)


def test_each_level_finds_its_own_kind_of_difference(rng):
    noise, first = rng.normal(size=(60, 66)), GROUPS[:, None] == 0
    block = (NETWORKS[SOURCES] == "a") & (NETWORKS[TARGETS] == "c")
    shifted = contrast(noise + 0.35 * first * block).networks.query("significant")
    assert shifted[["source", "target", "n_edges"]].to_numpy().tolist() == [["a", "c", 16]]
    assert shifted.effect.item() == pytest.approx(0.35, abs=0.15)
    mixed = contrast(noise + 0.6 * first * block * np.resize([1, -1], 66))
    row = mixed.networks.query("significant").iloc[0]
    assert row.source == "a"
    assert row.target == "c"
    assert row.p_any < 0.001 < row.p_shift
    assert mixed.overall < 0.01
    hub = contrast(noise + 0.7 * first * ((SOURCES == 5) | (TARGETS == 5)))
    assert hub.nodes.z.idxmax() == 5
    assert hub.nodes.significant[5]
    for table in (hub.nodes, hub.networks, hub.components):
        assert (table.p <= table.p_perm).all()


def test_null_p_values_are_uniform_with_a_noisy_small_group(rng):
    groups = np.arange(60) < 15
    design = {"group": groups, "age": rng.normal(size=60) + groups}
    p = []
    for _ in range(150):
        result = contrast(
            rng.normal(size=(60, 66)) * (1 + groups[:, None]), design, n_permutations=99
        )
        p.append(
            [
                result.overall,
                *(t.p_perm.min() for t in (result.edges, result.nodes, result.networks)),
            ]
        )
    assert_allclose(np.mean(p, axis=0), 0.5, atol=0.075)


def test_a_site_with_one_subject_changes_nothing(values):
    design = {"site": ["lone"] + ["x", "y"] * 29 + ["x"]}
    with pytest.warns(UserWarning, match=r"one subject.*'lone'"):
        first, second = (
            contrast(values + k * (np.arange(60) == 0)[:, None], design) for k in (0, 100)
        )
        with pytest.raises(ValueError, match="'lone' has 1 subjects in the term site"):
            contrast(values, design, "site")
    assert np.isfinite(first.edges.p_perm).all()
    assert first.edges.p_perm.max() > 0.9
    assert_allclose(first.edges[["t", "p_perm"]], second.edges[["t", "p_perm"]], atol=0.03)


def test_an_edge_that_never_varies_is_not_significant(values):
    values[:, 7] = 0
    assert contrast(values).edges.loc[7, ["p", "p_perm"]].tolist() == [1, 1]


@pytest.mark.parametrize("measure", ["direct", "correlation", "tangent"])
def test_workers_and_the_order_of_subjects_do_not_matter_but_the_seed_does(rng, measure):
    subjects, order = sparse_cohort(rng, 12, 60, 60).subjects, rng.permutation(60)

    def p_values(subjects, groups, n_jobs=1, **options):
        options |= {"measure": measure, "networks": NETWORKS, "n_permutations": 600}
        result = compare_groups(subjects, groups, model=MixedEffectGGM(n_jobs=n_jobs), **options)
        tables = (result.edges(), result.nodes(), result.networks())
        return np.concatenate([[result.overall()], *(table.p_perm for table in tables)])

    expected = p_values(subjects, GROUPS)
    assert np.array_equal(p_values(subjects, GROUPS, 3), expected)
    assert_allclose(p_values([7 * subjects[i] for i in order], GROUPS[order]), expected, atol=0.004)
    assert not np.array_equal(p_values(subjects, GROUPS, random_state=1), expected)


def test_a_var_has_ordered_pairs_of_networks_and_no_own_lags(rng):
    subjects = rng.normal(size=(60, 80, 12))
    subjects[:30, 1:, 8:] += 0.15 * subjects[:30, :-1, :4]
    subjects[:30, 1:, 5] += 0.5 * subjects[:30, :-1, 5]
    result = compare_groups(list(subjects), GROUPS, model=MixedEffectVAR(), networks=NETWORKS)
    networks, own_lags = result.networks(), result.edges().query("source == target")
    assert networks.n_edges.sum() == 132
    assert len(networks) == 9
    assert networks.query("significant")[["source", "target"]].to_numpy().tolist() == [["a", "c"]]
    assert own_lags.t.max() > 8
    assert own_lags.p_perm.isna().all()
    assert own_lags.component.isna().all()


def test_without_networks_the_message_says_what_they_add(rng):
    result = compare_groups(list(rng.normal(size=(60, 30, 3))), GROUPS, measure="correlation")
    with pytest.raises(ValueError, match="broad, weak effects"):
        result.networks()


def test_tangent_values_do_not_differ_by_how_many_windows_two_runs_give(rng):
    def run(frames):
        return rng.normal(size=(frames, 12)) @ (np.eye(12) + 1.0 + 0.5 * rng.normal(size=(12, 12)))

    subjects = [[run(40 + 80 * group) for _ in range(2)] for group in np.repeat([0, 1], 100)]
    assert compare_groups(subjects, np.repeat([0, 1], 100), measure="tangent").overall() > 0.01


def test_tangent_values_do_not_differ_by_the_length_of_the_scan(rng):
    mixing = np.eye(12) + 1.0
    subjects = [rng.normal(size=(30 + 60 * group, 12)) @ mixing for group in GROUPS]
    assert compare_groups(subjects, GROUPS, measure="tangent").overall() > 0.01
    plain = ConnectivityMeasure(kind="tangent").fit_transform([zscore(run) for run in subjects])
    assert contrast(edge_values(plain, False)).overall < 0.01


def test_a_pair_of_many_groups_is_resampled_as_if_everyone_counted(rng, monkeypatch):
    table = pd.DataFrame({"g": np.repeat(list("abcde"), [5, 6, 5, 9, 7])})
    data, weights = rng.normal(size=(32, 45)), rng.uniform(0.5, 2, 32)
    options = {
        "weights": weights,
        "n_permutations": 2000,
        "reference": "a",
        "component_threshold": 1.5,
    }
    short = second_level(data, table, "g", **options).contrasts["b vs a"]
    monkeypatch.setattr(Flips, "_narrow", lambda _: None)
    full = second_level(data, table, "g", **options).contrasts["b vs a"]
    assert len(set(short.maxima["edges"])) <= 2**10 + 1
    for level, draws in full.maxima.items():
        assert_allclose(short.maxima[level], draws, rtol=1e-3, atol=1e-3)


def test_more_patterns_of_signs_than_a_float_can_count(rng):
    table = pd.DataFrame({"group": ["a", "b"] * 600})
    data = rng.normal(size=(1200, 3)) + 0.5 * table[["group"]].eq("a").to_numpy()
    result = second_level(data, table, "group", n_permutations=99)
    assert result.overall() == result.summary().p_smallest[0] == 0.01
