import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_dhlmm import Norms

pytestmark = pytest.mark.filterwarnings("ignore")
NETWORKS = np.repeat(list("abcd"), 5)
COLUMNS = ["z", "p", "n_regions", "n_edges"]


def scans(rng, count, n_frames=120):
    return list(
        rng.normal(size=(count, n_frames, 20))
        + np.repeat(rng.normal(size=(count, n_frames, 4)), 5, axis=2)
    )


def rewired(scan):
    """The first region follows the last network instead of its own."""
    return np.column_stack([scan[:, -5:].mean(axis=1) + scan[::-1, 0] / 2, scan[:, 1:]])


def test_a_pair_of_networks_has_the_literal_t_of_a_new_person(rng):
    everyone, table = scans(rng, 16), pd.DataFrame({"age": np.r_[20:35, 30]})
    norms = Norms("age", ["x"] * 20, serial=None).fit(everyone[:15], table[:15])
    (pair,) = norms.score(everyone[15:], table[15:]).networks.itertuples()
    means = np.array(
        [np.arctanh(np.corrcoef(s.T)[np.triu_indices(20, 1)]).mean() for s in everyone]
    )
    design = np.column_stack([np.ones(16), table.age])

    def z_of(person, others):
        fit, squares, *_ = np.linalg.lstsq(design[others], means[others])
        leverage = design[person] @ np.linalg.solve(
            design[others].T @ design[others], design[person]
        )
        df = len(others) - 2
        t = (means[person] - design[person] @ fit) / np.sqrt(squares[0] / df * (1 + leverage))
        return stats.norm.ppf(stats.t.cdf(t, df))

    controls = np.abs([z_of(k, np.delete(range(15), k)) for k in range(15)])
    assert (pair.value, pair.z) == pytest.approx((means[15], z_of(15, range(15))), rel=0.01)
    t = (abs(pair.z) - controls.mean()) / controls.std(ddof=1) / np.sqrt(1 + 1 / 15)
    assert pair.p == pytest.approx(stats.t.sf(t, 13), abs=0.005)


def test_healthy_people_are_rarely_flagged_even_if_short_or_incomplete(rng):
    people = []
    for _ in range(15):
        cases = scans(rng, 5) + scans(rng, 5, 45) + scans(rng, 5)
        for scan in cases[10:]:
            scan[:, :3] = np.nan
        people.append(Norms(networks=NETWORKS).fit(scans(rng, 14)).score(cases).people)
    people = pd.concat(people)
    flagged = people[["atypical", "n_regions", "n_networks", "n_edges"]] > 0
    assert 0.01 < flagged.mean().mean() < 0.08
    assert flagged.groupby(people.index // 5).mean().max(axis=None) < 0.15


def test_a_rewired_region_is_found_beside_a_missing_one(rng):
    patient = rewired(scans(rng, 1)[0])
    patient[:, 7] = np.nan
    scores = Norms(networks=NETWORKS).fit(scans(rng, 20)).score(pd.Series({"pat": patient}))
    regions, edges = scores.regions.set_index("region"), scores.edges("pat")
    assert regions.z.idxmax() == 0
    assert regions.significant[0]
    assert (
        regions.index[regions.missing].tolist() == regions.index[regions.z.isna()].tolist() == [7]
    )
    assert set(edges.source[edges.significant]) == {0}
    assert edges.z.isna().sum() == 19
    assert scores.people.loc["pat", "n_edges"] == edges.significant.sum()


def test_order_scale_workers_and_other_cases_change_nothing(rng):
    controls, cases, order = scans(rng, 12), scans(rng, 3), rng.permutation(20)
    first = Norms().fit(controls).score(cases).people[COLUMNS]
    controls, cases = ([3 + 9 * scan[:, order] for scan in cohort] for cohort in (controls, cases))
    second = Norms(n_jobs=2).fit(controls[::-1]).score(cases[2:]).people[COLUMNS]
    assert_allclose(second, first[2:], rtol=1e-4)


def test_a_covariate_is_learned_from_controls_and_its_range_is_watched(rng):
    everyone = scans(rng, 31)
    everyone = [rewired(scan) if k % 2 == 0 else scan for k, scan in enumerate(everyone)]
    table = pd.DataFrame({"site": np.arange(31) % 2, "fd": rng.random(31), "age": np.arange(31)})
    norms = Norms("C(site) + age", motion="fd").fit(everyone[:30], table[:30])
    case = table[30:].assign(fd=0.5, age=10)
    assert norms.score(everyone[30:], case.astype({"site": float})).people.warning.item() == ""
    assert norms.score(everyone[30:], case.assign(site=1)).people.n_edges.item() > 0
    with pytest.warns(UserWarning, match="age is outside the controls' range, 0 to 29"):
        scores = norms.score(everyone[30:], case.assign(site=7, fd=3, age=40))
    assert "site is 7, which no control has" in scores.people.warning.item()
    assert "fd is outside" in scores.people.warning.item()


def test_a_change_is_judged_against_the_controls_changes(rng, tmp_path):
    def visits(count, changed):
        series = [
            rewired(s) if changed and k % 2 else s for k, s in enumerate(scans(rng, 2 * count))
        ]
        return series, pd.DataFrame(
            {"id": np.arange(2 * count) // 2, "when": ["pre", "post"] * count}
        )

    Norms(person="id", visit="when").fit(*visits(20, True)).save(tmp_path / "norm.npz")
    norms = Norms.load(tmp_path / "norm.npz")
    assert norms.score(*visits(10, True)).changes.people.atypical.sum() <= 2
    scores = norms.score(*visits(1, False))
    assert scores.changes.people.visits.tolist() == ["pre to post"]
    assert scores.changes.regions.z.idxmax() == 0
    assert scores.changes.people.n_regions.item()
    once = Norms(person="id", visit="when").fit(scans(rng, 10), {"id": range(10), "when": "pre"})
    with pytest.warns(UserWarning, match="Changes from pre to post are not judged"):
        scores = once.score(*visits(1, False))
    assert scores.changes is None
    assert "the norm is of pre" in scores.people.warning[1]


def test_a_saved_norm_holds_nothing_by_person(rng, tmp_path):
    table, cases = pd.DataFrame({"sex": list("fm") * 7})[:13], scans(rng, 2, 70)
    norms = Norms("sex", NETWORKS).fit(scans(rng, 13), table)
    norms.save(tmp_path / "norm.npz")
    with np.load(tmp_path / "norm.npz") as stored:
        assert not any(13 in stored[name].shape for name in stored)
    again = Norms.load(tmp_path / "norm.npz").score(cases, table[:2])
    pd.testing.assert_frame_equal(again.networks, norms.score(cases, table[:2]).networks)


def test_faults_are_named(rng):
    controls, table = scans(rng, 10), pd.DataFrame({"age": range(10)})
    norms = Norms().fit(controls)
    short = norms.score([controls[0][:12]]).people.iloc[0]
    assert np.isnan(short.p)
    assert "fewer than" in short.warning
    for words, call in {
        "needs 10 controls, but there are 9": lambda: Norms().fit(controls[:9]),
        "19 regions and the first have 20": lambda: norms.score([controls[0][:, 1:]]),
        "control 10 has missing": lambda: Norms().fit([*controls, controls[0] * range(20)]),
        "0 degrees of freedom": lambda: Norms("C(age)").fit(controls, table),
        "who else is scored": lambda: Norms("center(age)").fit(controls, table),
        "9 rows for 10 scans": lambda: Norms("age").fit(controls, table[1:]),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_a_case_far_beyond_the_controls_gets_no_result_and_a_near_one_is_still_found(rng):
    norms = Norms("age").fit(scans(rng, 17), pd.DataFrame({"age": np.linspace(45, 65, 17)}))
    case = rng.permutation(scans(rng, 1)[0], axis=1)
    people = norms.score([case] * 3, pd.DataFrame({"age": [65, 72, 85]})).people
    assert people.atypical.tolist() == [True, True, False]
    assert people.z[1] == pytest.approx(people.z[0])
    assert np.isnan(people.p[2])
    assert "age is too far from the controls', so no result" in people.warning[2]


def test_a_rise_of_every_correlation_is_atypical(rng):
    cases = [scan + 1.5 * rng.normal(size=(120, 1)) for scan in scans(rng, 5)]
    scores = Norms().fit(scans(rng, 20)).score(cases)
    assert scores.people.atypical.all()
    assert (scores.regions.strength > 2).all()


def test_overall_strength_is_a_t_test_against_the_controls_left_out_in_turn(rng):
    everyone = scans(rng, 16)
    pairs = np.triu_indices(20, 1)
    means = np.array([np.arctanh(np.corrcoef(scan.T)[pairs]).mean() for scan in everyone])
    people = Norms(serial="none").fit(everyone[:15]).score(everyone[15:]).people
    t = (means[15] - means[:15].mean()) / means[:15].std(ddof=1) / np.sqrt(1 + 1 / 15)
    assert people.p_strength.item() == pytest.approx(2 * stats.t.sf(abs(t), 14), abs=0.005)


def test_among_few_regions_an_extreme_edge_is_significant(rng):
    def scan(r):
        values = rng.normal(size=(120, 6))
        values[:, 1] = r * values[:, 0] + np.sqrt(1 - r**2) * values[:, 1]
        return values

    for _ in range(8):
        scores = Norms().fit([scan(0.5) for _ in range(20)]).score([scan(-0.95)])
        assert scores.edges().p[0] < 0.01


def test_twins_among_the_controls_do_not_make_others_atypical(rng):
    families = [k // 2 for k in range(12)] + list(range(6, 46))
    loadings = np.repeat(np.eye(4), 6, axis=1) + 0.4 * rng.normal(size=(46, 4, 24))
    everyone = list(
        rng.normal(size=(52, 400, 24)) + rng.normal(size=(52, 400, 4)) @ loadings[families]
    )
    table = pd.DataFrame({"family": families})
    ignored, allowed = (
        Norms(cluster=cluster)
        .fit(everyone[:12], table[:12])
        .score(everyone[11:], table[11:])
        .people
        for cluster in (None, "family")
    )
    assert (ignored.n_edges > 0).sum() > 8
    assert (allowed.atypical | (allowed.n_edges > 0)).sum() <= 6
    assert allowed.warning.str.contains("a relative").tolist() == [True] + [False] * 40


@pytest.mark.parametrize(
    ("controls", "usual", "unlike", "words"),
    [
        ({"tr": [0.72] * 20}, 0.72, 2.16, "tr is 2.16, which no control has"),
        ({"site": ["A"] * 19 + ["B"]}, "A", "B", "site is B, which fewer than 5 controls have"),
        ({"mean_fd": [*np.linspace(0.1, 0.2, 19), 0.6]}, 0.15, 0.4, "mean_fd is above 0.195"),
    ],
)
def test_a_case_who_is_unlike_most_controls_is_warned_of(
    rng, tmp_path, controls, usual, unlike, words
):
    Norms().fit(scans(rng, 20), pd.DataFrame(controls)).save(tmp_path / "norm.npz")
    cases = pd.DataFrame({name: [usual, unlike] for name in controls})
    warnings = Norms.load(tmp_path / "norm.npz").score(scans(rng, 2), cases).people.warning
    assert warnings[0] == ""
    assert words in warnings[1]


def test_a_case_with_more_runs_is_warned_of(rng):
    scores = Norms().fit(scans(rng, 12)).score([scans(rng, 2)])
    assert scores.people.warning.item() == "number of runs is 2, which no control has"


def test_a_curve_predicts_a_case_better_than_a_line_and_survives_saving(rng, tmp_path):
    ages = pd.DataFrame({"age": np.r_[np.linspace(10, 80, 60), 45]})
    shared = 2 * np.sin(np.pi * (ages.age - 10) / 70)
    everyone = [
        s + w * rng.normal(size=(120, 1)) for s, w in zip(scans(rng, 61), shared, strict=True)
    ]
    line, curve = (
        Norms(formula, ["x"] * 20, serial=None).fit(everyone[:60], ages[:60])
        for formula in ("age", "s(age)")
    )
    curve.save(tmp_path / "norm.npz")
    by_line, by_curve, by_saved = (
        norm.score(everyone[60:], ages[60:]).networks.iloc[0]
        for norm in (line, curve, Norms.load(tmp_path / "norm.npz"))
    )
    assert abs(by_curve.value - by_curve.expected) < abs(by_line.value - by_line.expected) / 2
    assert by_saved.z == pytest.approx(by_curve.z)
