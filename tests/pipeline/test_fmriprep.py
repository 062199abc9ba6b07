import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_to_img
from nilearn.interfaces.fmriprep import load_confounds_strategy
from nilearn.signal import clean

from bids_dhlmm import MixedEffectGGM
from bids_dhlmm.app import demo
from bids_dhlmm.io.read._cifti import dense_labels
from bids_dhlmm.signal.serial import prewhiten, zscore
from tests.files import edges, left_out, one, put, read, save_image, snapshot


@pytest.fixture
def run(app, fmriprep, simulated, tmp_path, no_figures):
    def call(level, *options):
        return app(
            fmriprep, tmp_path / "out", level, "--atlas", simulated.atlas, "--nprocs", 1, *options
        )

    return call


@pytest.fixture(scope="module")
def demo_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-c", f"from {demo.__name__} import main; exit(main())", folder]
    return folder / "results", subprocess.run(
        command, check=True, capture_output=True, text=True
    ).stdout


@pytest.mark.xdist_group("demo")
def test_the_demo_recovers_its_network_and_writes_the_expected_files(demo_results):
    out, printed = demo_results
    recovered, true, false = map(
        int, re.search(r"Recovered (\d+) of (\d+) true edges, with (\d+)", printed).groups()
    )
    assert recovered >= 0.9 * true
    assert false <= 1
    listed = sorted(name for name in snapshot(out) if not re.match(r"\.work|sub-(?!01)", name))
    listed = [re.sub("[0-9a-f]{16}", "DIGEST", name) for name in listed]
    assert listed == (Path(__file__).parent / "demo_outputs.txt").read_text().split()


@pytest.mark.xdist_group("demo")
def test_the_validator_pybids_and_nilearn_accept_the_output(demo_results, tmp_path):
    from bids import BIDSLayout
    from nilearn.connectome import ConnectivityMeasure
    from nilearn.interfaces.bids import get_bids_files

    out, _ = demo_results
    validator = Path(sys.executable).with_name("bids-validator-deno")

    def validated(folder):
        command, quiet = [validator, folder, "--format", "json"], {"DENO_NO_UPDATE_CHECK": "1"}
        report = json.loads(
            subprocess.run(command, capture_output=True, env=os.environ | quiet).stdout
        )
        issues = (i for i in report["issues"]["issues"] if i["severity"] == "error")
        # Our table of scans is not BIDS's, which lists a subject's raw files.
        errors = {i["code"] for i in issues if "_scans." not in i.get("location", "")}
        return errors, report["summary"]["totalFiles"]

    assert validated(out) == (set(), 5)  # The descriptions, the README and the atlas's table.
    # With nothing ignored, the only complaints are that BIDS has no such names yet.
    bare = shutil.copytree(out, tmp_path / "bare", ignore=shutil.ignore_patterns(".*"))
    errors, count = validated(bare)
    assert errors <= {
        "NOT_INCLUDED",
        "SIDECAR_WITHOUT_DATAFILE",
        "MISSING_REQUIRED_ENTITY",
        "ENTITY_NOT_IN_RULE",
    }
    assert count > 150
    put(bare / "dataset_description.json", "{")
    assert "JSON_INVALID" in validated(bare)[0]
    layout = BIDSLayout(out, validate=False, is_derivative=True)
    (series,) = layout.get(subject="01", suffix="timeseries", extension=".tsv")
    assert series.get_metadata()["SamplingFrequency"] == 0.5
    tables = [
        pd.read_csv(f, sep="\t").dropna().to_numpy()
        for f in get_bids_files(out, "timeseries", "tsv")
    ]
    assert ConnectivityMeasure().fit_transform(tables).shape == (40, 32, 32)


def test_group_continues_from_participant_without_its_flags(run, app, fmriprep, tmp_path):
    assert (
        run(
            "participant", "--participant_label", "01", "sub-02", "--denoise-strategy", "simple+gsr"
        ).code
        == 0
    )
    assert sorted(path.name for path in tmp_path.glob("out/sub-*.html")) == [
        "sub-01.html",
        "sub-02.html",
    ]
    result = app(fmriprep, tmp_path / "out", "group", "--n_cpus", 2)
    assert result.code == 0
    assert "Reusing 2 finished runs" in result.text
    assert "the global signal" in (tmp_path / "out/logs/methods.md").read_text()
    assert not (tmp_path / "out/previous").exists()


def test_the_output_is_itself_an_input(run, app, tmp_path):
    assert run("group").code == 0
    assert app(tmp_path / "out", tmp_path / "again", "group").code == 0
    pd.testing.assert_frame_equal(edges(tmp_path / "again"), edges(tmp_path / "out"))


def test_a_dry_run_lists_everything_and_writes_nothing(run, fmriprep, tmp_path):
    one(fmriprep, "sub-02/func/*.tsv").unlink()
    put(fmriprep / "sub-01/func/sub-01_task-rest_space-T1w_desc-preproc_bold.nii.gz", "x")
    result = run("group", "--dry-run")
    assert result.text.count("  use ") == 5
    assert not (tmp_path / "out").exists()
    assert re.search("skip .*T1w.*not in the atlas's space", result.text)
    assert re.search("fault sub-02.*has no .*confounds", result.text)


@pytest.mark.parametrize("step", [0, 2000])
def test_the_sidecars_tr_wins_and_none_is_assumed(run, fmriprep, tmp_path, step):
    path = one(fmriprep, "sub-01/func/*_bold.nii.gz")
    image = nib.load(path)
    image.header["pixdim"][4] = step
    nib.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header).to_filename(path)
    one(fmriprep, "sub-02/func/*_bold.json").unlink()
    result = run("participant", "--participant-label", "01", "02")
    assert result.code == 65
    assert re.search("sub-02.*RepetitionTime.*--tr", result.text)
    assert (
        json.loads(one(tmp_path, "out/sub-01/func/*_timeseries.json").read_text())[
            "SamplingFrequency"
        ]
        == 0.5
    )


def dangle(path):
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent")


def edit(**columns):
    return lambda path: put(
        path,
        read(path.parent, path.name).assign(**columns).to_csv(sep="\t", index=False, na_rep="n/a"),
    )


def flip(path):
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    put(path, bytes(content))


@pytest.mark.parametrize(
    ("pattern", "spoil", "code", "message"),
    [
        ("*_bold.nii.gz", dangle, 66, "datalad get"),
        ("*_bold.nii.gz", lambda p: put(p, p.read_bytes()[:9000]), 65, "truncated"),
        ("*_bold.nii.gz", flip, 65, "damaged"),
        ("*_bold.json", lambda p: put(p, "{"), 65, "not valid JSON"),
        ("*.tsv", edit(csf=np.nan), 65, "column 'csf' is all n/a"),
        ("*.tsv", lambda p: put(p, "".join(p.read_text().splitlines(True)[:-3])), 65, "77 rows"),
        ("*.tsv", edit(framewise_displacement=2.0), 0, "most frames are censored"),
    ],
)
def test_a_bad_run_is_named_and_the_rest_are_fitted(
    run, fmriprep, tmp_path, pattern, spoil, code, message
):
    spoil(one(fmriprep / "sub-03/func", pattern))
    result = run("group", "--fd-thresh", 1)
    assert result.code == code
    assert re.search(f"sub-03.*{message}", result.text)
    assert message in left_out(tmp_path / "out", "subject")["sub-03"]
    assert (edges(tmp_path / "out").df == 4).all()


def test_datalad_links_are_followed(run, fmriprep, tmp_path):
    for k, path in enumerate(sorted(fmriprep.glob("sub-01/func/*"))):
        path.symlink_to(path.rename(fmriprep / f".object{k}"))
    assert run("participant", "--participant-label", "01").code == 0
    assert read(tmp_path, "out/sub-01/func/*_timeseries.tsv").shape == (80, 32)


def test_inputs_are_never_written_to(app, fmriprep, simulated, tmp_path, no_figures):
    before, atlas = snapshot(fmriprep), ["--atlas", simulated.atlas, "--nprocs", 1]
    (tmp_path / "link").symlink_to(fmriprep)
    for out, work in [
        (fmriprep, tmp_path),
        (tmp_path / "link/x", tmp_path),
        (tmp_path / "o", fmriprep),
        (tmp_path / "o", fmriprep / "w"),
    ]:
        assert app(fmriprep, out, "group", *atlas, "-w", work).code == 64
    assert app(simulated.root, fmriprep, "group", *atlas).code == 73
    assert app(fmriprep, fmriprep / "derivatives/dhlmm", "group", *atlas).code == 0
    assert {
        k: v for k, v in snapshot(fmriprep).items() if not k.startswith("derivatives/dhlmm")
    } == before


@pytest.mark.filterwarnings("ignore")
def test_real_series_painted_into_real_images_give_their_connectome(
    app, real_data, tmp_path, rng, monkeypatch, no_figures
):
    grid = one(real_data, "fmriprep_grids/sub-01_*brainmask.nii.gz")
    atlas = one(real_data, "atlases/schaefer/*2009cAsym_res-01*200Parcels*.nii.gz")
    cache = tmp_path / "templateflow/tpl-MNI152NLin2009cAsym"
    for file in (atlas, one(real_data, "atlases/schaefer/*2009cAsym*200Parcels*.tsv")):
        put(cache / file.name, file.read_bytes())
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(cache.parent))
    mask = nib.load(grid)
    labels = np.asarray(resample_to_img(atlas, mask, "nearest").dataobj).astype(int)
    brain, subjects = mask.get_fdata() > 0, []
    children = [
        np.loadtxt(f, delimiter=",").T
        for f in sorted(real_data.glob("cni2019/*/*cc200.csv"))[30:60]
    ]
    sources = sorted(real_data.glob("ds000030/derivatives/fmriprep/*/func/*.tsv"))
    for k, (series, source) in enumerate(
        zip([c for c in children if len(c) == 156], sources, strict=False)
    ):
        stem = f"{tmp_path}/in/sub-{k}/func/sub-{k}_task-rest"
        for extension in (".tsv", ".json"):
            put(
                Path(f"{stem}_desc-confounds_timeseries{extension}"),
                source.with_suffix(extension).read_bytes(),
            )
        stem += "_space-MNI152NLin2009cAsym"
        confounds, kept = load_confounds_strategy(f"{stem}_desc-preproc_bold.nii.gz", "simple")
        series = zscore(series[: len(confounds)])
        noisy = series + zscore(confounds.to_numpy()) @ rng.normal(
            0, 0.2, (confounds.shape[1], 200)
        )
        bold = np.zeros((*mask.shape, len(series)), dtype=np.int16)
        bold[brain] = 5000 + 50 * np.vstack([np.zeros(len(series)), noisy.T])[labels[brain]]
        bold[brain] += rng.integers(-40, 41, bold[brain].shape, dtype=np.int16)
        save_image(Path(f"{stem}_desc-preproc_bold.nii"), bold, mask.affine)
        put(Path(f"{stem}_desc-brain_mask.nii.gz"), grid.read_bytes())
        cleaned, kept = np.full(series.shape, np.nan), slice(None) if kept is None else kept
        cleaned[kept] = clean(
            series[kept], confounds=confounds.to_numpy()[kept], detrend=False, standardize=None
        )
        subjects.append(zscore(prewhiten(cleaned)))
    put(tmp_path / "in/dataset_description.json", {"Name": "painted"})
    assert (
        app(tmp_path / "in", tmp_path / "out", "group", "--atlas", "Schaefer200", "--tr", 2.5).code
        == 0
    )
    present = read(tmp_path, "out/group/*_nodes.tsv").included.to_numpy()
    expected = MixedEffectGGM(n_jobs=2).fit([series[:, present] for series in subjects]).edges()
    correlation = np.corrcoef(edges(tmp_path / "out").effect, expected.effect)[0, 1]

    assert present.sum() > 190
    assert correlation >= 0.95


def test_cifti_runs_are_extracted_with_a_dlabel_atlas(app, real_data, tmp_path, rng):
    atlas = real_data / "cifti/Schaefer2018_100Parcels_7Networks_order.dlabel.nii"
    axis = nib.load(one(real_data, "cifti/*.dtseries.nii")).header.get_axis(1)
    labels = dense_labels(atlas).matrix()[0].astype(int)
    labels = labels[axis.vertex + 32492 * (axis.name == "CIFTI_STRUCTURE_CORTEX_RIGHT")]
    series = rng.normal(size=(12, 101)).astype(np.float32)
    stem = "in/sub-1/func/sub-1_task-rest_space-fsLR_den-91k_bold"
    put(tmp_path / f"{stem}.json", {"RepetitionTime": 0.72})
    image = nib.Cifti2Image(series[:, labels], (nib.cifti2.SeriesAxis(0, 1, 12), axis))
    image.to_filename(tmp_path / f"{stem}.dtseries.nii")
    options = ["--atlas", atlas, "--denoise-strategy", "none", "--skip-bids-validation"]
    assert app(tmp_path / "in", tmp_path / "out", "participant", *options).code == 0
    table = read(tmp_path, "out/sub-1/func/*_timeseries.tsv")
    assert table.columns[0] == "7Networks_LH_Vis_1"
    np.testing.assert_allclose(table, series[:, 1:], rtol=1e-6)


def test_a_page_shows_the_cleaning_and_why_each_frame_was_censored(run, fmriprep, tmp_path):
    assert run("group", "--fd-thresh", 0.3, "--dummy-scans", 2).code == 0
    page = (tmp_path / "out/sub-01.html").read_text()
    motion = read(fmriprep, "sub-01/func/*confounds_timeseries.tsv").framewise_displacement
    moved = ", ".join(map(str, motion.index[motion > 0.3] + 1))
    assert re.search(f"above 0.3 mm</td>.*?<td>{moved}</td>", page)
    assert re.search("dummy scans</td>.*?<td>1–2</td>", page)
    assert "trans_x_derivative1_power2" in page
    assert (
        page.index("Among the others") < page.index("Before cleaning") < page.index("After clean")
    )
    series = read(tmp_path, "out/sub-01/func/*_timeseries.tsv").corr().to_numpy()
    after = series[np.triu_indices(len(series), 1)].mean()
    shown = re.search("Mean correlation between regions</td>.*?</td>.*?>(.*?)</td>", page)[1]
    assert float(shown) == pytest.approx(after, abs=0.006)


def test_a_page_says_that_censoring_is_off(run, tmp_path):
    assert run("participant", "--participant-label", "01").code == 0
    assert "Censoring for motion is off" in (tmp_path / "out/sub-01.html").read_text()


def test_the_methods_credit_the_tool_that_the_dataset_names(run, fmriprep, tmp_path):
    description = {"Name": "x", "GeneratedBy": [{"Name": "NiBabies", "Version": "24.1"}]}
    (fmriprep / "dataset_description.json").write_text(json.dumps(description))
    assert run("group").code == 0
    methods = (tmp_path / "out/logs/methods.md").read_text()
    assert "preprocessed with NiBabies 24.1" in methods
    assert "fMRIPrep" not in methods
    assert (
        max(len(paragraph.split()) for paragraph in methods.split("## Ref")[0].split("\n\n")) < 150
    )
