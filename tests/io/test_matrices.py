import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import sym_matrix_to_vec
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial.distance import squareform

from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.io.read._matrices import read_stack
from bids_dhlmm.io.read._timeseries import read_timeseries
from bids_dhlmm.stats._matrix_checks import check_correlations, in_one_form

NAMES = ["PCC", "mPFC-L", "7 Vis", "Précuneus", "A1", "M1"]
_SERIES = np.random.default_rng(0).normal(size=(7, 6, 40))
_SERIES[:, [1, 4]] += 3 * _SERIES[:, :1]
_SERIES[:, 5] -= 3 * _SERIES[:, 2]
STACK = np.array([np.corrcoef(scan) for scan in _SERIES]).round(6)
R = STACK[0]
LOWER = np.tri(6, k=-1, dtype=bool)


def read(path, kind="correlation", variable=None):
    stack = read_stack(path, variable, kind)
    return np.array([in_one_form(np.array(m, float), kind, "It") for m in stack.values]), stack


@pytest.mark.parametrize("diagonal", [1, 0, np.nan])
@pytest.mark.parametrize("empty", [None, "upper 0", "upper nan", "lower 0", "lower nan"])
@pytest.mark.parametrize("header, index", [(0, 0), (0, 1), (1, 0), (1, 1)])
@pytest.mark.parametrize("names", [NAMES, None], ids=["named", "numbered"])
def test_any_diagonal_triangle_and_margins_give_one_matrix(
    tmp_path, diagonal, empty, header, index, names
):
    values = np.where(np.eye(6), diagonal, R)
    if empty:
        side, filler = empty.split()
        values[LOWER if side == "lower" else LOWER.T] = float(filler)
    table = pd.DataFrame(values, names, names)
    table.to_csv(tmp_path / "m.csv", header=bool(header), index=bool(index))
    matrices, stack = read(tmp_path / "m.csv")
    assert_allclose(matrices, [R])
    assert stack.names == (names if header or index else None)


def test_counts_whose_first_row_rises_keep_that_row(tmp_path):
    counts = squareform([1, 2, 3, 9, 7, 8])
    np.savetxt(tmp_path / "m.txt", counts, "%d")
    assert_allclose(read(tmp_path / "m.txt", "raw")[0], [counts])


def test_rows_in_another_order_are_matched_by_name(tmp_path):
    pd.DataFrame(R, NAMES, NAMES).iloc[::-1].to_csv(tmp_path / "m.csv")
    assert_allclose(read(tmp_path / "m.csv")[0], [R])


def test_a_ragged_triangle_and_an_infinite_diagonal(tmp_path):
    z = np.where(np.eye(6), np.inf, np.arctanh(R * (1 - np.eye(6))))
    lines = [" ".join(map(str, row[: k + 1])) for k, row in enumerate(z)]
    (tmp_path / "m.txt").write_text("\n".join(lines))
    assert_allclose(read(tmp_path / "m.txt", "fisher-z")[0], [R])


def save_hdf5(path, **arrays):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_edge_table(path):
    pairs = zip(*np.triu_indices(6, 1), strict=True)
    edges = {f"{NAMES[j]}.{NAMES[k]}": STACK[:, j, k] for j, k in pairs}
    pd.DataFrame({"Group": "a", "mean.fd": 0.1, **edges}).to_csv(path, index=False)


def as_cells():
    cells = np.empty(7, dtype=object)
    cells[:] = list(STACK)
    return cells


STACKS = {
    "first.npy": lambda path: np.save(path, STACK),
    "last.npy": lambda path: np.save(path, np.moveaxis(STACK, 0, 2)),
    "nbs.mat": lambda path: savemat(path, {"Mat": np.moveaxis(STACK, 0, 2), "xyz": R[:, :3]}),
    "cells.mat": lambda path: savemat(path, {"fc": as_cells()}),
    "stack.h5": lambda path: save_hdf5(path, fc=STACK),
    "netmats.txt": lambda path: np.savetxt(path, STACK.reshape(7, -1)),
    "one_under_another.txt": lambda path: np.savetxt(path, STACK.reshape(-1, 6)),
    "nilearn.npy": lambda path: np.save(path, sym_matrix_to_vec(STACK)),
    "nilearn_bare.npy": lambda path: np.save(path, sym_matrix_to_vec(STACK, True)),
    "squareform.npy": lambda path: np.save(path, [squareform(m, checks=False) for m in STACK]),
    "nbr.csv": save_edge_table,
}


@pytest.mark.parametrize("name", STACKS)
def test_every_form_of_a_stack(tmp_path, name):
    STACKS[name](tmp_path / name)
    assert_allclose(read(tmp_path / name)[0], STACK)


@pytest.mark.parametrize("name", ["first.npy", "nbs.mat", "stack.h5"])
def test_a_stack_that_is_given_as_a_series_names_the_flag(tmp_path, name):
    STACKS[name](tmp_path / name)
    with pytest.raises(BadData, match="--matrix-pattern"):
        read_timeseries(tmp_path / name)


@pytest.mark.parametrize(
    "values", [R, np.triu(R), np.where(LOWER, R, np.nan), R + np.diag([np.inf] * 6)]
)
@pytest.mark.parametrize("labelled", [False, True])
def test_a_matrix_that_is_given_as_a_series_names_the_flag(tmp_path, values, labelled):
    pd.DataFrame(values, NAMES, NAMES).to_csv(tmp_path / "m.csv", header=labelled, index=labelled)
    with pytest.raises(BadData, match="--matrix-pattern"):
        read_timeseries(tmp_path / "m.csv")


def test_as_many_scans_as_regions_and_their_ids(tmp_path):
    ids = [f"s{k}" for k in range(6)]
    np.savez(tmp_path / "m.npz", fc=np.moveaxis(STACK[:6], 0, 2), subjects=ids, labels=NAMES)
    matrices, stack = read(tmp_path / "m.npz")
    assert_allclose(matrices, STACK[:6])
    assert stack.ids == ids
    assert stack.names == NAMES


def test_the_order_of_a_raw_triangle_is_not_guessed(tmp_path):
    STACKS["nilearn_bare.npy"](tmp_path / "m.npy")
    with pytest.raises(BadData, match="order of its edges cannot be told"):
        read(tmp_path / "m.npy", "raw")


def test_conns_further_targets_are_left_out(tmp_path):
    z = np.moveaxis(np.arctanh(np.where(np.eye(6), np.nan, STACK)), 0, 2)
    targets = np.array(["Grey Matter", *NAMES[::-1]], dtype=object)
    wider = np.concatenate([np.ones((6, 1, 7)), z[:, ::-1]], axis=1)
    path = tmp_path / "resultsROI_Condition001.mat"
    savemat(path, {"Z": wider, "names": np.array(NAMES, dtype=object), "names2": targets})
    matrices, stack = read(path, "fisher-z")
    assert_allclose(matrices, STACK)
    assert stack.kind == "fisher-z"
    assert stack.names == NAMES


def test_xcpds_cifti_matrices_are_read_with_their_names(tmp_path):
    places = [nib.cifti2.BrainModelAxis.from_surface([k], 9, "CortexLeft") for k in range(6)]
    parcels = nib.cifti2.ParcelsAxis.from_brain_models([*zip("abcdef", places, strict=True)])
    path = tmp_path / "sub-1_stat-pearsoncorrelation_boldmap.pconn.nii"
    nib.Cifti2Image(R, (parcels, parcels)).to_filename(path)
    matrices, stack = read(path)
    assert_allclose(matrices, [R])
    assert stack.kind == "correlation"
    assert stack.names == list("abcdef")


def changed(row, column, value, both=True):
    values = R.copy()
    values[row, column] = value
    values[column, row] = value if both else values[column, row]
    return values


@pytest.mark.parametrize(
    "values, kind, message",
    [
        (changed(0, 2, 0.5, both=False), "raw", "not symmetric: row 1, column 3"),
        (changed(0, 2, np.nan), "correlation", "a missing value in row 1, column 3"),
        (changed(0, 1, -0.99), "correlation", "not positive definite"),
        (changed(0, 1, 1.7), "correlation", "fisher-z"),
        (R * (np.abs(R) > 0.3), "correlation", "thresholding"),
        (R * np.outer(*[np.linspace(0.5, 1, 6)] * 2), "correlation", "If it holds covariances"),
        (R - np.eye(6), "covariance", "no variances"),
        (R[:5], "raw", "no square matrix"),
    ],
)
def test_a_faulty_matrix_is_refused_with_its_cause(values, kind, message):
    with pytest.raises(BadData, match=message):
        check_correlations(in_one_form(values, kind, "m.csv"), "m.csv")


def test_too_many_regions_are_refused_unread(tmp_path):
    np.lib.format.open_memmap(tmp_path / "m.npy", "w+", np.float32, (2, 2100, 2100)).flush()
    with pytest.raises(TooLarge, match="2000 regions"):
        read_stack(tmp_path / "m.npy")
