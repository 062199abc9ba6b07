"""A few people, or one family, with most of the frames are not a large sample."""

import numpy as np
import pytest

from bids_dhlmm import DoublyHighDimLMM, MixedEffectGGM, MixedEffectVAR

UNEVEN = [1200] * 3 + [60] * 17


def kish(weights):
    return weights.sum() ** 2 / np.sum(weights**2) - 1


@pytest.mark.parametrize("estimator", [MixedEffectGGM, MixedEffectVAR])
def test_long_scans_cost_degrees_of_freedom(rng, estimator):
    scans = [rng.normal(size=(length, 8)) for length in UNEVEN]
    with pytest.warns(UserWarning, match="Half of the information comes from [23] of the 20"):
        model = estimator(stretches=None).fit(scans)
    assert model.df_ == pytest.approx(kish(model.subject_weights_))
    assert model.df_ < 8


def test_large_groups_cost_degrees_of_freedom_in_the_lmm(rng):
    groups = np.repeat(range(20), UNEVEN)
    rows = rng.normal(size=(len(groups), 9))
    with pytest.warns(UserWarning, match="Half of the information"):
        assert DoublyHighDimLMM().fit(rows[:, 1:], rows[:, 0], groups).df_ < 9


def test_a_large_family_costs_degrees_of_freedom(rng):
    families = np.array([0] * 20 + list(range(1, 21)))
    with pytest.warns(UserWarning, match="Half of the information"):
        model = MixedEffectGGM().fit(list(rng.normal(size=(40, 80, 6))), clusters=families)
    assert model.df_ == pytest.approx(kish(np.bincount(families, model.subject_weights_)))


@pytest.mark.filterwarnings("error")
def test_scans_of_similar_lengths_keep_them_all(rng):
    scans = [rng.normal(size=(length, 8)) for length in rng.integers(130, 180, 24)]
    assert MixedEffectGGM(stretches=None).fit(scans).df_ == 23


@pytest.mark.filterwarnings("ignore:Half of the information")
def test_null_studies_with_a_few_long_scans_seldom_have_an_edge(rng):
    model = MixedEffectGGM(stretches=None, variance_components=None)
    studies = ([rng.normal(size=(length, 20)) for length in UNEVEN] for _ in range(30))
    assert sum(model.fit(scans).edges()["significant"].any() for scans in studies) <= 4
