"""--graph, --seeds and --skip-report."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import SecondLevel, graph_measures, load_results
from bids_dhlmm.analyses.seeds._analysis import profiles_of
from bids_dhlmm.individuals import Norms
from bids_dhlmm.stats._inference import holm
from nipype_interfaces import GraphMeasures
from tests.files import PLAIN, put, read, snapshot, write_plain

NETWORKS = np.repeat(list("abcd"), 4)
FAST = ("--n-permutations", 299, "--measure", "correlation", "--stretches", "none")


def scan(rng, modular):
    shared = np.repeat(rng.normal(size=(70, 4)), 4, axis=1) * (1 if modular else 0.3)
    return pd.DataFrame(rng.normal(size=(70, 16)) + shared).add_prefix("r")


@pytest.fixture
def table(tmp_path, rng):
    table = pd.DataFrame({"participant_id": [f"sub-{k:02d}" for k in range(24)]})
    table = table.assign(
        group=["ill", "well"] * 12, age=rng.normal(40, 9, 24), site=list("xxyy") * 6
    )
    put(tmp_path / "in/participants.tsv", table.to_csv(sep="\t", index=False))
    places = pd.DataFrame(rng.uniform(-50, 50, (16, 3)), columns=list("xyz"))
    places = places.assign(name=[f"r{k}" for k in range(16)], network=NETWORKS)
    put(tmp_path / "atlas.csv", places.to_csv(index=False))
    return table


@pytest.fixture
def scans(tmp_path, rng, table):
    scans = {row.participant_id: scan(rng, row.group == "well") for row in table.itertuples()}
    write_plain(tmp_path / "in", scans)
    return list(scans.values())


@pytest.fixture
def run(app, tmp_path):
    def command(*flags, out="out"):
        labels = ("--atlas-labels", tmp_path / "atlas.csv")
        done = app(tmp_path / "in", tmp_path / out, "group", *labels, *flags)
        assert done.code == 0, done.text
        return load_results(tmp_path / out)

    return command


def test_a_loss_of_modularity_is_found_as_in_python(run, tmp_path, scans, table, monkeypatch):
    results = run(*PLAIN, *FAST, "--group-by", "group", "--graph", "--seeds", "r0")
    values = graph_measures(scans, NETWORKS)
    assert_allclose(results.table("measures")[values.columns], values, atol=1e-6)
    features = results.table("features").set_index("feature")
    assert features.significant["modularity"]
    assert features.effect["modularity"] < 0
    for formula, column in {
        "group": "effect",
        "group + mean_correlation": "effect_adjusted",
    }.items():
        model = SecondLevel(formula, n_permutations=0).fit(
            values[["modularity"]], table.join(values)
        )
        assert features[column]["modularity"] == pytest.approx(
            model.test("group").features().effect[0]
        )
    summary = results.summary()
    assert list(summary.measure[1:]) == [
        "graph",
        "degree",
        "clustering",
        "participation",
        "betweenness",
    ]
    assert summary.p_study.nunique() == 1
    assert summary.n_features[1] == features.significant.sum()
    page = (tmp_path / "out/group.html").read_text()
    assert re.search(r"of the whole graph \(.*modularity[^;)]*: lower in ill than in well", page)
    assert "and the graph measures" in page
    assert re.search(r"<img[^>]*desc-graph_curves", page)
    assert re.search(r"<img[^>]*seed-r0_desc-\w+_seed", page)
    methods = (tmp_path / "out/logs/methods.md").read_text()
    assert "Segregation (Chan et al., 2014) and the mean correlation were taken from all" in methods
    monkeypatch.chdir(tmp_path)
    files = sorted(map(str, tmp_path.glob("in/*/series.csv")))
    GraphMeasures(in_files=files, networks=list(NETWORKS)).run()
    assert_allclose(
        read(tmp_path, "degree.tsv"), results.table("measures", model="degree").iloc[:, 1:]
    )


@pytest.mark.parametrize(
    "design",
    [
        "--paired session --covariates age",
        "--within session --group-by group",
        "--formula age*site",
        "",
    ],
)
def test_graph_measures_are_tested_in_any_design(run, tmp_path, rng, table, design, no_figures):
    visits = [(name, visit) for name in table.participant_id for visit in (1, 2)]
    write_plain(tmp_path / "in", {f"{name}/{k}": scan(rng, k == 1) for name, k in visits})
    pattern = ("--timeseries-pattern", "{participant}/{session}/series.csv")
    results = run(*pattern, *FAST, "--graph", *design.split())
    assert len(results.table("measures")) == (48 if "session" in design else 24)
    for name in results.summary().contrast.unique() if design else ():
        features = results.table("features", contrast=name).set_index("feature")
        assert features.p_perm_adjusted.count() == 5
        assert features.significant["modularity"] == (name in ("1 vs 2", "2 vs 1"))


def test_seeds_are_corrected_over_their_own_edges_in_both_directions(run, scans, no_figures):
    flags = ("--model", "ggm", "mevar", "--measure", "direct", "tangent", "--n-permutations", 99)
    results = run(*PLAIN, *flags, "--group-by", "group", "--seeds", "r1", "--test-regions", "d")
    for model in ("ggm", "tangent", "mevar"):
        edges = results.edges(model=model, contrast="ill vs well")
        tested = edges.dropna(subset="p_holm")
        pairs = {("r1", f"r{k}") for k in range(12, 16)}
        pairs |= {pair[::-1] for pair in pairs if model == "mevar"}
        assert set(zip(tested.source, tested.target, strict=True)) == pairs
        assert_allclose(tested.p_holm, holm(tested.p.to_numpy()))
        assert edges.p_perm.count() == len(pairs)
    profiles = profiles_of(edges, np.arange(16) == 1, "r1")
    assert profiles["From r1"].effect.tolist() == tested.query("source == 'r1'").effect.tolist()
    assert profiles["To r1"].region.tolist() == tested.query("target == 'r1'").source.tolist()


def test_a_report_is_added_later_and_no_test_is_repeated(
    run, tmp_path, scans, monkeypatch, no_figures
):
    flags = (*PLAIN, "--group-by", "group", "--covariates", "age", "--n-permutations", 199)
    flags, out = (*flags, "--graph", "--norm", "group == 'well'"), tmp_path / "out"
    run(*flags, out="direct")
    run(*flags, "--skip-report")
    assert not list(out.rglob("*.html"))
    with monkeypatch.context() as patch:
        for name in ("test", "held_out", "robustness"):
            patch.delattr(SecondLevel, name)
        patch.delattr(Norms, "score")
        run(*flags)
    assert snapshot(out / "group", "*.tsv") == snapshot(tmp_path / "direct/group", "*.tsv")
    assert snapshot(out, "*.html") == snapshot(tmp_path / "direct", "*.html")
    assert not (out / "previous").exists()
    run(*flags, "--alpha", 0.01, "--skip-report")
    assert not (out / "group.html").exists()
    assert "Against the controls" not in (out / "sub-00.html").read_text()


def test_adjusting_for_the_mean_correlation_makes_no_finding(app, tmp_path, rng, no_figures):
    scans = rng.normal(size=(60, 200, 32)) + 0.4 * np.repeat(rng.normal(size=(60, 200, 4)), 8, 2)
    scans[:, :, ::2] += rng.uniform(0.1, 0.7, (60, 1, 1)) * rng.normal(size=(60, 200, 1))
    scans /= scans.std(axis=1, keepdims=True)
    scans[1::2] += 0.2 * rng.normal(size=(30, 200, 1))
    tables = {f"sub-{k:02d}": pd.DataFrame(scan).add_prefix("r") for k, scan in enumerate(scans)}
    folder = write_plain(tmp_path / "in", tables)
    people = pd.DataFrame({"participant_id": list(tables), "group": ["a", "b"] * 30})
    put(folder / "participants.tsv", people.to_csv(sep="\t", index=False))
    flags = ["--group-by", "group", "--graph", "--measure", "correlation", "--skip-report"]
    assert app(folder, tmp_path / "out", "group", *PLAIN, *flags).code == 0
    rows = load_results(tmp_path / "out").table("features", model="graph", contrast="a vs b")
    rows = rows.dropna(subset="p_perm_adjusted")
    assert (rows["p_perm_adjusted"][rows["p_perm"] > 0.05] > 0.05).all()
    assert not (rows["significant_adjusted"].eq(True) & ~rows["significant"]).any()
