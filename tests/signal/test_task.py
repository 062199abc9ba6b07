import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.signal import butterworth
from numpy.testing import assert_allclose, assert_array_equal

from bids_dhlmm import remove_task_responses, split_conditions
from bids_dhlmm.io.read._events import read_events
from bids_dhlmm.signal._denoise import passband
from bids_dhlmm.signal._task import Task
from bids_dhlmm.stats._var import lag_pairs
from tests.files import put

BLOCKS = pd.DataFrame({"onset": np.arange(-6.3, 560, 47), "duration": 24.0})
BLOCKS["trial_type"] = np.resize(["a", "b"], len(BLOCKS))


def canonical(events, times, model="spm"):
    matrix = make_first_level_design_matrix(times, events, model, drift_model=None)
    return matrix.drop(columns="constant")


@pytest.mark.parametrize("start", [0, 0.96, 11])
def test_the_timing_is_that_of_nilearns_design_matrix(start):
    theirs = canonical(BLOCKS, start + 2.0 * np.arange(300))
    frames = Task(BLOCKS.rename(columns={"trial_type": "condition"}), 2.0, start).frames(300)
    for name, response, level in [
        ("a", theirs.a, 0.5),
        ("b", theirs.b, 0.5),
        ("baseline", -theirs.sum(axis=1), -0.25),
    ]:
        clear = np.abs(response - level) > 0.03
        assert clear.mean() > 0.95
        assert_array_equal(frames[name][clear], (response > level)[clear])


@pytest.mark.parametrize("durations", [[24], [0], [5, 31, 12, 20], [45, 40]])
def test_a_response_of_another_shape_is_removed(durations):
    events = BLOCKS.assign(duration=np.resize(np.repeat(durations, 2), len(BLOCKS)))
    response = canonical(events, 1.0 + 1.5 * np.arange(400), "glover").to_numpy() @ [
        [1, 2],
        [3, -1],
    ]
    left = remove_task_responses(response, events, 1.5, start_time=1.0)
    assert np.max(left.var(axis=0) / response.var(axis=0)) < 0.01


def test_it_is_one_regression_that_censored_frames_do_not_enter(rng, monkeypatch):
    series, confounds = rng.normal(size=(300, 3)), rng.normal(size=(300, 2))
    series[[5, 90, 91]] = confounds[90] = np.nan
    kept = ~np.isnan(series[:, 0])
    splines = Task(BLOCKS.rename(columns={"trial_type": "condition"}), 2.0).regressors(300)
    monkeypatch.setattr("bids_dhlmm.signal._denoise.WEAKEST_RESPONSE", 1e-9)
    design = np.column_stack([splines, confounds, np.ones(300)])[kept]
    cleaned = remove_task_responses(pd.DataFrame(series, columns=list("xyz")), BLOCKS, 2, confounds)
    expected = series[kept] - design @ np.linalg.lstsq(design, series[kept])[0]
    assert list(cleaned) == list("xyz")
    assert cleaned[~kept].isna().all(axis=None)
    assert_allclose(cleaned[kept] - cleaned.mean(), expected, atol=1e-9)


@pytest.mark.parametrize("by_us", [True, False])
def test_filtered_series_get_filtered_regressors(rng, by_us):
    def filtered(values):
        return butterworth(values, 0.5, 0.08, 0.01, copy=True)

    noise, response = rng.normal(size=(300, 20)), canonical(BLOCKS, 2.0 * np.arange(300)).to_numpy()
    response = response @ rng.normal(2, 1, (2, 20))
    options = {"low_pass": 0.08, "high_pass": 0.01} if by_us else {}
    null, left = (
        remove_task_responses(series if by_us else filtered(series), BLOCKS, 2, **options)
        for series in (noise, noise + response)
    )
    assert np.var(left - null, axis=0).mean() < 0.01 * np.var(filtered(response))
    power = np.abs(np.fft.rfft(left * np.hanning(300)[:, None], axis=0)) ** 2
    assert power[np.fft.rfftfreq(300, 2) > 0.13].sum() < 1e-3 * power.sum()
    assert passband(noise, 2) == (None, None)
    assert passband(filtered(noise), 2) == pytest.approx((0.01, 0.08), rel=0.25)


def test_conditions_share_no_frame_and_no_lag_crosses_a_gap():
    events = pd.concat([BLOCKS, pd.DataFrame([{"onset": 100, "duration": 60, "trial_type": "B"}])])
    parts = split_conditions(
        np.arange(300.0)[:, None] * [1, 2], events, 2, ["a", "b"], prewhiten=False
    )
    assert not (np.isfinite(parts["a"]) & np.isfinite(parts["b"])).any()
    past, present = lag_pairs(parts["a"])
    assert len(past) > 50
    assert np.ptp(present - past) < 1e-9
    with pytest.raises(ValueError, match=r"no condition 'c', only \['B', 'a', 'baseline'\]"):
        split_conditions(np.ones((300, 2)), events, 2, ["c"])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"onset": 1000 * BLOCKS.onset}, "milliseconds"),
        ({"duration": 24000}, "milliseconds"),
        ({"onset": BLOCKS.onset + 600}, "share one clock"),
    ],
)
def test_times_past_the_run_are_named(changed, message):
    with pytest.raises(ValueError, match=message):
        remove_task_responses(np.ones((300, 2)), BLOCKS.assign(**changed), 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("onset\tduration\ttrial_type\n4\tn/a\tGo\n-1.5\t2\tgo\n", [[-1.5, 2, "Go"], [4, 0, "Go"]]),
        ("onset;duration;trial_type\n4,5;1;1,0\n9;1;n/a\n", [[4.5, 1, "1"], [9, 1, "task"]]),
        ("duration,onset\n2,10\n", [[10, 2, "task"]]),
        ("10 2 1\n30.5  2 1\n", [[10, 2, "task"], [30.5, 2, "task"]]),
        ("0 0 0\n", []),
        ("onset\tduration\n", []),
        ("", []),
    ],
)
def test_events_as_people_write_them(tmp_path, text, expected):
    assert read_events([(put(tmp_path / "e.tsv", text), None)]).to_numpy().tolist() == expected


@pytest.mark.parametrize("rest", [20, 25, 35])
def test_the_splines_span_the_rest_between_events(rng, rest):
    """Or else the baseline would keep slow noise that the conditions lose."""
    onsets = 10 + np.cumsum(20 + rest + rng.uniform(-2, 2, 10)) - 20 - rest
    task = Task(pd.DataFrame({"onset": onsets, "duration": 20.0, "condition": [*"ab"] * 5}), 1.0)
    n_frames = int(onsets[-1] + 20 + rest)
    covered = task.regressors(n_frames).any(axis=1)
    assert covered[int(onsets[0]) + 1 :].all()
    assert not covered[: int(onsets[0])].any()
