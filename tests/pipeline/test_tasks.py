import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose

from bids_dhlmm import (
    ConnectomeMeasure,
    compare_groups,
    load_results,
    remove_task_responses,
    split_conditions,
)
from bids_dhlmm.io.read._timeseries import read_output
from bids_dhlmm.simulate import dataset
from bids_dhlmm.study._conditions import warn_if_apart
from nipype_interfaces import RemoveTaskResponses
from tests.files import left_out, one, put

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore:.*Only")]
EVENTS = pd.DataFrame(
    {"onset": np.arange(10, 460, 38), "duration": 26, "trial_type": ["a", "b"] * 6}
)
PATTERN = ("--timeseries-pattern", "{participant}/run.npy", "--tr", 2, "--n-permutations", 300)


def tsv(events):
    return events.to_csv(sep="\t", index=False)


def scan(rng, n_regions, start=0.0):
    """All regions respond to b; and in b alone, region 1 follows region 0."""
    design = make_first_level_design_matrix(start + 2.0 * np.arange(240), EVENTS, "glover", None)
    series, response = rng.normal(size=(240, n_regions)), design[["b"]].to_numpy()
    series[:, 1] += 0.7 * series[:, 0] * (response[:, 0] > 0.4)
    return series + 3 * response


@pytest.fixture
def task(app, tmp_path, rng):
    def run(*options):
        return app(tmp_path / "in", tmp_path / "out", "group", *PATTERN, *options)

    run.scans, run.out = [scan(rng, 5) for _ in range(12)], tmp_path / "out"
    for k, series in enumerate(run.scans):
        put(tmp_path / f"in/s{k:02}/run_events.tsv", tsv(EVENTS))
        np.save(tmp_path / f"in/s{k:02}/run.npy", series)
    return run


def found(out, **choice):
    edges = load_results(out).edges(contrast="b vs a", **choice).query("significant")
    return edges[["source", "target"]].to_numpy().tolist()


def test_from_a_raw_dataset_and_its_images_to_a_planted_change(app, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(dataset, "sample_network", lambda *_: [scan(rng, 32, start=6)])
    monkeypatch.setattr(dataset, "_smooth", lambda series, _: series)
    atlas = dataset.write_dataset(tmp_path / "fmriprep", 10, 240).atlas
    for path in tmp_path.glob("fmriprep/sub-*/func/*_bold.json"):
        put(path, {"RepetitionTime": 2, "StartTime": 6})
    put(tmp_path / "raw/task-rest_events.tsv", tsv(EVENTS))
    put(tmp_path / "raw/sub-02/func/sub-02_task-rest_events.tsv", tsv(EVENTS[:-1]))
    options = ["--derivatives", tmp_path / "fmriprep", "--atlas", atlas, "--nprocs", 1]
    assert (
        app(tmp_path / "raw", tmp_path / "out", "group", *options, "--conditions", "a", "b").code
        == 0
    )
    for measure in ("ggm", "correlation"):
        assert found(tmp_path / "out", model=measure) == [["L_Visual_1", "L_Visual_2"]]
    first, second = (
        json.loads(one(tmp_path, f"out/sub-0{k}/func/*_timeseries.json").read_text())[
            "TaskResponses"
        ]
        for k in (1, 2)
    )
    assert len(first["Events"]["onset"]) == 12
    assert len(second["Events"]["onset"]) == 11
    theirs = make_first_level_design_matrix(6 + 2.0 * np.arange(240), EVENTS, "spm", None)
    assert first["ConditionFrames"]["b"] == np.flatnonzero(theirs.b > 0.5).tolist()
    assert (
        f"cost of {first['DegreesOfFreedom']} degrees" in (tmp_path / "out/sub-01.html").read_text()
    )
    assert (
        "same regression, we removed each condition"
        in (tmp_path / "out/logs/methods.md").read_text()
    )


def test_responses_that_are_kept_are_warned_of_and_look_like_connections(task):
    warning = "the task responses are kept"
    result = task()
    assert result.text.index(warning) < result.text.index("Fitting")
    assert warning in (task.out / "group.html").read_text()
    assert load_results(task.out).edges().significant.all()
    assert warning not in task("--task-responses", "remove").text
    assert load_results(task.out).edges().significant.tolist() == [True] + [False] * 9


def test_the_command_equals_the_functions_and_the_interface(task, tmp_path):
    options = [
        "--conditions",
        "a",
        "B",
        "baseline",
        "--high-pass",
        0.008,
        "--model",
        "ggm",
        "mevar",
    ]
    assert task(*options).code == 0
    results, names = load_results(task.out), ["a", "B", "baseline"]
    clean = [remove_task_responses(series, EVENTS, 2, high_pass=0.008) for series in task.scans]
    scans = [part for run in clean for part in split_conditions(run, EVENTS, 2, names).values()]
    expected = compare_groups(scans, names * 12, person=np.repeat(range(12), 3), n_permutations=0)
    assert list(expected.contrasts) == ["group", "a vs baseline", "B vs baseline", "B vs a"]
    assert_allclose(
        results.edges(contrast="B vs a", model="ggm").t, expected.edges("B vs a").t, rtol=1e-6
    )
    assert len(results.edges(contrast="condition", model="mevar")) == 25
    means = [results.edges(occasion=name, model="correlation").effect[0] for name in names]
    assert_allclose(means, [0, 0.6, 0.05], atol=0.12)

    files = {
        "in_file": tmp_path / "in/s00/run.npy",
        "events_files": tmp_path / "in/s00/run_events.tsv",
    }
    outputs = RemoveTaskResponses(**files, t_r=2, high_pass=0.008).run(cwd=tmp_path).outputs
    series, sidecar = read_output(tmp_path / outputs.out_file)
    assert_allclose(series.values, clean[0])
    assert outputs.degrees_of_freedom == sidecar["TaskResponses"]["DegreesOfFreedom"] > 20


def test_a_workflow_and_the_apps_own_series_give_the_same(task, app, tmp_path):
    assert task("--conditions", "a", "b", "--use-plugin", "Linear").code == 0
    assert app(task.out, tmp_path / "again", "group", "--conditions", "a", "b").code == 0
    first, second = (
        load_results(out).edges(contrast="b vs a").t for out in (task.out, tmp_path / "again")
    )
    assert_allclose(first, second, rtol=1e-6)


def test_fsls_files_and_a_person_who_lacks_a_condition(task, tmp_path):
    for k, (name, of_condition) in (
        (k, pair) for k in range(12) for pair in EVENTS.groupby("trial_type")
    ):
        rows = of_condition.assign(trial_type=1).to_csv(sep=" ", index=False, header=False)
        put(tmp_path / f"in/ev/s{k:02}_{name}.txt", "0 0 0\n" if (k, name) == (3, "a") else rows)
    result = task(
        "--events-pattern", "ev/{participant}_{condition}.txt", "--conditions", "a", "b", "baseline"
    )
    assert result.code == 0
    assert found(task.out) == [["1", "2"]]
    assert not left_out(task.out, "subject")
    assert left_out(task.out, "run") == {"bids:source:s03/run.npy#a": "no frame of a"}
    result = task("--events-pattern", "ev/{participant}_*.txt", "--conditions", "a", "b")
    assert result.code == 64
    assert "{condition} if each" in result.text


def test_whether_conditions_differ_by_group_or_score(task, tmp_path):
    people = pd.DataFrame({"participant_id": [f"s{k:02}" for k in range(12)], "dx": ["x", "y"] * 6})
    put(tmp_path / "in/participants.tsv", tsv(people.assign(iq=range(90, 102))))
    assert task("--conditions", "a", "b", "--formula", "condition * (dx + iq)").code == 0
    assert {"condition:dx", "condition:iq"} <= set(load_results(task.out).summary().contrast)


RAPID = pd.DataFrame(
    {"onset": np.arange(10, 450, 2), "duration": 1, "trial_type": ["a", "b"] * 110}
)
BRIEF = pd.concat([EVENTS, pd.DataFrame([{"onset": 462, "duration": 8, "trial_type": "c"}])])


@pytest.mark.parametrize(
    ("events", "conditions", "code", "message", "remedy"),
    [
        (EVENTS, "a c", 18, "The conditions are ['a', 'b', 'baseline']", "--conditions a baseline"),
        (RAPID, "a b", 65, "overlap too much", "--task-responses remove"),
        (BRIEF, "a b c", 65, "'c' has too few frames", "--conditions a b"),
        (EVENTS.assign(onset=1000 * EVENTS.onset), "a b", 65, "look like milliseconds", None),
    ],
)
def test_bad_events_get_a_cause_and_a_remedy(
    task, tmp_path, events, conditions, code, message, remedy
):
    put(tmp_path / "in/events.tsv", tsv(events))
    result = task("--events-pattern", "events.tsv", "--conditions", *conditions.split())
    assert result.code == code
    assert message in result.text
    assert remedy is None or task("--events-pattern", "events.tsv", *remedy.split()).code == 0


def test_a_run_without_events_is_a_fault_and_none_at_all_stops(task, tmp_path):
    (tmp_path / "in/s04/run_events.tsv").unlink()
    result = task("--conditions", "a", "b")
    assert result.code == 66
    assert "s04/run.npy has no events, although" in result.text
    assert list(left_out(task.out, "subject")) == ["s04"]
    assert found(task.out) == [["1", "2"]]
    for path in tmp_path.glob("in/*/run_events.tsv"):
        put(path, "onset\tduration\n")
    assert "s00/run_events.tsv, are empty" in task("--conditions", "a", "b").text
    for path in tmp_path.glob("in/*/run_events.tsv"):
        path.rename(path.with_name("other.txt"))
    put(tmp_path / "in/s99/run_events.tsv", "onset\tduration\n")
    assert "has events, so there are no task responses" in task("--conditions", "a", "b").text


@pytest.mark.parametrize(
    ("sidecar", "start", "band"),
    [
        ({"NumberOfVolumesDiscardedByNonsteadyStatesDetector": 4}, 8, None),
        (
            {
                "DummyScans": 2,
                "StartTime": 1,
                "Setting": {"BandpassFilter": {"HighPassWidth": 125}},
            },
            5,
            0.008,
        ),
    ],
)
def test_frames_that_another_tool_cut_move_the_clock(task, tmp_path, sidecar, start, band):
    for path in tmp_path.glob("in/*/run.npy"):
        put(path.with_suffix(".json"), sidecar)
    assert task("--task-responses", "remove").code == 0
    written = json.loads(one(task.out, "sub-s00/func/*_timeseries.json").read_text())
    theirs = make_first_level_design_matrix(start + 2.0 * np.arange(240), EVENTS, "spm", None)
    assert (
        len(
            set(written["TaskResponses"]["ConditionFrames"]["a"])
            ^ set(np.flatnonzero(theirs.a > 0.5))
        )
        < 3
    )
    assert band is None or written["TaskResponses"]["RegressorFilter"]["HighPass"] == band


def test_two_back_differs_from_zero_back(app, real_data, tmp_path):
    options = "--timeseries-pattern sub-{participant}/{run}.npy --tr 0.72 --high-pass 0.008 "
    options += "--events-pattern sub-{participant}/{run}_events.tsv --conditions 0bk 2bk"
    options += " --model none --skip-report"
    assert app(real_data / "hcp_task", tmp_path, "group", *options.split()).code == 0
    summary = load_results(tmp_path).summary().set_index("measure")
    assert summary.p_overall.max() < 0.005
    assert 30 < summary.n_edges["correlation"] < 70


@pytest.mark.parametrize("route", [(), ("--omp-nthreads", 1, "--use-plugin", "Linear")])
def test_a_rare_condition_is_balanced_by_the_command_as_in_python(task, tmp_path, route):
    events = EVENTS.assign(trial_type=["a", "b", "b"] * 4)
    for path in tmp_path.glob("in/*/run_events.tsv"):
        put(path, tsv(events))
    assert "too liberal" not in task("--conditions", "a", "b", *route).text
    parts = [
        split_conditions(remove_task_responses(scan, events, 2), events, 2, ["a", "b"])
        for scan in task.scans
    ]
    scans = [part[name] for name in "ab" for part in parts]
    for measure in ("correlation", "direct"):
        values, _ = load_results(task.out).connectomes(measure)
        expected = ConnectomeMeasure(measure).fit_transform(scans, clusters=[*range(12)] * 2)
        assert_allclose(values.data, expected, atol=2e-3)


def test_unequal_conditions_that_share_no_run_are_warned_of():
    records = [
        SimpleNamespace(path=k, frames=True, keep=np.ones(size), run=SimpleNamespace(entities=name))
        for k, (name, size) in enumerate([({"condition": "a"}, 90), ({"condition": "b"}, 30)])
    ]
    with pytest.warns(UserWarning, match="cannot be balanced"):
        warn_if_apart(records)
