"""What else goes with a term, and whether the finding that made the verdict holds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_dhlmm import Connectomes, SecondLevel, compare_groups
from bids_dhlmm.compare.checks._grounds import Grounds
from bids_dhlmm.settings import LEVELS

N_EDGES = 190


def fitted(data, table, formula="group", measure="direct", **options):
    values = Connectomes(data, np.ones(len(data)), range(20), measure=measure)
    return SecondLevel(formula, n_permutations=499, **options).fit(values, table)


def two_groups(count=80, **columns):
    return pd.DataFrame({"group": ["a", "b"] * (count // 2), **columns})


def test_the_association_is_a_partial_correlation_of_ranks(rng):
    table = two_groups(age=rng.normal(size=80))
    table["mean_fd"] = np.exp(0.5 * (table.group == "a") + table.age + rng.normal(size=80))
    row = fitted(rng.normal(size=(80, N_EDGES)), table, "group + age").confounds("group").iloc[0]
    left = [
        column - np.polyval(np.polyfit(table.age, column, 1), table.age)
        for column in (table.mean_fd.rank(), 1.0 * (table.group == "a"))
    ]
    r = abs(np.corrcoef(*left)[0, 1])
    assert row.fact == "motion"
    assert row.r == pytest.approx(r)
    assert row.p == pytest.approx(2 * stats.t.sf(r * np.sqrt(77 / (1 - r**2)), 77))


@pytest.mark.parametrize("column", ["tr", "n_runs", "pipeline", "SITE_ID"])
def test_a_fact_that_is_the_grouping_cannot_be_told_from_it(rng, column):
    table = two_groups(**{column: [1, 2] * 40})
    data = rng.normal(size=(80, N_EDGES)) + 0.5 * table[[column]].to_numpy()
    (row,) = fitted(data, table).confounds().itertuples()
    assert row.goes_with
    assert not row.separable
    assert np.isnan(row.p_adjusted)


@pytest.mark.parametrize("formula", ["group", "group + mean_fd"])
@pytest.mark.parametrize("cause", ["group", "motion"])
def test_a_finding_is_kept_only_if_motion_did_not_make_it(rng, cause, formula):
    table = two_groups(160)
    table["mean_fd"] = 0.9 * (table.group == "a") + rng.normal(size=160)
    source = table.mean_fd if cause == "motion" else table.group == "a"
    data = rng.normal(size=(160, N_EDGES)) + 0.4 * np.outer(source, rng.normal(size=N_EDGES))
    model = fitted(data, table, formula)
    (row,) = model.confounds("group").itertuples()
    assert row.goes_with
    assert row.in_model == ("mean_fd" in formula)
    assert (row.separable and model.test("group").contrasts["a vs b"].says_yes) == (
        cause == "group"
    )


def test_adjusting_gives_what_a_model_with_the_fact_gives(rng):
    table = two_groups()
    table["mean_fd"] = (table.group == "a") + rng.normal(size=80)
    data = rng.normal(size=(80, N_EDGES)) + 0.14 * table[["mean_fd"]].to_numpy()
    data += 0.2 * table[["group"]].eq("a").to_numpy()
    options = {"levels": ["overall"]}
    adjusted = fitted(data, table, **options).confounds().p_adjusted.item()
    literal = fitted(data, table, "group + mean_fd", **options).test("group").overall()
    assert adjusted == pytest.approx(literal, abs=0.06)


def test_a_fact_is_not_checked_against_itself(rng):
    table = two_groups(mean_fd=rng.random(80), site=list("wxyz") * 20)
    model = fitted(rng.normal(size=(80, N_EDGES)), table, "mean_fd + site")
    rows = model.confounds(["mean_fd", "site"])
    assert rows[["contrast", "fact"]].to_numpy().tolist() == [
        ["mean_fd", "site"],
        ["site", "motion"],
    ]


def test_timing_that_the_site_settles_is_no_difference(rng):
    table = pd.DataFrame(
        {"group": list("aaab" * 10 + "abbb" * 10), "site": list("x" * 40 + "y" * 40)}
    )
    table["tr"] = np.where(table.site == "x", 2.0, 0.8)
    rows = fitted(rng.normal(size=(80, N_EDGES)), table, "group + site").confounds("group")
    assert rows.set_index("fact").in_model.to_dict() == {"repetition time": True, "site": True}
    assert rows.separable.all()


def test_motion_that_differs_between_visits_is_seen(rng):
    table = pd.DataFrame({"who": np.repeat(range(30), 2), "visit": ["v1", "v2"] * 30})
    motion = np.repeat(rng.normal(size=30), 2) + (table.visit == "v2") + 0.5 * rng.normal(size=60)
    data = rng.normal(size=(60, N_EDGES)) + 0.5 * motion.to_numpy()[:, None]
    (row,) = fitted(data, table, "visit", person="who", motion=motion).confounds().itertuples()
    assert row.goes_with
    assert not row.separable


def test_unrelated_facts_go_with_a_term_by_chance_alone(rng):
    facts = {f"number {k}": np.repeat(rng.random(40), 2) for k in range(150)}
    facts |= {f"kind {k}": np.repeat(rng.choice(list("pqr"), 40), 2) for k in range(150)}
    table = pd.DataFrame({"group": list("aabb") * 20, "family": np.repeat(range(40), 2)})
    model = fitted(rng.normal(size=(80, N_EDGES)), table, cluster="family", scan_facts=facts)
    assert 0.015 < model.set_params(n_permutations=0).confounds().goes_with.mean() < 0.09


def test_compare_groups_warns_of_what_it_is_told(rng):
    scans = list(rng.normal(size=(24, 60, 4)))
    with pytest.warns(UserWarning, match="groups differ in repetition time"):
        compare_groups(scans, ["a", "b"] * 12, scan_facts={"repetition time": [0.7, 2.1] * 12})


def one_edge_study(rng, carriers):
    table = two_groups(120, site=np.repeat(list("xyz"), 40))
    data = rng.normal(size=(120, N_EDGES))
    data[:, 7] += (table.group == "a") * carriers(table)
    return fitted(data, table, "group + site", site="site")


def test_the_check_follows_the_edge_that_made_the_verdict(rng):
    # A t near 7 is clear in any subset, and too little to show in the sum over all edges.
    model = one_edge_study(rng, lambda table: 1.3)
    rows = model.robustness("group")
    assert rows.finding.str.contains(r"edges? \(0 – 8").all()
    assert rows.holds.all()


def test_an_edge_of_one_site_does_not_hold_without_it(rng):
    rows = one_edge_study(rng, lambda table: 5.0 * (table.site == "y")).robustness("group")
    assert not rows.set_index("left_out").holds["y"]


def test_noise_does_not_hold(rng):
    rows = one_edge_study(rng, lambda table: 0.0).robustness("group")
    assert rows.p_leading.min() < 0.05
    assert not rows.holds.any()


@pytest.mark.parametrize("level", LEVELS)
def test_a_finding_at_any_level_is_named_and_checked(rng, level):
    table, data = two_groups(), rng.normal(size=(80, N_EDGES))
    data[::2, :19] += 1.2
    networks = ["seed"] + ["other"] * 19
    model = fitted(data, table, measure="correlation", levels=[level], networks=networks)
    finding = Grounds.of(list(model.test().contrasts.values()), [level])
    (row,) = model.robustness().itertuples()
    assert finding.level == level
    assert finding.penalty == pytest.approx(1, abs=0.1)
    assert row.finding == finding.describe()
    assert row.holds


def test_a_held_out_size_has_an_interval_that_covers_nothing_as_often_as_it_should(rng):
    studies = [fitted(rng.normal(size=(40, N_EDGES)), two_groups(40)) for _ in range(30)]
    rows = pd.concat([model.held_out() for model in studies])
    assert ((rows.leading_size_held_out_low > 0) | (rows.leading_size_held_out_high < 0)).sum() <= 3
    assert (rows.leading_size_held_out_high - rows.leading_size_held_out_low).median() < 1.2
