import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import (
    ConnectomeMeasure,
    IndividualNetworks,
    Matrices,
    compare_groups,
    load_results,
)
from bids_dhlmm.io.write._archives import load_archive
from tests.files import PLAIN, cohort, write_people, write_plain


def literally_without_mean(run):
    kept = ~np.isnan(run).all(axis=1)
    scores = (run[kept] - run[kept].mean(axis=0)) / run[kept].std(axis=0)
    mean = scores.mean(axis=1)
    result = np.full(run.shape, np.nan)
    for region, series in enumerate(scores.T):
        result[kept, region] = series - np.polyval(np.polyfit(mean, series, 1), mean)
    return result


@pytest.fixture
def scans(rng):
    scans = rng.normal(size=(14, 60, 6)) * np.arange(1, 7) + 2 * rng.normal(size=(14, 60, 1))
    scans[:, 20:23] = np.nan
    return list(scans)


@pytest.mark.parametrize("serial", [None, "prewhiten", "downsample"])
def test_the_mean_is_regressed_out_before_serial_correlation_is_treated(scans, serial):
    measure = ConnectomeMeasure("correlation", serial=serial, regress_mean_signal=True)
    by_hand = list(map(literally_without_mean, scans))
    expected = ConnectomeMeasure("correlation", serial=serial).fit_transform(by_hand)
    assert_allclose(measure.fit_transform(scans), expected, atol=1e-6)


def test_saved_models_go_on_removing_it(scans, tmp_path):
    measure = ConnectomeMeasure("correlation", regress_mean_signal=True).fit(scans)
    measure.save(tmp_path / "measure.npz")
    loaded = ConnectomeMeasure.load(tmp_path / "measure.npz")
    assert_allclose(loaded.transform(scans), measure.transform(scans))
    IndividualNetworks(regress_mean_signal=True).fit(scans).save(tmp_path / "own.npz")
    assert IndividualNetworks.load(tmp_path / "own.npz").regress_mean_signal


def test_a_measure_that_keeps_it_is_saved_as_earlier_releases_read_it(scans, tmp_path):
    ConnectomeMeasure("correlation", serial="prewhiten").fit(scans).save(tmp_path / "m.npz")
    stored = load_archive(tmp_path / "m.npz")
    assert stored["format"] == 2
    assert set(stored["preparation"]) == {"serial", "ar_order", "downsample_factor"}


def test_matrices_have_no_signal_to_remove(scans):
    matrices = Matrices([np.corrcoef(run[:20].T) for run in scans], kind="correlation", frames=20)
    with pytest.raises(ValueError, match="acts on frames"):
        ConnectomeMeasure("correlation", regress_mean_signal=True).fit(matrices)


@pytest.mark.parametrize("route", [(), ("--use-plugin", "Linear")])
def test_the_command_gives_what_python_does(app, tmp_path, route):
    tables, out = cohort(12), tmp_path / "out"
    write_people(write_plain(tmp_path / "in", tables), dx=["a", "b"])
    flags = ("--group-by", "dx", "--n-permutations", 0, "--regress-mean-signal", "--skip-report")
    assert app(tmp_path / "in", out, "group", *PLAIN, *flags, *route).code == 0
    for measure, model in (("direct", "ggm"), ("correlation", "correlation")):
        expected = compare_groups(
            list(tables.values()),
            ["a", "b"] * 6,
            measure=measure,
            serial="prewhiten",
            regress_mean_signal=True,
            n_permutations=0,
        )
        edges = load_results(out).edges(contrast="a vs b", model=model)
        assert_allclose(edges["effect"], expected.edges()["effect"], atol=1e-4)
    methods = (out / "logs/methods.md").read_text()
    assert "regressed on the mean of its regions, and then prewhitened" in methods
