"""Jobs that share a folder, or whose folders are merged, moved or saved with DataLad."""

import json
import re
import shutil

import numpy as np
import pytest
from bids import BIDSLayout
from numpy.testing import assert_allclose

from bids_dhlmm import __version__
from tests.files import PLAIN, cohort, one, put, read, snapshot, write_people, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
EARLY, LATE = ["01", "02", "03", "04", "05", "06"], ["07", "08", "09", "10", "11", "12"]
#: The report repeats the warnings of the damage, and the user's own lines are kept in the other.
OWN = ("group.html", ".bidsignore")
QUICK = ("--skip-report", "--n-permutations", 200, "--stretches", "none")


@pytest.fixture
def plain(app, tmp_path):
    data = write_plain(tmp_path / "in", cohort(12))
    write_people(data, batch=["early"] * 6 + ["late"] * 6)

    def run(level, *flags, out="out"):
        return app(data, tmp_path / out, level, *flags, *QUICK)

    return run


def tables(out):
    return {k: v for k, v in snapshot(out / "group", "*.tsv").items() if "inclusion" not in k}


def test_merged_and_moved_jobs_give_the_tables_and_methods_of_one_run(app, fmriprep, tmp_path):
    # One person moves too much, one has no mask, and one has a run in another space too.
    confounds = one(fmriprep, "sub-06/func/*.tsv")
    moving = read(confounds.parent, confounds.name).assign(framewise_displacement=2.0)
    moving.to_csv(confounds, sep="\t", index=False)
    one(fmriprep, "sub-02/func/*mask.nii.gz").unlink()
    put(fmriprep / "sub-03/func/sub-03_task-rest_space-T1w_desc-preproc_bold.nii.gz", "x")
    people = shutil.copy(fmriprep / "participants.tsv", tmp_path)
    making = ("--atlas", fmriprep / "sourcedata", "--fd-thresh", 0.5, "--dummy-scans", 2)
    asking = ("--participants-file", people, "--covariates", "mean_fd", *QUICK)
    assert app(fmriprep, tmp_path / "single", "group", *making, *asking).code == 0

    for job, labels in enumerate((EARLY[:1], EARLY[1:4], EARLY[4:])):
        folder = tmp_path / f"job{job}"
        assert (
            app(fmriprep, folder, "participant", *making, "--participant-label", *labels).code == 0
        )
        shutil.copytree(folder, tmp_path / "merged", dirs_exist_ok=True)
    for name, content in snapshot(tmp_path / "merged").items():
        if name.endswith("study.toml"):  # It has the command as it was typed.
            content = b"".join(line for line in content.splitlines() if b"command = " not in line)
        assert str(tmp_path).encode() not in content, name
    shutil.rmtree(fmriprep)
    moved = shutil.move(tmp_path / "merged", put(tmp_path / "far/away/x").with_name("series"))
    result = app(moved, tmp_path / "apart", "group", *asking)

    assert result.code == 0
    assert "no brain mask" in result.text
    assert len(tables(tmp_path / "single")) > 20
    assert tables(tmp_path / "apart") == tables(tmp_path / "single")
    single, apart = (
        one(tmp_path / out, "logs/methods.md").read_text() for out in ("single", "apart")
    )
    assert apart == single
    assert "24 motion parameters" in apart
    assert "1 was left out" in apart
    sidecars = [
        one(tmp_path / out, "group/*Demo_desc-ggm_edges.json") for out in ("single", "apart")
    ]
    assert sidecars[0].read_bytes() == sidecars[1].read_bytes()


def test_each_run_has_its_correlations_and_its_version(plain, tmp_path):
    assert plain("participant", *PLAIN, "--dummy-scans", 3).code == 0
    matrix = read(tmp_path, "out/sub-01/func/*_stat-pearsoncorrelation_relmat.tsv")
    expected = cohort(12)["sub-01"][3:].corr()
    assert list(matrix.pop("Node")) == list(matrix) == list(expected)
    assert_allclose(matrix, expected, atol=1e-7)
    sidecar = json.loads(one(tmp_path, "out/sub-01/func/*_timeseries.json").read_text())
    assert sidecar["GeneratedBy"]["Version"] == __version__


def test_a_second_cleaning_is_added_to_the_methods(plain, app, tmp_path):
    plain("participant", *PLAIN, "--high-pass", 0.02)
    assert app(tmp_path / "out", tmp_path / "next", "group", "--dummy-scans", 2, *QUICK).code == 0
    methods = (tmp_path / "next/logs/methods.md").read_text()
    assert "below 0.02 Hz" in methods
    assert "the first 2 frames" in methods


@pytest.mark.parametrize("order", [1, -1])
def test_jobs_with_other_cleanings_are_refused_whichever_was_last(plain, app, tmp_path, order):
    for labels, flags in [(EARLY, ()), (LATE, ("--high-pass", 0.02))][::order]:
        assert plain("participant", *PLAIN, "--participant-label", *labels, *flags).code == 0
    series = snapshot(tmp_path / "out", "*_timeseries.tsv")
    for flags in ((), PLAIN):
        refused = plain("group", *flags)
        assert refused.code == 64
        assert "--high-pass 0.02 and no --high-pass" in refused.text
    assert snapshot(tmp_path / "out", "*_timeseries.tsv") == series
    own_pattern = ("--timeseries-pattern", "sub-{participant}/func/*.tsv")
    for k, flags in enumerate(((), own_pattern)):
        pooled = app(tmp_path / "out", tmp_path / f"pooled{k}", "group", *flags, *QUICK)
        assert pooled.code == 65
        assert "6 runs with --high-pass 0.02" in pooled.text
        assert "6 runs with no confounds or filters" in pooled.text

    assert "--high-pass 0.02" in plain("group", "--participant-label", *LATE).text
    assert plain("group", "--high-pass", 0.02).code == 0
    assert "Reusing 12 finished runs" in plain("group").text  # The other cleaning is gone.


def test_jobs_that_differ_harmlessly_add_up(plain, app, tmp_path):
    plain("participant", *PLAIN, "--participant-label", *EARLY, "01")
    plain("participant", *PLAIN, "--participant-label", *LATE, "--denoise-strategy", "none")
    assert "Reusing 12 finished runs" in plain("group").text
    plain("participant", *PLAIN, "--participant-label", "12", "--dummy-scans", 4)
    assert app(tmp_path / "out", tmp_path / "next", "group", *QUICK).code == 0
    methods = (tmp_path / "next/logs/methods.md").read_text()
    assert "In 1 run, we censored the first 4 frames instead." in methods


@pytest.mark.parametrize("moved", ["out", "in"])
def test_remembered_files_are_found_after_a_folder_is_moved(plain, app, tmp_path, moved):
    labels = put(tmp_path / "labels.txt", "\n".join(f"r{k}" for k in range(6)))
    plain("participant", *PLAIN, "--atlas-labels", labels)
    folders = {name: tmp_path / name for name in ("in", "out")}
    folders[moved] = shutil.move(folders[moved], put(tmp_path / "a/b/c").with_name(moved))
    result = app(*folders.values(), "group", *QUICK)
    assert result.code == 0
    assert f"--atlas-labels {labels}" in result.text


def save_like_datalad(folder, store):
    """Turn each file into a relative link to a read-only object."""
    store.mkdir(exist_ok=True)
    for path in [path for path in folder.rglob("*") if path.is_file() and not path.is_symlink()]:
        target = path.rename(store / str(len(list(store.iterdir()))))
        target.chmod(0o444)
        path.symlink_to(
            "../" * len(path.relative_to(store.parent).parents[1:]) + f"annex/{target.name}"
        )


def test_jobs_and_questions_go_on_in_a_saved_dataset(plain, tmp_path):
    out, store = tmp_path / "out", tmp_path / "annex"
    assert plain("group", *PLAIN, "--participant-label", *EARLY).code == 0
    first = tables(out)
    save_like_datalad(out, store)
    saved = snapshot(store)
    assert plain("participant", *PLAIN, "--participant-label", *LATE).code == 0
    assert (out / "dataset_description.json").is_symlink()  # It is the same, so it is left alone.
    assert plain("group").code == plain("group", *PLAIN, out="fresh").code == 0
    assert tables(out) == tables(tmp_path / "fresh")
    assert snapshot(store) == saved
    assert tables(one(out, "previous/*")) == first


def test_pybids_knows_our_entities_and_finds_no_superseded_result(plain, tmp_path):
    plain("group", *PLAIN, "--participant-label", *EARLY)
    plain("group", *PLAIN)
    write_people(tmp_path / "in", task=["early"] * 6 + ["late"] * 6)  # It is an entity's name too.
    plain("group", *PLAIN, "--group-by", "task", "--question", "by-batch")
    assert list(tmp_path.glob("out/previous/*/group/*_edges.tsv"))
    config = ["bids", "derivatives", str(tmp_path / "out/logs/pybids.json")]
    layout = BIDSLayout(tmp_path / "out", is_derivative=True, config=config)

    def found(**query):
        return [file.relpath for file in layout.get(extension=".tsv", **query)]

    stem = "task-unknown_atlas-unknown"
    assert found(suffix="edges", question=None) == [f"group/{stem}_desc-ggm_edges.tsv"]
    assert len(found(suffix="edges", question="by-batch", cohort="late")) == 1
    assert len(found(contrast="earlyvslate", stat="t", desc="correlation")) == 1
    assert len(found(subject="03", stat="pearsoncorrelation")) == 1


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"\xff\0" * 9])
def test_every_damaged_file_is_made_again(app, tmp_path, damage):
    data, out = write_plain(tmp_path / "in", cohort(6)), tmp_path / "out"
    labels = put(tmp_path / "labels.txt", "\n".join(f"r{k}" for k in range(6)))

    def run_both():
        for level in ("participant", "group"):
            assert app(data, out, level, *PLAIN, "--atlas-labels", labels).code == 0
        return {
            k: v for k, v in snapshot(out).items() if not re.search(r"^previous|^\.work|lock$", k)
        }

    whole = run_both()
    for path in (path for path in out.rglob("*") if path.is_file() and path.name != "README"):
        path.write_bytes(damage(path.read_bytes()))
    again = run_both()
    assert [name for name in whole if again[name] != whole[name] and name not in OWN] == []
    assert np.isfinite(read(out, "group/*_desc-ggm_edges.tsv").p).all()
