import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from bids_dhlmm import ConnectomeMeasure, remove_task_responses, split_conditions
from bids_dhlmm.signal import _balance
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.stats._dealt import windows_of, with_windows


def schedule(cycle, gap=6):
    onsets = np.arange(6, 370, 14 + gap)
    return pd.DataFrame(
        {"onset": onsets, "duration": 14, "trial_type": np.resize(list(cycle), len(onsets))}
    )


def slow_and_fast(rng, n_regions=4):
    """The slow noise is shared, and the fast is not."""
    slow = lfilter([0.5], [1, -0.85], rng.normal(size=(400, 1)), axis=0)
    return 1.5 * slow + rng.normal(size=(400, n_regions))


@pytest.mark.parametrize(
    ("events", "other"),
    [(schedule("abbb"), "b"), (schedule("abbabbab"), "b"), (schedule("a", 76), "baseline")],
    ids=["1 to 3", "3 to 5", "a long baseline"],
)
def test_conditions_of_unequal_size_have_equal_correlations(rng, monkeypatch, events, other):
    n_runs = 288 if other == "baseline" else 144  # Only part of a long baseline is used.
    runs = [remove_task_responses(slow_and_fast(rng, 12), events, 1) for _ in range(n_runs)]

    def gaps():
        parts = [split_conditions(run, events, 1, ["a", other]) for run in runs]
        a, b = (
            ConnectomeMeasure("correlation").fit_transform([part[name] for part in parts])
            for name in ("a", other)
        )
        return (b - a).mean(axis=1)

    balanced = gaps()
    monkeypatch.setattr(_balance, "_are_equal", lambda *_: True)
    removed = gaps() - balanced
    assert removed.mean() > 5 * removed.std() / np.sqrt(n_runs)
    assert abs(balanced.mean()) < 3 * balanced.std() / np.sqrt(n_runs)


def test_equal_conditions_are_only_censored(rng):
    run, events = slow_and_fast(rng), schedule("ab")[:18]
    part = split_conditions(run, events, 1, ["a", "b"])["a"]
    assert type(part) is np.ndarray
    assert_array_equal(part, zscore(np.where(np.isnan(part), np.nan, prewhiten(zscore(run)))))


def test_a_dealt_condition_is_the_mean_of_windows_as_large_as_the_rare_one(rng):
    run, events = slow_and_fast(rng), schedule("abbb")[:16]
    rare, common = split_conditions(run, events, 1, ["a", "b"]).values()
    assert [len(window) for window in common.windows] == [np.isfinite(rare[:, 0]).sum()] * 3
    assert sorted(sum(common.windows, ())) == np.flatnonzero(np.isfinite(common[:, 0])).tolist()
    by_window = [
        np.corrcoef(common[list(window)].T)[np.triu_indices(4, 1)] for window in common.windows
    ]
    table = split_conditions(pd.DataFrame(run), events, 1, ["a", "b"])["b"]
    for form in (common, table, pickle.loads(pickle.dumps(common))):
        for serial in (None, "none"):
            measured = ConnectomeMeasure("correlation", serial=serial).fit_transform([form])
            assert_allclose(measured[0], np.arctanh(by_window).mean(axis=0))
    assert isinstance(common.sum(), float)


def test_a_dealt_conditions_direct_values_are_those_of_one_window(rng):
    """Here its three windows are copies, so nothing but the length could tell the two apart."""
    scans = [zscore(slow_and_fast(rng, 8)[:60]) for _ in range(20)]
    measure, tripled = ConnectomeMeasure().fit(scans), np.tile(scans[0], (3, 1))
    dealt = with_windows(tripled, np.arange(180).reshape(3, 60).tolist())
    one, balanced, whole = measure.transform([scans[0], dealt, tripled])
    assert_allclose(balanced, one, atol=1e-8)
    assert np.abs(whole - one).max() > 1e-3


def test_a_long_baseline_is_sampled_at_the_conditions_own_events(rng):
    events = pd.DataFrame({"onset": [10.0, 130, 250], "duration": 16.0, "trial_type": "a"})
    series = remove_task_responses(rng.normal(size=(360, 4)), events, 1.0)
    parts = split_conditions(series, events, 1.0, ["a", "baseline"])
    frames = np.flatnonzero(~np.isnan(np.asarray(parts["a"])[:, 0]))
    windows = windows_of(parts["baseline"])
    assert len(windows) == 2
    assert all(len(set(np.array(window) - frames)) == 1 for window in windows)
