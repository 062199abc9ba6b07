import zipfile

import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import ConnectivityMeasure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bids_dhlmm import ConnectomeMeasure, Connectomes, MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.stats._inference import edge_values
from tests.files import cohort

pytestmark = pytest.mark.filterwarnings("ignore:Only .* subjects")
SCANS = list(cohort(27).values())
KINDS = {
    "direct": {},
    "lagged": {"model": MixedEffectVAR()},
    "correlation": {"kind": "correlation"},
    "tangent": {"kind": "tangent"},
}


def test_correlation_and_tangent_values_are_nilearns():
    runs = [zscore(scan.to_numpy()) for scan in SCANS]
    tangent = edge_values(ConnectivityMeasure(kind="tangent").fit_transform(runs), False)
    assert_allclose(ConnectomeMeasure("tangent").fit_transform(runs), tangent, atol=1e-6)
    z = np.arctanh(edge_values(np.array([np.corrcoef(run.T) for run in runs]), False))
    assert_allclose(ConnectomeMeasure("correlation").fit_transform(runs), z)


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_a_saved_measure_holds_nobody_and_values_new_people_alike(options, tmp_path):
    measure = ConnectomeMeasure(**options)
    in_fit, again = measure.fit_values(SCANS[:23]), measure.values(SCANS[:23])
    assert_allclose(again.data, in_fit.data, atol=1e-9)
    assert_allclose(again.weights, in_fit.weights)
    measure.save(tmp_path / "m.npz")
    with np.load(tmp_path / "m.npz", allow_pickle=False) as stored:
        assert not [name for name in stored if {23, 50, 23 * 50} & set(stored[name].shape)]
    loaded, turned = (
        ConnectomeMeasure.load(tmp_path / "m.npz"),
        [s.iloc[:, ::-1] for s in SCANS[23:]],
    )
    assert_allclose(loaded.transform(X=turned), measure.transform(SCANS[23:]), atol=1e-12)
    assert_allclose(loaded.transform(SCANS[-1:]), measure.transform(SCANS)[-1:], atol=1e-9)
    assert_array_equal(loaded.get_feature_names_out(), in_fit.to_frame().columns)


def test_only_a_saved_measure_is_loaded(tmp_path):
    np.savez(tmp_path / "pickled.npz", json=np.array([{}], dtype=object))
    (tmp_path / "text.npz").write_text("hello")
    zipfile.ZipFile(tmp_path / "empty.npz", "w").close()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name} is not a file that"):
            ConnectomeMeasure.load(path)


def test_a_shorter_scan_than_the_fitted_ones_is_warned_of():
    with pytest.warns(UserWarning, match="fewer than the 50 frames"):
        assert ConnectomeMeasure("tangent").fit(SCANS).transform([SCANS[0][:20]]).shape == (1, 15)


@pytest.mark.parametrize("step", [ConnectomeMeasure("tangent"), MixedEffectGGM(stretches=None)])
def test_a_pipeline_predicts_a_trait(rng, step):
    trait, scans = rng.uniform(0, 1, 45), rng.normal(size=(45, 200, 3))
    scans[:, :, 0] += trait[:, None] * scans[:, :, 1]
    assert cross_val_score(make_pipeline(step, Ridge(0.01)), list(scans), trait, cv=3).min() > 0.6


def test_the_data_are_x_or_subjects_and_no_metadata():
    model = MixedEffectGGM().fit(X=SCANS)
    assert_allclose(model.transform(subjects=SCANS), model.fit_transform(X=SCANS), atol=1e-9)
    assert model.set_output(transform="pandas").transform(X=SCANS).columns[0] == "r0 -- r1"
    assert set(model.get_metadata_routing().fit.requests) == {"clusters", "sessions"}
    with pytest.raises(TypeError, match="data once"):
        model.fit(SCANS, X=SCANS)


def test_clusters_and_masks_are_matched_by_index():
    scans = pd.Series(cohort(27))
    families = pd.Series(np.arange(27) // 2, scans.index)
    shuffled = families.sample(frac=1, random_state=0)
    fits = [MixedEffectGGM().fit(scans, clusters=clusters) for clusters in (families, shuffled)]
    assert_array_equal(fits[0].se_, fits[1].se_)
    values = ConnectomeMeasure("correlation").fit_values(scans)
    assert list(values[shuffled == 1].to_frame().index) == ["sub-03", "sub-04"]
    with pytest.raises(ValueError, match=r"clusters lacks \['sub-01'\]"):
        MixedEffectGGM().fit(scans, clusters=families[1:])


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        (np.zeros((2, 4)), [1, 1], r"need \(2, 3\)"),
        (np.full((2, 3), np.nan), [1, 1], "missing"),
        (np.zeros((2, 3)), [1, 0], "positive"),
    ],
)
def test_values_of_ones_own_are_checked(data, weights, message):
    with pytest.raises(ValueError, match=message):
        Connectomes(data, weights, list("abc"))


@pytest.mark.parametrize("model", [MixedEffectGGM(), MixedEffectVAR()])
def test_a_scan_weighs_the_same_alone_as_among_others(model):
    scans = [scan[: 24 + k] for k, scan in enumerate(SCANS)]
    measure = ConnectomeMeasure(model=model)
    fitted = measure.fit_values(scans).weights
    alone = [measure.values([scans[k]]).weights.item() for k in (0, 26)]
    assert_allclose(alone, fitted[[0, 26]])
    assert alone[1] > 1.3 * alone[0]


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("serial", ["prewhiten", "downsample", "none"])
def test_a_measure_prepares_runs_and_remembers_how(options, serial, tmp_path):
    raw = [100 + k * scan.rolling(2).mean().to_numpy()[1:] for k, scan in enumerate(SCANS, 1)]
    treat = {"prewhiten": prewhiten, "downsample": lambda run: run[::2]}.get(serial, zscore)
    censored = [run.copy() for run in raw]
    raw[0][7], censored[0][7] = 0, np.nan
    by_hand = [zscore(run if "model" in options else treat(run)) for run in censored]
    theirs = ConnectomeMeasure(**options).fit(by_hand[:23]).transform(by_hand)
    ConnectomeMeasure(**options, serial=serial).fit(raw[:23]).save(tmp_path / "m.npz")
    assert_allclose(ConnectomeMeasure.load(tmp_path / "m.npz").transform(raw), theirs, atol=1e-8)


@pytest.mark.parametrize("options", [{"serial": "yes"}, {"serial": "prewhiten", "ar_order": 0}])
def test_a_preparation_is_checked(options):
    with pytest.raises(ValueError, match=f"{list(options)[-1]} must be"):
        ConnectomeMeasure("correlation", **options).fit(SCANS)


def test_a_frozen_model_values_the_scans_that_are_given():
    fit = MixedEffectGGM().fit(SCANS[:20])
    values = ConnectomeMeasure(model=FrozenEstimator(fit)).fit_transform(SCANS[7:])
    assert_allclose(values, fit.transform(SCANS[7:]))


def test_the_tangent_space_of_one_scan_is_warned_of():
    with pytest.warns(UserWarning, match="lone scan are all zero"):
        ConnectomeMeasure("tangent").fit(SCANS[:1])


def test_columns_are_matched_to_edges_by_name():
    values = ConnectomeMeasure("correlation").fit_values(pd.Series(cohort(27)))
    frame = values.to_frame().iloc[::-1, ::-1].rename(columns={"r0 -- r1": "r1 -- r0"})
    again = Connectomes(frame, values.weights, values.regions, index=values.index)
    assert_array_equal(again.data, values.data)
    with pytest.raises(ValueError, match=r"14 columns for the 15 edges.*lacks \['r4 -- r5'\]"):
        Connectomes(frame.iloc[:, 1:], values.weights, values.regions)
    with pytest.warns(UserWarning, match="taken by position"):
        Connectomes(frame.add_prefix("x"), values.weights, values.regions)


def test_regions_that_are_numbers_are_matched_by_them_too():
    scans = [scan.to_numpy() for scan in SCANS]
    measure, turned = (
        ConnectomeMeasure("correlation").fit(scans),
        pd.DataFrame(scans[0]).iloc[:, ::-1],
    )
    assert_allclose(measure.transform([turned]), measure.transform(scans[:1]))


@pytest.mark.parametrize("name", ["index", "keys"])
def test_lengths_that_disagree_are_refused_with_both(name):
    with pytest.raises(ValueError, match=f"{name} has 3 entries for 2 scans"):
        Connectomes(np.zeros((2, 3)), [1, 1], list("abc"), **{name: [1, 2, 3]})


def test_values_serve_as_x_in_scikit_learn(rng):
    values, y = ConnectomeMeasure("correlation").fit_values(SCANS), rng.normal(size=27)
    pipeline = make_pipeline(StandardScaler(), Ridge())
    assert_allclose(*(cross_val_score(pipeline, X, y, cv=3) for X in (values, values.data)))
    train, test = train_test_split(values, test_size=7)
    assert train.shape == (20, 15)
    assert test.regions == values.regions
    assert_array_equal(values[:, 2], values.data[:, 2])
