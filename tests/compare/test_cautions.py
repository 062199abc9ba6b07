"""No finding from one person, and no verdict from a test that cannot succeed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import ConnectomeMeasure, DoublyHighDimLMM, MixedEffectGGM, load_results
from bids_dhlmm.compare.inference._noise import _effect
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.stats import _engine
from tests.files import put, second_level


@pytest.mark.filterwarnings("ignore:The test of|In direct values")
@pytest.mark.parametrize("within", [False, True])
def test_a_noisy_scan_with_an_extreme_covariate_gives_no_false_edges(rng, within):
    table = pd.DataFrame({"who": np.arange(24) // (1 + within)})
    formula, false = "within(motion)" if within else "motion", 0
    for _ in range(40):
        table["motion"] = [1.5, *rng.normal(0.15, 0.04, 23)]
        data = rng.normal(size=(24, 120)) * np.array([3, *[1] * 23])[:, None]
        false += second_level(data, table, formula, person="who").edges().significant.any()
    assert false <= 5


def test_that_scan_is_named_and_an_ordinary_study_is_left_alone(rng):
    data, table = rng.normal(size=(24, 120)), pd.DataFrame({"motion": rng.normal(size=24)})
    with warnings.catch_warnings(action="error"):
        assert second_level(data, table, "motion").contrasts["motion"].noisy_scan is None
    data[3] *= 2
    table.loc[3, "motion"] = 20
    with pytest.warns(UserWarning, match="motion .* rests much on scan 3"):
        row, noise = second_level(data, table, "motion").contrasts["motion"].noisy_scan
    assert row == 3
    assert noise == pytest.approx(4, rel=0.35)


def test_the_allowance_is_that_of_the_literal_matrices(rng):
    design, clusters = np.c_[np.ones(12), [6, *rng.normal(size=11)]], np.arange(12) // 2
    test = LinearTest(
        LinearModel(design, clusters=clusters), np.array([[0.0, 1]]), np.zeros(12, int)
    )
    (loadings,), variances = test.loadings, np.array([5.0, 1, 1, 3, *[1] * 8])
    scores = (clusters == np.arange(6)[:, None]) * (test.model.restore @ loadings)
    scores = scores @ (np.eye(12) - design @ np.linalg.pinv(design))
    plain, noisy = scores @ scores.T, scores * variances @ scores.T
    inflation, (share,) = _effect(test, loadings, np.array([0, 3]), np.array([4.0, 2]))
    assert_allclose(inflation, loadings**2 @ variances / np.trace(noisy))
    before, after = (np.trace(matrix) ** 2 / np.sum(matrix**2) for matrix in (plain, noisy))
    assert_allclose(share, after / before)


def test_a_spike_and_its_person_are_named_and_kept(app, tmp_path, rng, no_figures):
    scans = rng.normal(size=(16, 100, 8))
    scans[6, 70] += 100
    for k, scan in enumerate(scans):
        np.save(put(tmp_path / f"in/s{k}.npy"), scan)
    put(
        tmp_path / "in/participants.tsv", "id\tg\n" + "".join(f"s{k}\t{k % 2}\n" for k in range(16))
    )
    flags = ["--timeseries-pattern", "{participant}.npy", "--group-by", "g", "--n-permutations", 50]
    text = app(tmp_path / "in", tmp_path / "out", "group", *flags).text
    assert "s6.npy, the frames [70]" in text
    assert "typical variance: s6 (" in text
    assert load_results(tmp_path / "out").summary().n.tolist() == [16, 16]
    with pytest.warns(UserWarning, match=r"scan 6, the frames \[70\]"):
        ConnectomeMeasure("correlation").fit(list(scans))


def test_five_people_get_no_verdict_and_are_told_so_before_the_fit(app, tmp_path, rng, no_figures):
    for person in range(5):
        for visit in range(2):
            series = rng.normal(size=(200, 5)) + 2 * visit * rng.normal(size=(200, 1))
            np.save(put(tmp_path / f"in/s{person}_{visit}.npy"), series)
    flags = ["--timeseries-pattern", "{participant}_{session}.npy", "--within", "session"]
    text = app(tmp_path / "in", tmp_path / "out", "group", *flags).text
    assert text.index("cannot give a p below 0.062") < text.index("Fitting")
    page = (tmp_path / "out/group.html").read_text()
    assert "There can be no verdict" in page
    assert "No evidence of that" not in page
    assert load_results(tmp_path / "out").summary().p_smallest.tolist() == [1 / 16] * 2


def test_too_few_draws_are_warned_of(rng):
    with pytest.warns(UserWarning, match="so few draws.*below 0.1,"):
        second_level(rng.normal(size=(20, 3)), {"g": ["a", "b"] * 10}, "g", n_permutations=9)


def test_a_proxy_weight_at_the_end_of_its_grid_is_warned_of(rng, monkeypatch):
    scans = rng.normal(size=(20, 30, 3))
    monkeypatch.setattr(_engine, "_prediction_error", lambda _, a, __: -a)
    with pytest.warns(UserWarning, match="weight 100, at the end of its grid.*larger"):
        MixedEffectGGM(a="cv").fit(list(scans))
    with pytest.warns(UserWarning, match="end of its grid"):
        DoublyHighDimLMM(a="cv").fit(np.vstack(scans), rng.normal(size=600), np.arange(600) // 30)
    monkeypatch.setattr(_engine, "_prediction_error", lambda _, a, __: abs(a - 1))
    with warnings.catch_warnings(action="error"):
        MixedEffectGGM(a="cv").fit(list(scans))
