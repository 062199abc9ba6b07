import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.signal.serial import prewhiten
from bids_dhlmm.simulate.cohorts import fmri_like_cohort, sparse_cohort
from bids_dhlmm.stats import _storage as storage
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._staged import StagedFit


@pytest.mark.parametrize("shape", [(7, 23), (7, 5, 3)])
def test_a_disk_array_reads_like_one_in_memory(rng, tmp_path, monkeypatch, shape):
    monkeypatch.setattr(storage, "PANEL_BYTES", 7 * 8 * 4)
    values, stored = rng.normal(size=shape), storage.empty(shape, float, tmp_path)
    stored[:, 0:2], stored[:, 2:] = values[:, :2], values[:, 2:]
    stored[3] = values[3] = 1 + values[3]
    for key in np.s_[6, 2:5, 5:99, :, (slice(None), slice(1, 4)), (slice(None), slice(3, 99))]:
        assert_array_equal(stored[key], values[key])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("Model", [MixedEffectGGM, MixedEffectVAR])
@pytest.mark.parametrize("n_regions", [10, 70], ids=["double", "single"])
def test_a_fit_on_disk_equals_one_in_memory(rng, tmp_path, Model, n_regions):
    subjects = sparse_cohort(rng, n_regions, 60, 24).subjects
    lazy = Cohort(storage.Lazy(lambda i: [subjects[i]], range(24)), list(range(n_regions)))
    expected, model = Model().fit(subjects), Model(n_jobs=2)
    stages = StagedFit(model, lazy, scratch=tmp_path)
    plan = stages.plan()
    stages.merge(plan, stages.solve(plan, np.array_split(range(n_regions), 3)))
    assert isinstance(model.subject_effects_, storage.DiskArray)
    for name in ("effect_", "se_", "heterogeneity_", "variability_", "subject_effects_"):
        assert_allclose(getattr(model, name), getattr(expected, name), rtol=0, atol=1e-12)
    assert_allclose(model.subject_values(tmp_path), expected.subject_values(), rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The series look band-passed")
@pytest.mark.parametrize("Model", [MixedEffectGGM, MixedEffectVAR])
def test_single_precision_moves_no_effect_by_a_fiftieth_of_its_error(rng, Model):
    subjects = [prewhiten(run) for run in fmri_like_cohort(rng, 70, 100, 30).subjects]
    fast, exact = Model().fit(subjects), Model(tol=1e-9).fit(subjects)
    moved = np.abs(fast.edges().effect - exact.edges().effect) / exact.edges().se
    assert 1e-6 < moved.max() < 0.02
    assert_allclose(fast.transform(subjects[:2]), fast.subject_values()[:2], atol=1e-3)
