import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read._arrays import runs_in
from bids_dhlmm.io.read._participants import ParticipantsTable
from bids_dhlmm.io.read._timeseries import read_timeseries
from tests.files import put, read
from tests.io.test_containers import save_5, save_73

pytestmark = pytest.mark.filterwarnings("ignore:.*CONN's")
VALUES = np.random.default_rng(0).normal(size=(60, 4))


def save(path, values=VALUES, writer=save_5, **more):
    path.parent.mkdir(exist_ok=True)
    names = ["Grey Matter", *(f"atlas.r{k}" for k in range(4))]
    writer(path, names=names, data=[values[:, :1] ** 2, *np.hsplit(values, 4)], **more)
    return path


@pytest.mark.parametrize("writer", [save_5, save_73])
def test_a_conditions_file_gives_only_its_frames(tmp_path, writer):
    """Two sessions of 30 frames. The condition has two blocks of the first, and the second."""
    frames = np.tile(np.arange(1.0, 31), 2)[:, None]
    column = np.ones((60, 1))
    column[10:20] = 0
    weights = [column, column, column, frames * column, frames * column]
    path = tmp_path / "ROI_Subject001_Condition002.mat"
    save(path, writer=writer, conditionweights=weights, crop=0.0)
    assert runs_in(path) == [1, 2]
    gap = np.full((1, 4), np.nan)
    assert_array_equal(read_timeseries(path, part=1).values, [*VALUES[:10], *gap, *VALUES[20:30]])
    assert_array_equal(read_timeseries(path, part=2).values, VALUES[30:])


@pytest.mark.parametrize(
    ("name", "message"), [("Session001", "not denoised"), ("Condition001", "no conditionweights")]
)
def test_files_that_would_be_misread_are_refused(tmp_path, name, message):
    with pytest.raises(AppError, match=f"{message}.*Condition000"):
        read_timeseries(save(tmp_path / f"ROI_Subject001_{name}.mat"))


def test_positions_are_no_ids(app, tmp_path, rng):
    for k in range(1, 13):
        save(tmp_path / f"in/ROI_Subject{k:03}_Condition000.mat", rng.normal(size=(60, 4)))
    flags = ["--timeseries-pattern", "ROI_Subject{participant}_Condition000.mat", "--tr", 2]
    command = [tmp_path / "in", tmp_path / "out", "group", *flags, "--group-by", "g", "--dry-run"]
    table = tmp_path / "in/participants.tsv"
    put(table, "participant_id\tg\n" + "".join(f"sub-{k}\t{'ab'[k % 2]}\n" for k in range(1, 13)))
    assert "CONN's numbers" in app(*command).text
    rows = "".join(f"sub-{k + 1}\t{'ab'[k % 2]}\t{k}\n" for k in range(1, 13))
    put(table, "participant_id\tg\tconn_subject\n" + rows)
    assert "CONN's numbers" not in app(*command).text
    groups = ParticipantsTable(table, [], ["001", "002"], by_position=True).read(["g"]).g
    assert groups.tolist() == ["b", "a"]


@pytest.mark.parametrize(("project", "n_runs"), [("HC_sch1000_tp2", 1), ("TBI_sch1000", 3)])
def test_real_files_give_the_atlass_columns_run_by_run(real_data, project, n_runs):
    path = real_data / "conn" / project / "ROI_Subject001_Condition000.mat"
    stored = loadmat(path, simplify_cells=True)
    expected = [
        series
        for name, series in zip(stored["names"], stored["data"], strict=True)
        if re.match(r"Schaef[^.]*1000[^.]*\.", name)
    ]
    runs = [read_timeseries(path, variable="Schaef*1000*", part=part) for part in runs_in(path)]
    assert [run.values.shape for run in runs] == [(144, 1000)] * n_runs
    assert_array_equal(np.vstack([run.values for run in runs]), np.transpose(expected))


def test_real_projects_that_spell_an_atlas_differently_share_its_regions(app, real_data, tmp_path):
    flags = ["--timeseries-pattern", "{participant}/ROI_Subject001_Condition000.mat", "--tr", 2]
    flags += ["--variable", "Schaef*1000*", "--nprocs", 1]
    assert app(real_data / "conn", tmp_path, "participant", *flags).code == 0
    series = [read(path.parent, path.name) for path in tmp_path.glob("sub-*/func/*_timeseries.tsv")]
    assert len(series) == 4
    assert len({tuple(table.columns) for table in series}) == 1
