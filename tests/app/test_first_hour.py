import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_dhlmm.app import _regions, fetch
from bids_dhlmm.io.read._labels import read_labels
from tests.files import put

PEOPLE = "Phenotypic_V1_0b_preprocessed1.csv"


def save_labels(path, labels):
    nib.save(nib.Nifti1Image(np.int16(labels), np.diag([2.0, 2, 2, 1])), path)
    return str(path)


@pytest.fixture
def reference(tmp_path):
    """Along x, the front network has voxels 0 to 5, and the back one 6 to 11 of 20."""
    put(tmp_path / "reference.tsv", "index\tname\tnetwork\n1\ta\tfront\n2\tb\tfront\n3\tc\tback\n")
    labels = np.repeat([1, 2, 3, 0], [3, 3, 6, 8])[:, None, None] * np.ones((1, 2, 2))
    return save_labels(tmp_path / "reference.nii", labels)


def test_a_region_gets_its_name_its_centre_and_the_network_that_has_most_of_it(tmp_path, reference):
    labels = np.repeat([10, 20, 30], [8, 3, 9])[:, None, None] * np.ones((1, 2, 2))
    atlas, table = save_labels(tmp_path / "atlas.nii", labels), tmp_path / "table.tsv"
    names = put(tmp_path / "names.csv", "# Labels\n# number, name\n10,Pole\n20,Gyrus\n30,Nucleus\n")
    command = [atlas, str(table), "--names", str(names), "--reference", reference]
    assert _regions.main(command) == 0
    assert read_labels(table)[["index", "name", "network", "x"]].to_numpy().tolist() == [
        [10, "Pole", "front", 7.0],
        [20, "Gyrus", "back", 18.0],
        [30, "Nucleus", "Other", 30.0],
    ]
    assert pd.read_csv(table, sep="\t")["overlap"].tolist()[:2] == [0.75, 1.0]
    assert _regions.main(command) == 73


def test_an_atlas_that_lies_elsewhere_is_refused(tmp_path, reference, capsys):
    labels = np.repeat([0, 1, 2], [14, 3, 3])[:, None, None] * np.ones((1, 2, 2))
    atlas = save_labels(tmp_path / "atlas.nii", labels)
    assert _regions.main([atlas, str(tmp_path / "table.tsv"), "--reference", reference]) == 65
    assert "Both must be in one template" in capsys.readouterr().err


def test_real_parcels_get_the_networks_that_their_authors_gave_them(
    tmp_path, real_data, monkeypatch
):
    folder, cache = real_data / "atlases/schaefer", tmp_path / "tpl-MNI152NLin6Asym"
    cache.mkdir()
    for file in folder.glob("*200Parcels7Networks*"):
        if file.suffix == ".tsv" or "NLin6" in file.name:
            shutil.copy(file, cache / file.name.replace("2009cAsym", "6Asym"))
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    atlas = folder / "Schaefer2018_100Parcels_7Networks_order_FSLMNI152_2mm.nii.gz"
    assert _regions.main([str(atlas), str(tmp_path / "table.tsv")]) == 0
    authors = read_labels(next(folder.glob("tpl-*100Parcels7Networks_dseg.tsv")))
    assert np.mean(read_labels(tmp_path / "table.tsv")["network"] == authors["network"]) > 0.85


@pytest.fixture
def mirror(tmp_path, real_data, monkeypatch):
    """Serve a local copy of ABIDE in its own layout, and return its folder and its address."""
    root = tmp_path / "mirror"
    (root / "Outputs/cpac/filt_noglobal").mkdir(parents=True)
    (root / "Outputs/cpac/filt_noglobal/rois_ho").symlink_to(real_data / "abide6")
    (root / PEOPLE).symlink_to(real_data / "abide6" / PEOPLE)
    put(root / "Resources/ho_labels.csv", "# Harvard-Oxford\n10,Left Thalamus\n11,Left Caudate")
    handler = type("Quiet", (SimpleHTTPRequestHandler,), {"log_message": lambda *_: None})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield root, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_one_command_fetches_the_tutorials_people_and_resumes(mirror, real_data, tmp_path, capsys):
    root, url = mirror
    command = ["--tutorial", str(tmp_path / "abide6"), "--url", url]
    assert fetch.main(command) == 66
    assert "run the same command again" in capsys.readouterr().err
    put(root / "Resources/ho_roi_atlas.nii.gz", "an image")
    (root / "Outputs/cpac/filt_noglobal/rois_ho").unlink()
    assert fetch.main(command) == 0
    expected = {file.name for file in (real_data / "abide6").iterdir()}
    expected |= {"ho_roi_atlas.nii.gz", "ho_labels.csv"}
    assert {file.name for file in (tmp_path / "abide6").iterdir()} == expected
    assert read_labels(tmp_path / "abide6/ho_labels.csv")["index"].tolist() == [10, 11, 3455]
