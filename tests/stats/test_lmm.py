import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from bids_dhlmm import DoublyHighDimLMM
from bids_dhlmm.simulate.regression import mixed_regression, paper_regression


@pytest.fixture
def data(rng):
    return paper_regression(rng, 20, 30, 40)


def test_matches_the_authors_results(real_data):
    rows = pd.read_csv(real_data / "authors_lmm/input.tsv", sep="\t")
    expected = pd.read_csv(real_data / "authors_lmm/expected.tsv", sep="\t")
    model = DoublyHighDimLMM(a=1.0, inference="paper").fit(
        rows[expected.term], rows.y, rows.subject
    )
    assert model.summary().term.tolist() == expected.term.tolist()
    assert (abs(model.effect_ - expected.effect) < 0.3 * expected.se).all()
    assert_allclose(model.se_, expected.se, rtol=0.08)


def test_intercept_is_unpenalised_and_shifts_change_nothing_else(data):
    plain = DoublyHighDimLMM().fit(data.X, data.y, data.groups)
    shifted = DoublyHighDimLMM().fit(data.X + 50, data.y + 1000, data.groups)
    assert_allclose(shifted.effect_, plain.effect_, atol=1e-6)
    assert_allclose(shifted.predict(data.X + 50), plain.predict(data.X) + 1000, atol=1e-4)
    assert DoublyHighDimLMM(fit_intercept=False).fit(data.X, data.y, data.groups).intercept_ == 0


def test_recovers_the_variance_components_in_input_units(rng):
    effect, psi = np.array([1, 0, 0.5, 0]), np.array([0.5, 0.5, 0, 0])
    X, y, groups, *_ = mixed_regression(rng, list(rng.normal(size=(500, 40, 4))), effect, psi)
    model = DoublyHighDimLMM().fit(X * 10, y + 3 + rng.normal(size=500)[groups], groups)
    assert_allclose(model.effect_ * 10, effect, atol=0.1)
    assert_allclose(model.heterogeneity_ * 100, psi, atol=0.12)
    assert_allclose(
        [model.intercept_, model.intercept_variance_, model.noise_variance_], [3, 1, 1], atol=0.2
    )


def test_chosen_coefficients_and_random_effects(data):
    X = pd.DataFrame(data.X).add_prefix("x")
    labels = [f"subject {group:02d}" for group in data.groups]
    everything = DoublyHighDimLMM().fit(X, data.y, labels, ["x0", "x3", "x9"])
    some = DoublyHighDimLMM().fit(data.X, data.y, data.groups, [0, 3, 9], coefficients=[1, 5])
    assert np.flatnonzero(everything.heterogeneity_).tolist() == [0, 3, 9]
    assert np.flatnonzero(everything.proxy_weights_).tolist() == [0, 3, 9]
    assert np.flatnonzero(np.isfinite(some.pvalue_)).tolist() == [1, 5]
    assert_allclose(some.se_[[1, 5]], everything.se_[[1, 5]])
    assert some.summary().p_holm[1] == pytest.approx(2 * some.pvalue_[1])
    assert not DoublyHighDimLMM().fit(X, data.y, labels, []).heterogeneity_.any()


def test_groups_may_be_interleaved_and_relabelled(data):
    plain = DoublyHighDimLMM().fit(data.X, data.y, data.groups)
    rows = np.arange(len(data.y)).reshape(40, 30).T.ravel()
    mixed = clone(plain).fit(data.X[rows], data.y[rows], -data.groups[rows])
    assert_allclose(mixed.subject_effects_[::-1], plain.subject_effects_, atol=1e-6)


def test_effects_are_found_with_more_columns_than_rows(rng):
    effect = np.append([2.0, -2.0], np.zeros(148))
    X, y, groups, *_ = mixed_regression(
        rng, list(rng.normal(size=(20, 5, 150))), effect, 0 * effect
    )
    summary = DoublyHighDimLMM().fit(X, y, groups).summary()
    assert summary.term[summary.significant].tolist() == [0, 1]


def test_one_row_per_group_is_ordinary_regression(rng):
    X = rng.normal(size=(200, 3))
    model = DoublyHighDimLMM().fit(X, X[:, 0] + rng.normal(size=200), np.arange(200), [])
    assert_allclose(model.se_, 200**-0.5, rtol=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [1, 2]}, "one label for each"),
        ({"groups": [None, *range(1199)]}, "no label in row 0"),
        ({"random_effects": ["age"]}, "'age'.*not columns"),
        ({"coefficients": []}, "empty"),
        ({"y": np.ones(1200)}, "y is constant"),
        ({"X": np.ones((1200, 2))}, "constant"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        DoublyHighDimLMM().fit(**{"X": data.X, "y": data.y, "groups": data.groups} | arguments)
