"""The level "pattern", against literal formulas and on cohorts with a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from bids_dhlmm import ConnectomeMeasure, Connectomes, SecondLevel
from bids_dhlmm.compare.inference import _pattern
from bids_dhlmm.compare.inference._flips import dealt_signs
from bids_dhlmm.compare.inference._metric import Metric
from bids_dhlmm.stats._parallel import Workers


def hidden_difference(rng, n_people=60, size=0.6):
    """People vary greatly along three directions, and the groups differ along a fourth."""
    table = pd.DataFrame({"g": ["a", "b"] * (n_people // 2), "age": rng.normal(size=n_people)})
    data = 3 * rng.normal(size=(n_people, 3)) @ rng.normal(size=(3, 190))
    data += rng.normal(size=data.shape) + size * np.outer(table.g == "a", rng.normal(size=190))
    keys = rng.random(n_people)
    return Connectomes(
        data, np.ones(n_people), list(range(20)), False, "correlation", keys=keys
    ), table


def literal_statistics(data, term, others, signs):
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    identity, weights = np.eye(len(data)), np.ones(len(data))
    for _ in range(7):
        used, weighted = weights, weights[:, None] * others
        maker = identity - weighted @ np.linalg.pinv(weighted)
        left = maker @ (weights[:, None] * data)
        products = left @ left.T
        penalty = np.trace(products) / (len(data) - others.shape[1])
        whitened = products @ np.linalg.inv(products + penalty * identity)
        row_variances = np.diag(whitened) / np.diag(maker)
        weights = weights * (row_variances / row_variances.mean()) ** -0.6
    column = maker @ (used * term)
    columns = [column, *(maker @ (column * flip / np.sqrt(np.diag(maker))) for flip in signs.T)]
    return [c @ whitened @ c / (c**2 @ row_variances) for c in columns]


def test_the_statistic_and_its_draws_are_the_literal_ones(rng):
    values, table = hidden_difference(rng, 30)
    result = SecondLevel("g + age", n_permutations=40).fit(values, table).test("g")
    signs = 1 - 2.0 * np.unpackbits(dealt_signs(values.keys, 40, 0), axis=1)
    others = np.column_stack([np.ones(30), table.age])
    literal = literal_statistics(values.data, (table.g == "a").to_numpy(float), others, signs)
    assert_allclose(result.contrasts["a vs b"].maxima["pattern"], literal, rtol=1e-4)
    assert result.pattern() == np.mean(np.array(literal) >= literal[0])


def test_the_metric_is_the_literal_one(rng):
    pooled, upper = (
        np.corrcoef(rng.normal(size=(60, 20)).T + rng.normal(size=60)),
        np.triu_indices(20, 1),
    )
    spread = np.sqrt(np.diag(np.linalg.inv(pooled)))
    covariance = pooled * np.outer(spread, spread)
    root, precision = sqrtm(covariance), np.linalg.inv(covariance)
    diagonals = np.array([np.outer(row, row).ravel() for row in root]).T
    powers = [np.linalg.matrix_power(precision, power) for power in (1, 2, 3, -1)]
    removed = np.column_stack([diagonals, *((root @ power @ root).ravel() for power in powers)])
    data, literal = rng.normal(size=(5, 190)), []
    for edges in data:
        matrix = np.zeros((20, 20))
        matrix[upper] = edges
        whole = (root @ (matrix + matrix.T) @ root).ravel()
        literal.append(whole - removed @ np.linalg.lstsq(removed, whole)[0])
    fast, literal = (
        Metric(pooled, np.ones(190, dtype=bool)).apply(data, Workers()),
        np.array(literal),
    )
    assert_allclose(2 * fast @ fast.T, literal @ literal.T, rtol=2e-3, atol=0.5)


def test_it_finds_what_the_sum_of_squares_misses_and_makes_the_verdict(rng):
    values, table = hidden_difference(rng)
    model = SecondLevel("g", n_permutations=400).fit(values, table)
    (row,) = model.test().summary().itertuples()
    assert row.p_pattern < 0.005
    assert row.p_overall > 0.05
    assert row.p_study < 0.02
    checks = model.robustness()
    assert checks.finding.tolist() == ["the pattern over the whole connectome"]
    assert checks.holds.all()


def test_leaving_the_level_out_gives_the_earlier_verdict(rng):
    values, table = hidden_difference(rng)
    levels = ["overall", "nodes", "components", "edges"]
    (row,) = (
        SecondLevel("g", n_permutations=400, levels=levels)
        .fit(values, table)
        .test()
        .summary()
        .itertuples()
    )
    assert np.isnan(row.p_pattern)
    assert row.p_study > 0.05


@pytest.mark.parametrize("formula", ["g", "age", "three", "visit", "g * visit"])
def test_the_order_of_scans_and_the_scale_play_no_part(rng, formula, monkeypatch):
    monkeypatch.setattr(_pattern, "MOST_ROWS", 35)
    values, table = hidden_difference(rng, size=0)
    who = np.arange(60) // 2 if "visit" in formula else np.arange(60)
    table = table.assign(
        who=who, visit=table.g, g=np.where(who % 2, "a", "b"), three=(who % 3).astype(str)
    )
    order, model = rng.permutation(60), SecondLevel(formula, "who", n_permutations=200)
    first = model.fit(values, table).test().summary().p_pattern
    moved = replace(values[order], data=5 * values.data[order])
    assert first.notna().all()
    assert_allclose(
        model.fit(moved, table.iloc[order].reset_index(drop=True)).test().summary().p_pattern, first
    )


@pytest.mark.parametrize("pooled", [None, np.eye(20) * 0.7 + 0.3])
def test_the_number_of_workers_plays_no_part(rng, pooled, monkeypatch):
    monkeypatch.setattr(_pattern, "MOST_ROWS", 25)
    monkeypatch.setattr("bids_dhlmm.stats._storage.BATCH_VALUES", 10_000)
    values, table = hidden_difference(rng, size=0)
    if pooled is not None:
        values = replace(values, measure="direct", pooled=pooled)
    model = SecondLevel("g", n_permutations=2500, levels=["pattern"])
    alone = model.fit(values, table).test().pattern()
    assert model.set_params(n_jobs=3).fit(values, table).test().pattern() == alone


def test_a_noisier_group_is_seldom_said_to_differ():
    rejected = []
    for seed in range(60):
        values, table = hidden_difference(np.random.default_rng(seed), size=0)
        small = np.arange(60) < 10
        values = replace(values, data=values.data * np.where(small, 2.5, 1)[:, None])
        model = SecondLevel("g", n_permutations=99, levels=["pattern"], random_state=seed)
        rejected.append(
            model.fit(values, table.assign(g=np.where(small, "a", "b"))).test().pattern() <= 0.05
        )
    assert sum(rejected) <= 8  # A true rate of 5% passes that in 997 of 1,000 tries.


def test_a_saved_direct_measure_keeps_its_metric(rng, tmp_path):
    scans, table = list(rng.normal(size=(20, 60, 6))), pd.DataFrame({"g": ["a", "b"] * 10})
    measure, model = ConnectomeMeasure(), SecondLevel("g", n_permutations=200)
    values = measure.fit_values(scans)
    measure.save(tmp_path / "measure.npz")
    again = ConnectomeMeasure.load(tmp_path / "measure.npz").values(scans)
    assert model.fit(again, table).test().pattern() == model.fit(values, table).test().pattern() > 0
    assert np.isnan(model.fit(replace(values, pooled=None), table).test().pattern())
