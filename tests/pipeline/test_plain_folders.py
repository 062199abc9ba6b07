import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.study._selection import choose_regions
from tests.files import PLAIN, cohort, edges, left_out, one, put, read, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def group(app, tmp_path):
    def run(tables, *options, out="out", **csv):
        result = app(
            write_plain(tmp_path / f"in-{out}", tables, **csv),
            tmp_path / out,
            "group",
            *PLAIN,
            *options,
        )
        result.out = tmp_path / out
        return result

    return run


def test_the_tables_hold_the_estimators_results(group):
    tables = {name: 1000 * k * table for k, (name, table) in enumerate(cohort().items(), 1)}
    tables["sub-02"] = tables["sub-02"][:35]
    tables["sub-03"].iloc[[0, 7, 8]] = np.nan
    result = group(tables, "--model", "ggm", "mevar")
    assert result.code == 0
    assert "100%" in result.text
    runs = [zscore(table.to_numpy()) for table in tables.values()]
    ggm, var = (
        MixedEffectGGM().fit([zscore(prewhiten(run)) for run in runs]),
        MixedEffectVAR().fit(runs),
    )
    for name, model in {"ggm": ggm, "mevar": var}.items():
        table = edges(result.out, f"desc-{name}")
        assert list(table) == list(model.edges())
        assert_allclose(
            table.iloc[:, 2:].astype(float),
            model.edges().iloc[:, 2:].astype(float),
            rtol=1e-8,
            atol=1e-12,
        )
        with np.load(one(result.out, f"group/*{name}_subjects.npz")) as subjects:
            assert subjects["participant_id"].tolist() == list(tables)
            assert_allclose(subjects["effects"].mean(axis=0), table.effect, atol=1e-6)
    matrix = read(result.out, "group/*stat-effect_desc-mevar_relmat.tsv").set_index("Node")
    assert_allclose(matrix, var.effect_, rtol=1e-8)
    for table in result.out.glob("group/*.tsv"):
        sidecar = json.loads(table.with_suffix(".json").read_text())
        columns = ["Node"] if "relmat" in table.name else read(table.parent, table.name)
        assert all(sidecar[column]["Description"] for column in columns)


def test_the_command_can_follow_the_papers_procedure(group):
    flags = "--proxy-a cv --inference paper --variance-components paper --serial downsample"
    result = group(cohort(), *flags.split(), "--downsample-factor", 2)
    model = MixedEffectGGM(a="cv", inference="paper", variance_components="paper")
    expected = model.fit([zscore(table.to_numpy()[::2]) for table in cohort().values()]).edges()
    assert_allclose(
        edges(result.out)[["p", "heterogeneity"]], expected[["p", "heterogeneity"]], rtol=1e-6
    )
    methods = (result.out / "logs/methods.md").read_text()
    assert all(
        words in methods
        for words in ("factor of 2", "normal distribution", "three-way", "Holm (1979)")
    )
    assert "prewhitened" not in methods
    assert "fMRIPrep" not in methods


def test_regions_are_matched_by_name_and_workers_change_nothing(group):
    tables = cohort()
    expected = edges(group(tables, "--nprocs", 1).out)
    tables["sub-05"] = tables["sub-05"].iloc[:, ::-1]
    pd.testing.assert_frame_equal(
        edges(group(tables, "--nprocs", 2, "--omp-nthreads", 1, "--n-blocks", 3, out="b").out),
        expected,
    )


def test_labels_name_a_headerless_series(group, tmp_path):
    labels = put(
        tmp_path / "labels.csv", "index,name\n" + "".join(f"{k + 1},r{k}\n" for k in range(6))
    )
    named = group(cohort(), "--atlas-labels", labels, header=False)
    pd.testing.assert_frame_equal(edges(named.out), edges(group(cohort(), out="b").out))


def test_an_often_missing_region_is_left_out_with_a_warning(group):
    tables = cohort()
    tables["sub-01"]["r1"], tables["sub-02"]["r1"], tables["sub-03"]["r4"] = 0.0, np.nan, 7.1
    result = group(tables)
    assert result.code == 0
    assert "changes what the other edges are conditioned on" in result.text
    assert list(left_out(result.out, "region")) == ["r1"]
    assert left_out(result.out, "subject") == {"sub-03": "regions missing or constant: r4"}
    matrix = read(result.out, "group/*stat-p_*.tsv").set_index("Node")
    assert matrix.isna().all().to_dict() == {f"r{k}": k == 1 for k in range(6)}
    assert len(edges(result.out)) == 10
    assert edges(result.out).notna().all(axis=None)
    assert read(result.out, "group/*_nodes.tsv").included.sum() == 5


def test_more_regions_go_rather_than_a_tenth_of_the_subjects():
    missing = np.zeros((40, 6), dtype=bool)
    missing[[0, 1], 0] = missing[2, 1] = missing[3, 2] = True
    assert choose_regions(missing, np.arange(40), 0.05).all()
    missing[4, 3] = True
    assert choose_regions(missing, np.arange(40), 0.05).tolist() == [False] + [True] * 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.assign(r2=t.r2.where(t.index != 5, np.inf)),
            "infinite value in frame 6, region 'r2'",
        ),
        (lambda t: t.iloc[:, :5], "has 5 regions, but most runs have 6"),
        (lambda t: t.rename(columns={"r0": "other"}), "names regions that most runs lack"),
    ],
)
def test_one_bad_run_costs_only_itself_and_the_exit_code(group, change, message):
    tables = cohort()
    result = group(tables | {"sub-04": change(tables["sub-04"])})
    assert result.code == 65
    assert message in result.text
    assert "sub-04/series.csv" in result.text
    assert message in left_out(result.out, "subject")["sub-04"]
    assert (edges(result.out).df == 18).all()


def test_a_deliberate_exclusion_exits_with_zero(group):
    tables = cohort()
    result = group(tables | {"sub-04": tables["sub-04"][:20]}, "--min-time", 60)
    assert result.code == 0
    assert "--min-time" in left_out(result.out, "subject")["sub-04"]
    assert read(result.out, "logs/sub-04_skipped.tsv").exit_code.tolist() == [0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (cohort(4), "At least 5 subjects"),
        ({k: t.assign(r3=2 * t.r1) for k, t in cohort().items()}, "duplicates.*'r1' and 'r3'"),
        (
            {k: t.assign(r0=1, r1=1, r2=1, r3=1, r4=1) for k, t in cohort().items()},
            "Fewer than 2 regions",
        ),
    ],
)
def test_what_cannot_be_fitted_leaves_no_table(group, tables, message):
    result = group(tables)
    assert result.code == 65
    assert pd.Series([result.text]).str.contains(message).all()
    assert not list(result.out.glob("group/*edges*"))
    assert one(result.out, "group/*inclusion.tsv")


def test_duplicate_regions_in_one_run_are_named(group):
    tables = cohort()
    result = group(tables | {"sub-02": tables["sub-02"].assign(r3=tables["sub-02"].r1)})
    assert result.code == 0
    assert "sub-02/series.csv: regions 'r1' and 'r3' are duplicates" in result.text


def test_few_subjects_are_a_caution_in_the_report(group):
    result = group(cohort(8))
    assert result.code == 0
    assert "Only 8 subjects" in result.text
    assert "Only 8 subjects" in (result.out / "group.html").read_text()


def test_a_wrong_orientation_is_noticed(group):
    tables = {name: table.rolling(4).mean()[4:].T for name, table in cohort(8, 12, 40).items()}
    assert "orientation of the time series looks wrong" in group(tables, header=False).text
    assert "looks wrong" not in group(tables, "--regions-in-rows", out="b", header=False).text


def test_real_childrens_homologous_regions_are_connected(app, real_data, tmp_path, no_figures):
    options = [
        "--timeseries-pattern",
        "{participant}/timeseries_aal.csv",
        "--tr",
        2.5,
        "--participant-label",
    ]
    options += [path.name for path in sorted(real_data.glob("cni2019/sub-*"))[:24]]
    result = app(
        real_data / "cni2019",
        tmp_path,
        "group",
        *options,
        "--regions-in-rows",
        "--model",
        "ggm",
        "mevar",
    )
    assert result.code == 0
    assert "mostly reflect the filter" in result.text
    significant = edges(tmp_path).query("significant")
    # AAL lists each left region and then its mirror image, which are the best-known connections.
    assert (
        (significant.source % 2 == 1) & (significant.target == significant.source + 1)
    ).sum() > 25
    assert np.isfinite(edges(tmp_path, "desc-mevar")[["effect", "se", "p", "heterogeneity"]]).all(
        axis=None
    )
    wrong = app(real_data / "cni2019", tmp_path / "wrong", "group", *options)
    assert wrong.code == 65
    assert "--regions-in-rows" in wrong.text


def test_variability_between_sessions_of_several_runs(app, tmp_path):
    tables = cohort(n_frames=120)
    for k, name in enumerate(["a_1", "a_2", "b_1", "b_2"]):
        parts = {who: table[30 * k : 30 * k + 30] for who, table in tables.items()}
        write_plain(tmp_path / "in", parts, f"{name}.csv")
    options = ["--timeseries-pattern", "{participant}/{session}_{run}.csv", "--tr", 2]
    assert app(tmp_path / "in", tmp_path / "out", "group", *options, "--serial", "none").code == 0
    runs = [list(map(zscore, np.split(table.to_numpy(), 4))) for table in tables.values()]
    model = MixedEffectGGM().fit(runs, sessions=[list("aabb")] * 20)
    assert_allclose(edges(tmp_path / "out").se, model.edges().se)
    for kind, expected in {
        "variability": model.variability(),
        "variabilitynodes": model.region_variability(),
    }.items():
        table = read(tmp_path, f"out/group/*_{kind}.tsv")
        assert_allclose(
            table[["variance", "ci_high", "p"]], expected[["variance", "ci_high", "p"]], atol=1e-6
        )
    sidecar = json.loads(one(tmp_path, "out/group/*_variability.json").read_text())
    assert sidecar["Stretches"] == "sessions"
    assert "one visit to the next" in sidecar["Includes"]
    curve = read(tmp_path, "out/group/*_scantime.tsv")
    assert_allclose(curve.reliability, model.reliability_curve().reliability)
    assert_allclose(curve.minutes, curve.frames / 30)


def test_runs_too_short_for_variability(group):
    result = group(cohort(n_frames=18))
    assert result.code == 0
    assert "too short to cut" in result.text
    assert read(result.out, "group/*_variability.tsv").variance.isna().all()
    assert (
        "too short" in json.loads(one(result.out, "group/*_variability.json").read_text())["Reason"]
    )
