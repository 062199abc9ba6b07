import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import gifti
from numpy.testing import assert_allclose

from tests.files import one, put, read, save_image
from tests.io.test_containers import SERIES, conn, save_5

LABELS = np.repeat([0, 1, 2], 4)
ABOUT = {"Name": "a", "BIDSVersion": "1.9.0"}


def save_gifti(path, arrays, names=()):
    table = gifti.GiftiLabelTable()
    for key, name in enumerate(names):
        table.labels.append(gifti.GiftiLabel(key))
        table.labels[-1].label = name
    darrays = list(map(gifti.GiftiDataArray, arrays))
    gifti.GiftiImage(labeltable=table, darrays=darrays).to_filename(put(path))


@pytest.mark.parametrize(
    "atlas", ["rh.Toy.annot", "tpl-fsaverage_hemi-L_den-10k_atlas-Toy_dseg.label.gii"]
)
def test_surfaces_keep_their_hemispheres_apart_and_lose_the_medial_wall(app, tmp_path, atlas):
    put(tmp_path / "in/dataset_description.json", ABOUT)
    names = ["Medial_Wall", "front", "back"]
    for side, half in zip("LR", np.hsplit(SERIES, 2), strict=True):
        stem = tmp_path / f"in/sub-01/func/sub-01_task-rest_hemi-{side}_space-fsaverage5_bold"
        save_gifti(
            stem.with_suffix(".func.gii"), np.pad(half, ((0, 0), (1, 0)))[:, LABELS].astype("f4")
        )
        put(stem.with_suffix(".json"), {"RepetitionTime": 2})
        save_gifti(
            tmp_path / f"tpl-fsaverage_hemi-{side}_den-10k_atlas-Toy_dseg.label.gii",
            [LABELS.astype("i4")],
            names,
        )
        colours = np.arange(1, 13).reshape(3, 4)
        nib.freesurfer.write_annot(tmp_path / f"{side.lower()}h.Toy.annot", LABELS, colours, names)
    command = (
        tmp_path / "in",
        tmp_path / "out",
        "participant",
        "--atlas",
        tmp_path / atlas,
        "--denoise-strategy",
        "none",
        "--nprocs",
        1,
    )
    assert app(*command).code == 0
    series = read(tmp_path, "out/sub-01/func/*atlas-Toy*_timeseries.tsv")
    assert list(series) == ["L_front", "L_back", "R_front", "R_back"]
    assert_allclose(series, SERIES, atol=1e-5)
    stem.with_suffix(".func.gii").unlink()
    assert "both hemispheres are needed" in app(*command).text


@pytest.mark.parametrize("deleted", [True, False])
def test_denoised_bold_is_not_denoised_again_and_keeps_its_gaps(app, tmp_path, deleted):
    put(tmp_path / "in/dataset_description.json", ABOUT)
    parcels, censored = np.repeat(range(4), 4).reshape(4, 2, 2), np.isin(range(30), [4, 9])
    atlas = save_image(tmp_path / "tpl-MNI152NLin6Asym_dseg.nii.gz", (parcels + 1).astype("i2"))
    stem, stored = tmp_path / "in/sub-01/func/sub-01_task-rest", SERIES[~(censored & deleted)]
    for desc in ("denoised", "denoisedSmoothed"):
        image = stem.with_name(f"{stem.name}_space-MNI152NLin6Asym_desc-{desc}_bold.nii.gz")
        save_image(image, stored.T[parcels].astype("f4"))
    for name, column in (("outliers", censored * 1), ("motion", censored + 0.1)):
        table = pd.DataFrame({"framewise_displacement": column})
        table.to_csv(f"{stem}_{name}.tsv", index=False)
    result = app(
        tmp_path / "in", tmp_path / "out", "participant", "--atlas", atlas, "--tr", 2, "--nprocs", 1
    )
    assert result.code == 0
    expected = np.where(censored[:, None], np.nan, SERIES)
    assert_allclose(read(tmp_path, "out/sub-01/func/*_timeseries.tsv"), expected, atol=1e-5)
    assert (
        "MeanFramewiseDisplacement"
        in one(tmp_path, "out/sub-01/func/*_timeseries.json").read_text()
    )


def test_each_of_conns_runs_becomes_a_run(app, tmp_path):
    save_5(put(tmp_path / "in/ROI_Subject001_Condition000.mat"), **conn())
    pattern = ("--timeseries-pattern", "ROI_Subject{participant}_Condition000.mat")
    assert (
        app(tmp_path / "in", tmp_path / "out", "participant", *pattern, "--variable", "atlas").code
        == 0
    )
    assert_allclose(
        read(tmp_path, "out/sub-001/func/*run-2*_timeseries.tsv"), SERIES[15:, :2], atol=1e-5
    )
