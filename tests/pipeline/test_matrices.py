"""--matrix-pattern, and its Nipype interface."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import nipype_interfaces as interfaces
from bids_dhlmm import Matrices, MixedEffectGGM, SecondLevel, compare_groups, load_results
from tests.files import PLAIN, cohort, edges, left_out, put, read, write_people, write_plain

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
TABLES = cohort(24, 8, 60)
R = np.array([table.corr() for table in TABLES.values()]).round(7)
NAMES, GROUPS = list(TABLES["sub-01"]), ["a", "b"] * 12
BY_FILE = ("--matrix-pattern", "{participant}.csv")


@pytest.fixture
def run(app, tmp_path):
    """Write a matrix for each person, and return what runs a command on them."""
    write_people(tmp_path / "in", 24, group=GROUPS, n_frames=[60, 20], age=range(20, 44))
    for name, matrix in zip(TABLES, R, strict=True):
        pd.DataFrame(matrix, NAMES, NAMES).to_csv(tmp_path / f"in/{name}.csv")
    return lambda *flags, level="group": app(tmp_path / "in", tmp_path / "out", level, *flags)


@pytest.mark.parametrize("measure", ["direct", "correlation", "tangent"])
def test_the_command_python_and_nipype_agree(run, tmp_path, measure):
    flags = ("--matrix-frames", 60, "--group-by", "group", "--measure", measure)
    assert run(*BY_FILE, *flags).code == 0
    expected = compare_groups(Matrices(R, frames=60), GROUPS, measure=measure).edges()
    desc = "ggm" if measure == "direct" else measure
    assert_allclose(
        edges(tmp_path / "out", f"contrast-avsb_desc-{desc}")[["t", "p_perm"]],
        expected[["t", "p_perm"]],
        rtol=1e-5,
    )
    files = sorted(tmp_path.glob("in/sub-*.csv"))
    stored = interfaces.ImportMatrices(in_files=files, frames=60).run(cwd=tmp_path).outputs
    node = interfaces.CompareGroups(in_files=stored.out_files, groups=GROUPS, measure=measure)
    table = pd.read_csv(node.run(cwd=tmp_path).outputs.edges_files[0], sep="\t")
    assert_allclose(table[["t", "p_perm"]], expected[["t", "p_perm"]], rtol=1e-5)


def test_other_interfaces_take_an_imported_stack(tmp_path):
    np.save(tmp_path / "stack.npy", R)
    importing = interfaces.ImportMatrices(in_files=tmp_path / "stack.npy", frames=60)
    files = importing.run(cwd=tmp_path).outputs.out_files
    fit = interfaces.FitMixedEffectGGM(in_files=files).run(cwd=tmp_path).outputs
    expected = MixedEffectGGM().fit(Matrices(R, frames=60)).edges()
    assert_allclose(pd.read_csv(fit.edges_file, sep="\t").effect, expected.effect, atol=1e-7)
    norm = interfaces.CompareWithNorm(in_files=files[:2], control_files=files[2:])
    assert pd.read_csv(norm.run(cwd=tmp_path).outputs.cases_file, sep="\t").p.notna().all()
    graph = interfaces.GraphMeasures(in_files=files).run(cwd=tmp_path).outputs.graph_file
    assert len(pd.read_csv(graph, sep="\t")) == 24


@pytest.mark.parametrize("route", ["array", "plugin", "participant first"])
def test_a_fit_by_other_jobs_is_the_same(run, tmp_path, route):
    flags = (*BY_FILE, "--matrix-frames", 60, "--n-blocks", 2)
    if route == "array":
        assert [run(*flags, "--block", block).code for block in (1, 2)] == [0, 0]
    elif route == "plugin":
        flags += ("--use-plugin", "Linear")
    else:
        assert run(*flags[:4], level="participant").code == 0
        flags = ()
    assert run(*flags).code == 0
    expected = MixedEffectGGM().fit(Matrices(R, frames=60)).edges()
    assert_allclose(edges(tmp_path / "out").effect, expected.effect, atol=1e-7)


def test_a_stack_is_matched_by_order_only_if_the_counts_agree(run, tmp_path):
    savemat(tmp_path / "in/all.mat", {"Mat": np.moveaxis(R, 0, 2)})
    flags = ("--matrix-pattern", "all.mat", "--group-by", "group", "--where", "age > 21")
    outcome = run(*flags, "--measure", "correlation")
    assert "matched to the rows of participants.tsv by their order" in outcome.text
    assert list(left_out(tmp_path / "out", "subject")) == ["sub-01", "sub-02"]
    expected = compare_groups(Matrices(R[2:]), GROUPS[2:], measure="correlation").edges()
    assert_allclose(edges(tmp_path / "out", "contrast-avsb_desc-correlation").t, expected.t)
    write_people(tmp_path / "in", 23, group=GROUPS)
    assert "24 matrices and no IDs, but" in run(*flags).text


def test_a_table_without_ids_goes_by_order(run, tmp_path):
    np.save(tmp_path / "in/all.npy", R)
    table = put(tmp_path / "design.txt", "group age\n" + "a 1\nb 2\n" * 12)
    flags = ("--matrix-pattern", "all.npy", "--participants-file", table, "--group-by", "group")
    assert run(*flags, "--matrix-kind", "raw").code == 0
    expected = (R[::2].mean(axis=0) - R[1::2].mean(axis=0))[np.triu_indices(8, 1)]
    assert_allclose(edges(tmp_path / "out", "desc-raw").effect, expected)


def test_conns_conditions_are_visits_and_a_missing_person_is_named(run, tmp_path):
    names = np.array(NAMES, dtype=object)
    for condition, frames in enumerate((slice(30), slice(30, 60)), 1):
        r = np.array([table[frames].corr() for table in TABLES.values()])
        z = np.moveaxis(np.arctanh(np.where(np.eye(8), np.nan, r)), 0, 2)
        z[:, :, 3] *= np.nan if condition == 2 else 1
        path = tmp_path / f"in/resultsROI_Condition00{condition}.mat"
        savemat(path, {"Z": z, "names": names, "names2": names})
    outcome = run("--matrix-pattern", "resultsROI_Condition{session}.mat", "--within", "session")
    assert outcome.code == 0
    assert "Condition002.mat#4: its matrix holds only n/a" in outcome.text
    results = load_results(tmp_path / "out")
    assert results.summary().n_complete[0] == 23
    assert results.variability().variance.notna().all()


def test_our_own_matrices_need_no_kind_and_bring_their_frames(app, tmp_path):
    app(write_plain(tmp_path / "in", TABLES), tmp_path / "series", "participant", *PLAIN)
    pattern = "sub-{participant}/func/*_relmat.tsv"
    assert (
        app(tmp_path / "series", tmp_path / "out", "group", "--matrix-pattern", pattern).code == 0
    )
    assert "Each came from 60 frames." in (tmp_path / "out/logs/methods.md").read_text()
    assert list(edges(tmp_path / "out").source.unique()) == NAMES[:-1]


def test_measures_that_unequal_frames_mislead_are_left_out(run, tmp_path):
    flags = (*BY_FILE, "--group-by", "group", "--graph", "--measure", "correlation", "tangent")
    write_people(tmp_path / "in", 24, group=GROUPS, n_frames=[60, 30])
    assert (
        "tangent values and graph measures differ, so those are left out"
        in run(*flags, "--matrix-frames", "n_frames").text
    )
    assert read(tmp_path / "out/group", "*summary.tsv").measure.tolist() == ["correlation"]
    assert "those are left out" not in run(*flags, "--matrix-frames", 60).text
    assert {"tangent", "graph"} < set(read(tmp_path / "out/group", "*summary.tsv").measure)


def test_a_yes_is_unclear_if_frames_mislead_every_measure(run, tmp_path):
    for name, matrix in zip(list(TABLES)[::2], R[::2], strict=True):
        pd.DataFrame((matrix + 1) / 2, NAMES, NAMES).to_csv(tmp_path / f"in/{name}.csv")
    outcome = run(*BY_FILE, "--group-by", "group", "--matrix-frames", "n_frames")
    assert "Unclear: something was found" in outcome.text


def test_unknown_frames_and_what_needs_frames_are_said(run, tmp_path):
    outcome = run(*BY_FILE, "--group-by", "group", "--model", "ggm", "mevar", "--individual")
    assert "no frames, so the VAR and people's own networks will be left out" in outcome.text
    assert "numbers of frames are not known" in outcome.text
    values, table = load_results(tmp_path / "out").connectomes("correlation")
    with pytest.warns(UserWarning, match="not known"):
        SecondLevel("group").fit(values, table).test()


def test_a_norm_judges_a_case_who_lacks_a_region(run, tmp_path):
    table = pd.DataFrame(R[0].copy(), NAMES, NAMES)
    table.loc["r3"] = table["r3"] = np.nan
    table.to_csv(tmp_path / "in/sub-01.csv")
    assert run(*BY_FILE, "--matrix-frames", 60, "--norm", "age > 22").code == 0
    cases = load_results(tmp_path / "out").table("cases")
    assert cases.n_missing.tolist() == [1, 0, 0]
    assert cases.p.notna().all()


def test_a_faulty_matrix_costs_only_itself(run, tmp_path):
    pd.DataFrame(R[0][:7, :7], NAMES[:7], NAMES[:7]).to_csv(tmp_path / "in/sub-01.csv")
    pd.DataFrame(R[1] + np.triu(R[1], 1) / 9, NAMES, NAMES).to_csv(tmp_path / "in/sub-02.csv")
    outcome = run(*BY_FILE)
    assert outcome.code == 65
    assert "sub-01.csv has 7 regions, but most runs have 8" in outcome.text
    assert "sub-02.csv is not symmetric" in outcome.text
    assert len(load_results(tmp_path / "out").subjects()) == 22


def test_r_or_z_is_never_guessed(run, tmp_path):
    np.save(tmp_path / "in/all.npy", R - np.eye(8))
    outcome = run("--matrix-pattern", "all.npy")
    assert outcome.code == 64
    assert "Give --matrix-kind" in outcome.text


@pytest.mark.parametrize(
    "flags, message",
    [
        ((*BY_FILE, "--high-pass", 0.01), "--high-pass acts on frames"),
        ((*BY_FILE, "--measure", "raw"), "need --matrix-kind raw"),
        ((*BY_FILE, "--matrix-frames", 2.5), "a whole number from 10"),
        (("--matrix-kind", "covariance"), "needs --matrix-pattern"),
        (("--timeseries-pattern", "{participant}.csv"), "Give it by --matrix-pattern"),
    ],
)
def test_flags_that_do_not_fit_matrices_are_refused(run, flags, message):
    assert message in run(*flags).text


def test_cobre_goes_from_one_command_to_a_report(app, real_data, tmp_path):
    folder = real_data / "matrices/cobre"
    flags = ["--matrix-pattern", "sub-{participant}.csv", "--matrix-kind", "correlation"]
    flags += ["--participants-file", folder / "targets.tsv", "--group-by", "Dx", "--model", "none"]
    flags += ["--where", "Dx != 'Schizoaffective'", "--measure", "correlation"]
    assert app(folder, tmp_path, "group", *flags, "--n-permutations", 500).code == 0
    assert "Yes (p ≤ 0.002)" in (tmp_path / "group.html").read_text()
