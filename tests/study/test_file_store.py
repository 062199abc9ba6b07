from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import ConnectomeMeasure
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._timeseries import TimeSeries
from bids_dhlmm.io.write._tables import with_facts, write_clean
from bids_dhlmm.settings import Fitting, Serial
from bids_dhlmm.study._file_store import FileStore
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._scan_files import ScanFiles
from bids_dhlmm.study._store import Part
from tests.files import cohort

TABLES = cohort()
REGIONS = list(TABLES["sub-01"])


def store_in(folder, names=tuple(TABLES)):
    runs = []
    for name in names:
        path, series = folder / f"{name}.tsv", TimeSeries(TABLES[name].to_numpy(), REGIONS, 2.0)
        checksum = write_clean(path, series, with_facts(series, {}))["Checksum"]
        run, kept = Run(path, name, {}, "plain"), np.ones(50, dtype=bool)
        runs.append([Record(run, path, checksum, REGIONS, True, frozenset(), kept, 2, None, False)])
    return FileStore(
        regions=Regions.named(REGIONS),
        scans=pd.DataFrame({"participant_id": names, "occasion": ""}, list(names)),
        series=ScanFiles(runs, REGIONS, REGIONS, Serial()),
        fitting=Fitting(),
        work_dir=folder,
    )


def fit_name(store, part=None):
    return store.files(part or store.everyone).folder.name


@pytest.mark.parametrize("kind", ["correlation", "tangent"])
def test_values_that_need_no_model_are_the_measures_own(tmp_path, kind):
    expected = ConnectomeMeasure(kind, serial="prewhiten").fit_transform(list(TABLES.values()))
    assert_allclose(store_in(tmp_path).measured(kind).values.data[:], expected, atol=1e-10)


def test_a_fit_keeps_its_name_when_its_folder_moves(tmp_path):
    assert fit_name(store_in(tmp_path / "a")) == fit_name(store_in(tmp_path / "b"))


def test_whatever_changes_a_fit_changes_its_name(tmp_path):
    store = store_in(tmp_path)
    changes = [
        {},
        {"directed": True},
        {"fitting": Fitting(a=0.1)},
        {"clusters": np.arange(20) // 2},
        {"series": replace(store.series, serial=Serial("none"))},
        {"series": replace(store.series, regions=REGIONS[1:])},
    ]
    names = [fit_name(replace(store, **change, _made={})) for change in changes]
    names.append(fit_name(store, Part("first half", "", np.arange(10))))
    names.append(fit_name(store_in(tmp_path, tuple(TABLES)[:10])))
    assert len(set(names)) == len(names)
