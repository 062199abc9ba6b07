import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, compare_groups
from bids_dhlmm.simulate import cohorts
from bids_dhlmm.stats._inference import edge_indices
from bids_dhlmm.stats._stretches import as_if_shorter, cut
from tests import literal

MODELS = pytest.mark.parametrize("Model", [MixedEffectGGM, MixedEffectVAR])
EDGE = cohorts.mirror(np.pad([[0, 1.0], [0, 0]], (0, 4)))
NETWORKS = list("aabbbb")


def scan(rng, strength, frames=200):
    """Six regions, of which the first two are linked."""
    return cohorts.sample_network(rng, strength * EDGE, 0 * EDGE, frames, 1)[0]


def strengths(rng, n, sd):
    """Values with exactly this SD."""
    return sd * stats.zscore(rng.uniform(size=n), ddof=1)


@pytest.fixture
def subjects(rng):
    return cohorts.sparse_cohort(rng, 8, 90, 24).subjects


@MODELS
def test_variability_matches_the_literal_formulas(Model, subjects):
    runs = [np.split(series * np.arange(1, 9), 3) for series in subjects]
    model = Model().fit(runs)
    sources, targets = edge_indices(8, model.directed)
    values = literal.stretch_values(runs, model.effect_ if model.directed else None)
    tested = sources != targets
    variance, se, reliability, ratio = literal.variability(
        values[:, :, sources, targets][..., tested]
    )
    table, null = model.variability()[tested], stats.f(23, 46)
    columns = "source target variance variance_se ci_low ci_high reliability p p_fdr stands_out"
    assert list(table) == columns.split()
    assert model.stretches_ == "runs"
    assert_allclose(table.variance, np.maximum(variance, 0), rtol=1e-3, atol=1e-7)
    assert_allclose(table.variance_se, se, rtol=1e-4)
    assert_allclose(table.reliability, np.maximum(reliability, 0), atol=1e-4)
    assert_allclose(table.p, null.sf(ratio / max(1, np.median(ratio) / null.median())), rtol=1e-3)
    assert_allclose(model.variability_[targets, sources][tested], table.variance)
    of_first = (sources[tested] == 0) | (targets[tested] == 0)
    assert model.region_variability().variance[0] == pytest.approx(
        max(variance[of_first].sum(), 0), rel=1e-3
    )


def test_runs_are_cut_into_separate_stretches():
    assert [s.pieces for s in cut("parts", [30, 102])] == [
        [(1, k, k + 24)] for k in (0, 26, 52, 78)
    ]
    assert len(cut("parts", [22])) == 2
    assert not cut("parts", [21])
    assert not cut("runs", [50, 9])
    lengths, sessions = [50, 60, 70], ["x", "y", "y"]
    assert [(s.label, s.frames) for s in cut("sessions", lengths, sessions)] == [
        ("x", 50),
        ("y", 130),
    ]
    assert [s.frames for s in cut("sessions", lengths, sessions, 65)] == [50, 65]
    assert [s.frames for s in cut("runs", lengths, sessions)] == [60, 70]


def test_it_finds_the_varying_edge_with_unequal_lengths_and_censoring(rng):
    runs = [scan(rng, s, rng.integers(150, 500)) for s in 0.2 + strengths(rng, 100, 0.15)]
    for run in runs:
        run[rng.random(len(run)) < 0.1] = np.nan
    model = MixedEffectGGM().fit(runs)
    table = model.variability()
    assert table.stands_out[0]
    assert table.variance[1:].mean() < 0.001
    assert table.variance[0] == pytest.approx(0.15**2, rel=0.15)
    assert table.reliability[0] > 0.8
    assert table.ci_low[0] < 0.15**2 < table.ci_high[0]
    assert (model.variability_ >= 0).all()
    blocks = model.network_variability(NETWORKS)
    assert blocks.stands_out.tolist() == [True, False, False]
    assert blocks.variance[0] == pytest.approx(table.variance[0], rel=1e-5)
    assert "parts of one run" in model.variability_note_


def test_sessions_leave_out_passing_states_and_their_own_offset(rng):
    traits = strengths(rng, 150, 0.1)
    runs = [[scan(rng, t + shift + rng.normal(0, 0.1)) for shift in (0, 0.2)] for t in traits]
    between = MixedEffectGGM().fit(runs, sessions=[["pre", "post"]] * 150)
    within = MixedEffectGGM(stretches="parts").fit(runs)
    assert between.stretches_ == "sessions"
    assert between.variability_[0, 1] == pytest.approx(0.01, abs=0.004)
    assert within.variability_[0, 1] == pytest.approx(0.02, abs=0.005)
    assert within.reliability_curve([100], [2]).reliability.isna().all()
    with pytest.raises(ValueError, match="a label for each run"):
        MixedEffectGGM().fit(runs, sessions=["pre"] * 150)


def test_the_curve_predicts_longer_scans_and_further_sessions(rng):
    def measured(frames, sessions):
        runs = []
        for _ in range(150):
            trait = cohorts.mirror(rng.normal(0, 0.06, (6, 6)))
            runs.append(cohorts.sample_network(rng, trait, 0.04 + 0 * trait, frames, sessions))
        return MixedEffectGGM().fit(runs, sessions=[range(sessions)] * 150)

    curve = measured(100, 2).reliability_curve([100, 400], [1, 4]).reliability
    truth = [0.06**2 / (0.06**2 + (0.04**2 + 1 / m) / k) for k in (1, 4) for m in (100, 400)]
    assert_allclose(curve, truth, atol=0.08)
    assert measured(400, 4).variability().reliability.mean() == pytest.approx(curve[3], abs=0.08)


@pytest.mark.parametrize(("twice", "kind"), [(15, "runs"), (8, "parts")])
def test_one_kind_of_stretch_serves_a_mixed_cohort(subjects, twice, kind, recwarn):
    model = MixedEffectGGM().fit([np.split(s, 2) for s in subjects[:twice]] + subjects[twice:])
    assert model.stretches_ == kind
    assert np.isfinite(model.variability_).all()
    said = [w for w in recwarn if "leaves out 9 of 24 subjects" in str(w.message)]
    assert len(said) == (kind == "runs")


@MODELS
def test_short_runs_give_a_reason(Model, subjects):
    with pytest.warns(UserWarning, match="too short to cut"):
        model = Model().fit([s[:15] for s in subjects])
    assert model.variability().variance.isna().all()
    assert not model.variability().stands_out.any()
    assert model.stretches_ is None
    assert model.region_variability().variance.isna().all()


def test_more_regions_than_pooled_frames(rng):
    model = MixedEffectGGM().fit(list(rng.normal(size=(6, 24, 150))))
    table = model.variability()
    assert np.isfinite(table.variance).all()
    assert table.reliability.median() < 0.1


@MODELS
def test_order_units_and_workers_do_not_matter(Model, subjects, rng):
    people, regions = rng.permutation(24), rng.permutation(8)
    plain = Model().fit(subjects)
    moved = Model(n_jobs=3).fit([1e4 * subjects[i][:, regions] + 5 for i in people])
    assert_allclose(moved.variability_, plain.variability_[np.ix_(regions, regions)], atol=1e-6)


def test_a_sites_offset_is_not_a_persons(rng):
    sites = np.repeat(["x", "y"], 40)
    runs = [scan(rng, s, 400) for s in strengths(rng, 80, 0.1) + 0.4 * (sites == "x")]
    result = compare_groups(runs, [0, 1] * 40, {"site": sites}, networks=NETWORKS, n_permutations=0)
    assert result.common.variability_[0, 1] > 0.04
    assert result.variability().variance[0] == pytest.approx(0.01, abs=0.003)
    assert result.variability("network").variance[0] == pytest.approx(
        result.variability().variance[0]
    )
    assert result.variability_test().p.min() > 0.01


def test_groups_that_differ_in_variability(rng):
    runs = [scan(rng, s) for sd in (0.25, 0.05) for s in strengths(rng, 50, sd)]
    groups = np.repeat(["wide", "narrow"], 50)
    table = compare_groups(runs, groups, networks=NETWORKS, reference="narrow").variability_test()
    assert table.query("significant").source.tolist() == ["all", "a"]
    assert table.effect[1] == pytest.approx(0.25**2 - 0.05**2, rel=0.2)


def test_groups_are_compared_on_stretches_that_both_have(rng):
    runs = [[scan(rng, 0.2, 100) for _ in range(2)] for _ in range(30)]
    runs += [scan(rng, 0.2, 50) for _ in range(20)]
    with pytest.warns(UserWarning, match="compared on 11 frames a stretch"):
        table = compare_groups(runs, [0] * 30 + [1] * 20, n_permutations=0).variability_test()
    assert table.stretches.tolist() == ["parts"]


@MODELS
@pytest.mark.parametrize("inference", ["robust", "paper"])
def test_transform_gives_fitted_subjects_their_values(Model, subjects, inference):
    tables = [pd.DataFrame(s, columns=list("abcdefgh")) for s in subjects]
    model = Model(inference=inference)
    values = model.fit_transform(tables)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.transform(tables), values, atol=1e-9)
    assert_allclose(model.transform([tables[3].iloc[:, ::-1]]), values[3:4], atol=1e-9)
    assert model.get_feature_names_out()[1] == ("a -> b" if model.directed else "a -- c")
    with pytest.raises(ValueError, match="do not share"):
        model.transform([tables[0].iloc[:, 1:]])


def test_new_subjects_values_do_not_scale_with_their_scans(rng):
    model = MixedEffectGGM().fit([scan(rng, 0.2) for _ in range(60)])
    for frames in (50, 800):
        values = model.transform([scan(rng, 0.4, frames) for _ in range(100)])
        assert values[:, 0].mean() == pytest.approx(0.4, abs=0.05)


def test_a_pipeline_learns_real_labels_and_not_random_ones(rng):
    labels = np.tile([0, 1], 40)
    runs = [scan(rng, 0.3 * label) for label in labels]
    pipeline = make_pipeline(MixedEffectGGM(), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, runs, labels).mean() > 0.9
    assert cross_val_score(pipeline, runs, rng.permutation(labels)).mean() < 0.65


def test_the_start_of_a_long_scan_is_scaled_as_a_short_scan_would_be(rng):
    run = stats.zscore(rng.normal(size=(100, 3)) * np.linspace([1, 1, 3], [3, 1, 1], 100))
    ((design, _),) = as_if_shorter([(run, run)], cut("parts", [100], longest=11))
    assert_allclose(design, stats.zscore(run[:50]))
