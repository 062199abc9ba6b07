"""What earlier tools did to a run: joined it to others, cut it, padded it or left it unmasked."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._timeseries import read_timeseries
from bids_dhlmm.signal._atlas import load_atlas
from bids_dhlmm.signal._extract import extract
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.study._regions import describe_regions, region_table
from nipype_interfaces import ExtractTimeSeries
from tests.files import one, put, read, read_participants, save_image

SPACE = "space-MNI152NLin6Asym"
RUN = "sub-01/func/sub-01_task-a"


def dataset(folder, tool):
    put(folder / "dataset_description.json", {"Name": "x", "GeneratedBy": [{"Name": tool}]})
    return folder


def put_bold(path, values):
    """Write frames × 8 regions as an image with a voxel for each."""
    put(path.with_name(path.name.replace(".nii.gz", ".json")), {"RepetitionTime": 2.0})
    return save_image(path, values.T.reshape(2, 2, 2, -1).astype("f4"))


@pytest.fixture
def atlas(tmp_path):
    labels = np.arange(1, 9, dtype="i2").reshape(2, 2, 2)
    return save_image(tmp_path / f"{SPACE}_atlas-Eight_dseg.nii.gz", labels)


@pytest.fixture(params=["command", "node"])
def clean(request, app, atlas, tmp_path, monkeypatch):
    """Extract an image by either route. Returns its series, its sidecar and what was said."""

    def run(bold, events=None):
        if request.param == "command":
            flags = ["--derivatives", bold.parents[2], "--denoise-strategy", "none"]
            flags += ["--task-responses", "remove"] if events else []
            done = app(tmp_path / "in", tmp_path / "out", "participant", "--atlas", atlas, *flags)
            assert done.code == 0
            said, folder = done.text, tmp_path / "out/sub-01/func"
        else:
            monkeypatch.chdir(folder := put(tmp_path / "node/x").parent)
            monkeypatch.setattr("nipype_interfaces._base.log.warning", lambda _, w: notes.append(w))
            notes = []
            more = {"events_files": events} if events else {}
            ExtractTimeSeries(in_file=bold, atlas=atlas, **more).run()
            said = " ".join(notes)
        sidecar = json.loads(one(folder, "*_timeseries.json").read_text())
        return read(folder, "*_timeseries.tsv"), sidecar, said

    return run


@pytest.mark.parametrize("blank", [0, np.nan])
def test_blank_volumes_are_censored_and_a_missing_mask_is_said(clean, tmp_path, rng, blank):
    values = 1000 + rng.normal(size=(60, 8))
    values[45:] = blank
    root = dataset(tmp_path / "in", "fMRIPrep")
    series, sidecar, said = clean(
        put_bold(root / f"{RUN}_{SPACE}_desc-preproc_bold.nii.gz", values)
    )
    assert sidecar["CensoredFrames"] == list(range(45, 60))
    assert_allclose(series[:45], values[:45], rtol=1e-6)
    assert "15 blank frames" in said
    assert "no brain mask" in said


@pytest.mark.parametrize("has_sister", [True, False])
def test_the_frames_that_aroma_put_back(clean, tmp_path, rng, has_sister):
    root = dataset(tmp_path / "in/derivatives/aroma", "fMRIPost-AROMA")
    bold = put_bold(root / f"{RUN}_{SPACE}_desc-nonaggrDenoised_bold.nii.gz", rng.random((60, 8)))
    if has_sister:
        marks = pd.DataFrame(np.eye(60, 3)).add_prefix("non_steady_state_outlier0")
        sister = dataset(root.with_name("fmriprep"), "fMRIPrep")
        put(sister / f"{RUN}_desc-confounds_timeseries.tsv", marks.to_csv(sep="\t", index=False))
    _, sidecar, said = clean(bold)
    assert sidecar["CensoredFrames"] == ([0, 1, 2] if has_sister else [])
    assert ("--dummy-scans" in said) != has_sister


@pytest.mark.parametrize(("acquired", "start"), [(100, 0), (105, 10), (160, 0)])
def test_frames_cut_without_a_word_are_found_from_the_raw_run(
    clean, tmp_path, rng, acquired, start
):
    put_bold(tmp_path / f"in/{RUN}_bold.nii.gz", np.ones((acquired, 8)))
    events = put(tmp_path / f"in/{RUN}_events.tsv", "onset\tduration\ttrial_type\n40\t30\ta\n")
    root = dataset(tmp_path / "in/derivatives/trimmed", "a script")
    bold = put_bold(root / f"{RUN}_{SPACE}_desc-preproc_bold.nii.gz", rng.random((100, 8)))
    _, sidecar, said = clean(bold, events)
    assert sidecar["StartTime"] == start
    assert ("events may be misplaced" in said) == (acquired > 100)


@pytest.mark.parametrize("pattern", [None, "sub-{participant}/func/*_timeseries.tsv"])
def test_a_joined_run_is_used_once_on_any_scale(app, tmp_path, rng, pattern):
    def write(person, entities, values):
        name = f"sub-{person}/func/sub-{person}_task-a{entities}_seg-A_stat-mean_timeseries.tsv"
        table = pd.DataFrame(values).add_prefix("R")
        put(dataset(tmp_path / "in", "xcp_d") / name, table.to_csv(sep="\t", index=False))

    for person, parts in {"1": ["_run-1"], "2": ["_dir-AP"], "3": ["_acq-x", "_acq-y"]}.items():
        runs = [rng.normal(size=(40, 6)) * rng.uniform(10, 40, 6) for _ in parts]
        for entities, run in zip(parts, runs, strict=True):
            write(person, entities, run)
        write(person, "", np.vstack([(run - run.mean(0)) / run.std(0) for run in runs]))
    for entities in ("", "_run-2"):  # These are two scans.
        write("4", entities, rng.normal(size=(40, 6)))
    flags = ("--timeseries-pattern", pattern) if pattern else ()
    assert app(tmp_path / "in", tmp_path / "out", "participant", *flags).code == 0
    counts = [len(list(tmp_path.glob(f"out/sub-{k}/func/*_timeseries.tsv"))) for k in "1234"]
    assert counts == [1, 1, 2, 2]


def test_a_region_smaller_than_a_voxel_keeps_the_one_that_holds_it(tmp_path, rng):
    labels = np.zeros((9, 9, 9), "i2")
    labels[4, 4, 4], labels[5:] = 1, 2
    values = rng.normal(size=(3, 3, 3, 20))
    bold = save_image(tmp_path / "bold.nii", values, np.diag([3.0, 3, 3, 1]))
    extracted = extract(bold, load_atlas(save_image(tmp_path / "atlas.nii", labels, np.eye(4))))
    assert_allclose(extracted.values.T, [values[1, 1, 1], values[2].mean(axis=(0, 1))])


def test_afnis_labels_are_no_frame_but_a_bright_first_frame_is(tmp_path, rng):
    values = rng.normal(3000, 20, (8, 100)).round()
    for first, expected in (
        ([10, 11, 17, 18, 49, 50, 53, 54], 100),
        (rng.permutation(8) + 3600, 101),
    ):
        np.savetxt(tmp_path / "a.netts", np.column_stack([first, values]), "%d", "\t")
        assert len(read_timeseries(tmp_path / "a.netts", regions_in_rows=True).values) == expected


def test_regions_that_share_a_name_keep_their_networks(tmp_path):
    path = put(tmp_path / "a.csv", "P,Q,P\n1.5,2.5,3.5\n0.5,1.5,2.5\n")
    with pytest.warns(UserWarning, match="several regions the names"):
        names = read_timeseries(path).names
    labels = put(tmp_path / "labels.csv", "index,name,network\n10,P,x\n20,Q,y\n30,P,z\n")
    regions = describe_regions(names, region_table(None, labels), labels)
    assert regions.set_index("name").network.to_dict() == {"P 1": "x", "Q": "y", "P 3": "z"}


def test_a_network_has_one_spelling():
    with pytest.warns(UserWarning, match="'visual'"):
        labels = network_labels(["visual", "Visual", "Motor", "Visual"], range(4))
    assert list(labels) == ["Visual", "Visual", "Motor", "Visual"]


def test_ids_in_another_column_are_pointed_to(tmp_path):
    table = put(tmp_path / "people.csv", "SUB_ID,FILE_ID,age\n1,North_1,20\n2,South_2,30\n")
    with pytest.raises(BadData, match="in its column FILE_ID"):
        read_participants(table, ["North_1", "South_2"], ["age"])
