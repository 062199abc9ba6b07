import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nipype import MapNode, Node
from numpy.testing import assert_allclose

from bids_dhlmm import MixedEffectGGM, compare_groups
from bids_dhlmm.io.read._timeseries import read_output
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.steps.fitting import load_fit
from nipype_interfaces import (
    CompareGroups,
    Downsample,
    EstimateVariability,
    FitMEVAR,
    FitMixedEffectGGM,
    Prewhiten,
    init_group_wf,
    init_participant_wf,
)
from tests.files import cohort, read, snapshot, write_plain

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/workflow.py"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def files(tmp_path):
    return sorted(map(str, write_plain(tmp_path / "in", cohort(8)).rglob("*.csv")))


def test_the_docs_show_the_example():
    assert f"{{literalinclude}} ../examples/{EXAMPLE.name}" in (ROOT / "docs/nipype.md").read_text()


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_the_example_gives_the_apps_results(simulated, tmp_path, app, no_figures, plugin):
    command = [sys.executable, EXAMPLE, simulated.root, simulated.atlas, tmp_path, plugin]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    options = ["--atlas", simulated.atlas, "--model", "ggm", "mevar", "--nprocs", 1]
    assert app(simulated.root, tmp_path / "out", "group", *options).code == 0
    for model in ("ggm", "mevar"):
        theirs = read(tmp_path, f"connectome/{model}/edges.tsv").t.to_numpy()
        ours = read(tmp_path, f"out/group/*{model}_edges.tsv").t.to_numpy()
        assert np.corrcoef(theirs, ours)[0, 1] > (0.999 if model == "ggm" else 0.999999)


def test_a_rerun_recomputes_only_what_changed(fmriprep, simulated, tmp_path):
    def run():
        runpy.run_path(str(EXAMPLE))["build"](fmriprep, simulated.atlas, tmp_path / "work").run()
        return {str(path): path.stat().st_mtime_ns for path in (tmp_path / "work").rglob("*.tsv")}

    first = run()
    assert run() == first
    confounds = next(fmriprep.glob("sub-03/func/*.tsv"))
    table = read(confounds.parent, confounds.name)
    table.assign(csf=table.csf**2).to_csv(confounds, sep="\t", index=False, na_rep="n/a")
    redone = {Path(path).name[:6] for path, time in run().items() if time != first[path]}
    assert {name for name in redone if name.startswith("sub-")} == {"sub-03"}
    assert "edges." in redone


def test_downsample_as_a_map_node(files, tmp_path):
    node = MapNode(Downsample(factor=3), ["in_file"], "thin", base_dir=tmp_path)
    node.inputs.in_file = files[:2]
    series, _ = read_output(Path(node.run().outputs.out_file[1]))
    assert_allclose(series.values, cohort(8)["sub-02"][::3])


def test_the_var_refuses_prewhitened_input(files, tmp_path):
    whitened = Prewhiten(in_file=files[0]).run().outputs.out_file
    with pytest.raises(ValueError, match="was prewhitened"):
        FitMEVAR(in_files=[whitened, *files[1:]]).run()


def test_a_subject_may_have_several_runs(files, tmp_path):
    node = Node(
        FitMixedEffectGGM(in_files=[files[:3], *files[3:]], a=0.5), "fit", base_dir=tmp_path
    )
    runs = [zscore(table.to_numpy()) for table in cohort(8).values()]
    expected = MixedEffectGGM(a=0.5).fit([runs[:3], *runs[3:]])
    assert_allclose(load_fit(node.run().outputs.fit_file)[0].se_, expected.se_, rtol=1e-9)


def test_blocks_merge_to_the_numbers_of_one_process(files, tmp_path):
    for n_blocks in (1, 4):
        workflow = init_group_wf(files, n_blocks=n_blocks, n_threads=2, name=f"in_{n_blocks}")
        workflow.base_dir = str(tmp_path)
        workflow.run()
    assert snapshot(tmp_path / "in_1", "edges.tsv") == snapshot(tmp_path / "in_4", "edges.tsv")
    expected = MixedEffectGGM().fit(
        [zscore(prewhiten(zscore(t.to_numpy()))) for t in cohort(8).values()]
    )
    assert_allclose(read(tmp_path, "in_4/merge/edges.tsv").p, expected.edges().p, rtol=1e-8)


def test_the_two_builders_connect(simulated, tmp_path):
    from nipype import Workflow

    images = sorted(simulated.root.glob("sub-*/func/*_bold.nii.gz"))
    runs = [
        {"in_file": image, "confounds_file": next(image.parent.glob("*.tsv"))} for image in images
    ]
    both = Workflow("both", base_dir=tmp_path)
    both.connect(
        init_participant_wf(runs, simulated.atlas),
        "outputnode.timeseries",
        init_group_wf(),
        "inputnode.in_files",
    )
    both.run()
    assert len(read(tmp_path, "both/group_wf/merge/edges.tsv")) == 32 * 31 / 2


def test_no_telemetry_even_if_nipype_was_imported_first(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import nipype\nnipype.check_latest_version = lambda: exit(1)\n"
        "import nipype_interfaces\nnipype_interfaces.Prewhiten()\n"
    )
    environment = {name: value for name, value in os.environ.items() if "NO_ET" not in name}
    assert subprocess.run([sys.executable, script], env=environment).returncode == 0


def test_comparisons_and_variability_equal_the_python_functions(tmp_path):
    tables = cohort(20)
    files = sorted(map(str, write_plain(tmp_path / "in", tables).rglob("*.csv")))
    series = [(table - table.mean()) / table.std(ddof=0) for table in tables.values()]
    question = {
        "groups": list("ab") * 10,
        "covariates": {"age": [*range(20)]},
        "networks": list("xxxyyy"),
    }
    outputs = CompareGroups(in_files=files, **question).run().outputs
    expected = compare_groups(series, **question)
    assert read(tmp_path, "summary.tsv").p_overall.tolist() == pytest.approx(
        expected.summary().p_overall
    )
    assert read(tmp_path, "contrast-age_networks.tsv").p_perm.tolist() == pytest.approx(
        expected.networks("age").p_perm
    )
    assert len(outputs.edges_files) == 2
    assert len(outputs.variability_files) == 1

    CompareGroups(in_files=files[:10], earlier_files=files[10:]).run()
    change = compare_groups({"b": series[:10], "a": series[10:]}, paired=True).edges()
    assert read(tmp_path, "contrast-later*_edges.tsv").t.tolist() == pytest.approx(change.t)

    EstimateVariability(in_files=files).run()
    variance = expected.common.variability().variance
    assert read(tmp_path, "variability.tsv").variance.tolist() == pytest.approx(variance)
