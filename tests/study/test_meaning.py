"""A table means what its writer meant, or the user is told."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._expressions import Expression
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read._participants import ParticipantsTable
from bids_dhlmm.settings import Question
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._regions import describe_regions
from bids_dhlmm.study._visits import Visit
from tests.files import PLAIN, cohort, put, write_plain

PEOPLE = [f"sub-{k:02}" for k in range(1, 13)]


def write(folder, name="participants.tsv", ids=PEOPLE, **columns):
    cells = {key: np.resize(values, len(ids)) for key, values in columns.items()}
    return put(
        folder / name, pd.DataFrame({"participant_id": ids, **cells}).to_csv(sep="\t", index=False)
    )


def column(folder, name, people=PEOPLE, **options):
    values = ParticipantsTable(None, [folder], people, **options).read([name])[name]
    return [None if pd.isna(value) else value for value in values]


@pytest.mark.parametrize(
    ("name", "cells", "expected", "warning"),
    [
        ("dx", ["a", ".", "b", ".d"], ["a", None, "b", None], None),
        ("age", ["3", "."], [3, None], None),
        ("sex", ["M", "female", "male", "F"], ["M", "F", "M", "F"], "count as one"),
        ("dx", ["no dx", "no_dx", "A+", "A-"], ["no dx", "no dx", "A+", "A-"], "count as one"),
        ("dx", ["ill", "ill.", "ｉｌｌ"], ["ill"] * 3, "count as one"),
        ("dx", ["a", "unknown"], ["a", "unknown"], "--missing-values=unknown"),
        ("days", [0, 1, 2, 3, 4, 5, 6, 7, -1], [0, 1], "code for a missing value"),
        ("change", [-2, -1, 0, 1, 2, 3], [-2, -1], None),
    ],
)
def test_cells_are_read_as_people_mean_them(tmp_path, recwarn, name, cells, expected, warning):
    write(tmp_path, **{name: cells})
    assert column(tmp_path, name)[: len(expected)] == expected
    assert [warning in str(caught.message) for caught in recwarn] == [True] * bool(warning)


def test_declared_levels_and_rows_of_nobody(tmp_path):
    write(tmp_path, ids=["Subject ID", *PEOPLE], site=["The site", *[1, 2, 3] * 4])
    assert column(tmp_path, "site")[:3] == [1, 2, 3]
    put(tmp_path / "participants.json", {"site": {"Levels": dict.fromkeys("1234", "a")}})
    with pytest.warns(UserWarning, match="declares Levels"):
        assert column(tmp_path, "site")[:3] == ["1", "2", "3"]
    assert Phenotypes(Question(formula="I(site)"), [tmp_path], PEOPLE).table["site"].sum() == 24
    put(tmp_path / "participants.json", "{")
    with pytest.warns(UserWarning, match="not valid JSON"):
        assert column(tmp_path, "site")[:3] == [1, 2, 3]


def test_rows_go_to_the_right_people_and_visits(tmp_path):
    events = ["baseline_arm_1"] * 12 + ["year_1_arm_1"] * 12
    write(tmp_path, ids=PEOPLE * 2, arm=["a"] * 12 + [""] * 12, age=range(24), eventname=events)
    assert column(tmp_path, "arm") == ["a"] * 12
    later = {name: {"year1Arm1"} for name in PEOPLE}
    assert column(tmp_path, "age", sessions=later) == [*range(12, 24)]
    with pytest.raises(AppError, match="'eventname' tells visits apart"):
        column(tmp_path, "age")
    with pytest.raises(AppError, match="shifted by one"):
        column(tmp_path, "arm", [f"{k:05}" for k in range(12)])


def test_phenotypes_are_joined_and_no_table_hides_another(tmp_path):
    write(tmp_path, age=range(12))
    write(tmp_path, "phenotype/bdi.tsv", PEOPLE[::-1], total=range(12), age=[50], mood=range(12))
    write(tmp_path, "phenotype/bai.tsv", total=[7])
    assert column(tmp_path, "mood") == column(tmp_path, "bdi.total") == [*range(11, -1, -1)]
    with pytest.raises(AppError, match=r"as in bai\.total"):
        column(tmp_path, "total")
    with pytest.warns(UserWarning, match=r"bdi\.tsv has other values"):
        assert column(tmp_path, "age") == [*range(12)]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ('dx != "pending"', 8),
        ("dx == 1", 4),
        ('seen < "2019-07-01"', 6),
        ('participant_id not in ["01", "sub-2"]', 10),
        ("IQ-verbal > 9", 2),
        ('sex != "male"', 4),
        ('IQ != "n/a"', r"write missing\(column\)"),
        ("T1.5 > 0", "no column 'T1.5'"),
        ("seen < 2019-11-15", "between quotes"),
        ('local < "2019-07-01"', "must be written as"),
    ],
)
def test_a_filter_keeps_the_people_meant_or_is_refused(tmp_path, where, kept):
    dates = {"seen": ["2019-03-15", "2019-11-02"], "local": ["03/04/2019"]}
    write(
        tmp_path,
        dx=[0, 1, "pending"],
        IQ=[100],
        T15=[1],
        sex=list("MMF"),
        **dates,
        **{"IQ-verbal": range(12)},
    )

    def count():
        phenotypes = Phenotypes(Question(where=where), [tmp_path], PEOPLE)
        return 12 - len(phenotypes.left_out([Visit(name) for name in PEOPLE]))

    if isinstance(kept, int):
        assert count() == kept
    else:
        with pytest.raises(AppError, match=kept):
            count()


def test_labels_land_on_the_column_that_is_meant(tmp_path):
    write(tmp_path, sex=[1, 1, 2], dx=[1, 2])

    def labelled(*labels):
        table = Phenotypes(
            Question(formula="sex + dx", group_labels=labels), [tmp_path], PEOPLE
        ).table
        return table.iloc[1].tolist()

    with pytest.warns(UserWarning, match="as in dx:1=control"):
        assert labelled("1=control", "2=patient") == [1, "patient"]
    assert labelled("dx:1=control", "dx:2=patient", "sex:1=M") == ["M", "patient"]


def test_an_atlas_is_matched_whatever_r_did_to_its_names():
    known = pd.DataFrame({"index": [1, 2], "name": ["7Net L-a", "7Net R-b"], "network": ["x", "y"]})
    for names in (["X7Net.R.b", "X7Net.L.a"], ["ROI_2", "ROI_1"]):
        assert list(describe_regions(names, known, "it")["network"]) == ["y", "x"]


@pytest.mark.usefixtures("no_figures")
def test_what_was_understood_is_shown_before_the_fit_and_in_the_report(app, tmp_path):
    root = write_plain(tmp_path / "in", cohort(12))
    write(root, dx=["a", "b"], age=[*range(20, 31), "n/a"], site=["UCLA_1"], ill=[3, "n/a"])
    command = (root, tmp_path / "out", "group", *PLAIN, "--group-by", "dx", "--n-permutations", 0)
    where = ("--where", 'age > 20 and site != "UCLA"')
    text = app(*command, *where, "--dry-run").text
    assert "Column age, from participants.tsv: a number from 20 to 30; 1 missing." in text
    assert "'UCLA', which matches nobody" in text
    assert app(*command, *where).code == 0
    for shown in (text, (tmp_path / "out/group.html").read_text().replace("&gt;", ">")):
        assert "2 levels, a (6), b (6)" in shown
        assert "age > 20 removes 2 of 12 people (1 for want of a value)" in shown
    assert "no value for ill in participants.tsv (6)" in app(*command, "--covariates", "ill").text


def generated(rng):
    numbers = {name: rng.integers(1, 40, 150).astype(float) for name in ("x", "y", "x-raw")}
    words = {"a": rng.choice(["p", "q"], 150), "b": rng.choice(["u", "v", "w"], 150)}
    return pd.DataFrame(numbers | words | {"code": rng.integers(3, size=150)})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(60))
def test_a_formula_spans_what_formulaics_matrix_does(seed):
    table = generated(rng := np.random.default_rng(seed))
    first, *others = rng.choice(["x", "log(y)", "x-raw", "a", "b", "C(code)"], 3, replace=False)
    text = first + "".join(rng.choice([" + ", " * ", " / ", ":"]) + other for other in others)
    ours = Design(Model(text), table).matrix
    theirs = formulaic.model_matrix(text.replace("x-raw", "`x-raw`"), table).to_numpy(float)
    ranks = [
        np.linalg.matrix_rank(m / np.linalg.norm(m, axis=0))
        for m in (ours, theirs, np.hstack([ours, theirs]))
    ]
    assert ranks == [ours.shape[1]] * 3, text


def test_filters_choose_the_rows_that_pandas_does(rng):
    atoms = ["x < 18", "10 <= y < 30", "x + y * 2 > 60", "a == 'p'", "b != 'u'", "code in [0, 2]"]
    atoms += ["b not in ['v', 'w']", "`x-raw` >= x", "-x ** 2 < -400", "abs(x - y) / 2 > 5"]

    def text(depth):
        if not depth:
            return rng.choice(atoms)
        form = rng.choice(["{} and {}", "{} or {}", "not ({}) and {}", "({}) or not {}"])
        return form.format(text(depth - 1), text(rng.integers(depth)))

    for _ in range(60):
        table, where = generated(rng), text(2)
        assert list(Expression(where).holds(table)) == list(table.eval(where, engine="python")), (
            where
        )
