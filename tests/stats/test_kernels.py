import numba
import pytest

from bids_dhlmm.stats._kernels import kernel


def double(number):
    return 2 * number


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_kernel_whose_cache_was_cut_short_is_compiled_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(double)(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:100])
    assert kernel(double)(3) == 6
    mended = kernel(double)
    assert mended(4) == 8
    assert mended.stats.cache_hits
