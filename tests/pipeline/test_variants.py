import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import SecondLevel, Variants, load_results
from bids_dhlmm.analyses.variants import _answer
from bids_dhlmm.analyses.variants._joined import Joined, Variant
from tests.files import cohort, one, put, read, snapshot, write_people, write_plain

TOP = """
bids-dir = "in"
output-dir = "out"
timeseries-pattern = "{participant}/series.csv"
group-by = "dx"
n-permutations = 499
nprocs = 1
"""
QUICK = 'model = "none"\nmeasure = "correlation"\n'
VARY = """
[vary.signal]
kept = {}
removed = { regress-mean-signal = true }

[vary.people]
all = {}
older = { where = "age > 3" }
"""
NAMES = ["kept_all", "kept_older", "removed_all", "removed_older"]


@pytest.fixture
def study(tmp_path):
    """Return what writes a study file of 24 people, in whom one edge differs between groups."""
    tables = cohort(24)
    for table in list(tables.values())[::2]:
        table["r0"] += 1.5 * table["r5"]
    write_people(write_plain(tmp_path / "in", tables), 24, dx=["a", "b"], age=range(24))
    return lambda text: ("--config-file", put(tmp_path / "study.toml", TOP + text))


def checks_in(page):
    text = re.search(r"(?s)<dt>Checks</dt>(.*?)</dd>", page.read_text())[1]
    return re.sub(r"<!--.*?-->|<.*?>", "", text)


@pytest.mark.usefixtures("no_figures")
def test_variants_share_their_work_and_get_the_joint_test_that_python_gives(app, study, tmp_path):
    command, out = study(VARY + "[vary.age]\nplain = {}\n"), tmp_path / "out/variants"
    first = app(*command)
    assert first.code == 0
    assert "Yes, in at least one of the 4 variants" in first.text
    rows = read(out, "group_variants.tsv")
    folders = {name: out / name for name in rows["variant"]}
    assert list(folders) == [f"{name}_plain" for name in NAMES]
    assert rows["n"].tolist() == [24, 20, 24, 20]
    series = {
        one(folder, "sub-01/**/*_timeseries.tsv").stat().st_ino for folder in folders.values()
    }
    assert len(series) == 1

    stored = {
        name: [load_results(folder).connectomes(kind) for kind in ("direct", "correlation")]
        for name, folder in folders.items()
    }
    variants = Variants({name: [pair[0] for pair in pairs] for name, pairs in stored.items()})
    model = SecondLevel("dx", "participant_id", n_permutations=499)
    expected = model.fit(variants, stored["kept_all_plain"][0][1]).test().variants()
    assert_allclose(rows[["p", "p_joint"]], expected[["p", "p_joint"]], atol=0.003)

    checks = checks_in(out / "kept_all_plain/group.html")
    assert re.search(r"Passed:.*correction for 4 variants \(p.*every variant shows it", checks)
    assert "other pipelines" not in checks

    assert "Left out" in (out / "kept_older_plain/sub-01.html").read_text()
    assert "Left out" not in (out / "removed_all_plain/sub-01.html").read_text()

    before = snapshot(out)
    assert app(*command).text.count("It is finished already") == 4
    assert snapshot(out) == before
    one(folders["kept_all_plain"], "group/*_summary.tsv").unlink()
    again = app(*command).text
    assert again.count("It is finished already") == 3
    assert "Fitting" not in again


def test_variants_that_differ_only_in_covariates_share_one_fit(app, study):
    command = study('model = "none"\n[vary.age]\nno = {}\nyes = { covariates = "age" }\n')
    assert app(*command, "--skip-report").text.count("Fitting") == 1


def test_a_changed_table_runs_the_variants_again_and_keeps_the_old_answer(app, study, tmp_path):
    command, out = (*study(QUICK + VARY), "--skip-report"), tmp_path / "out"
    app(*command)
    write_people(tmp_path / "in", 24, dx=["a", "a", "b", "b"], age=range(24))
    assert "No evidence of that in any of the 4 variants" in app(*command).text
    assert read(out, "previous/*/variants/group_variants.tsv")["p_some"][0] <= 0.05


def test_a_variants_own_study_file_repeats_it(app, study, tmp_path):
    app(*study(QUICK + VARY), "--skip-report")
    folder = tmp_path / "out/variants/removed_older"
    file = folder / "logs/study.toml"
    app("--config-file", file, tmp_path / "in", tmp_path / "again", "group", "--skip-report")
    pd.testing.assert_frame_equal(
        *(load_results(f).edges(contrast="a vs b") for f in (folder, tmp_path / "again"))
    )
    with pytest.raises(FileNotFoundError, match="one variant's folder"):
        load_results(tmp_path / "out")


def test_a_job_array_gives_the_same_joint_test(app, study, tmp_path):
    command = (*study('model = "none"\n' + VARY.partition("[vary.people]")[0]), "--skip-report")
    app(*command, tmp_path / "in", tmp_path / "whole", "group")
    for people in (range(1, 13), range(13, 25)):
        labels = [f"{k:02}" for k in people]
        assert app(*command, "participant", "--participant-label", *labels).code == 0
    for block in (0, 1, 2):
        assert app(*command, "--n-blocks", 2, "--block", block).code == 0
    assert not (tmp_path / "out/variants/group_variants.tsv").exists()
    assert "Reusing 2 finished blocks" in app(*command, "--n-blocks", 2).text
    tables = (read(tmp_path / name, "variants/group_variants.tsv") for name in ("whole", "out"))
    pd.testing.assert_frame_equal(*tables, atol=1e-6)


@pytest.mark.usefixtures("no_figures")
def test_a_variant_that_fails_is_named_and_keeps_all_from_being_claimed(app, study, tmp_path):
    result = app(*study(QUICK + '[vary.people]\nall = {}\nfew = { where = "age > 20" }\n'))
    assert result.code == 65
    assert "These variants met the faults above: few." in result.text
    page = tmp_path / "out/variants/group.html"
    assert "1 variant (few) could not be run" in checks_in(page)
    assert "but not all were" in page.read_text()
    assert "every variant" not in checks_in(page.parent / "all/group.html")


def test_a_question_has_its_own_choices_beside_the_files(app, study, tmp_path):
    text = VARY + '[questions.q]\n[questions.q.vary.age]\nno = {}\nyes = { covariates = "age" }\n'
    result = app(*study(QUICK + text), "--dry-run")
    assert "8 variants:\n  kept_all_no: signal = kept, people = all, age = no\n" in result.text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("".join(f"[vary.c{k}]\na = {{}}\nb = {{}}\n" for k in range(40)), "the limit is 64"),
        ("[vary.x]\na = { random-seed = 1 }", "random-seed, which all variants must share"),
        ("[vary.x]\na = { tr = 1 }\n[vary.y]\nb = { tr = 2 }", "Both .* set tr"),
        ('[vary.x]\nserial = "none"', "must be an option with its settings"),
        ("[vary]\nserial = ['none', 'prewhiten']", r"as in \[vary.NAME\]"),
        ("[vary.x]", "has no option"),
        ('[vary.x]\n"../up" = {}', "must be up to 32 letters"),
        ("[vary.x]\nOn = {}\non = {}", "differ by more than case"),
        ("[vary.x]\na = { serail = 'none' }", "vary.x.a.serail is no setting. Did you mean"),
        ("[vary.x]\na = { formula = 'dx' }", "for the variant a: --formula takes the place"),
    ],
)
def test_choices_that_cannot_hold_are_refused_before_any_work(app, study, tmp_path, text, cause):
    result = app(*study(text))
    assert result.code == 64
    assert re.search(f"study.toml.*{cause}", result.text)
    assert not (tmp_path / "out").exists()


def test_a_flag_cannot_flatten_a_choice(app, study):
    assert "and so does the command line" in app(*study(VARY), "--where", "age > 1").text


def test_real_pipelines_of_matrices_with_different_people(app, real_data, tmp_path):
    pipelines = sorted((real_data / "matrices/pipelines").glob("*.npz"))
    options = "".join(f'{p.stem} = {{ matrix-pattern = "{p.name}" }}\n' for p in pipelines[::4])
    text = f"""
        bids-dir = "{pipelines[0].parent}"
        output-dir = "out"
        participants-file = "{real_data}/abide6/Phenotypic_V1_0b_preprocessed1.csv"
        matrix-kind = "correlation"
        covariates = ["AGE_AT_SCAN", "SITE_ID"]
        n-permutations = 499
        {QUICK}
        [vary.pipeline]
        {options}"""
    assert app("--config-file", put(tmp_path / "study.toml", text), "--skip-report").code == 0
    rows = read(tmp_path / "out/variants", "group_variants.tsv")
    assert rows["n"].nunique() > 1
    assert (rows["p_joint"] >= rows["p"]).all()


def made_up(**variants):
    """Return a joint result from each variant's atlas, its r, and a pair of networks' way."""
    entries = {}
    for name, (atlas, r, way) in variants.items():
        options = dict(zip(("atlas", "signal"), name.split("_"), strict=True))
        entries[name] = {
            "draws": np.arange(1, 201) / 200,
            "n": 50,
            "side": 0,
            "atlas": atlas,
            "source": Variant(name, options, []),
            "sizes": [["Correlation", "correlation", r, r - 0.1, r + 0.1]],
            "networks": [["Correlation", "A – B", bool(way), way or "higher"]],
            **{"rivals": "", "replicated": None, "is_hopeless": False, "has_failed": False},
        }
    return Joined("", entries, 0.05)


@pytest.mark.parametrize(
    ("ways", "agrees"),
    [
        (("higher", "", "", "higher"), True),
        (("higher", "higher", "", ""), False),
        (("higher", "", "lower", ""), False),
        (("higher", "lower", "higher", ""), False),
    ],
)
def test_networks_agree_only_under_every_atlas_and_in_one_direction(ways, agrees):
    names = ("x_kept", "x_removed", "y_kept", "y_removed")
    result = made_up(**{name: (name[0], 0.3, way) for name, way in zip(names, ways, strict=True)})
    assert result.networks["agrees"].any() == agrees


def test_one_atlas_agrees_with_no_other():
    result = made_up(x_kept=("x", 0.3, "higher"), x_removed=("x", 0.3, "higher"))
    assert not result.networks["agrees"].any()


def test_the_choice_that_matters_most_is_named():
    sizes = {"x_kept": 0.5, "x_removed": 0.1, "y_kept": 0.4, "y_removed": 0.2}
    result = made_up(**{name: (name[0], r, "") for name, r in sizes.items()})
    said = {remark.label: remark.text for remark in _answer.remarks(result, [], "")}
    assert said["What matters"] == (
        "The choice of signal matters most: r averages 0.45 with kept, and 0.15 with removed."
    )


def test_a_check_that_failed_in_one_variant_is_failed_on_their_page():
    result = made_up(x_kept=("x", 0.3, ""), y_kept=("y", 0.3, ""))
    result.entries["y_kept"]["has_failed"] = True
    failed = [remark.text for remark in _answer.remarks(result, [], "") if remark.label == "Failed"]
    assert failed == ["some of their own checks, in 1 variant (y_kept)"]


def test_a_yes_that_only_confounded_variants_give_is_unclear():
    result = made_up(x_kept=("x", 0.3, ""))
    result.entries["x_kept"]["rivals"] = "head motion"
    assert _answer.verdict(result).startswith("Unclear")
