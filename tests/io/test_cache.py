import shutil
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bids_dhlmm
from bids_dhlmm.io.write._archives import save_archive
from bids_dhlmm.io.write._cache import Cache, key_of
from bids_dhlmm.io.write._fingerprint import code_version
from bids_dhlmm.io.write._structures import load_structure
from bids_dhlmm.stats._storage import Computed, DiskArray


@dataclass
class Job:
    size: int
    workers: int = field(default=1, compare=False)


def counted(size, calls):
    calls.append(size)
    warnings.warn("made", stacklevel=1)
    return {"large": Computed((size, 2), float, np.ones((size, 2)).__getitem__), "pair": (1, b"a")}


def test_a_result_is_made_once_and_its_warning_is_repeated(tmp_path):
    calls = []
    for size, on_disk in ((3, False), (3, True), (4, False)):
        with pytest.warns(UserWarning, match="made"):
            result = Cache(tmp_path).call(counted, size, on_disk=on_disk, calls=calls)
        assert isinstance(result["large"], DiskArray) == on_disk
        assert_array_equal(result["large"], np.ones((size, 2)))
        assert result["pair"] == (1, b"a")
    assert calls == [3, 4]


def test_a_function_that_could_see_more_than_its_arguments_is_refused(tmp_path):
    with pytest.raises(Exception, match="local object"):
        Cache(tmp_path).call(lambda: tmp_path)


def test_keys_follow_content_alone():
    table = pd.DataFrame({"a": [1.0, 2.0], "b": pd.Categorical(["x", "y"]), "c": [3.0, 4.0]})
    assert key_of(table, Job(1)) == key_of(table[["a", "b"]].assign(c=table.c), Job(1, workers=8))
    others = [table.assign(a=[1.0, 2.5]), table.set_axis([1, 0]), table.rename(columns={"a": "z"})]
    others.append(table.assign(b=table.b.cat.reorder_categories(["y", "x"])))
    assert len({key_of(value) for value in (table, *others, Job(1), Job(2))}) == 7


def test_renaming_any_module_changes_the_codes_version(tmp_path, monkeypatch):
    shutil.copytree(Path(bids_dhlmm.__file__).parent / "stats", tmp_path / "stats")
    monkeypatch.setattr(bids_dhlmm, "__file__", str(tmp_path / "__init__.py"))
    before = code_version.__wrapped__()
    (tmp_path / "stats/_var.py").rename(tmp_path / "stats/_var2.py")
    assert code_version.__wrapped__() != before


def test_a_kept_file_can_call_nothing_but_the_packages_own_records(tmp_path):
    path = save_archive(tmp_path / "a.npz", structure=["os:getcwd", []])
    with pytest.raises(TypeError, match="cannot be kept"):
        load_structure(path)
