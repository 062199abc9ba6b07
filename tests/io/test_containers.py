import datetime
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read._arrays import runs_in
from bids_dhlmm.io.read._containers import variables
from bids_dhlmm.io.read._timeseries import read_timeseries
from tests.files import put, read, read_participants

SERIES = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float16).astype(float)
NAMES = ["a", "bé", "c", "d"]


def cells(items):
    array = np.empty((1, len(items)), dtype=object)
    for k, item in enumerate(items):
        array[0, k] = item
    return array


def save_73(path, **contents):
    """As MATLAB's -v7.3 does: transposed, with cells as references and text as UTF-16."""

    h5py = pytest.importorskip("h5py")

    def store(name, value):
        if isinstance(value, list):
            inner = [[store(f"#refs#/{name}{k}", item).ref] for k, item in enumerate(value)]
            return file.create_dataset(name, data=inner, dtype=h5py.ref_dtype)
        text = isinstance(value, str)
        file[name] = np.atleast_2d(np.uint16([*map(ord, value)]) if text else value).T
        file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
        return file[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in contents.items():
            store(*item)


def save_5(path, **contents):
    contents = {k: cells(v) if isinstance(v, list) else v for k, v in contents.items()}
    savemat(path, contents, do_compression=True)


def save_hdf5(path, **contents):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            file[name] = value


WRITERS = {"5.mat": save_5, "73.mat": save_73, "a.h5": save_hdf5, "a.npz": np.savez}


@pytest.mark.parametrize("name", WRITERS)
def test_the_series_is_found_beside_scalars_and_names(tmp_path, name):
    path, save = tmp_path / name, WRITERS[name]
    save(path, signals=SERIES, TR=0.8, labels=NAMES, motion=np.arange(30.0))
    series = read_timeseries(path)
    assert_array_equal(series.values, SERIES)
    assert series.names == NAMES
    assert series.tr == 0.8

    save(path, raw=SERIES + 1, clean=SERIES.T, labels=NAMES)
    with pytest.raises(AppError, match=r"clean \(4 × 30\).*--variable"):
        read_timeseries(path)
    with pytest.raises(AppError, match="Add --regions-in-rows"):
        read_timeseries(path, variable="clean")
    assert_array_equal(read_timeseries(path, True, variable="clean").values, SERIES)
    with pytest.raises(AppError, match="called 'other'"):
        read_timeseries(path, variable="other")
    save(path, r=np.corrcoef(SERIES.T))
    with pytest.raises(AppError, match="--matrix-pattern"):
        read_timeseries(path)


def test_a_matlab_object_beside_the_series_does_no_harm(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    handle = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    words = b"".join(element(1, word) for word in (b"names", b"MCOS", b"string"))
    savemat(path := tmp_path / "a.mat", {"series": SERIES})
    path.write_bytes(path.read_bytes() + element(14, flags(17) + words + element(14, handle)))
    with pytest.warns(UserWarning, match="the names in 'names' are not used"):
        assert_array_equal(read_timeseries(path).values, SERIES)


def test_a_structures_field_and_a_text_file_called_mat(tmp_path):
    savemat(tmp_path / "a.mat", {"subject": {"age": 3, "series": SERIES}})
    np.savetxt(tmp_path / "b.mat", SERIES)
    for name in ("a.mat", "b.mat"):
        assert_array_equal(read_timeseries(tmp_path / name).values, SERIES)


def conn(**more):
    names = ["Grey Matter", "CSF", "atlas.a", "atlas.b", "nets.c", "nets.d", "realignment"]
    data = [SERIES[:, :1] ** 2, SERIES**3, *np.hsplit(SERIES, 4), SERIES**2]
    return {"names": names, "data": data, "data_sessions": np.repeat([1.0, 2], 15), **more}


@pytest.mark.filterwarnings("ignore:.*CONN's")
@pytest.mark.parametrize("save", [save_5, save_73])
def test_conns_tissues_and_confounds_are_no_regions_and_its_runs_stay_apart(tmp_path, save):
    save(path := tmp_path / "ROI_Subject001_Condition000.mat", **conn())
    assert runs_in(path) == [1, 2]
    with pytest.warns(UserWarning, match="may overlap"):
        assert_array_equal(read_timeseries(path, part=2).values, SERIES[15:])
    assert read_timeseries(path, variable="nets", part=1).names == ["nets.c", "nets.d"]
    with pytest.raises(AppError, match="several runs"):
        read_timeseries(path)


def test_nothing_is_unpickled_fetched_or_unpacked_past_the_limit(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    np.savez(tmp_path / "pickled.npz", a=SERIES.astype(object))
    with h5py.File(tmp_path / "outside.h5", "w") as file:
        file.create_dataset("a", (30, 4), float, external=[(str(tmp_path / "pickled.npz"), 0, 960)])
    for name, message in [
        ("pickled.npz", "nothing that can be read"),
        ("outside.h5", "other files"),
    ]:
        with pytest.raises(AppError, match=message):
            read_timeseries(tmp_path / name)
    monkeypatch.setattr("bids_dhlmm.io.read._containers.MAX_ARRAY_MB", 0.1)
    zeros = np.zeros((1000, 100))
    save_5(tmp_path / "big.mat", a=zeros)
    np.savez_compressed(tmp_path / "big.npz", a=zeros)
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("a", data=zeros, compression="gzip")
    for path in tmp_path.glob("big.*"):
        with pytest.raises(AppError, match="once it is unpacked"):
            read_timeseries(path)


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_a_workbook_reads_as_its_text_would(tmp_path):
    rows = [
        ["My study"],
        [],
        ["ID", "age", "note", "seen"],
        [1, 20.5, "a\tb", datetime.date(2020, 1, 2)],
        [2],
    ]
    table = read_participants(
        workbook(tmp_path / "a.xlsx", rows), ["sub-01", "sub-02"], ["age", "note", "seen"]
    )
    assert table.loc["sub-01"].tolist() == [20.5, "a b", "2020-01-02"]
    assert table.loc["sub-02"].isna().all()
    with pytest.raises(AppError, match="cell B2 has a formula but no value"):
        read_participants(
            workbook(tmp_path / "b.xlsx", [["ID", "age"], [1, "=2*9"]]), ["1"], ["age"]
        )
    with zipfile.ZipFile(put(tmp_path / "c.xlsx"), "w") as archive:
        archive.writestr("a", "b")
    with pytest.raises(AppError, match="damaged workbook"):
        read_participants(tmp_path / "c.xlsx", ["1"], ["age"])


def test_real_files_open_as_they_are(real_data):
    assert read_timeseries(real_data / "dpabi/ROISignals_00027_resting.mat").values.shape == (
        190,
        114,
    )
    run = real_data / "hcp_rest/sub-100307/REST1_LR.npz"
    assert_array_equal(read_timeseries(run, True).values, np.load(run)["data"].T)


@pytest.mark.parametrize("name", WRITERS)
def test_a_series_named_after_its_subject_is_found_beside_its_connectome(tmp_path, name):
    path, save = tmp_path / name, WRITERS[name]
    save(path, ts_s01=SERIES, fc_s01=np.corrcoef(SERIES.T))
    assert_array_equal(read_timeseries(path).values, SERIES)
    save(path, raw_s01=SERIES + 1, ts_s01=SERIES)
    assert_array_equal(read_timeseries(path, variable="ts_*").values, SERIES)


def test_the_variable_may_hold_the_participant(app, tmp_path):
    (tmp_path / "in").mkdir()
    np.savez(tmp_path / "in/s1.npz", ts_s1=SERIES, ts_s2=SERIES + 1)
    flags = ["--timeseries-pattern", "{participant}.npz", "--variable", "ts_{participant}"]
    assert app(tmp_path / "in", tmp_path / "out", "participant", *flags, "--tr", 2).code == 0
    assert_allclose(read(tmp_path, "out/sub-s1/func/*_timeseries.tsv"), SERIES, atol=1e-5)


@pytest.mark.parametrize(
    "contents",
    [
        {"labels": np.array(NAMES, dtype=object)},
        {"labels": ["Background", *NAMES]},
        {"network_names": list("wxyz"), "roi_names": NAMES},
    ],
)
def test_names_that_a_file_holds_are_used(tmp_path, contents):
    np.savez(tmp_path / "a.npz", series=SERIES, **contents)
    assert read_timeseries(tmp_path / "a.npz").names == NAMES


def test_names_that_cannot_be_used_are_warned_of(tmp_path):
    np.savez(tmp_path / "a.npz", series=SERIES, labels=NAMES[:3])
    with pytest.warns(UserWarning, match="'labels' are not used"):
        assert read_timeseries(tmp_path / "a.npz").names is None


def test_a_merged_cell_holds_for_every_row_that_it_spans(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", [["ID", "g"], [1, "x"], [2], [3]]))
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "a.xlsx")
    groups = read_participants(tmp_path / "a.xlsx", ["1", "2", "3"], ["g"]).g
    assert groups.fillna("none").tolist() == ["x", "x", "none"]


def test_without_h5py_only_an_hdf5_file_is_refused_and_with_the_remedy(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "series.h5"
    with h5py.File(path, "w") as file:
        file["data"] = np.eye(20, 4)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(AppError, match=r"series.h5.*pip install h5py"), variables(path):
        pass
