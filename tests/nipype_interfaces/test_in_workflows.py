"""The command's guards hold inside workflows, where Nipype deletes, flattens and caches."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nipype import DataSink, MapNode, Node, Workflow
from numpy.testing import assert_allclose

from bids_dhlmm import load_results
from nipype_interfaces import (
    CompareGroups,
    CompareWithNorm,
    EstimateVariability,
    ExtractTimeSeries,
    FitMEVAR,
    FitMixedEffectGGM,
    Prewhiten,
    init_group_wf,
    init_participant_wf,
)
from tests.files import PLAIN, cohort, one, put, read, write_people, write_plain

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def workflow(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("nipype.interface"), "handlers", [caplog.handler])
    caplog.set_level(logging.WARNING, "nipype.interface")
    workflow = Workflow("w", base_dir=tmp_path)
    # By default a crash is recorded in the folder from which Nipype was first imported.
    workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
    return workflow


def write_runs(folder, people=6, endings=("task-rest",)):
    """Return a flat list, with all of one person's runs and then the next one's."""
    tables = iter(cohort(people * len(endings)).values())
    return [
        str(put(folder / f"sub-{k + 1:02}_{end}_timeseries.csv", next(tables).to_csv(index=False)))
        for k in range(people)
        for end in endings
    ]


def whitened(files, **inputs):
    node = MapNode(Prewhiten(), ["in_file", *inputs], "white")
    node.inputs.trait_set(in_file=files, **inputs)
    return node


def test_the_var_refuses_what_was_prewhitened_whatever_its_name(workflow, tmp_path):
    names = [f"series{k}.tsv" for k in range(6)]
    source = whitened(write_runs(tmp_path), out_file=names)
    workflow.connect(source, "out_file", Node(FitMEVAR(), "var"), "in_files")
    with pytest.raises(Exception, match="was prewhitened"):
        workflow.run()


def test_a_flat_list_of_runs_gives_the_fit_of_its_people(workflow, tmp_path, caplog):
    files = write_runs(tmp_path, endings=("ses-1", "ses-2"))
    workflow.connect(whitened(files), "out_file", Node(FitMixedEffectGGM(), "flat"), "in_files")
    workflow.run()
    made = sorted(map(str, tmp_path.glob("w/white/mapflow/*/*.tsv")), key=lambda f: Path(f).name)
    FitMixedEffectGGM(in_files=[made[k : k + 2] for k in range(0, 12, 2)]).run()
    assert (tmp_path / "w/flat/edges.tsv").read_bytes() == (tmp_path / "edges.tsv").read_bytes()
    assert "6 participants" in caplog.text


@pytest.mark.parametrize(
    ("endings", "options", "message"),
    [
        (("task-rest", "task-story"), {"groups": list("aabb") * 5}, "differ in their task"),
        (("ses-1", "ses-2"), {"groups": list("ab") * 10}, "give person"),
        (("ses-1",), {"group_by": "group"}, "Give participants_file"),
    ],
)
def test_what_could_mean_two_things_is_refused(workflow, tmp_path, endings, options, message):
    node = CompareGroups(in_files=write_runs(tmp_path, 10, endings), **options)
    workflow.add_nodes([Node(node, "compare")])
    with pytest.raises(Exception, match=message):
        workflow.run()


def test_namesakes_of_two_datasets_stay_apart(workflow, tmp_path, caplog):
    files = write_runs(tmp_path / "a", 3) + write_runs(tmp_path / "b", 6)
    workflow.add_nodes([Node(FitMixedEffectGGM(in_files=files), "fit")])
    workflow.run()
    assert len(load_results(tmp_path / "w/fit/results").subjects()) == 9
    assert "taken as different people" in caplog.text


def test_two_cleanings_are_not_pooled_behind_prewhiten(workflow, app, tmp_path):
    data = write_plain(tmp_path / "in", cohort(6))
    app(data, tmp_path / "out", "participant", *PLAIN)
    app(
        data,
        tmp_path / "out",
        "participant",
        *PLAIN,
        "--participant-label",
        "06",
        "--high-pass",
        0.02,
    )
    files = sorted(map(str, tmp_path.glob("out/sub-*/func/*_timeseries.tsv")))
    workflow.connect(whitened(files), "out_file", Node(FitMixedEffectGGM(), "fit"), "in_files")
    with pytest.raises(Exception, match=r"1 run with --high-pass 0\.02"):
        workflow.run()


def test_rows_of_zeros_are_censored_as_by_the_command(workflow, tmp_path):
    fits = []
    for blank in (0, np.nan):
        tables = {
            name: (t + 100).mask(t.index.to_series() > 40, blank, axis=0)
            for name, t in cohort(6).items()
        }
        files = sorted(map(str, write_plain(tmp_path / str(blank), tables).rglob("*.csv")))
        fits.append(Path(FitMixedEffectGGM(in_files=files).run().outputs.edges_file).read_bytes())
    assert fits[0] == fits[1]


def test_a_sink_keeps_every_nodes_results_and_they_open(workflow, tmp_path):
    files = write_runs(tmp_path, 12)
    sink = Node(DataSink(base_directory=str(tmp_path / "sink")), "sink")
    nodes = {
        "ggm": FitMixedEffectGGM(in_files=files),
        "some": FitMixedEffectGGM(in_files=files[:6], out_prefix="some_"),
        "var": FitMEVAR(in_files=files),
        "vary": EstimateVariability(in_files=files, out_prefix="vary_"),
        "norm": CompareWithNorm(in_files=files[:1], control_files=files[1:], out_prefix="norm_"),
    }
    for name, interface in nodes.items():
        outputs = ["results_dir", *(["edges_file"] if name in ("ggm", "some", "var") else [])]
        links = [(output, f"all.@{name}{output}") for output in outputs]
        workflow.connect([(Node(interface, name), sink, links)])
    workflow.run()
    folder = tmp_path / "sink/all"
    for prefix, people, edges in (("", 12, 15), ("some_", 6, 15), ("mevar_", 12, 36)):
        results = load_results(folder / f"{prefix}results")
        assert results.subjects().shape == (people, edges)
        assert results.matrix().shape == (6, 6)
        assert_allclose(results.edges().t, read(folder, f"{prefix}edges.tsv").t)
    assert len(load_results(folder / "vary_results").table("variabilitynodes")) == 6
    assert len(load_results(folder / "norm_results").table("cases")) == 1


def test_a_participants_file_gives_the_commands_comparison(workflow, app, tmp_path, caplog):
    files = write_runs(tmp_path / "in", 14, ("task-rest_run-1", "task-rest_run-2"))
    ages = [np.nan, *np.random.default_rng(0).uniform(20, 60, 13).round()]
    table = write_people(tmp_path / "in", 14, dx=["patient", "control"], age=ages)
    asking = {"group_by": "dx", "covariates": ["age"], "measure": "correlation"}
    node = CompareGroups(
        in_files=files[::-1], participants_file=table, serial="prewhiten", **asking
    )
    workflow.add_nodes([Node(node, "compare")])
    workflow.run()
    assert "Left out 1 subject, such as sub-01: no value for age" in caplog.text
    flags = "--group-by dx --covariates age --measure correlation --model none --skip-report"
    pattern = ("--timeseries-pattern", "sub-{participant}_*_run-{run}_timeseries.csv")
    assert app(tmp_path / "in", tmp_path / "out", "group", *pattern, *flags.split()).code == 0
    theirs, ours = map(load_results, (tmp_path / "w/compare/results", tmp_path / "out"))
    for contrast in ("controlvspatient", "age"):
        assert_allclose(theirs.edges(contrast=contrast).t, ours.edges(contrast=contrast).t)
    assert theirs.connectomes("correlation")[0].data.shape == (13, 15)


@pytest.mark.parametrize("changed", ["labels", "sidecar", "mask"])
def test_a_node_runs_again_when_a_file_beside_its_input_changes(workflow, fmriprep, changed):
    bold, atlas = one(fmriprep, "sub-01/func/*_bold.nii.gz"), one(fmriprep, "sourcedata/*.nii.gz")

    def run():
        node = MapNode(ExtractTimeSeries(atlas=atlas), ["in_file"], "x", base_dir=workflow.base_dir)
        node.inputs.in_file = [str(bold)]
        return Path(node.run().outputs.out_file[0])

    labels = read(fmriprep, "sourcedata/*.tsv")
    assert list(pd.read_csv(run(), sep="\t")) == list(labels.name)
    first = run().stat().st_mtime_ns
    assert run().stat().st_mtime_ns == first
    if changed == "labels":
        labels.assign(name=labels.name + "x").to_csv(one(fmriprep, "sourcedata/*.tsv"), sep="\t")
    elif changed == "sidecar":
        put(one(fmriprep, "sub-01/func/*_bold.json"), {"RepetitionTime": 1.5})
    else:
        shutil.move(one(fmriprep, "sub-01/func/*_mask.nii.gz"), fmriprep)
    assert run().stat().st_mtime_ns != first


def test_the_workflows_follow_nipreps(workflow, simulated):
    participant = init_participant_wf([{}, {}])
    participant.inputs.inputnode.trait_set(
        atlas=str(simulated.atlas),
        bold_files=sorted(map(str, simulated.root.glob("sub-0[12]/func/*_bold.nii.gz"))),
        confounds_files=sorted(map(str, simulated.root.glob("sub-0[12]/func/*.tsv"))),
    )
    sink = Node(DataSink(base_directory=str(Path("sink").absolute())), "sink")
    workflow.connect(participant, "outputnode.timeseries", sink, "series")
    workflow.run()
    assert sorted(path.name[:6] + path.suffix for path in Path("sink/series").iterdir()) == [
        *("sub-01.json", "sub-01.tsv", "sub-02.json", "sub-02.tsv")
    ]
    assert "24 motion parameters" in participant.__desc__
    assert "prewhitened" in init_group_wf().__desc__
    assert "autoregression" in init_group_wf(model="mevar").__desc__
