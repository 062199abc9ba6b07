import nibabel as nib
import nilearn
import numpy as np
import pytest
from nibabel import cifti2
from nilearn.image import get_data, resample_to_img
from nilearn.maskers import NiftiLabelsMasker, NiftiMapsMasker
from numpy.testing import assert_allclose, assert_array_equal

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._cifti import dense_labels
from bids_dhlmm.io.read._nifti import check_complete
from bids_dhlmm.signal._atlas import load_atlas
from bids_dhlmm.signal._extract import extract
from tests.files import put, save_image

SHAPE = (12, 10, 8)


def grid(size=2.0, shift=0.0):
    return nib.affines.from_matvec(size * np.eye(3), [shift] * 3)


@pytest.fixture
def labels():
    return np.broadcast_to(np.repeat([3, 7, 20, 21], 3)[:, None, None], SHAPE).astype(np.int16)


@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz"])
def test_label_means_equal_nilearns_on_each_grid(tmp_path, rng, labels, name):
    atlas = save_image(tmp_path / "atlas.nii.gz", labels)
    for affine in (grid(), grid(2.1, 0.7), grid()):
        image = nib.Nifti1Image(rng.normal(100, 5, (*SHAPE, 9)), affine)
        image.set_data_dtype(np.int16)  # Stored with a slope and an intercept.
        image.to_filename(tmp_path / name)
        mask = save_image(
            tmp_path / "mask.nii.gz", (rng.random(SHAPE) < 0.9).astype(np.uint8), affine
        )
        expected = NiftiLabelsMasker(atlas, mask_img=mask, standardize=None).fit_transform(
            tmp_path / name
        )
        assert_allclose(
            extract(tmp_path / name, load_atlas(atlas), mask).values, expected, rtol=1e-6
        )


@pytest.mark.parametrize("affine", [grid(), grid(1.9, 0.6)])
def test_maps_equal_nilearns_spatial_regression(tmp_path, rng, affine):
    atlas = save_image(tmp_path / "maps.nii.gz", rng.normal(size=(*SHAPE, 6)).astype(np.float32))
    bold = save_image(tmp_path / "bold.nii.gz", rng.normal(size=(*SHAPE, 7)), affine)
    mask = save_image(tmp_path / "mask.nii.gz", (rng.random(SHAPE) < 0.9).astype(np.uint8), affine)
    extracted, inside = extract(bold, load_atlas(atlas), mask).values, get_data(mask) > 0
    maps = get_data(resample_to_img(atlas, mask, "linear"))
    assert_allclose(
        extracted, np.linalg.lstsq(maps[inside], get_data(bold)[inside])[0].T, atol=1e-6
    )
    if not nilearn.__version__.startswith("0.13"):  # Its masker gives other values than the above.
        expected = NiftiMapsMasker(atlas, mask_img=mask, standardize=None).fit_transform(bold)
        assert_allclose(extracted, expected, atol=1e-6)


def test_columns_follow_label_values_and_coverage(tmp_path, rng, labels):
    table = put(tmp_path / "labels.tsv", "index\tname\n21\td\n3\ta\n5\tabsent\n7\tb\n20\tc\n")
    atlas = load_atlas(save_image(tmp_path / "atlas.nii", labels), table)
    series = rng.normal(size=6)
    bold = (labels[..., None] + series)[:10]  # The field of view cuts two thirds of label 21.
    bold[0], bold[3, :, :, 2] = 0, np.nan
    values, coverage = extract(save_image(tmp_path / "bold.nii", bold), atlas)
    assert atlas.regions.name.tolist() == ["a", "absent", "b", "c", "d"]
    assert_allclose(coverage, [2 / 3, 0, 2 / 3, 1, 1 / 3], atol=1e-6)
    assert_allclose(values, series[:, None] + [3, np.nan, 7, 20, np.nan])


def test_a_censored_frame_does_not_touch_coverage(tmp_path, rng, labels):
    atlas, keep = load_atlas(save_image(tmp_path / "atlas.nii", labels)), np.arange(6) != 0
    bold = rng.normal(size=(*SHAPE, 6))
    bold[0] = 0
    clean = extract(save_image(tmp_path / "bold.nii", bold), atlas, keep=keep)
    bold[0, ..., 0], bold[4, ..., 0] = 5, np.nan
    assert_array_equal(
        extract(save_image(tmp_path / "bold.nii", bold), atlas, keep=keep).values, clean.values
    )


def test_a_faulty_atlas_is_refused(tmp_path, labels):
    with pytest.raises(BadData, match="not whole numbers"):
        load_atlas(save_image(tmp_path / "smooth.nii", labels / 2))
    with pytest.raises(BadData, match=r"no row for the labels \[20, 21\]"):
        load_atlas(
            save_image(tmp_path / "atlas.nii", labels), put(tmp_path / "l.tsv", "3\ta\n7\tb\n")
        )


@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz"])
def test_truncation_is_found_before_extraction(tmp_path, rng, name):
    path = save_image(tmp_path / name, rng.normal(size=(*SHAPE, 9)))
    check_complete(path)
    with pytest.raises(BadData, match=f"{name} is truncated"):
        check_complete(put(path, path.read_bytes()[:-5000]))


def test_a_flipped_bit_is_found(tmp_path, rng, labels):
    path = save_image(tmp_path / "bold.nii.gz", rng.normal(size=(*SHAPE, 9)))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    with pytest.raises(BadData, match="damaged"):
        extract(put(path, bytes(content)), load_atlas(save_image(tmp_path / "atlas.nii", labels)))


def test_cifti_places_are_matched_by_vertex_and_voxel(tmp_path, rng):
    voxels = cifti2.BrainModelAxis.from_mask(np.ones((2, 1, 1)), "thalamus_left", np.eye(4))
    full, part = (
        cifti2.BrainModelAxis.from_surface(np.array(v), 6, "cortex_left")
        for v in (range(6), [0, 2, 3, 5])
    )
    table = {k: (name, (0, 0, 0, 1)) for k, name in enumerate(["???", "a", "b", "thalamus"])}
    keys = np.array([[3.0, 3, 1, 1, 1, 2, 2, 0]])
    nib.Cifti2Image(keys, (cifti2.LabelAxis(["map"], [table]), voxels + full)).to_filename(
        tmp_path / "a.dlabel.nii"
    )
    data = rng.normal(size=(5, 6))
    nib.Cifti2Image(data, (cifti2.SeriesAxis(0, 2, 5), part + voxels)).to_filename(
        tmp_path / "b.dtseries.nii"
    )
    atlas = load_atlas(tmp_path / "a.dlabel.nii")
    values, coverage = extract(tmp_path / "b.dtseries.nii", atlas)
    assert atlas.regions.name.tolist() == ["a", "b", "thalamus"]
    assert_allclose(values.T, [data[:, :2].mean(axis=1), data[:, 2], data[:, 4:].mean(axis=1)])
    assert_allclose(coverage, [2 / 3, 1 / 2, 1], atol=1e-6)


def test_real_cifti_gives_the_published_parcel_means(real_data):
    stem = real_data / "cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR"
    with pytest.warns(UserWarning, match="only the first"):
        atlas = load_atlas(real_data / "cifti/Conte69.parcellations_VGD11b.32k_fs_LR.dlabel.nii")
    values = extract(stem.with_name(f"{stem.name}.dtseries.nii"), atlas, min_coverage=0).values
    expected = nib.load(f"{stem}.ptseries.nii")
    ours = dict(zip(atlas.regions.name, values.T, strict=True))
    names = expected.header.get_axis(1).name
    cortex = np.array(["MEDIAL" not in name for name in names])
    assert_allclose(
        [ours[name] for name in names[cortex]], expected.get_fdata().T[cortex], rtol=1e-5
    )


def test_published_dlabels_with_a_zero_pixdim(real_data):
    for path in real_data.glob("cifti/*Schaefer*100Parcels*"):
        assert len(dense_labels(path).columns) == 64984
        assert len(load_atlas(path).regions) == 100
