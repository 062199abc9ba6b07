"""Inputs that could give wrong numbers and exit 0."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from numpy.testing import assert_allclose

from bids_dhlmm.errors import AppError
from bids_dhlmm.steps.fitting import prepare_cohort
from tests.files import PLAIN, cohort, edges, left_out, one, put, read, snapshot, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
TABLES = cohort(12)


def tsv(table, **options):
    return table.to_csv(sep="\t", index=False, **options)


@pytest.fixture
def run(app, tmp_path):
    return lambda *options, level="group", out="out": app(
        tmp_path / "in", tmp_path / out, level, *options
    )


@pytest.fixture
def write(tmp_path):
    def write(ending, generator="XCP-D", change=lambda table: table, **options):
        description = {
            "Name": "x",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": generator}],
        }
        put(tmp_path / "in/dataset_description.json", description)
        for name, table in TABLES.items():
            path = put(tmp_path / f"in/{name}/func/{name}_{ending}", tsv(change(table), **options))
            put(path.with_suffix(".json"), {"RepetitionTime": 2})

    return write


def people(folder, **columns):
    put(
        folder / "in/participants.tsv",
        tsv(pd.DataFrame({"participant_id": list(TABLES), **columns})),
    )


def test_group_keeps_the_cleaning_and_the_task_of_participant(write, run, tmp_path):
    for task in ("rest", "movie"):
        write(f"task-{task}_atlas-A_timeseries.tsv")
    flags = ["--dummy-scans", 5, "--high-pass", 0.02, "--task-id", "rest"]
    assert run(*flags, level="participant").code == run().code == run(*flags, out="once").code == 0
    assert edges(tmp_path / "out").equals(edges(tmp_path / "once"))
    assert read(tmp_path, "out/sub-01/func/*_timeseries.tsv")[:5].isna().all(axis=None)
    assert re.search("warning.*--min-coverage", run("--min-coverage", 0.9, out="other").text)


def test_a_second_group_job_is_refused_before_it_writes(run, tmp_path):
    write_plain(tmp_path / "in", TABLES)
    assert run(*PLAIN).code == 0
    with FileLock(tmp_path / "out/logs/.group.lock"):
        before = snapshot(tmp_path / "out")
        assert run(*PLAIN, "--dummy-scans", 5).code == 73
        assert snapshot(tmp_path / "out") == before


def test_a_fit_verifies_what_it_reads(run, tmp_path):
    write_plain(tmp_path / "in", TABLES)
    assert run(*PLAIN, level="participant").code == 0
    files = sorted(tmp_path.glob("out/sub-*/func/*_timeseries.tsv"))
    checksums = [json.loads(file.with_suffix(".json").read_text())["Checksum"] for file in files]
    subjects = [[file] for file in files]
    assert prepare_cohort(subjects, tmp_path / "a.npz", checksums=checksums).exists()
    assert run(*PLAIN, "--dummy-scans", 5, level="participant").code == 0
    with pytest.raises(AppError, match=files[0].name):
        prepare_cohort(subjects, tmp_path / "a.npz", checksums=checksums)


def test_two_outputs_share_one_work_folder(run, tmp_path):
    write_plain(tmp_path / "in", TABLES)
    for out, dropped in (("a", 0), ("b", 9), ("a", 0)):
        assert run(*PLAIN, "--dummy-scans", dropped, "-w", tmp_path / "w", out=out).code == 0
        assert run(*PLAIN, "--dummy-scans", dropped, out=f"own{out}").code == 0
        assert edges(tmp_path / out).equals(edges(tmp_path / f"own{out}"))


def test_a_pattern_that_splits_a_name_two_ways_is_refused(run, tmp_path):
    for k, table in enumerate(TABLES.values()):
        put(tmp_path / f"in/NYU_{k:04}_1.csv", table.to_csv(index=False))
    assert run("--timeseries-pattern", "{participant}_{run}.csv").code == 64
    assert run("--timeseries-pattern", "NYU_{participant}_{run}.csv").code == 0
    assert edges(tmp_path / "out").df[0] == 11


def test_one_scan_under_two_names_counts_once(write, run, tmp_path):
    for number in ("1", "01"):
        write(f"task-rest_run-{number}_atlas-A_timeseries.tsv")
    assert run().code == 0
    assert set(read(tmp_path, "out/group/*inclusion.tsv").query("level == 'subject'").frames) == {
        50
    }


@pytest.mark.parametrize("generator", ["XCP-D", "giga_connectome"])
def test_a_scan_without_a_run_is_no_concatenation(write, run, tmp_path, generator):
    write("task-rest_run-2_atlas-A_timeseries.tsv", generator)
    write("task-rest_atlas-A_timeseries.tsv", generator, lambda table: table**3)
    assert run().code == 0
    assert not left_out(tmp_path / "out", "run")


def test_spellings_of_a_cohort_are_one_analysis(write, run, tmp_path):
    write("task-rest_space-MNIInfant_cohort-2_atlas-A_timeseries.tsv")
    for path in tmp_path.glob("in/sub-1*/func/*"):
        path.rename(path.with_name(path.name.replace("_cohort-2", "+2")))
    assert run("--space", "MNIInfant:cohort-2").code == 0
    assert edges(tmp_path / "out").df[0] == 11


def test_halfpipes_scrubbed_frames_are_those_of_the_confounds(app, real_data, tmp_path):
    source = next(p for p in (real_data / "ds000030").rglob("*Matrix2*timeseries.tsv"))
    root = next(p.parent for p in source.parents if p.name.startswith("sub-"))
    assert app(root, tmp_path / "out", "participant").code == 0
    counts = []
    for confounds in real_data.glob("ds000030/derivatives/fmriprep/sub-*/func/*.tsv"):
        spikes = pd.read_csv(confounds, sep="\t").filter(like="motion_outlier").any(axis=1)
        folder = tmp_path / "out" / confounds.name.partition("_")[0]
        censored = read(folder, "**/*Matrix2*_timeseries.tsv").isna().all(axis=1)
        assert censored.tolist() == spikes.tolist()[-len(censored) :]
        counts.append(censored.sum())
    assert sum(counts) > 10


def test_a_frame_that_a_regressor_of_its_own_removed_is_censored(write, run, tmp_path):
    def scrub(table):
        spikes = np.column_stack([np.ones(50), np.eye(50)[:, [7, 30]]])
        return table - spikes @ np.linalg.lstsq(spikes, table)[0] + 10_000

    write("task-rest_feature-x_atlas-A_timeseries.tsv", "HALFpipe", scrub, header=False)
    assert run(level="participant").code == 0
    assert np.flatnonzero(
        read(tmp_path, "out/sub-01/func/*_timeseries.tsv").isna().all(axis=1)
    ).tolist() == [
        7,
        30,
    ]


def test_codes_for_missing_values_and_old_ages(run, tmp_path):
    write_plain(tmp_path / "in", TABLES)
    people(
        tmp_path, iq=[-9999, *(100 + 7 * k % 11 for k in range(11))], age=[*range(70, 81), "89+"]
    )
    refused = run(*PLAIN, "--covariates", "iq")
    assert refused.code == 65
    assert "--missing-values" in refused.text
    assert run(*PLAIN, "--covariates", "iq", "age", "--missing-values", -9999).code == 0
    assert list(left_out(tmp_path / "out", "subject")) == ["sub-01"]
    assert len(edges(tmp_path / "out", "contrast-age_desc-ggm")) == 15


def test_values_come_from_sessions_tables(write, run, tmp_path):
    for session in "12":
        write(f"ses-{session}_task-rest_atlas-A_timeseries.tsv")
    ages = np.arange(12) ** 2
    for name, age in zip(TABLES, ages, strict=True):
        put(
            tmp_path / f"in/{name}/{name}_sessions.tsv",
            f"session_id\tage\nses-1\t5\nses-2\t{age}\n",
        )
    options = ["--session-label", 2, "--covariates", "age", "--n-permutations", 0]
    assert run(*options).code == 0
    for path in tmp_path.glob("in/*/*_sessions.tsv"):
        path.unlink()
    people(tmp_path, age=ages)
    assert run(*options, out="flat").code == 0
    assert_allclose(*(edges(tmp_path / o, "contrast-age_desc-ggm").t for o in ("out", "flat")))


def test_mixed_repetition_times_from_a_column_are_warned_of_before_the_fit(run, tmp_path):
    write_plain(tmp_path / "in", TABLES)
    people(tmp_path, tr=[1.5, 3] * 6)
    result = run(*PLAIN[:2], "--tr-column", "tr", "--model", "mevar")
    assert result.code == 0
    assert re.search(r"(?s)warning[^\n]*repetition time.*\n(pilot|fit|nodes)", result.text)
    assert (
        json.loads(one(tmp_path, "out/sub-02/func/*_timeseries.json").read_text())["RepetitionTime"]
        == 3
    )


def test_an_atlas_without_orientation_is_refused(app, simulated, tmp_path):
    image = nib.Nifti1Image(np.asarray(nib.load(simulated.atlas).dataobj), None)
    image.to_filename(path := tmp_path / simulated.atlas.name)
    result = app(simulated.root, tmp_path / "out", "participant", "--atlas", path)
    assert result.code == 65
    assert "no orientation" in result.text


@pytest.mark.parametrize("form", ["mgz", "scaled", "5-D"])
def test_other_forms_of_an_atlas_give_the_same_series(app, simulated, tmp_path, form):
    source = nib.load(simulated.atlas)
    values, path = source.get_fdata(), tmp_path / simulated.atlas.name
    if form == "mgz":
        path = path.with_name(path.name.replace(".nii.gz", ".mgz"))
        nib.MGHImage(values.astype(np.int32), source.affine).to_filename(path)
    else:
        values = values[..., None, None] if form == "5-D" else values
        nib.Nifti1Image(values, source.affine, dtype=np.int16).to_filename(path)
    for out, atlas in (("a", simulated.atlas), ("b", path)):
        options = ["--atlas", atlas, "--participant-label", "01", "--nprocs", 1]
        assert app(simulated.root, tmp_path / out, "participant", *options).code == 0
    assert_allclose(*(read(tmp_path / out, "sub-01/func/*_timeseries.tsv") for out in "ab"))


def test_compcor_needs_the_sidecar_that_tells_the_masks_apart(
    app, fmriprep, simulated, tmp_path, rng
):
    path = one(fmriprep, "sub-01/func/*confounds*.tsv")
    table = read(path.parent, path.name)
    put(
        path,
        tsv(
            table.assign(**{f"a_comp_cor_{k:02}": rng.normal(size=80) for k in range(9)}),
            na_rep="n/a",
        ),
    )
    path.with_suffix(".json").unlink(missing_ok=True)
    path.with_suffix(".json").symlink_to("../../.git/annex/objects/absent")
    options = [
        "--atlas",
        simulated.atlas,
        "--denoise-strategy",
        "compcor",
        "--participant-label",
        "01",
    ]
    result = app(fmriprep, tmp_path / "out", "participant", *options)
    assert result.code == 66
    assert "datalad get" in result.text


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("sub-01/series.csv", ("0.5," * 20_000 + "1\n") * 30),
        ("sub-01/series.json", "[" * 200_000),
    ],
    ids=["wide", "nested"],
)
def test_past_a_limit_nothing_is_written(run, tmp_path, name, content):
    write_plain(tmp_path / "in", {"sub-01": TABLES["sub-01"]})
    put(tmp_path / "in" / name, content)
    result = run(*PLAIN)
    assert result.code == 65
    assert name in result.text
    assert not (tmp_path / "out").exists()
