import shutil

import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds_strategy
from nilearn.signal import clean
from numpy.testing import assert_allclose, assert_array_equal

from bids_dhlmm.errors import BadData, Excluded, UsageError
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.settings import STRATEGIES, Cleaning
from bids_dhlmm.signal import _confounds as presets
from bids_dhlmm.signal._denoise import denoise, make_recipe
from tests.files import put


@pytest.fixture
def confounds(rng):
    table = pd.DataFrame(
        rng.normal(size=(100, 9)), columns=[*presets.MOTION, *presets.TISSUE, "global_signal"]
    )
    table["framewise_displacement"] = np.isin(np.arange(100), [0, 30, 69, 99]) * 1.0
    return table.assign(std_dvars=1.0, a_comp_cor_00=rng.normal(size=100))


def test_every_flag_value_has_a_preset():
    assert tuple(presets.STRATEGIES) == STRATEGIES


@pytest.mark.parametrize("strategy", STRATEGIES[:-1])
@pytest.mark.parametrize(
    "pattern",
    ["confounds/aomic_piop2/sub-0001*.tsv", "ds000030/derivatives/fmriprep/sub-10159/func/*.tsv"],
)
@pytest.mark.filterwarnings("ignore")
def test_equals_nilearn_on_real_confounds(real_data, tmp_path_factory, rng, pattern, strategy):
    (source,) = real_data.glob(pattern)
    check_against_nilearn(source, tmp_path_factory.mktemp("run"), rng, strategy)


@pytest.mark.parametrize("strategy", STRATEGIES[:-1])
@pytest.mark.filterwarnings("ignore")
def test_equals_nilearn_on_simulated_confounds(tmp_path_factory, rng, strategy):
    names = [*presets.MOTION, *presets.TISSUE, "global_signal"]
    table = pd.DataFrame(rng.normal(size=(150, 9)), columns=names)
    table = table.join(table.diff().add_suffix("_derivative1"))
    table = table.join((table**2).add_suffix("_power2"))
    masks = dict(enumerate(["CSF", "WM", "combined", "combined", "combined"]))
    sidecar = {
        f"a_comp_cor_0{k}": {"Mask": m, "Method": "aCompCor", "Retained": True}
        for k, m in masks.items()
    }
    frames = np.arange(150)
    table = table.assign(
        **{name: rng.normal(size=150) for name in sidecar},
        cosine00=np.cos(np.pi * (frames + 0.5) / 150),
        non_steady_state_outlier00=(frames == 0) * 1,
        framewise_displacement=np.where(np.isin(frames, [40, 43, 90]), 0.8, 0.1),
        std_dvars=np.where(frames == 120, 2.0, 1.0),
    )
    source = put(
        tmp_path_factory.mktemp("in") / "a.tsv", table.to_csv(sep="\t", index=False, na_rep="n/a")
    )
    put(source.with_suffix(".json"), sidecar)
    check_against_nilearn(source, tmp_path_factory.mktemp("run"), rng, strategy)


def check_against_nilearn(source, folder, rng, strategy):
    for extension in (".tsv", ".json"):
        shutil.copy(
            source.with_suffix(extension), folder / f"sub-1_desc-confounds_timeseries{extension}"
        )
    name, _, gsr = strategy.partition("+")
    expected, kept = load_confounds_strategy(
        str(folder / "sub-1_desc-preproc_bold.nii.gz"),
        name,
        **({"global_signal": "basic"} if gsr else {}),
    )
    recipe = make_recipe(read_confounds(source), 2.0, Cleaning(denoise_strategy=strategy))
    assert {*recipe.nuisance, *recipe.drift} == set(expected)
    assert_array_equal(
        np.flatnonzero(recipe.keep), np.arange(len(expected)) if kept is None else kept
    )
    signals = rng.normal(size=(len(expected), 4))
    theirs = clean(
        signals, confounds=expected, sample_mask=kept, detrend=False, standardize=None, filter=False
    )
    assert_allclose(denoise(signals, recipe)[recipe.keep], theirs, atol=1e-4)


def test_fmripreps_first_confound_names_are_understood(real_data):
    table = read_confounds(next(real_data.glob("confounds/legacy_ds005/*run-01*")))
    assert presets.regressors(table, Cleaning(denoise_strategy="scrubbing+gsr")).shape[1] == 33
    assert presets.regressors(table, Cleaning(denoise_strategy="compcor")).shape[1] == 30
    assert not presets.reasons_to_censor(table, Cleaning(fd_thresh=0.5))[
        "framewise displacement above 0.5 mm"
    ][0]


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("filters", [{}, {"high_pass": 0.01, "low_pass": 0.15}])
def test_censored_frames_keep_their_place_and_have_no_influence(rng, confounds, strategy, filters):
    recipe = make_recipe(
        confounds, 2.0, Cleaning(denoise_strategy=strategy, fd_thresh=0.5, **filters)
    )
    signals = rng.normal(size=(100, 3))
    cleaned = denoise(signals, recipe)
    assert np.flatnonzero(np.isnan(cleaned).any(axis=1)).tolist() == [0, 30, 69, 99]
    signals[[0, 30, 69, 99]] = 1e6
    assert_array_equal(denoise(signals, recipe), cleaned)


def test_filters_pass_only_their_band():
    waves = np.cos(2 * np.pi * np.outer(2.0 * np.arange(400), [0.0025, 0.04, 0.2]))
    settings = Cleaning(denoise_strategy="none", high_pass=0.01, low_pass=0.1)
    cleaned = denoise(waves, make_recipe(pd.DataFrame(index=range(400)), 2.0, settings))
    assert_allclose(cleaned[30:-30].std(axis=0) * 2**0.5, [0, 1, 0], atol=0.03)


@pytest.mark.parametrize("tr", [2.0, 0.5])
def test_drift_is_removed_without_cosine_columns(confounds, tr):
    drift = np.linspace(0, 1, 100)[:, None]
    assert denoise(drift, make_recipe(confounds, tr, Cleaning())).std() < 0.05 * drift.std()


def test_dummy_scans_are_censored_as_asked(confounds):
    confounds["non_steady_state_outlier00"] = np.arange(100) == 0
    dropped = [
        (~make_recipe(confounds, 2.0, Cleaning(dummy_scans=n)).keep).sum() for n in (None, 0, 4)
    ]
    assert dropped == [1, 0, 4]


@pytest.mark.parametrize(
    ("change", "settings", "error", "message"),
    [
        (lambda t: t.assign(csf=np.nan), {}, BadData, "'csf' is all n/a"),
        (lambda t: t.drop(columns="rot_z"), {}, BadData, "'rot_z' is absent"),
        (lambda t: t.assign(csf=t.csf.where(t.index != 9)), {}, BadData, "n/a in some frames"),
        (lambda t: t[:25], {}, Excluded, "25 for 27 regressors"),
        (lambda t: t, {"low_pass": 0.05}, Excluded, "worth 20"),
        (lambda t: t, {"dummy_scans": 60}, Excluded, "most frames are censored"),
        (lambda t: t, {"min_time": 300}, Excluded, "200 s are left"),
        (lambda t: t, {"low_pass": 0.3}, UsageError, "Nyquist"),
    ],
)
def test_poor_runs_are_refused(confounds, change, settings, error, message):
    with pytest.raises(error, match=message):
        make_recipe(change(confounds), 2.0, Cleaning(**settings))
