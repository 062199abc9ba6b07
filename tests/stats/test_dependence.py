"""Regions that are tied together by construction: a removed global signal, or a summed column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.real_data import without_global_signal
from bids_dhlmm import ConnectomeMeasure, IndividualNetworks, MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.signal.serial import zscore

N_REGIONS = 16
CHAIN = {(k, k + 1) for k in range(N_REGIONS - 1)}


def chain(rng, n_scans=24, strength=0.3):
    precision = np.eye(N_REGIONS) - strength * (np.eye(N_REGIONS, k=1) + np.eye(N_REGIONS, k=-1))
    size = (n_scans, 150)
    return list(rng.multivariate_normal(np.zeros(N_REGIONS), np.linalg.inv(precision), size))


def regressed(rng, scans, closeness=1.0):
    return [zscore(without_global_signal(rng, scan, closeness)) for scan in scans]


def significant(model):
    return set(map(tuple, model.edges().query("significant")[["source", "target"]].to_numpy()))


@pytest.mark.parametrize("closeness", [1.0, 0.99, 0.95])
def test_the_network_survives_global_signal_regression(rng, closeness):
    with pytest.warns(UserWarning, match="global signal seems to have been regressed out"):
        model = MixedEffectGGM().fit(regressed(rng, chain(rng), closeness))
    assert significant(model) >= CHAIN
    assert len(significant(model) - CHAIN) <= 2


@pytest.mark.filterwarnings("ignore:The global signal")
def test_independent_regions_get_no_edge_from_the_regression_or_its_undoing(rng):
    assert significant(MixedEffectGGM().fit(regressed(rng, chain(rng, strength=0)))) == set()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("strength", [0.3, 0.0])
def test_untouched_series_are_left_alone(rng, strength):
    assert MixedEffectGGM().fit(chain(rng, strength=strength)).global_loadings_ is None


@pytest.mark.filterwarnings("ignore:The global signal")
def test_the_signal_that_is_given_back_depends_on_neither_units_nor_order(rng):
    scans, order = regressed(rng, chain(rng)), rng.permutation(N_REGIONS)
    first = MixedEffectGGM(stretches=None).fit(scans)
    moved = MixedEffectGGM(stretches=None).fit([(scan * 7)[:, order] for scan in scans[::-1]])
    assert moved.global_loadings_ == pytest.approx(first.global_loadings_[order], rel=1e-6)
    assert_allclose(moved.effect_, first.effect_[np.ix_(order, order)], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The global signal")
def test_a_saved_measure_gives_the_signal_back_to_new_scans(rng, tmp_path):
    scans, measure = regressed(rng, chain(rng)), ConnectomeMeasure()
    fitted = measure.fit_transform(scans)
    measure.save(tmp_path / "measure.npz")
    assert abs(np.median(fitted)) < 0.02
    loaded = ConnectomeMeasure.load(tmp_path / "measure.npz")
    assert_allclose(loaded.transform(scans[:3]), fitted[:3], atol=1e-4)


def test_own_networks_survive_global_signal_regression(rng, tmp_path):
    scans = chain(rng)
    untouched = IndividualNetworks().fit_transform(scans)
    scans = regressed(rng, scans)
    with pytest.warns(UserWarning, match="undone for own networks"):
        IndividualNetworks().fit(scans).save(tmp_path / "own.npz")
    restored = IndividualNetworks.load(tmp_path / "own.npz").transform(scans)
    assert np.abs(restored - untouched).mean() < 0.03


def test_a_var_says_that_it_cannot_undo_the_regression(rng):
    with pytest.warns(UserWarning, match="false negative lagged effects"):
        MixedEffectVAR(stretches=None).fit(regressed(rng, chain(rng)))


@pytest.mark.parametrize("estimator", [MixedEffectGGM, MixedEffectVAR])
@pytest.mark.parametrize("parts", [[2, 9], [1, 5, 12], list(range(N_REGIONS))], ids=len)
def test_a_column_that_sums_others_is_named(rng, estimator, parts):
    scans = [scan * rng.uniform(0.8, 1.25, N_REGIONS) for scan in chain(rng)]
    scans = [zscore(np.column_stack([scan, scan[:, parts].sum(axis=1)])) for scan in scans]
    names = [*(f"r{k}" for k in range(N_REGIONS)), "lobe"]
    with pytest.warns(UserWarning, match=f"'lobe' is nearly a weighted sum of .'r{parts[0]}'"):
        estimator(stretches=None).fit([pd.DataFrame(scan, columns=names) for scan in scans])


def test_a_few_regions_that_sum_to_zero_are_named(rng):
    with pytest.warns(UserWarning, match="nearly a weighted sum"):
        MixedEffectGGM(stretches=None).fit(regressed(rng, [scan[:, :5] for scan in chain(rng)]))
