import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_dhlmm import MixedEffectVAR, SecondLevel, compare_groups, load_results
from nipype_interfaces import FitMEVAR
from tests.files import PLAIN, write_plain


def noisy(rng, count, influence=0.25):
    """Regions 0 and 1 share their input, and 2 acts on 3. All are measured with noise."""
    series = rng.normal(size=(300, count, 4))
    series[..., 1] += series[..., 0]
    for frame in range(1, 300):
        series[frame] += 0.7 * series[frame - 1]
        series[frame, :, 3] += influence * series[frame - 1, :, 2]
    return list((series + rng.normal(size=series.shape)).swapaxes(0, 1))


def pairs(edges, column):
    return edges[edges[column]][["source", "target"]].astype(int).to_numpy().tolist()


def test_only_the_true_influence_is_directional(rng):
    edges = MixedEffectVAR().fit(noisy(rng, 30)).edges()
    assert [0, 1] in pairs(edges, "significant")
    assert [1, 0] in pairs(edges, "significant")
    assert pairs(edges, "directional") == [[2, 3]]
    assert list(edges)[-4:-2] == ["p_reversal", "directional"]


def test_it_is_the_t_test_of_forward_less_backward_regressions(rng):
    scans = noisy(rng, 20)
    model = MixedEffectVAR().fit(scans)

    def effects(scan):
        return np.cov(scan[1:].T, scan[:-1].T, ddof=0)[:4, 4:] @ model.precision_

    gaps = np.array([effects(scan) - effects(scan[::-1]) for scan in scans])
    apart = ~np.eye(4, dtype=bool)
    assert_allclose(model.reversal_pvalue_[apart], stats.ttest_1samp(gaps, 0).pvalue[apart])
    twice = MixedEffectVAR().fit([*scans, *scans], clusters=[*range(20)] * 2)
    assert_allclose(twice.reversal_pvalue_[apart], model.reversal_pvalue_[apart], atol=0.01)


def test_a_groups_extra_noise_is_no_directional_difference(rng):
    noisier = [scan + 1.5 * rng.normal(size=scan.shape) for scan in noisy(rng, 30, 0)]
    edges = compare_groups({"a": noisy(rng, 30), "b": noisier}, model=MixedEffectVAR()).edges()
    assert [3, 2] in pairs(edges, "significant")
    assert pairs(edges, "directional") == [[2, 3]]


@pytest.mark.usefixtures("no_figures")
def test_the_command_and_nipype_give_it_too(app, tmp_path, rng, monkeypatch):
    tables = {f"sub-{k}": pd.DataFrame(s).add_prefix("r") for k, s in enumerate(noisy(rng, 20))}
    root, out = write_plain(tmp_path / "in", tables), tmp_path / "out"
    pd.DataFrame({"id": list(tables), "g": ["a", "b"] * 10}).to_csv(root / "participants.tsv")
    flags = ["--model", "mevar", "--covariates", "g", "--test", "g", "--n-permutations", 0]
    assert "1 of those are directional" in app(root, out, "group", *PLAIN, *flags).text
    results = load_results(out)
    monkeypatch.chdir(tmp_path)
    fit = FitMEVAR(in_files=sorted(out.glob("sub-*/func/*_timeseries.tsv"))).run().outputs
    theirs = pd.read_csv(fit.edges_file, sep="\t")
    assert_allclose(theirs.p_reversal, results.edges().p_reversal, rtol=1e-4)
    again = SecondLevel("g", n_permutations=0).fit(*results.connectomes()).test().edges()
    assert_allclose(again.p_reversal, results.edges(contrast="a vs b").p_reversal, rtol=1e-3)
