"""Programs written for a release keep working, and its outputs open whole."""

import enum
import json
import pickle
import pkgutil
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nipype_interfaces
from bids_dhlmm import (
    ConnectomeMeasure,
    IndividualNetworks,
    Norms,
    SecondLevel,
    compare_groups,
    load_results,
)
from bids_dhlmm.app._parser import build_parser, parse_settings
from bids_dhlmm.compare.checks import _sample
from bids_dhlmm.settings import Question
from bids_dhlmm.steps.fitting import load_fit
from tests.files import read, snapshot
from tests.released.record import (
    FURTHER,
    MEASURES,
    REGIONS,
    VISITS,
    arguments,
    compare_in_nipype,
    converged,
    scans,
    sited_scans,
    write_input,
    write_missed_visits,
    write_sites,
    write_visits,
)

HERE = Path(__file__).parent
SURFACES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
#: Plumbing of 0.2.0 and 0.3.0 that was never offered, and whose job has gone.
GONE = tuple(
    f"bids_dhlmm.steps.{name}"
    for name in (
        *("answers:", "comparing:", "selection:Choice.motion"),
        *(f"phenotypes:Phenotypes.{method}" for method in ("left_out", "sample", "clusters")),
    )
) + tuple(
    f"bids_dhlmm.report.{name}"
    for name in (
        *("findings:", "sample:"),
        *(
            f"figures:{name}"
            for name in ("subjects", "variability", "quality", "visits", "occasions")
        ),
    )
)

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def unpacked(version, folder):
    with zipfile.ZipFile(HERE / f"{version}.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(params=SURFACES)
def version(request):
    return request.param


@pytest.fixture
def old(version, tmp_path):
    return unpacked(version, tmp_path)


def still_takes(name, before):
    try:
        now = arguments(thing := pkgutil.resolve_name(name))
    except (ImportError, AttributeError):
        return False
    if isinstance(thing, enum.EnumType):  # Its signature is Python's, and varies with the version.
        return True
    ordered = [[each.strip("?") for each in own if each[0] != "*"] for own in (before, now)]
    names, required = (
        {each.strip("*?") for each in now},
        {e.strip("*") for e in now if e[-1] != "?"},
    )
    return (
        ordered[1][: len(ordered[0])] == ordered[0]
        and {each.strip("*?") for each in before} <= names
        and required <= {each.strip("*") for each in before}
    )


def test_every_name_takes_its_old_arguments(version):
    gone = GONE if version in ("0.2.0", "0.3.0") else ()
    names = {n: taken for n, taken in SURFACES[version]["names"].items() if not n.startswith(gone)}
    assert [n for n, taken in names.items() if not still_takes(n, taken.split())] == []
    assert not still_takes("bids_dhlmm:compare_groups", ["groups", "subjects"])


def test_flags_inputs_and_outputs_remain(version):
    assert set(SURFACES[version]["flags"]) <= set(build_parser()._option_string_actions)
    for name, traits in SURFACES[version]["traits"].items():
        kind = getattr(nipype_interfaces, name)
        assert set(traits.split()) <= {
            *dict(kind.input_spec().items()),
            *dict(kind.output_spec().items()),
        }


def check_tables_open(folder):
    results = load_results(folder)
    assert len(results.files) == len([*folder.glob("group/*.tsv"), *folder.glob("group/*.npz")])
    arrays = ["subjects", "values", "relmat", "measure", "model"]
    tables = results.files[~results.files["kind"].isin(arrays)]
    for row in tables.to_dict("records"):
        choice = {key: row[key] or None for key in ("model", "cohort", "contrast", "occasion")}
        table, plain = (
            results.table(row["kind"], **choice),
            read(folder, f"group/{row['path'].name}"),
        )
        assert list(table) == list(plain)
        numbers = table.select_dtypes("number")
        assert_allclose(numbers.to_numpy(float), plain[list(numbers)].to_numpy(float))


def test_an_output_folder_opens_whole(old):
    results = load_results(old / "out")
    check_tables_open(old / "out")
    for model, first in (("ggm", 0), ("mevar", 1)):
        edges = results.edges(model=model, cohort="a b")
        matrix = results.matrix("effect", model=model, cohort="a b")
        stored = read(old, f"out/group/*cohort-ab_stat-effect_desc-{model}_relmat.tsv")
        assert list(matrix) == list(matrix.index) == REGIONS
        assert_allclose(matrix, stored.iloc[:, 1:])
        assert matrix.loc[edges.target[first], edges.source[first]] == edges.effect[first]
        with pytest.warns(UserWarning, match="pseudo-values|Do not pool"):
            values = results.subjects(model=model, cohort="c")
        mean = np.average(values, 0, results.subject_weights(model=model, cohort="c"))
        assert_allclose(mean, results.edges(model=model, cohort="c").effect, atol=1e-6)
    assert len(results.edges(model="ggm", contrast="a b vs c")) == 6
    assert results.settings["question"]["group_by"] == "group"


def test_a_fit_file_opens(old):
    model, facts = load_fit(old / "fit.npz")
    before = read(old, "edges.tsv").iloc[:, 2:]
    pd.testing.assert_frame_equal(model.edges()[list(before)], before, check_dtype=False)
    assert_array_equal(facts["frames_used"], [30] * 10)


def test_a_new_run_loses_nothing_and_agrees_on_the_fits(old, app, no_figures):
    before = snapshot(old / "out/group")
    assert app(*write_input(old), "--alpha", 0.01).code == 0
    (previous,) = (old / "out/previous").iterdir()
    assert snapshot(previous / "group") == before
    for model in ("ggm", "mevar"):
        then, now = (
            load_results(f).edges(model=model, cohort="c") for f in (previous, old / "out")
        )
        assert list(now)[: then.shape[1]] == list(then)
        between_regions = now.source != now.target  # Own lags have been corrected.
        assert np.max((np.abs(now.effect - then.effect) / then.se)[between_regions]) < 0.02


def test_its_time_series_are_an_input(old, app, no_figures):
    assert app(old / "out", old / "again", "group").code == 0
    assert load_results(old / "again").subjects().shape == (10, 6)


#: In one regression two penalties' losses differ by 7e-9, and 0.2.0 stopped too early to rank them.
#: These are its own numbers with ``lasso.FOLD_TOL = 1e-10``.
CONVERGED = {
    "task-unknown_atlas-unknown_cohort-ab2_desc-ggm_edges.tsv": {
        "se": [0.0621039, 0.0624337, 0.0599196, 0.0390156, 0.03928, 0.0433897],
        "t": [4.5117733, 6.6893999, 5.6568289, 5.6802585, 9.7937289, 4.4869289],
    }
}


@pytest.mark.parametrize("command", VISITS)
def test_a_released_comparison_keeps_its_files_signs_and_numbers(
    command, tmp_path, app, no_figures
):
    then = unpacked("0.2.0", tmp_path / "then") / command
    check_tables_open(then)
    assert app(*write_visits(tmp_path, command)).code == 0
    assert set(snapshot(then / "group")) <= set(snapshot(tmp_path / command / "group"))
    for path in then.glob("group/*.tsv"):
        before, now = (read(f / "group", path.name) for f in (then, tmp_path / command))
        assert list(now)[: before.shape[1]] == list(before)
        before = before.assign(**CONVERGED.get(path.name, {}))
        if command == "paired" and "variab" in path.name and "cohort" not in path.name:
            continue  # Adjusted for people's mean motion, where 0.2.0 took their change in it.
        # A formula's slopes now have the degrees of freedom that --covariates gave them.
        kept = {"df"} if command == "paired" or "contrast-age" not in path.name else set()
        for column in {"effect", "se", "t", "variance", *kept} & set(before):
            assert_allclose(now[column], before[column], rtol=1e-4, atol=1e-7, err_msg=path.name)
        if "p_overall" in before:
            assert now[["contrast", "measure", "n"]].equals(before[["contrast", "measure", "n"]])
            assert_allclose(now.p_overall, before.p_overall, atol=0.04)


def as_before_the_corrections(name, before, after):
    """Undo what docs/upgrading.md says has changed in a norm's tables, once it is seen to be so."""
    if name.endswith("_cases.tsv"):
        assert_allclose(after["p_pattern"], before["p"], rtol=1e-4)
        assert (after["n_edges"] >= before["n_edges"]).all()
        return after.assign(**before[["p", "atypical", "n_edges", "warning"]])
    if name.endswith("_caseedges.tsv"):
        after = before[["scan", "source", "target", "of"]].merge(after)[list(after)]
        assert (after["p"] <= before["p"] * 1.0001).all()
        return after.assign(**before[["p", "significant"]])
    return after


#: What docs/upgrading.md says will give the released numbers.
OLD_LEVELS = ["overall", "networks", "nodes", "components", "edges"]
OLD_FLAGS = ["--variance-components", "blocked", "--levels", *OLD_LEVELS]


@pytest.fixture
def as_released(monkeypatch):
    """Undo the two changes that have no flag: own lags' weights, and the held-out metric."""
    monkeypatch.setattr("bids_dhlmm.stats._engine.information_rate", lambda *_: 0.0)
    monkeypatch.setattr("bids_dhlmm.stats._engine.evenly_weighted", lambda scored, *_: scored)
    in_metric = _sample.columns_in_metric
    monkeypatch.setattr(
        _sample,
        "columns_in_metric",
        lambda values, *others: in_metric(replace(values, pooled=None), *others),
    )


def check_same_tables(then, now):
    """Every table keeps its name, its columns and their values. More of each may follow."""
    for path in then.glob("*.tsv"):
        before = read(then, path.name)
        after = as_before_the_corrections(path.name, before, read(now, path.name))
        pd.testing.assert_frame_equal(
            after.iloc[:, : before.shape[1]], before, rtol=1e-4, atol=1e-7, obj=path.name
        )


@pytest.mark.usefixtures("as_released")
@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_a_study_with_missed_visits_keeps_every_table_and_array(release, tmp_path, app, no_figures):
    then = unpacked(release, tmp_path / "then") / "within"
    check_tables_open(then)
    assert app(*write_missed_visits(tmp_path), *OLD_FLAGS).code == 0
    check_same_tables(then / "group", tmp_path / "within/group")
    for path in then.glob("group/*.npz"):
        with np.load(path) as before, np.load(tmp_path / "within/group" / path.name) as now:
            for name, array in before.items():
                if array.dtype.kind == "f":
                    assert_allclose(now[name], array, rtol=1e-4, atol=1e-6, err_msg=path.name)
                else:
                    assert_array_equal(now[name], array)
    for path in then.glob("group/*.json"):
        before, now = (
            json.loads((f / path.name).read_text())
            for f in (path.parent, tmp_path / "within/group")
        )
        assert set(before) <= set(now), path.name


def test_a_nipype_comparison_keeps_its_tables(tmp_path, as_released):
    write_visits(tmp_path, "paired")
    now = compare_in_nipype(tmp_path, levels=OLD_LEVELS, variance_components="blocked")
    for release in ("0.3.0", "0.4.0"):
        then = unpacked(release, tmp_path / release) / "node"
        assert len([*then.glob("*.tsv")]) >= 6
        check_same_tables(then, now)


@pytest.mark.usefixtures("as_released")
@pytest.mark.parametrize("command", FURTHER)
def test_checks_graphs_and_single_people_keep_their_tables(command, tmp_path, app, no_figures):
    then = unpacked("0.4.0", tmp_path / "then") / command
    check_tables_open(then)
    assert app(*write_sites(tmp_path, command), *OLD_FLAGS).code == 0
    for folder in {path.parent for path in then.rglob("*.tsv")}:
        check_same_tables(folder, tmp_path / command / folder.relative_to(then))


def check_same_columns(before, now):
    now = now.reset_index(drop=True).iloc[:, : before.shape[1]]
    pd.testing.assert_frame_equal(now, before, check_dtype=False, rtol=1e-4, atol=1e-7)


def test_a_saved_norm_gives_the_scores_that_it_gave(tmp_path):
    folder, (series, people) = unpacked("0.4.0", tmp_path), sited_scans()
    norms = Norms.load(folder / "model-norm.npz")
    with pytest.warns(UserWarning, match="saved by release 0.4.0"):
        scores = norms.score(series[::3], people[::3].reset_index(drop=True))
    tables = {name: getattr(scores, name) for name in ("people", "regions", "networks")}
    for name, table in (tables | {"edges": scores.edges(0)}).items():
        gave = read(folder, f"model-norm_{name}.tsv")
        check_same_columns(gave, table)


def test_a_saved_model_of_own_networks_gives_the_edges_that_it_gave(tmp_path):
    folder = unpacked("0.4.0", tmp_path)
    with converged():
        edges = IndividualNetworks.load(folder / "model-individual.npz").edges(sited_scans()[0][0])
    check_same_columns(read(folder, "model-individual_edges.tsv"), edges)


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize("name", MEASURES)
def test_a_saved_measure_gives_the_values_that_it_gave(name, release, tmp_path):
    folder = unpacked(release, tmp_path)
    values = ConnectomeMeasure.load(folder / f"measure-{name}.npz").values(scans())
    with np.load(folder / f"measure-{name}_gave.npz") as gave:
        assert_allclose(values.data, gave["data"], atol=1e-10)
        assert_allclose(values.weights, gave["weights"])
    assert values.regions == REGIONS


@pytest.mark.parametrize(
    ("statement", "advice"),
    [
        ("from bids_dhlmm.io.tables import write_table", "bids_dhlmm.io.write._tables"),
        (
            "from bids_dhlmm.stats.reliability import *; Variability",
            "bids_dhlmm.stats._variability",
        ),
        ("from bids_dhlmm.stats.ggm import MixedEffectGGM", "now bids_dhlmm.MixedEffectGGM"),
        ("from bids_dhlmm.outputs import Results", "now bids_dhlmm.results.Results"),
        ("from nipype_interfaces.fitting import PlanFit", "now nipype_interfaces.PlanFit"),
        ("from bids_dhlmm.stats.variability import Estimate", "agreement.Variances"),
        ("from bids_dhlmm.stats.design import build_design", "bids_dhlmm.SecondLevel"),
    ],
)
def test_an_old_name_warns_its_user_of_the_new_one(statement, advice):
    with pytest.warns(FutureWarning, match=advice) as caught:
        exec(compile(statement, "script.py", "exec"), {})
    assert {warning.filename for warning in caught} == {"script.py"}


@pytest.mark.filterwarnings("ignore:.*Only .* subjects")
def test_the_retired_route_gives_todays_numbers(rng):
    from bids_dhlmm.compare.contrasts import Testing, run_contrasts
    from bids_dhlmm.compare.design import build_design
    from bids_dhlmm.compare.formula import formula_design
    from bids_dhlmm.compare.measures import direct_values

    scans = {name: list(rng.normal(size=(14, 40, 4))) for name in ("post", "pre")}
    people = pd.DataFrame({"dx": ["a", "b"] * 7, "age": rng.normal(size=14)})
    now = compare_groups(scans, people.dx, people[["age"]], paired=True)
    design, changes = (
        build_design(14, people.dx, people[["age"]]),
        direct_values(now.common).change(),
    )
    assert_allclose(
        design.matrix, np.column_stack([[1, 0] * 7, [0, 1] * 7, people.age - people.age.mean()])
    )
    then = run_contrasts(changes, design, list(scans), Testing(n_permutations=0))
    assert [each.name for each in then] == list(now.contrasts)
    for each in (*then, run_contrasts(changes, formula_design("dx + age", people))[0]):
        assert_allclose(
            each.edges[["effect", "se", "p"]], now.edges(each.name)[["effect", "se", "p"]]
        )


def test_retired_methods_still_answer(tmp_path):
    from bids_dhlmm.steps.phenotypes import Phenotypes

    write_input(tmp_path)
    names = [f"sub-{k:02}" for k in range(10)]
    question = Question(
        participants_file=tmp_path / "people.csv", group_by="group", covariates=("age",)
    )
    table = Phenotypes(question, [tmp_path], [*names, "sub-99"])
    design, kinds = table.design(names)
    assert (design.levels, design.slopes, kinds) == (["a b", "c"], {"age": 2}, {"age": "numeric"})
    assert table.lacking("sub-99") == ["group", "age"]
    assert table.group_of("sub-01") == "c"


def test_a_reference_before_the_folders_leaves_them_alone():
    for words in (
        "--reference a in out group",
        "in out group --reference a",
        "in --reference a out group",
    ):
        assert parse_settings(words.split()).question.reference == "a"
    assert parse_settings(["i", "o", "group", "--reference", "a", "group"]).question.reference == (
        "a",
        "group",
    )


def test_values_of_a_release_answer_a_new_question(tmp_path):
    results = load_results(unpacked("0.2.0", tmp_path) / "paired")
    values, table = results.connectomes()
    found = SecondLevel("condition", person="participant_id").fit(values, table).test()
    assert found.edges("2 vs 1").effect.mean() > 0
    assert found.summary().n.item() == 14
    with pytest.raises(ValueError, match="--measure tangent"):
        results.connectomes("tangent")


def test_a_limit_that_is_set_through_an_old_module_takes_effect():
    from bids_dhlmm.stats import _limits, limits

    usual = _limits.MOST_PER_PASS
    with mock.patch.object(limits, "MOST_PER_PASS", 3):
        assert _limits.MOST_PER_PASS == 3
    assert _limits.MOST_PER_PASS == limits.MOST_PER_PASS == usual


@pytest.mark.parametrize("path", ["stats.ggm\nMixedEffectGGM", "compare._design\nDesign"])
def test_a_pickle_finds_its_class(path):
    assert pickle.loads(f"cbids_dhlmm.{path}\n.".encode()).__name__ == path.split()[1]


def test_the_retired_wrappers_still_answer(rng, tmp_path):
    from bids_dhlmm.io.participants import has_column, read_participants
    from bids_dhlmm.stats.sandwich import SandwichRegression

    values = rng.normal(size=(12, 1))
    effect, se, df = SandwichRegression(values, np.ones((12, 1)), np.zeros(12)).contrast(np.ones(1))
    assert_allclose([*effect, *se, *df], [values.mean(), values.std(ddof=1) / 12**0.5, 11])
    write_input(tmp_path)
    assert read_participants(tmp_path / "people.csv", ["sub-03"], ["age"]).age.item() == 23
    assert has_column(tmp_path / "people.csv", "age")


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0"])
def test_an_older_output_says_that_it_has_no_measure(old):
    with pytest.raises(ValueError, match=r"no fitted measure.*Run the same command again"):
        load_results(old / "out").measure()


def test_the_group_levels_released_classes_still_make_its_outputs(tmp_path, app):
    from bids_dhlmm.app.analysis import Analysis
    from bids_dhlmm.app.execution import Executor
    from bids_dhlmm.app.group import GroupLevel
    from bids_dhlmm.app.participant import ParticipantLevel
    from bids_dhlmm.app.publish import Publisher
    from bids_dhlmm.io.connectomes import connectome_files, inclusion_files, prefixes
    from bids_dhlmm.io.derivative import Derivative
    from bids_dhlmm.io.discovery import discover
    from bids_dhlmm.report.group import GroupReport
    from bids_dhlmm.report.methods import methods_paragraph

    from bids_dhlmm.report import figures
    from bids_dhlmm.results import CohortFit, ModelResult

    command = write_input(tmp_path)[:-1]
    settings = parse_settings([command[0], str(tmp_path / "mine"), *command[2:]])
    found = discover(settings.bids_dir, settings.selection, settings.output_dir)
    output = Derivative(settings.output_dir, found.root)
    level = ParticipantLevel(found, settings, Executor(settings), output)
    level.check()
    output.create()
    level.run()
    ((stem, _),), table = (group := GroupLevel(level, [])).runs.items(), group.phenotypes
    analysis = Analysis(stem, "ggm", list(level.records.values()), table, settings)
    analysis.prepare(level.executor, None)
    analysis.fit(None)
    inclusion = analysis.choice.inclusion([], table, output.uri)
    result = analysis.result(inclusion, output)
    publisher = Publisher(output, settings, level.cleaning)
    with mock.patch("bids_dhlmm.report._section.Drawing.figure", lambda _: None):
        publisher.write_tables(stem, [result], inclusion, "")
        publisher.write_report([])
        assert app(*command).code == 0
        assert not publisher.failed
    assert len(list(tmp_path.glob("mine/group/*.tsv"))) > 20
    check_same_tables(tmp_path / "mine/group", tmp_path / "out/group")
    released = unpacked("0.3.0", tmp_path / "then") / "out/group"
    assert {p.name for p in released.glob("*ggm*")} <= {p.name for p in output.tables.iterdir()}
    mine, its = (page.read_text() for page in (output.page, tmp_path / "out/group.html"))
    sections = r'(?s)<h2 id="(?:sample|variability|connectome|quality).*?(?=<h2)'
    assert re.findall(sections, mine) == re.findall(sections, its) != []

    # As 0.1.0 had them: no fit to everyone, and none of the later fields.
    fits = [CohortFit(*list(vars(fit).values())[:6]) for fit in result.fits]
    early = ModelResult(stem, "ggm", result.regions, inclusion, fits, result.contrasts, {}, "plain")
    names = dict(connectome_files(early, {"correction": "holm"})) | dict(
        inclusion_files(stem, inclusion, None)
    )
    assert {f"{prefixes(early)[0][0]}_desc-ggm_edges.tsv", f"{stem}_inclusion.tsv"} <= set(names)
    assert "separately to a b (n = 5)" in methods_paragraph(early, settings, level.cleaning)
    ordering, report = figures.order_regions(early), GroupReport(settings, level.cleaning)
    assert sorted(ordering.names) == sorted(REGIONS)
    assert figures.matrices(early, fits[0], ordering).axes
    assert figures.contrast(early, early.contrasts[0], ordering).axes
    assert figures.glass_brain(early, fits[0].edges.assign(significant=False), ordering) is None
    assert figures.diagnostics(early, fits[0], figures.influence(fits[0]), None).axes
    assert report.add(early)
    assert "differ between a b and c" in report.html([])
