import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import ConnectomeMeasure, SecondLevel, compare_groups, load_results
from nipype_interfaces import CompareGroups
from tests.files import left_out, one, put, read

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore:.*Only")]


@pytest.fixture
def study(app, tmp_path, rng):
    """18 people at sessions 1, 2 and 10, in which one edge grows. Three visits were missed."""
    table = pd.MultiIndex.from_product([range(18), ["1", "2", "10"]], names=["k", "session"])
    table = table.to_frame(index=False).drop([1, 2, 50]).reset_index(drop=True)
    table["participant_id"] = [f"sub-{k:02}" for k in table.k]
    table["arm"], table["score"] = np.where(table.k % 2, "a", "b"), rng.normal(size=51).round(2)
    table["mean_fd"] = rng.uniform(0.1, 0.3, 51).round(2)
    scans = rng.normal(size=(51, 80, 4))
    scans[:, :, 1] += 0.06 * table.session.astype(int).to_numpy()[:, None] * scans[:, :, 0]
    for row, scan in zip(table.itertuples(), scans, strict=True):
        name = f"in/{row.participant_id}/{row.session}"
        put(tmp_path / f"{name}.json", {"MeanFramewiseDisplacement": row.mean_fd})
        np.save(tmp_path / f"{name}.npy", scan)
    people = table[["participant_id", "arm"]].drop_duplicates()
    put(tmp_path / "in/participants.tsv", people.to_csv(sep="\t", index=False))
    for name, rows in table.groupby("participant_id"):
        visits = rows[["score"]].assign(session_id="ses-" + rows.session)
        put(tmp_path / f"in/{name}/{name}_sessions.tsv", visits.to_csv(sep="\t", index=False))

    def run(*options, kind="session"):
        pattern = ["--timeseries-pattern", f"{{participant}}/{{{kind}}}.npy"]
        return app(
            tmp_path / "in", tmp_path / "out", "group", *pattern, "--n-permutations", 300, *options
        )

    run.table, run.scans, run.out = table, list(scans), tmp_path / "out"
    return run


def test_the_command_python_and_nipype_give_the_same_numbers(study, tmp_path):
    formula, table = "session * arm + score + mean_fd", study.table
    assert (
        study("--within", "session", "--formula", formula, "--measure", "direct", "tangent").code
        == 0
    )
    results, options = load_results(study.out), {"n_permutations": 300}
    assert not left_out(study.out, "subject")
    for measure, desc in {"direct": "ggm", "tangent": "tangent"}.items():
        fitted = ConnectomeMeasure(measure, serial="prewhiten").fit(study.scans, clusters=table.k)
        values = fitted.values(study.scans)
        model = SecondLevel(formula, person="participant_id", **options)
        routes = [
            model.fit(values, table).test(),
            model.fit(*results.connectomes(measure)).test(),
            model.fit(results.measure(measure).values(study.scans), table).test(),
            compare_groups(
                study.scans,
                None,
                table,
                formula=formula,
                person="k",
                measure=measure,
                serial="prewhiten",
                **options,
            ),
        ]
        summary = results.summary().query("measure == @measure").set_index("contrast")
        for by_route in routes:
            assert list(by_route.contrasts) == list(summary.index)
            assert_allclose(by_route.summary().p_overall, summary.p_overall, atol=0.004)
            for name in by_route.contrasts:
                written = results.edges(contrast=name, model=desc)
                assert_allclose(by_route.edges(name).p, written.p, rtol=1e-4)
    assert {"score within people", "mean_fd between people", "10 vs 2"} <= set(summary.index)
    assert summary.positive["10 vs 1"] == "higher in session 10 than in session 1"
    assert results.edges(contrast="10 vs 1").effect[0] > 0.3
    rise = results.edges(occasion="10").effect - results.edges(occasion="1").effect
    assert_allclose(rise, results.edges(contrast="10 vs 1").effect, atol=0.01)

    files = [str(tmp_path / f"in/{r.participant_id}/{r.session}.npy") for r in table.itertuples()]
    columns = table[["session", "arm", "score", "mean_fd"]].to_dict("list")
    node = CompareGroups(
        in_files=files,
        covariates=columns,
        person=list(table.k),
        formula=formula,
        serial="prewhiten",
        **options,
    )
    theirs = pd.read_csv(node.run(cwd=tmp_path).outputs.summary_file, sep="\t")
    assert_allclose(
        theirs.p_overall, results.summary().query("measure == 'direct'").p_overall, atol=0.004
    )


def test_two_complete_occasions_are_the_paired_test(study, tmp_path):
    chosen = ("--session-label", 1, 10, "--where", "participant_id not in ['sub-00', 'sub-16']")
    tables = []
    for flags in (
        ["--paired", "session"],
        ["--paired", "session", "--reference", 1],
        ["--within", "session"],
    ):
        assert study(*chosen, *flags, "--covariates", "mean_fd").code == 0
        results = load_results(study.out)
        first = results.summary().iloc[0]
        tables.append((first.contrast, first.p_overall, results.edges(contrast=first.contrast)))
    assert [name for name, *_ in tables] == ["1 vs 10", "10 vs 1", "10 vs 1"]
    for sign, (_, overall, edges) in zip((-1, 1), tables, strict=False):
        assert_allclose(sign * edges.t, tables[2][2].t)
        assert_allclose([overall, *edges.p_perm], [tables[2][1], *tables[2][2].p_perm], atol=0.004)


def test_the_shorthand_asks_of_groups_occasions_and_both(study):
    assert study("--within", "session", "--group-by", "arm", "--model", "ggm", "mevar").code == 0
    names = load_results(study.out).summary().query("model == 'mevar'").contrast
    assert list(names) == ["session", "2 vs 1", "10 vs 1", "10 vs 2", "arm:session", "a vs b"]
    page = (study.out / "group.html").read_text()
    assert page.index("differ by session?") < page.index("between session 2 and session 1?")
    assert "18 people (9 a and 9 b) with 51 scans" in page
    assert "Only 51" not in page
    assert load_results(study.out).sidecar("variability", model="ggm")["Stretches"] == "sessions"


def test_a_long_table_and_a_trait_that_is_written_once(study, tmp_path):
    long = study.table.rename(columns={"session": "visit"}).drop(index=3)
    long["arm"] = long.arm.mask(long.k.duplicated())
    table = put(tmp_path / "long.csv", long.to_csv(index=False))
    assert (
        study("--within", "session", "--formula", "arm + score", "--participants-file", table).code
        == 0
    )
    scans = read(study.out, "group/*ggm_scans.tsv").astype({"session": str})
    both = scans.merge(study.table, on=["participant_id", "session"])
    assert len(both) == 50
    assert both.score_x.equals(both.score_y)
    assert list(both.arm_x) == list(both.arm_y)
    assert left_out(study.out, "run") == {
        "bids:source:sub-01/10.npy": "no value for score in long.csv"
    }


def test_tasks_are_not_called_visits(study):
    assert study("--within", "task", kind="task").code == 0
    sidecar = json.loads(one(study.out, "group/*_variability.json").read_text())
    assert sidecar["Stretches"] == "tasks"
    assert "upper bound" in sidecar["Includes"]


def test_occasions_that_are_not_crossed_are_one_factor(study, tmp_path):
    for path in tmp_path.glob("in/*/*.npy"):
        path.rename(path.with_stem({"1": "a_rest", "2": "a_film", "10": "b_rest"}[path.stem]))
    assert study("--within", "session", "task", kind="session}_{task").code == 0
    assert list(load_results(study.out).summary().contrast[:2]) == ["occasion", "a rest vs a film"]


def test_a_rare_occasion_and_one_that_never_varies(study, tmp_path):
    result = study("--within", "session", "task")
    assert result.code == 64
    assert "task never varies within anyone" in result.text
    assert "--within session" in study("--paired", "session").text
    assert "add --within session" in study("--formula", "session").text
    for path in sorted(tmp_path.glob("in/*/10.npy"))[3:]:
        path.unlink()
    result = study("--within", "session")
    assert result.code == 65
    assert "Occasion '10' has 3 subjects" in result.text
    assert study("--within", "session", "--where", result.text.split('"')[1]).code == 0
    assert list(load_results(study.out).summary().contrast) == ["2 vs 1"] * 2


def test_occasions_that_differ_in_motion_are_warned_of(study, tmp_path):
    for k, path in enumerate(sorted(tmp_path.glob("in/*/10.json"))):
        put(path, {"MeanFramewiseDisplacement": 0.5 + k / 100})
    assert "the occasions differ in head motion" in study("--within", "session").text


def test_the_states_of_sedation_differ(app, real_data, tmp_path):
    options = (
        "--regions-in-rows --tr 2 --within session task --formula session+task --reference awake"
    )
    options += " --timeseries-pattern sub-{participant}_{session}_{task}.npy --test session"
    options += " --n-permutations 500 --stretches none --skip-report"
    assert app(real_data / "propofol", tmp_path, "group", *options.split()).code == 0
    summary = load_results(tmp_path).summary().query("contrast in ('session', 'deep vs awake')")
    assert (summary.n == 17).all()
    assert summary.p_overall.max() < 0.02
    assert len(load_results(tmp_path).connectomes()[1]) == 115


def test_a_given_order_turns_the_pairs_and_is_kept(study):
    assert study("--within", "session", "--order", 10, 2, 1).code == 0
    results = load_results(study.out)
    assert list(results.summary().contrast[:4]) == ["session", "2 vs 10", "1 vs 10", "1 vs 2"]
    again = SecondLevel("session", person="participant_id").fit(*results.connectomes()).test()
    assert list(again.contrasts) == list(results.summary().contrast[:4])
    refused = study("--within", "session", "--order", 1, 3)
    assert refused.code == 64
    assert "--order names '3'" in refused.text
