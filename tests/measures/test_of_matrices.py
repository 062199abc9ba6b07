import pickle

import numpy as np
import pandas as pd
import pytest
from nilearn.connectome.connectivity_matrices import _geometric_mean
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.io import loadmat
from scipy.sparse.csgraph import connected_components
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from bids_dhlmm import (
    ConnectomeMeasure,
    IndividualNetworks,
    Matrices,
    MixedEffectGGM,
    MixedEffectVAR,
    Norms,
    SecondLevel,
    compare_groups,
    graph_measures,
)
from bids_dhlmm.errors import BadData
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.simulate.cohorts import sparse_cohort
from bids_dhlmm.stats._stand_ins import stand_in

SERIES = list(map(zscore, sparse_cohort(np.random.default_rng(0), 10, 90, 30).subjects))
R = np.array([np.corrcoef(scan.T) for scan in SERIES])
MATRICES = Matrices(R, frames=90)
GROUPS = pd.DataFrame({"group": ["a", "b"] * 15})


@pytest.mark.parametrize("frames", [90, 8, np.nan])
def test_stand_ins_are_centred_and_have_the_cross_products(frames):
    rows = stand_in(R[0], frames)
    assert_allclose(rows.T @ rows, np.nan_to_num(frames, nan=200) * R[0], atol=1e-9)
    assert_allclose(rows.mean(axis=0), 0, atol=1e-12)


def test_with_a_fixed_weight_the_fit_is_that_of_the_series():
    of_series, of_matrices = (MixedEffectGGM(a=0.1).fit(scans) for scans in (SERIES, MATRICES))
    assert np.max(np.abs(of_series.effect_ - of_matrices.effect_) / (of_series.se_ + 1e-9)) < 0.1


def test_real_childrens_matrices_give_the_network_of_their_series(real_data):
    files = sorted((real_data / "cni2019").glob("*/timeseries_aal.csv"))[:40]
    series = [zscore(np.loadtxt(file, delimiter=",").T[:, :60]) for file in files]
    matrices = Matrices([np.corrcoef(scan.T) for scan in series])
    first, second = (MixedEffectGGM().fit(x).edges().significant for x in (series, matrices))
    assert 2 * (first & second).sum() / (first.sum() + second.sum()) >= 0.9


@pytest.mark.parametrize("measure", ["direct", "correlation", "tangent"])
def test_kinds_and_the_order_of_regions_and_scans_change_nothing(measure, rng):
    spreads, regions, scans = rng.uniform(1, 9, 10), rng.permutation(10), rng.permutation(30)
    z = np.arctanh(R * (1 - np.eye(10)))
    shuffled = Matrices(R[:, regions][:, :, regions], frames=90, regions=list(regions))
    fitted = ConnectomeMeasure(measure).fit(MATRICES)
    expected = fitted.transform(MATRICES)
    for same in (
        Matrices(z, "fisher-z", 90),
        Matrices(R * np.outer(spreads, spreads), "covariance", 90),
    ):
        assert_allclose(ConnectomeMeasure(measure).fit_transform(same), expected, atol=1e-5)
    assert_allclose(fitted.transform(shuffled), expected, atol=1e-6)
    assert_allclose(
        ConnectomeMeasure(measure).fit_transform(MATRICES[scans]), expected[scans], atol=1e-5
    )


def test_correlations_and_graphs_are_those_of_the_series():
    measure = ConnectomeMeasure("correlation")
    assert_allclose(measure.fit_transform(MATRICES), measure.fit_transform(SERIES))
    of_series = graph_measures(SERIES, list("ab") * 5, serial=None)
    assert_allclose(graph_measures(MATRICES, list("ab") * 5), of_series)


def test_tangent_values_are_logarithms_at_the_geometric_mean():
    shrunk = 0.9 * R + 0.1 * np.eye(10)
    whitening = linalg.inv(linalg.sqrtm(_geometric_mean(list(shrunk), max_iter=30)))
    expected = linalg.logm(whitening @ shrunk[0] @ whitening)[np.triu_indices(10, 1)]
    assert_allclose(ConnectomeMeasure("tangent").fit_transform(MATRICES)[0], expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["direct", "tangent", "raw"])
def test_a_measure_of_matrices_is_saved_and_works_in_scikit_learn(kind, tmp_path):
    matrices = Matrices(R, "raw" if kind == "raw" else None)
    measure = ConnectomeMeasure(kind).fit(matrices)
    measure.save(tmp_path / "m.npz")
    again = ConnectomeMeasure.load(tmp_path / "m.npz").transform(
        pickle.loads(pickle.dumps(matrices))
    )
    assert_allclose(again, measure.transform(matrices), atol=1e-6)
    pipeline = make_pipeline(ConnectomeMeasure(kind), Ridge(1e-3))
    assert np.corrcoef(cross_val_predict(pipeline, matrices, R[:, 0, 1]), R[:, 0, 1])[0, 1] > 0.5


def test_rare_raw_edges_are_not_tested(rng):
    counts = np.triu(rng.poisson(20, (30, 6, 6)), 1).astype(float)
    counts[10:, 0, 1] = 0
    values = ConnectomeMeasure("raw").fit_values(Matrices(counts, "raw"))
    edges = SecondLevel("group").fit(values, GROUPS).test().edges()
    assert edges.p.isna().tolist() == [True] + [False] * 14
    assert_allclose(edges.effect[1], counts[::2, 0, 2].mean() - counts[1::2, 0, 2].mean())
    assert (
        ConnectomeMeasure("raw", min_presence=0.3).fit_values(Matrices(counts, "raw")).present.all()
    )


def test_nbss_example_gives_the_component_of_a_literal_one_sided_test(real_data):
    stack = np.moveaxis(loadmat(real_data / "matrices/nbs/matrices.mat")["Mat"], 2, 0)
    groups, (first, second) = ["patient"] * 12 + ["control"] * 15, np.triu_indices(74, 1)
    values = stack[:, first, second]
    above = stats.ttest_ind(values[12:], values[:12], equal_var=False).statistic > 3.1
    graph = np.zeros((74, 74))
    graph[first[above], second[above]] = 1
    labels = connected_components(graph, directed=False)[1]
    literal = above & (labels[first] == np.bincount(labels).argmax())
    options = {"measure": "raw", "reference": "control", "direction": "lower"}
    result = compare_groups(Matrices(stack, "raw"), groups, **options)
    assert result.edges().component.eq(1).fillna(False).tolist() == literal.tolist()
    assert result.components().iloc[0][["n_edges", "n_regions"]].tolist() == [26, 21]


def test_frames_that_go_with_the_groups_are_warned_of_for_the_measures_that_they_mislead(recwarn):
    matrices = Matrices(R, frames=[90, 50] * 15)
    SecondLevel("group").fit(ConnectomeMeasure("correlation").fit_values(matrices), GROUPS).test()
    assert not recwarn.list
    with pytest.warns(UserWarning, match="alone can make tangent values differ"):
        SecondLevel("group").fit(ConnectomeMeasure("tangent").fit_values(matrices), GROUPS).test()
    with pytest.warns(UserWarning, match="numbers of frames are not known"):
        compare_groups(Matrices(R), GROUPS.group, measure="correlation")


def test_two_matrices_a_person_give_the_variability_of_their_series():
    runs = [[zscore(scan[:45]), zscore(scan[45:])] for scan in SERIES]
    matrices = Matrices([[np.corrcoef(run.T) for run in pair] for pair in runs], frames=45)
    of_series, of_matrices = (MixedEffectGGM().fit(scans) for scans in (runs, matrices))
    assert of_matrices.stretches_ == "runs"
    assert_allclose(of_matrices.variability_, of_series.variability_, atol=1e-6)
    assert MixedEffectGGM().fit(MATRICES).stretches_ is None


@pytest.mark.filterwarnings("ignore:For the scans")
def test_a_norm_of_matrices_scores_as_one_of_series_but_not_a_short_case(tmp_path):
    expected = Norms(serial=None).fit(SERIES[:25]).score(SERIES[25:]).people
    Norms().fit(MATRICES[:25]).save(tmp_path / "n.npz")
    norms = Norms.load(tmp_path / "n.npz")
    people = norms.score(Matrices(R[25:], frames=[90, 90, 90, 75, 50])).people
    assert_allclose(people.p[:4], expected.p[:4], rtol=1e-6)
    assert "fewer frames" in people.warning[3]
    assert np.isnan(people.p[4])


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: MixedEffectVAR().fit(MATRICES), "A VAR needs frames"),
        (lambda: IndividualNetworks().fit(MATRICES), "need frames"),
        (lambda: MixedEffectGGM(variance_components="blocked").fit(MATRICES), "needs frames"),
        (lambda: MixedEffectGGM().fit(Matrices(R, "raw")), "no covariances"),
        (lambda: ConnectomeMeasure("tangent").fit(Matrices(R, "raw")), "no covariances"),
        (lambda: ConnectomeMeasure("tangent").fit(SERIES).values(MATRICES), "takes only those"),
        (lambda: Norms().fit(SERIES).score(MATRICES), "scores only those"),
        (lambda: Matrices(R - np.eye(10)), "Give kind"),
        (lambda: Matrices([R[0], R[1][:9, :9]]), "has 9 regions, and not 10"),
        (lambda: Matrices(np.moveaxis(R, 0, 2)), "with the scans last"),
        (lambda: Matrices(R, frames=[90] * 29 + [np.nan]), "Give every scan a number"),
    ],
)
def test_what_matrices_cannot_give_is_refused(attempt, message):
    with pytest.raises(BadData, match=message):
        attempt()
