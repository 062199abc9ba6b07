import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import ConnectomeMeasure
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import Fitting, Serial
from bids_dhlmm.steps._cohorts import prepare
from bids_dhlmm.steps.fitting import FitSteps, load_fit, prepare_cohort
from tests.files import cohort, write_plain

TABLES = cohort()


@pytest.fixture
def files(tmp_path):
    write_plain(tmp_path, TABLES, "series.tsv", sep="\t")
    return [[tmp_path / name / "series.tsv"] for name in TABLES]


def test_a_fit_in_blocks_from_files_is_the_estimators(files, tmp_path):
    steps = FitSteps(prepare_cohort(files, tmp_path / "cohort.npz"), "ggm", Fitting())
    plan = steps.plan(tmp_path / "plan.npz")
    blocks = [steps.solve(plan, k, 2, tmp_path / f"block{k}.npz") for k in range(2)]
    fit, _ = load_fit(steps.finish(plan, blocks, tmp_path / "fit.npz"))
    expected = ConnectomeMeasure(serial="prewhiten").fit(list(TABLES.values())).model_
    assert_allclose(fit.effect_, expected.effect_, atol=1e-6)


def test_runs_are_matched_by_their_regions_names(files, tmp_path):
    before = prepare(files, "ggm", Serial()).runs[1]
    write_plain(tmp_path, {"sub-02": TABLES["sub-02"].iloc[:, ::-1]}, "series.tsv", sep="\t")
    assert_allclose(prepare(files, "ggm", Serial()).runs[1], before)


def test_a_run_that_lacks_a_region_is_named(files, tmp_path):
    write_plain(tmp_path, {"sub-03": TABLES["sub-03"].assign(r2=np.nan)}, "series.tsv", sep="\t")
    with pytest.raises(BadData, match=r"sub-03.*lacks the regions \['r2'\]"):
        prepare(files, "ggm", Serial())
