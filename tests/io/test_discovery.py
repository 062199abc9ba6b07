import os
import shutil
from unittest import mock

import pytest

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find import _atlases as atlases
from bids_dhlmm.io.find._discovery import discover
from bids_dhlmm.settings import Selection
from tests.files import put

MNI = "MNI152NLin2009cAsym"
BOLD = f"space-{MNI}_desc-preproc_bold.nii.gz"


def dataset(root, *names):
    put(root / "dataset_description.json", {"Name": "x", "GeneratedBy": [{"Name": "fMRIPrep"}]})
    for name in names:
        folders = [part for part in name.split("_") if part[:4] in ("sub-", "ses-")]
        put(
            root.joinpath(*folders, "func", name),
            {"RepetitionTime": 2} if name.endswith("json") else "x",
        )
    return root


def listed(root, listing, sidecars=None):
    """A real dataset's file names, with its real sidecars where they are at hand."""
    for name in listing.read_text().split():
        if "." in name.rpartition("/")[2]:
            put(root / name, "{}")
    if sidecars:
        shutil.copytree(sidecars, root, dirs_exist_ok=True, copy_function=shutil.copyfile)
        for folder in (root, *root.rglob("*/")):
            folder.chmod(0o755)
    return root


@pytest.fixture
def find(tmp_path):
    default = str(put(tmp_path / f"tpl-{MNI}_atlas-A_dseg.nii.gz", "x"))
    return lambda root, atlas=default, **chosen: discover(
        root, Selection(atlas=atlas, **chosen), tmp_path / "out"
    )


def test_confounds_match_on_all_source_entities_and_no_spatial_ones(tmp_path, find):
    pairs = {
        "task-a_run-1": "task-a_run-1_desc-confounds_timeseries",
        "task-a_run-01": "task-a_run-01_desc-confounds_regressors",
        "task-a_acq-x_run-1": "task-a_acq-x_run-1_desc-confounds_timeseries",
        "task-a_acq-x_dir-AP_run-1": "task-a_acq-x_dir-AP_run-1_desc-confounds_timeseries",
        "task-b_part-mag": "task-b_part-mag_desc-confounds_timeseries",
        "task-c_run-02": "task-c_run-2_desc-confounds_timeseries",
    }
    images = [
        f"sub-1_{run}_space-{MNI}_res-2_desc-preproc_bold.nii"
        for run in [*pairs, "task-a_acq-y_run-1"]
    ]
    root = dataset(
        tmp_path / "tsv_task-z_ses-9", *images, *(f"sub-1_{name}.tsv" for name in pairs.values())
    )
    confounds = {run.path.name: run.confounds and run.confounds.stem[6:] for run in find(root).runs}
    assert confounds == dict(zip(images, [*pairs.values(), None], strict=True))


def test_only_the_combined_image_in_the_atlas_space_is_used(tmp_path, find):
    others = [f"echo-1_{BOLD}", "echo-2_desc-preproc_bold.nii.gz", f"part-phase_{BOLD}"]
    others += [BOLD.replace(MNI, "T1w"), BOLD.replace("desc", "res-1_desc")]
    wanted = "sub-1_task-a_" + BOLD.replace("desc", "res-2_desc")
    root = dataset(tmp_path / "d", wanted, *(f"sub-1_task-a_{name}" for name in others))
    discovered = find(root)
    assert [run.path.name for run in discovered.runs] == [wanted]
    assert len(discovered.skipped) == 5
    assert not any(skipped.exit_code for skipped in discovered.skipped)
    with pytest.raises(AppError, match=f"is in .'MNI152NLin6Asym'.*images are in.*{MNI}"):
        find(root, str(put(tmp_path / "Schaefer_FSLMNI152_2mm.nii.gz", "x")))


def test_an_atlas_that_names_no_template(tmp_path, find):
    atlas, root = (
        str(put(tmp_path / "mine.nii", "x")),
        dataset(tmp_path / "d", f"sub-1_task-a_{BOLD}"),
    )
    with pytest.warns(UserWarning, match=f"taken to be in {MNI}"):
        assert find(root, atlas).atlas.name == "mine"
    dataset(root, "sub-1_task-a_" + BOLD.replace(MNI, "MNI152NLin6Asym"))
    with pytest.raises(AppError, match="Choose with --space"):
        find(root, atlas)
    assert find(root, atlas, space=MNI).atlas.space == MNI


def test_a_bids_filter_chooses_the_runs(tmp_path, find):
    names = [
        f"sub-{s}_ses-{e}_task-{t}_run-0{r}_{BOLD}"
        for s in "12"
        for e in "xy"
        for t in "ab"
        for r in "12"
    ]
    root = dataset(tmp_path / "task-z", *names)
    filters = put(
        tmp_path / "f.json", {"bold": {"run": 2, "acquisition": None, "suffix": "bold"}, "t1w": {}}
    )
    chosen = {"participant_label": ("sub-2",), "session_label": ("y",), "task_id": ("a",)}
    discovered = find(root, bids_filter_file=filters, **chosen)
    assert [run.path.name for run in discovered.runs] == [f"sub-2_ses-y_task-a_run-02_{BOLD}"]
    for nothing in (
        {"participant_label": ("1", "3")},
        {"task_id": ("z",)},
        {"bids_filter_file": put(filters, {"run": 7})},
    ):
        with pytest.raises(AppError) as error:
            find(root, **nothing)
        assert error.value.exit_code == 18


def test_a_raw_dataset_with_derivatives_lends_its_tr(tmp_path, find):
    raw = dataset(tmp_path / "raw", "sub-1_task-a_bold.nii.gz")
    put(raw / "task-a_bold.json", {"RepetitionTime": 0.8})
    dataset(raw / "derivatives/fmriprep", f"sub-1_task-a_{BOLD}")
    assert [run.tr for run in find(raw).runs] == [0.8]
    other = dataset(raw / "derivatives/fmriprep-old", f"sub-2_task-a_{BOLD}")
    with pytest.raises(AppError, match="Choose one with --derivatives"):
        find(raw)
    assert find(raw, derivatives=other).root == other


def test_a_missing_description_is_an_invalid_dataset(tmp_path, find):
    root = dataset(tmp_path / "d", f"sub-1_task-a_{BOLD}")
    (root / "dataset_description.json").unlink()
    with pytest.raises(AppError, match="--skip-bids-validation") as error:
        find(root)
    assert error.value.exit_code == 16
    assert find(root, skip_bids_validation=True).runs


def test_a_kept_index_is_reused_until_a_folder_changes(tmp_path, find, monkeypatch):
    monkeypatch.setattr("bids_dhlmm.io.find._index.SETTLED", 0)
    root = dataset(tmp_path / "d", f"sub-1_ses-1_task-a_{BOLD}", f"sub-1_ses-1_task-b_{BOLD}")

    def count(**chosen):
        dataset = find(root, bids_database_dir=tmp_path / "db", **chosen)
        for index in dataset.indexes:
            index.keep()
        return len(dataset.runs)

    assert count() == 2
    with mock.patch("bids.layout.BIDSLayoutIndexer.__call__", side_effect=AssertionError):
        assert count() == 2
        assert count(task_id=("a",)) == 1
    for k, name in enumerate(("sub-1_ses-1_task-c", "sub-1_ses-2_task-a", "sub-2_task-a"), 3):
        dataset(root, f"{name}_{BOLD}")
        assert count() == k
    next(root.glob("sub-1/ses-1/func/*task-b*")).unlink()
    assert count() == 4
    put(next(tmp_path.glob("db/*/*.sqlite")), "damaged")
    assert count(task_id=("a",)) == 3


@pytest.mark.parametrize(
    "description", ["[1]", '{"DatasetType": "derivative", "GeneratedBy": null}']
)
def test_a_description_that_trips_pybids_can_be_skipped(tmp_path, find, description):
    root = dataset(tmp_path / "d[1] x", f"sub-1_task-a_{BOLD}")
    put(root / "dataset_description.json", description)
    assert len(find(root, skip_bids_validation=True, task_id=("a",)).runs) == 1


def test_one_participant_job_opens_no_other_subjects_folder(tmp_path, find, monkeypatch):
    root = dataset(tmp_path / "d", *(f"sub-{k}_task-a_{BOLD}" for k in range(9)))
    opened, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: opened.append(str(path)) or scandir(path))
    assert len(find(root, participant_label=("3",)).runs) == 1
    assert {path.split("sub-")[1][0] for path in opened if "sub-" in path} == {"3"}


def test_fmripreps_first_file_names_are_recognised(tmp_path, find):
    names = [
        f"sub-1_task-a_bold_{n}"
        for n in (f"space-{MNI}_preproc.nii.gz", f"space-{MNI}_brainmask.nii.gz", "confounds.tsv")
    ]
    (run,) = find(dataset(tmp_path / "d", *names)).runs
    assert [run.path.name, run.mask.name, run.confounds.name] == names


@pytest.mark.parametrize(("name", "count"), [("ds000001", 12), ("ds002748", 72)])
def test_runs_are_found_in_real_fmriprep_listings(tmp_path, find, real_data, name, count):
    source = real_data / f"layouts/{name}-fmriprep"
    root = listed(tmp_path / "d", source / "FILES.txt", source)
    runs = find(root).runs
    assert len(runs) == count
    assert all(run.confounds and MNI in run.mask.name for run in runs)
    assert runs[0].tr in (2, 2.5)
    if name == "ds002748":
        surface = find(root, str(put(tmp_path / "mine.dlabel.nii", "x"))).runs
        assert len(surface) == count
        assert surface[0].path.name.endswith("dtseries.nii")
        assert surface[0].tr


def test_minimal_output_says_what_was_expected_and_found(tmp_path, find, real_data):
    source = real_data / "layouts/ds003752-fmriprep"
    with pytest.raises(
        AppError, match=r"Expected \*_desc-preproc_bold.*found.*boldref.*--level full"
    ):
        find(listed(tmp_path / "d", source / "FILES.txt", source))


def test_runs_are_found_in_real_xcpd_listings(tmp_path, find, real_data):
    for listing in real_data.glob("layouts/xcpd_expected_outputs/*.txt"):
        names = [name for name in listing.read_text().split() if name.endswith("_timeseries.tsv")]
        if not names:
            continue
        dataset = find(listed(tmp_path / listing.stem, listing), None)
        with_runs = {name.split("_run-")[0] for name in names if "_run-" in name}
        expected = {name for name in names if name.split("_space-")[0] not in with_runs}
        assert {str(run.path.relative_to(dataset.root)) for run in dataset.runs} == expected
        censored = "_outliers.tsv" in listing.read_text()
        assert {(run.tool, bool(run.outliers)) for run in dataset.runs} == {("xcpd", censored)}


def test_atlases_are_found_in_real_datasets(tmp_path, real_data):
    root = listed(tmp_path, real_data / "layouts/bids-atlas-examples/FILES.txt")
    atlas = atlases.resolve_atlas(str(root / "atlas-AAL"), None, {"MNIColin27"})
    assert atlas.name == "AAL"
    assert atlas.labels.name == "tpl-MNIColin27_atlas-AAL_res-1_dseg.tsv"
    with pytest.raises(AppError, match="several atlases"):
        atlases.resolve_atlas(str(root / "atlas-Schaefer"), None, {"MNI152NLin6Asym"})


def test_named_atlases_come_from_the_cache(tmp_path, monkeypatch):
    def offline(*_):
        raise ConnectionError

    monkeypatch.setattr(atlases, "_fetch", offline)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    stem, ending = (
        tmp_path / f"tpl-{MNI}/tpl-{MNI}",
        "atlas-Schaefer2018_desc-200Parcels7Networks_dseg",
    )
    image = put(
        stem.with_name(f"{stem.name}_res-02_{ending}.nii.gz")
    )  # TemplateFlow's empty stand-in.
    labels = put(stem.with_name(f"{stem.name}_{ending}.tsv"), "x")
    with pytest.raises(AppError, match=r"(?s)could not be fetched.*bids-dhlmm-fetch Schaefer200"):
        atlases.resolve_atlas("Schaefer200", None, {MNI})
    put(image, "x")
    assert atlases.resolve_atlas("Schaefer200", None, {MNI, "T1w"}) == (
        "Schaefer200",
        image,
        labels,
        MNI,
    )
    with pytest.raises(AppError, match="The names are"):
        atlases.resolve_atlas("Schaefer250", None, {MNI})


def test_a_plain_pattern_gives_each_file_its_entities(tmp_path, find):
    for name in (
        "A b/pre/run1_aal.txt",
        "A b/pre/run2_aal.txt",
        "A b/pre/run2_cc.txt",
        "sub-2/post/run1_aal.txt",
    ):
        put(tmp_path / "d" / name, "x")
    runs = find(
        tmp_path / "d", None, timeseries_pattern="{participant}/{session}/run{run}_aal.txt"
    ).runs
    assert [run.participant for run in runs] == ["A b", "A b", "sub-2"]
    assert (
        str(runs[2].output) == "sub-2/ses-post/func/"
        "sub-2_ses-post_task-unknown_run-1_atlas-aal_stat-mean_timeseries.tsv"
    )
    for pattern, message in {
        "{participant}/{session}/run{run}_*.txt": "both the same run",
        "{participant}/x.txt": "No file",
        "{subject}/x.txt": "holds {participant}",
    }.items():
        with pytest.raises(AppError, match=message):
            find(tmp_path / "d", None, timeseries_pattern=pattern)
