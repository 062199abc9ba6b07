"""The command's own measure values raw series as the command did."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import ConnectomeMeasure, load_results
from tests.files import PLAIN, cohort, put, read, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
KINDS = ("direct", "correlation", "tangent")


@pytest.fixture
def scans():
    """Unscaled, autocorrelated, of unequal lengths, with frames of zeros and a region to drop."""
    tables = {}
    for k, (name, table) in enumerate(cohort(12, 6, 90).items()):
        tables[name] = (50 + (k + 1) * table.ewm(alpha=0.6).mean())[: 90 - 2 * k]
        tables[name].iloc[10 + k] = 0
    return tables | {name: tables[name].assign(r2=np.nan) for name in ("sub-01", "sub-02")}


def check(results, scans, kinds=KINDS, **choice):
    for kind in kinds:
        stored = results.connectomes(kind, **choice)[0]
        again = results.measure(kind, **choice).values(scans)
        assert_allclose(again.data, stored.data, atol=2e-6)
        assert_allclose(again.weights, stored.weights, rtol=1e-6)
        assert again.regions == stored.regions


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--serial downsample --n-blocks 2",
        "--ar-order 2 --high-pass 0.01 --low-pass 0.2 --dummy-scans 3",
        "--use-plugin Linear --n-blocks 2",
    ],
)
def test_it_gives_the_runs_own_values(app, tmp_path, scans, flags):
    write_plain(tmp_path / "in", scans)
    options = [*PLAIN, "--measure", *KINDS, *flags.split()]
    assert app(tmp_path / "in", tmp_path / "out", "group", *options).code == 0
    results = load_results(tmp_path / "out")
    check(results, [scan.iloc[:, ::-1] for scan in scans.values()])
    check(results, [scan.to_numpy() for scan in scans.values()])
    alone = results.measure().values([scans["sub-12"].drop(columns="r2")])
    assert_allclose(alone.weights, results.subject_weights()[-1:])


def test_it_knows_the_atlas_the_model_and_what_it_lacks(app, tmp_path, scans):
    write_plain(tmp_path / "in", scans, header=False)
    labels = put(tmp_path / "atlas.csv", "name\n" + "\n".join("ABCDEF"))
    options = [*PLAIN, "--model", "ggm", "mevar", "--atlas-labels", labels]
    assert app(tmp_path / "in", tmp_path / "out", "group", *options).code == 0
    results, arrays = load_results(tmp_path / "out"), [scan.to_numpy() for scan in scans.values()]
    check(
        results,
        [pd.DataFrame(array, columns=list("ABCDEF")) for array in arrays],
        ["direct"],
        model="mevar",
    )
    written = [read(tmp_path, f"out/{name}/func/*_timeseries.tsv") for name in scans]
    check(results, written, ["direct"], model="ggm")
    results.measure("mevar").save(tmp_path / "again.npz")
    assert ConnectomeMeasure.load(tmp_path / "again.npz").transform(arrays[:1]).shape == (1, 25)
    with pytest.raises(ValueError, match="--measure tangent"):
        results.measure("tangent")
    with pytest.raises(ValueError, match=r"\(90, 4\), but the atlas has 6 regions, of which 5"):
        results.measure("ggm").values([arrays[0][:, :4]])
    with pytest.raises(ValueError, match=r"missing or constant: \['B'\]"):
        results.measure("ggm").values([arrays[3] * [1, 0, 1, 1, 1, 1]])
