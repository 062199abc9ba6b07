import numpy as np
import pytest

from bids_dhlmm import MixedEffectGGM, compare_groups, load_results
from bids_dhlmm.pipeline._resources import allowed_memory_mb
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats._storage import empty
from tests.files import PLAIN, cohort, put, read, snapshot, write_plain
from tests.study.test_meaning import write

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def run(app, tmp_path):
    write(write_plain(tmp_path / "in", cohort(12)), dx=["a", "b"], age=range(12))
    flags = (*PLAIN, "--group-by", "dx", "--n-permutations", 0)
    return lambda *more: app(tmp_path / "in", tmp_path / "out", "group", *flags, *more)


def test_a_refused_rerun_leaves_the_results_and_other_inputs_are_not_mixed(run, tmp_path):
    assert run("--model", "ggm", "mevar").code == 0
    before = snapshot(tmp_path / "out/group"), (tmp_path / "out/group.html").read_bytes()
    assert run("--where", "age < 3").code == 65
    assert before == (snapshot(tmp_path / "out/group"), (tmp_path / "out/group.html").read_bytes())
    write(tmp_path / "in", dx=["b", "a"])
    assert "earlier MEVAR results were made from other" in run().text
    assert set(read(tmp_path / "out/group", "*_inclusion.tsv").model) == {"ggm"}
    assert list(tmp_path.glob("out/previous/*/group/*mevar_edges.tsv"))


def test_a_fault_in_the_report_leaves_the_tables(run, tmp_path, monkeypatch):
    monkeypatch.setattr("bids_dhlmm.report._section.Drawing.figure", lambda *_: 1 / 0)
    assert run().code == 1
    assert len(load_results(tmp_path / "out").edges(contrast="a vs b", model="ggm")) == 15


@pytest.mark.filterwarnings("ignore:.*Only")
def test_variability_that_cannot_be_measured_leaves_the_comparison(rng):
    subjects = [list(rng.normal(size=(1 + (k < 5), 40, 4))) for k in range(30)]
    options = {"sessions": [range(len(s)) for s in subjects], "n_permutations": 0}
    model, sites = MixedEffectGGM(stretches="sessions"), {"site": list("pqrst") * 6}
    with pytest.warns(UserWarning, match="nothing is left to vary"):
        result = compare_groups(subjects, [0, 1] * 15, sites, model=model, **options)
    assert result.edges()["p"].notna().all()


def test_a_fault_of_many_files_is_said_once(run, tmp_path):
    for k in range(20, 40):
        put(tmp_path / f"in/sub-{k}/series.csv", f"r0,r1\n1,2\n{k},inf\n")
    text = run().text
    assert text.count("an infinite value") == 1
    assert "holds for 19 more runs" in text


def test_a_block_beyond_the_regions_has_nothing_to_do(run):
    result = run("--n-blocks", 8, "--block", 8)
    assert result.code == 0
    assert "nothing to do" in result.text


def test_a_jobs_limit_is_seen_under_cgroups_version_1(monkeypatch):
    files = {
        "/proc/self/cgroup": "9:cpu,memory:/slurm/job/step\n",
        "/sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": "5000000",
    }
    monkeypatch.setattr("pathlib.Path.read_text", lambda path: files.get(str(path), "max"))
    assert allowed_memory_mb() == 5


def test_a_constant_is_zero_and_a_disk_array_gives_no_wrong_value(rng, tmp_path):
    assert not zscore(np.full((50, 2), [0.1, 1e6 / 3])).any()
    stored = empty((6, 4), float, tmp_path)
    stored[:] = values = rng.normal(size=(6, 4))
    assert (stored[-1] == values[-1]).all()
    assert (stored[:, -2:] == values[:, -2:]).all()
    for key in (6, np.s_[::2], np.s_[:2, 1:3], np.s_[:, 1]):
        with pytest.raises(IndexError):
            stored[key]
