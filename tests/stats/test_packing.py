import numpy as np
import pytest

from bids_dhlmm.io.write._archives import load_archive, save_archive
from bids_dhlmm.stats._packing import Packed, packed_from_archive, packed_to_archive


@pytest.mark.parametrize(("size", "error"), [(7, 1e-8), (200, 7e-5)])
@pytest.mark.parametrize("unread", [(), ["packed"]])
def test_packed_matrices_come_back_within_their_step(rng, tmp_path, size, error, unread):
    shape = (size - 1, size)
    matrices = [
        scale * rng.laplace(size=shape) * (rng.random(shape) < 0.3) for scale in (0.02, 0, 1e4)
    ]
    save_archive(tmp_path / "m.npz", **packed_to_archive(list(map(Packed.of, matrices))))
    stored = packed_from_archive(load_archive(tmp_path / "m.npz", unread=unread))
    for matrix, packed in zip(matrices, stored, strict=True):
        assert np.abs(packed.toarray() - matrix).max() < error


def test_a_large_matrix_takes_under_two_bytes_an_entry(rng):
    matrix = 0.02 * rng.laplace(size=(399, 400)) * (rng.random((399, 400)) < 0.3)
    assert len(Packed.of(matrix).content) < 2 * np.count_nonzero(matrix)
