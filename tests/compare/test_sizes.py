"""Standardised sizes, against the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import SecondLevel
from tests.files import second_level


def sizes(data, table, formula, term=None, **options):
    model = SecondLevel(formula, n_permutations=0, **options)
    return model.fit(data, table).test(term).features()


def less(values, *columns):
    design = np.column_stack([np.ones(len(values)), *columns])
    return values - design @ np.linalg.lstsq(design, values)[0]


def test_two_groups_have_cohens_d(rng):
    groups = np.repeat(["a", "b"], [12, 30])
    data = rng.normal(size=(42, 6)) * [1, 5, 1, 1, 1, 1] + (groups == "a")[:, None]
    a, b = data[:12], data[12:]
    pooled = np.sqrt((11 * a.var(axis=0, ddof=1) + 29 * b.var(axis=0, ddof=1)) / 40)
    expected, table = (a.mean(axis=0) - b.mean(axis=0)) / pooled, pd.DataFrame({"g": groups})
    assert_allclose(sizes(data, table, "g").effect_size, expected)
    assert_allclose(second_level(data, table, "g").edges().effect_size, expected)


def test_a_change_has_the_d_of_its_own_two_visits(rng):
    data = rng.normal(size=(20, 3, 4)) * [[1], [1], [9]] + [[0], [1], [0]]
    table = pd.DataFrame({"who": np.repeat(range(20), 3), "visit": ["v1", "v2", "v3"] * 20})
    model = SecondLevel("visit", person="who", n_permutations=0).fit(data.reshape(60, 4), table)
    change = data[:, 1] - data[:, 0]
    effect_sizes = model.test().features("v2 vs v1").effect_size
    assert_allclose(effect_sizes, change.mean(axis=0) / change.std(axis=0, ddof=1))


def test_a_slope_has_the_partial_correlation_and_a_factor_its_multiple(rng):
    table = pd.DataFrame(rng.normal(size=(45, 2)), columns=["age", "fd"]).assign(g=list("abc") * 15)
    data, levels = rng.normal(size=(45, 3)) + table[["age"]].to_numpy(), pd.get_dummies(table.g)
    left = less(np.column_stack([table.age, data]), table.fd, levels)
    table_of_sizes = sizes(data, table, "age + fd + g", "age")
    assert_allclose(table_of_sizes.effect_size, np.corrcoef(left.T)[0, 1:])
    without, full = (
        np.sum(less(data, table.age, table.fd, *more) ** 2, axis=0) for more in ([], [levels])
    )
    assert_allclose(sizes(data, table, "age + fd + g", "g").effect_size ** 2, 1 - full / without)


@pytest.mark.parametrize("term", ["group", "age", "site"])
def test_intervals_cover_the_true_size(rng, term):
    table = pd.DataFrame({"group": np.arange(60) < 15, "age": rng.normal(size=60)})
    table["site"] = list("abc") * 20
    signal = {
        "group": table.group * 0.8,
        "age": table.age / table.age.std() * 0.5,
        "site": table.site.map({"a": -0.6, "b": 0, "c": 0.6}),
    }[term].to_numpy()
    table_of_sizes = sizes(rng.normal(size=(60, 2000)) + signal[:, None], table, term)
    truth = np.sqrt(signal.var() / (1 + signal.var())) if term != "group" else 0.8
    truth *= np.sign(table_of_sizes.effect_size.mean())
    assert (
        0.92
        < np.mean(
            (table_of_sizes.effect_size_low < truth) & (truth < table_of_sizes.effect_size_high)
        )
        < 0.98
    )


def test_a_pair_of_networks_has_the_size_of_its_mean(rng):
    data, table = rng.normal(size=(30, 6)), pd.DataFrame({"g": list("ab") * 15})
    pairs = second_level(data, table, "g", networks=list("xxyy"), n_permutations=99).networks()
    across = pairs.query("source != target").effect_size
    assert_allclose(across, sizes(data[:, 1:5].mean(axis=1), table, "g").effect_size)
