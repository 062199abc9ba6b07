import multiprocessing
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.simulate import cohorts
from bids_dhlmm.stats._inference import holm
from bids_dhlmm.stats._network import StagedFit
from bids_dhlmm.stats._var import lag_pairs

MODELS = pytest.mark.parametrize("Model", [MixedEffectGGM, MixedEffectVAR])
RESULTS = ("effect_", "se_", "pvalue_", "heterogeneity_", "noise_variance_", "subject_effects_")


@pytest.fixture
def subjects(rng):
    return cohorts.sparse_cohort(rng, 10, 60, 24).subjects


def assert_same(first, second, tol=0.0):
    for name in RESULTS:
        assert_allclose(
            getattr(first, name), getattr(second, name), rtol=tol, atol=tol, err_msg=name
        )


@MODELS
@pytest.mark.parametrize("options", [{}, {"a": "cv", "variance_components": "paper"}])
def test_workers_do_not_change_a_bit(Model, subjects, options):
    assert_same(Model(**options).fit(subjects), Model(n_jobs=3, **options).fit(subjects))


@MODELS
def test_blocks_merge_to_the_same_bits(Model, subjects):
    model = Model()
    stages = StagedFit(model, subjects)
    plan = stages.plan()
    blocks = list(stages.solve(plan, [[7, 8, 9], [0], range(1, 7)]))
    stages.merge(plan, blocks)
    assert_same(model, Model().fit(subjects))
    with pytest.raises(ValueError, match="exactly once"):
        stages.merge(plan, blocks[:2])


@MODELS
def test_permuting_subjects_and_regions_permutes_the_results(Model, subjects, rng):
    people, regions = rng.permutation(24), rng.permutation(10)
    plain, moved = Model().fit(subjects), Model().fit([subjects[i][:, regions] for i in people])
    at = np.ix_(regions, regions)
    for name in ("effect_", "se_", "heterogeneity_"):
        assert_allclose(getattr(moved, name), getattr(plain, name)[at], atol=1e-6)
    assert_allclose(moved.subject_effects_, plain.subject_effects_[people][:, *at], atol=1e-5)


@MODELS
@pytest.mark.parametrize("scale", [1e-8, 1e6])
def test_units_and_offsets_do_not_matter(Model, subjects, scale):
    plain = Model().fit(subjects)
    scaled = Model().fit([scale * (s + 10 * i) for i, s in enumerate(subjects)])
    assert_allclose(scaled.pvalue_, plain.pvalue_, atol=1e-8)
    assert_allclose(scaled.noise_variance_, scale**2 * plain.noise_variance_, rtol=1e-6)


def test_var_reports_in_input_units(subjects):
    scale = np.arange(1.0, 11)
    plain, scaled = (
        MixedEffectVAR().fit(subjects),
        MixedEffectVAR().fit([s * scale for s in subjects]),
    )
    assert_allclose(scaled.effect_, plain.effect_ * scale[:, None] / scale, atol=1e-8)
    assert_allclose(
        scaled.heterogeneity_, plain.heterogeneity_ * (scale[:, None] / scale) ** 2, atol=1e-8
    )


def test_censored_frames_are_left_out(subjects):
    censored = [np.insert(s, [0, 5, 5, 30], np.nan, axis=0) for s in subjects]
    assert_same(MixedEffectGGM().fit(censored), MixedEffectGGM().fit(subjects))


@MODELS
def test_each_run_is_centred_and_runs_stay_one_subject(Model, subjects):
    split = Model().fit([[s[:25], s[25:]] for s in subjects])
    assert_same(split, Model().fit([[s[:25] + 100, s[25:] - 7] for s in subjects]), 1e-7)
    assert split.df_ == 23
    assert_allclose(split.subject_effects_.mean(axis=0), split.effect_, atol=1e-12)


def test_no_lag_spans_a_gap_or_a_run_boundary(subjects):
    past, present = lag_pairs(np.array([[0.0], [1], [np.nan], [3], [4], [5]]))
    assert past.ravel().tolist() == [0, 3, 4]
    assert present.ravel().tolist() == [1, 4, 5]
    forward = MixedEffectVAR(a=0.1).fit([[s[:30], s[30:]] for s in subjects])
    assert_same(forward, MixedEffectVAR(a=0.1).fit([[s[30:], s[:30]] for s in subjects]), 1e-7)


def test_ggm_recovers_a_ring_and_its_heterogeneity(rng):
    cohort = cohorts.ring_cohort(rng, 12, 156, 150)
    model = MixedEffectGGM(variance_components="blocked").fit(cohort.subjects)
    edges = model.edges()
    assert_array_equal(edges.significant, cohort.effect[edges.source, edges.target] != 0)
    assert_allclose(model.effect_, cohort.effect, atol=0.06)
    assert_allclose(model.heterogeneity_, cohort.heterogeneity, atol=0.015)
    assert_allclose(model.noise_variance_, 1, atol=0.12)


@MODELS
def test_the_variance_component_is_the_variability_unless_another_is_named(Model, subjects):
    model, names = (
        Model().fit(subjects),
        ["heterogeneity", "heterogeneity_low", "heterogeneity_high"],
    )
    expected = model.variability(0.1)[["variance", "ci_low", "ci_high"]]
    assert_array_equal(model.edges(0.1)[names], expected)
    assert_array_equal(model.heterogeneity_, model.variability_)
    blocked = Model(variance_components="blocked").fit(subjects)
    assert blocked.edges()[names].isna().all().tolist() == [False, True, True]
    assert_array_equal(blocked.noise_variance_, model.noise_variance_)
    assert not np.allclose(blocked.heterogeneity_, model.heterogeneity_)


def test_var_is_target_by_source_and_its_own_lags_are_nearly_unbiased(rng):
    effect = 0.5 * np.eye(20)
    effect[3, 1] = 0.3
    subjects = cohorts.sample_var(rng, effect, 0 * effect, 80, 60)
    model = MixedEffectVAR().fit(subjects)
    edges = model.edges()
    assert edges[edges.significant][["source", "target"]].to_numpy().tolist() == [[1, 3]]
    assert edges[edges.source == edges.target].p_holm.isna().all()
    assert abs(model.effect_.diagonal().mean() - 0.5) < 0.012
    paper = MixedEffectVAR(a=1.0, inference="paper").fit(subjects)
    assert paper.effect_.diagonal().mean() < 0.42


def test_own_lags_that_vary_are_not_overstated(rng):
    effect = 0.6 * np.eye(20)
    model = MixedEffectVAR().fit(cohorts.sample_var(rng, effect, 0.02 * np.eye(20), 150, 60))
    own_lags = model.edges().query("source == target")
    assert abs(own_lags.effect.mean() - 0.6) < 0.015
    assert ((own_lags.ci_low < 0.6) & (own_lags.ci_high > 0.6)).sum() >= 16


def test_band_passed_series_give_finite_results(rng):
    subjects = cohorts.fmri_like_cohort(rng, 30, 156, 30, identical=True).subjects
    with pytest.warns(UserWarning, match="reflect the filter"):
        model = MixedEffectVAR().fit(subjects)
    assert all(np.isfinite(getattr(model, name)).all() for name in RESULTS)
    blocked, paper = (
        MixedEffectGGM(variance_components=kind).fit(subjects).heterogeneity_.sum()
        for kind in ("blocked", "paper")
    )
    assert blocked < paper / 3  # Subjects are identical; only the paper's version is fooled.


@pytest.mark.filterwarnings("error")
def test_unfiltered_autocorrelation_raises_no_warning(rng):
    subjects = cohorts.sample_var(rng, 0.85 * np.eye(5), np.zeros((5, 5)), 100, 20)
    assert np.isfinite(MixedEffectVAR().fit(subjects).se_).all()


@MODELS
def test_more_regions_than_frames_in_the_whole_cohort(Model, rng):
    with pytest.warns(UserWarning, match="Only 5 subjects"):
        model = Model(variance_components="paper").fit(list(rng.normal(size=(5, 8, 45))))
    assert all(np.isfinite(getattr(model, name)).all() for name in RESULTS)


def test_the_edge_table_has_every_edge_and_column(subjects):
    names = [f"r{k}" for k in range(10)]
    tables = [pd.DataFrame(s, columns=names) for s in subjects]
    tables[3] = tables[3][names[::-1]]
    model = MixedEffectGGM().fit(tables)
    assert_same(model, MixedEffectGGM().fit(subjects), 1e-9)
    edges = model.edges(alpha=0.1, correction="fdr")
    columns = "source target effect se t df p p_holm p_fdr ci_low ci_high significant heterogeneity"
    assert list(edges) == [*columns.split(), "heterogeneity_low", "heterogeneity_high"]
    assert len(edges) == 45
    assert edges.loc[0, ["source", "target"]].tolist() == ["r0", "r1"]
    assert_allclose(edges.p, 2 * stats.t.sf(abs(edges.effect / edges.se), 23))
    assert_allclose(edges.ci_high, edges.effect + stats.t.ppf(0.95, 23) * edges.se)
    assert_array_equal(edges.significant, stats.false_discovery_control(edges.p) <= 0.1)
    paper = MixedEffectGGM(inference="paper").fit(subjects).edges()
    assert_allclose(paper.p, 2 * stats.norm.sf(abs(paper.t)))


def test_holms_correction_matches_a_worked_example():
    assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.6])), [0.09, 0.04, 0.09, 0.6])


@MODELS
def test_the_models_follow_scikit_learns_conventions(Model, subjects):
    model = Model(a=0.5, variance_components=None)
    with pytest.raises(NotFittedError):
        model.edges()
    assert clone(model.fit(subjects)).get_params() == model.get_params()
    assert np.isnan(model.noise_variance_).all()
    assert_same(pickle.loads(pickle.dumps(model)), model)


def test_nearly_collinear_regions_warn(subjects):
    # Regions 0 and 1 differ only by a trace of region 2, which the lasso then has to dig out.
    subjects = [
        np.column_stack([s[:, 1] + 0.02 * s[:, 2] + 1e-3 * s[:, 0], s[:, 1:]]) for s in subjects
    ]
    with pytest.warns(ConvergenceWarning):
        MixedEffectGGM(tol=1e-12).fit(subjects)


@pytest.mark.parametrize(
    "options",
    [
        {"a": -1},
        {"a": "best"},
        {"a": np.nan},
        {"inference": "x"},
        {"variance_components": 1},
        {"tol": 0},
        {"n_jobs": 0},
    ],
)
def test_bad_parameters_are_refused_in_fit(subjects, options):
    model = MixedEffectGGM(**options)
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        model.fit(subjects)


def spoil(subjects, where, value):
    spoiled = np.array(subjects)
    spoiled[where] = value
    return spoiled


@MODELS
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s[:4], "At least 5 subjects"),
        (lambda s: s[0], "must be a list"),
        (lambda s: [*s, s[0][:, :9]], "Subject 24 has 9 regions"),
        (lambda s: spoil(s, (2, 5, 1), np.inf), "Subject 2 has an infinite value in frame 5"),
        (lambda s: spoil(s, (2, 5, 1), np.nan), "Subject 2 has a missing value in frame 5"),
        (lambda s: spoil(s, 3, np.nan), "Subject 3 has no run"),
        (lambda s: spoil(s, np.s_[..., 4], 0.1), r"constant: \[4\]"),
        (lambda s: spoil(s, np.s_[..., 4], -2 * np.array(s)[..., 1]), "duplicates.*1 and 4"),
    ],
)
def test_bad_data_is_refused_with_its_cause(Model, subjects, change, message):
    with pytest.raises(ValueError, match=message):
        Model().fit(change(subjects))


def test_a_worker_process_keeps_its_threads(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert MixedEffectGGM(n_jobs=3)._workers().count == 3


def test_import_is_light():
    code = (
        "import sys, bids_dhlmm.app.cli; assert 'numpy' not in sys.modules;"
        "from bids_dhlmm import *; assert not {'nipype', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
