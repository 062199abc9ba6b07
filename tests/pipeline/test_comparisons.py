import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bids_dhlmm
from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, load_results
from bids_dhlmm.signal.serial import prewhiten, zscore
from tests.files import PLAIN, cohort, edges, left_out, one, put, read, write_plain

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore:.*Only")]
TABLES = cohort(24)
compare_groups = partial(bids_dhlmm.compare_groups, serial="prewhiten")  # The command's default.
RUNS = [table.to_numpy() for table in TABLES.values()]
PREPARED = [zscore(prewhiten(run)) for run in RUNS]
PEOPLE = pd.DataFrame(
    {"dx": list("abc") * 8, "age": np.linspace(20, 60, 24).round(1), "site": [1, 1, 2, 3] * 6},
    pd.Index(TABLES, name="participant_id"),
)


@pytest.fixture
def compare(app, tmp_path):
    def run(*options, people=PEOPLE, tables=TABLES):
        put(write_plain(tmp_path / "in", tables) / "participants.tsv", people.to_csv(sep="\t"))
        return app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, *options)

    return run


def test_three_groups_with_covariates_equal_the_python_function(compare, tmp_path):
    options = (
        "--group-by DX --covariates age site --categorical site --model ggm mevar --correction fdr"
    )
    assert compare(*options.split()).code == 0
    covariates = PEOPLE[["age", "site"]].astype({"site": str})
    for name, model in {"ggm": MixedEffectGGM(), "mevar": MixedEffectVAR()}.items():
        expected = compare_groups(RUNS, PEOPLE.dx, covariates, model=model)
        for contrast in expected.contrasts:
            table = edges(tmp_path / "out", f"contrast-{contrast.replace(' ', '')}_desc-{name}")
            assert_allclose(
                table[["p", "p_fdr"]], expected.edges(contrast)[["p", "p_fdr"]], rtol=1e-6
            )
        assert_allclose(
            edges(tmp_path / "out", f"cohort-b_desc-{name}").se, expected.fits["b"].edges().se
        )
    sidecar = json.loads(one(tmp_path, "out/group/*contrast-avsb_desc-ggm_edges.json").read_text())
    assert sidecar["Covariates"] == {"age": "numeric", "site": "categorical"}


def test_covariates_are_tested_without_groups(compare, tmp_path):
    assert "--categorical site" in compare("--covariates", "age", "site").text
    expected = compare_groups(RUNS, covariates=PEOPLE[["age", "site"]]).edges("age")
    assert_allclose(edges(tmp_path / "out", "contrast-age_desc-ggm").t, expected.t, rtol=1e-6)


def test_groups_share_one_set_of_regions_and_a_missing_value_is_named(compare, tmp_path):
    tables = TABLES | {name: TABLES[name].assign(r0=0.0) for name in ("sub-01", "sub-04")}
    result = compare(
        "--group-by", "dx", "--covariates", "age", people=PEOPLE.replace(60, np.nan), tables=tables
    )
    assert result.code == 0
    assert "sub-24: no value for age" in result.text
    assert list(left_out(tmp_path / "out", "subject")) == ["sub-24"]
    assert len(edges(tmp_path / "out", "cohort-b_desc-ggm")) == 10


@pytest.mark.parametrize(
    ("people", "options", "code", "message"),
    [
        (PEOPLE.assign(dx=["a"] * 21 + ["rare"] * 3), [], 65, "Group 'rare' has 3 subjects"),
        (
            PEOPLE.assign(scanner=PEOPLE.dx + "1"),
            ["--covariates", "scanner"],
            65,
            "'scanner' is confounded",
        ),
        (PEOPLE, ["--covariates", "iq"], 64, "no column 'iq'"),
    ],
)
def test_a_bad_question_is_refused_before_any_work(
    compare, tmp_path, people, options, code, message
):
    result = compare("--group-by", "dx", *options, people=people)
    assert result.code == code
    assert message in result.text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("paired", ["session", "task"])
def test_a_paired_comparison_gives_pythons_result(app, tmp_path, paired):
    for name, part in {"post": slice(25), "pre": slice(25, None)}.items():
        write_plain(tmp_path / "in", {k: table[part] for k, table in TABLES.items()}, f"{name}.csv")
    (tmp_path / "in/sub-24/pre.csv").unlink()
    options = [
        "--timeseries-pattern",
        f"{{participant}}/{{{paired}}}.csv",
        "--paired",
        paired,
    ]
    assert app(tmp_path / "in", tmp_path / "out", "group", *options).code == 0
    halves = {
        "post": [run[:25] for run in RUNS[:23]],
        "pre": [run[25:] for run in RUNS[:23]],
    }
    table = edges(tmp_path / "out", "contrast-postvspre_desc-ggm")
    assert_allclose(table.t, compare_groups(halves, paired=True).edges().t, atol=1e-6)
    assert left_out(tmp_path / "out", "subject") == {"sub-24": "no usable run in both post and pre"}


def test_the_runs_motion_can_be_a_covariate(app, simulated, tmp_path, compare):
    options = ["--atlas", simulated.atlas, "--covariates", "mean_fd", "--nprocs", 1]
    assert app(simulated.root, tmp_path / "images", "group", *options).code == 0
    motion = [
        pd.read_csv(f, sep="\t").framewise_displacement.mean()
        for f in sorted(simulated.root.glob("sub-*/func/*.tsv"))
    ]
    with np.load(one(tmp_path, "images/group/*_subjects.npz")) as subjects:
        slopes = np.polyfit(motion, subjects["values"], 1, w=np.sqrt(subjects["weights"]))[0]
    assert_allclose(
        edges(tmp_path / "images", "contrast-meanfd_desc-ggm").effect, slopes, atol=1e-3
    )
    assert "mean_fd is unknown" in compare("--covariates", "mean_fd").text


def test_a_formula_with_a_filter_labels_and_families_equals_the_python_function(compare, tmp_path):
    people = PEOPLE.assign(dx=[1, 2] * 12, family=np.arange(24) // 2, iq=[-9999, *range(90, 113)])
    labels = "name,network\n" + "".join(f"r{k},{'xy'[k % 2]}\n" for k in range(6))
    result = compare(
        *("--formula", "dx * age + C(site)", "--test", "dx", "dx:age", "site"),
        *("--where", "iq > 0 and age < 59", "--missing-values", "-9999", "--cluster-by", "family"),
        *("--group-labels", "1=control", "2=patient", "--reference", "control"),
        *("--measure", "direct", "correlation", "tangent", "--n-permutations", 300),
        *("--atlas-labels", put(tmp_path / "labels.csv", labels)),
        people=people,
    )
    assert result.code == 0
    out, chosen = tmp_path / "out", people[1:-1].replace({"dx": {1: "control", 2: "patient"}})
    assert left_out(out, "subject") == {
        "sub-01": "no value for iq, which --where needs",
        "sub-24": "not chosen by --where",
    }
    summary = read(out, "group/*_summary.tsv").set_index(["contrast", "measure"])
    assert len(summary) == 9
    assert (summary.n == 22).all()
    options = {"networks": list("xy") * 3, "clusters": chosen.family, "n_permutations": 300}
    options |= {"formula": "dx * age + C(site)", "reference": "control", "covariates": chosen}
    for measure, desc in {
        "direct": "ggm",
        "correlation": "correlation",
        "tangent": "tangent",
    }.items():
        expected = compare_groups(RUNS[1:-1], measure=measure, **options)
        for name, label in {"patient vs control": "patientvscontrol", "site": "site"}.items():
            assert summary.p_overall[name, measure] == pytest.approx(expected.overall(name))
            for level in ("edges", "networks", "nodes"):
                table = read(out, f"group/*contrast-{label}_desc-{desc}_{level}.tsv")
                wanted = getattr(expected, level)(name)
                assert_allclose(table[["p", "p_perm"]], wanted[["p", "p_perm"]], rtol=1e-5)
    assert (edges(out, "atlas-unknown_desc-ggm").df == 11).all()


def test_only_the_common_fits_subject_file_may_be_pooled(compare, tmp_path):
    result = compare("--group-by", "dx", "--n-permutations", 10)
    assert "--atlas-labels a table with a column 'network'" in result.text
    of_group = one(tmp_path, "out/group/*cohort-a_desc-ggm_subjects.json")
    common = one(tmp_path, "out/group/*atlas-unknown_desc-ggm_subjects.npz")
    assert "not to be pooled" in of_group.read_text()
    assert common.name in of_group.read_text()
    fit = MixedEffectGGM().fit(PREPARED)
    with np.load(common) as subjects:
        assert_allclose(subjects["values"], fit.subject_values(), atol=1e-6)
        assert_allclose(subjects["weights"], fit.subject_weights_)


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--formula", "dx + agee"], 64, "no column 'agee'. Did you mean 'age'?"),
        (["--formula", "dx + eval(age)"], 64, "the functions are"),
        (["--formula", "dx", "--test", "age"], 64, "no term 'age'"),
        (["--formula", "dx", "--group-by", "dx"], 64, "takes the place of"),
        (["--formula", "dx * C(site)", "--where", "dx != 'a' or site > 1"], 65, "(a, 1)"),
        (["--where", "dx == 'd'"], 18, "dx has ['a', 'b', 'c']"),
        (["--group-by", "dx", "--group-labels", "1=x"], 64, "dx has ['a', 'b', 'c']"),
        (["--group-by", "dx", "--reference", "d"], 64, "reference 'd' is not among"),
        (["--group-by", "dx", "--cluster-by", "site"], 65, "3 clusters"),
    ],
)
def test_a_badly_put_question_is_named_before_any_work(compare, tmp_path, options, code, message):
    result = compare(*options)
    assert result.code == code
    assert message in result.text
    assert not (tmp_path / "out").exists()


def test_the_smallest_effect_of_interest(compare, tmp_path):
    assert compare("--min-effect", 0.05).code == 0
    expected = MixedEffectGGM().fit(PREPARED).edges(min_effect=0.05)
    assert_allclose(edges(tmp_path / "out").p, expected.p, rtol=1e-6)


def test_paired_with_groups_and_two_runs_a_session(app, tmp_path):
    tables = cohort(24, n_frames=120)
    parts = {"a_1": slice(30), "a_2": slice(30, 60), "b_1": slice(60, 90), "b_2": slice(90, None)}
    for name, part in parts.items():
        write_plain(tmp_path / "in", {k: table[part] for k, table in tables.items()}, f"{name}.csv")
    put(tmp_path / "in/participants.tsv", PEOPLE.assign(dx=["x", "y"] * 12).to_csv(sep="\t"))
    options = ["--timeseries-pattern", "{participant}/{session}_{run}.csv"]
    options += ["--paired", "session", "--group-by", "dx", "--n-permutations", 200]
    assert app(tmp_path / "in", tmp_path / "out", "group", *options).code == 0
    sessions = {
        name: [[t[parts[f"{name}_{k}"]].to_numpy() for k in (1, 2)] for t in tables.values()]
        for name in "ab"
    }
    expected = compare_groups(sessions, ["x", "y"] * 12, paired=True, n_permutations=200)
    for name in ("x vs y", "a vs b in x", "a vs b in y"):
        table = edges(tmp_path / "out", f"contrast-{name.replace(' ', '')}_desc-ggm")
        assert_allclose(table[["t", "p_perm"]], expected.edges(name)[["t", "p_perm"]], atol=1e-6)
    with np.load(one(tmp_path, "out/group/*unknown_desc-ggm_subjects.npz")) as subjects:
        assert subjects["condition"].tolist() == ["a"] * 24 + ["b"] * 24


def test_the_report_leads_with_the_verdict_and_says_what_was_chosen(compare, tmp_path):
    labels = put(
        tmp_path / "n.csv", "name,network\n" + "".join(f"r{k},{'xy'[k % 2]}\n" for k in range(6))
    )
    options = [
        "--group-by",
        "dx",
        "--covariates",
        "age",
        "--atlas-labels",
        labels,
        "--inference",
        "moderated",
    ]
    assert compare(*options, "--levels", "overall", "edges", "--test-regions", "x", "r1").code == 0
    summary, page = (
        read(tmp_path, "out/group/*_summary.tsv"),
        (tmp_path / "out/group.html").read_text(),
    )
    verdicts = summary.groupby(summary.contrast == "age").p_study
    p = verdicts.first()[False]
    assert (verdicts.nunique() == 1).all()
    assert p > 0.05
    lead = f"No evidence of that (p = {p:.2g}).</strong> What follows is exploratory."
    assert page.index("among x and r1 differ by dx?</h1>") < page.index(lead) < page.index("<dl")
    methods = (tmp_path / "out/logs/methods.md").read_text()
    assert "for the whole connectome and single edges, among x and r1" in methods
    for kind in ("cohort-a_desc-ggm", "contrast-age_desc-correlation"):
        assert edges(tmp_path / "out", kind).p_holm.count() == 6
    result = compare(*options, "--test-regions", "r11", "r2")
    assert result.code == 64
    assert "The nearest are ['r1'" in result.text


def test_many_groups_keep_every_table_and_present_few(app, tmp_path):
    tables = cohort(40, 4, 30)
    people = pd.DataFrame({"site": list("abcdefgh") * 5}, pd.Index(tables, name="participant_id"))
    put(write_plain(tmp_path / "in", tables) / "participants.tsv", people.to_csv(sep="\t"))
    options = ["--group-by", "site", "--reference", "c", "--measure", "correlation"]
    assert app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, *options).code == 0
    results, page = load_results(tmp_path / "out"), (tmp_path / "out/group.html").read_text()
    assert len(results.summary()) == len(results.files.query("kind == 'components'")) == 29
    presented = re.findall(r'<h2 id="contrast-(\w+)', page)
    assert presented[0] == "omnibus"
    assert [name[-3:] for name in presented[1:]] == ["vsc"] * 6
    assert page.count("Only 5 subjects") == 1
    assert len(results.sidecar(contrast="a vs b", model="correlation")["Sources"]) == 1


def test_a_curve_among_the_covariates_equals_that_of_a_formula(compare, tmp_path):
    assert compare("--group-by", "dx", "--covariates", "s(age)").code == 0
    expected = compare_groups(RUNS, covariates=PEOPLE, formula="dx + s(age)", test=["s(age)"])
    table = edges(tmp_path / "out", "contrast-sagecurvature_desc-ggm")
    assert_allclose(table.F, expected.edges("s(age) curvature").F, rtol=1e-5)


def test_a_direction_is_named_beside_every_p_and_is_not_taken_from_the_cache(compare, tmp_path):
    people = PEOPLE.assign(dx=list("ab") * 12)
    tables = {
        name: table.assign(**{table.columns[0]: table.iloc[:, :2].sum(axis=1)}) if k % 2 else table
        for k, (name, table) in enumerate(TABLES.items())
    }
    compare("--group-by", "dx", people=people, tables=tables)
    both = edges(tmp_path / "out", "contrast-avsb_desc-ggm")
    run = compare("--group-by", "dx", "--direction", "lower", people=people, tables=tables)
    assert re.search(
        r"Is connectivity lower in a than in b\? Yes \(p_study .*, one-sided\)", run.text
    )
    one_side = edges(tmp_path / "out", "contrast-avsb_desc-ggm")
    assert_allclose(one_side.p, np.where(both.effect < 0, both.p / 2, 1 - both.p / 2), rtol=1e-5)
    page = (tmp_path / "out" / "group.html").read_text()
    of_question = page.partition('id="task-unknown_atlas-unknown_cohort-a_desc-ggm_listed"')[0]
    headings = re.findall(r"<th[^>]*>(p, [^<]*|The finding's p[^<]*)<", of_question)
    assert headings
    assert all(heading.endswith("one-sided") for heading in headings)
