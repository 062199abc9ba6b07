"""On disk, many regions share each pass over the subjects, and no digit changes."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.pipeline._model_run import _usual_blocks
from bids_dhlmm.simulate.cohorts import sample_network, sparse_network
from bids_dhlmm.stats import _limits as limits
from bids_dhlmm.stats._staged import StagedFit
from bids_dhlmm.stats._storage import DiskArray


def cohort(rng, n_regions, n_subjects=22):
    effect, spread = sparse_network(rng, n_regions)
    return sample_network(rng, effect, 2 * spread, 60, n_subjects)


def solved(model, subjects, scratch=None, per_pass=32, before=lambda: None):
    stages = StagedFit(model, subjects, scratch=scratch)
    stages.workers, plan = replace(stages.workers, per_pass=per_pass), stages.plan()
    before()
    return next(iter(stages.solve(plan, [range(len(stages.regions))])))


@pytest.mark.parametrize("kind", [MixedEffectGGM, MixedEffectVAR])
@pytest.mark.parametrize(("n_regions", "a"), [(9, "adaptive"), (9, 10.0), (66, "adaptive")])
def test_parts_give_the_digits_of_the_whole(rng, tmp_path, monkeypatch, kind, n_regions, a):
    monkeypatch.setattr(limits, "PART_VALUES", 8 * n_regions**2)
    subjects = cohort(rng, n_regions)
    whole = solved(kind(a=a), subjects)
    parts = solved(kind(a=a, n_jobs=2), subjects, tmp_path, per_pass=5)
    assert parts.failures == whole.failures == 0
    for name in ("coef", "effect", "share", "influence", "deviation"):
        assert_array_equal(getattr(parts, name)[:], getattr(whole, name))


@pytest.mark.parametrize("kind", [MixedEffectGGM, MixedEffectVAR])
@pytest.mark.parametrize("a", ["adaptive", 10.0])
def test_many_parts_agree_with_one_which_the_literal_formulas_check(rng, monkeypatch, kind, a):
    subjects = cohort(rng, 9)
    one = kind(a=a, tol=1e-9).fit(subjects)
    monkeypatch.setattr(limits, "PART_VALUES", 8 * 9**2)
    many = kind(a=a, tol=1e-9).fit(subjects)
    assert_allclose(many.effect_, one.effect_, atol=1e-7)
    assert_allclose(many.se_, one.se_, atol=1e-7)


def test_sharing_passes_reads_a_tenth(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PART_VALUES", 8 * 66**2)
    read, move = [], DiskArray._move

    def counted(self, call, values, position):
        read.append(values.nbytes * (call.__name__ == "preadv"))
        move(self, call, values, position)

    monkeypatch.setattr(DiskArray, "_move", counted)
    solved(MixedEffectGGM(), cohort(rng, 66), tmp_path, per_pass=66, before=read.clear)
    all_matrices = 22 * 66**2 * np.float32().nbytes
    assert all_matrices <= sum(read) < 66 * all_matrices / 10


def test_a_large_cohort_gets_few_blocks_as_each_reads_all_matrices():
    assert _usual_blocks(200, 400) == 8
    assert _usual_blocks(40_000, 400) == 4


def test_a_pass_serves_as_many_regions_as_memory_allows():
    counts = [limits.regions_per_pass("ggm", 40_000, 400, 4, mb) for mb in (1e3, 1e4, 27e3, np.inf)]
    assert counts[0] == 1 < counts[1] < 50 < counts[2] <= counts[3] == limits.MOST_PER_PASS
