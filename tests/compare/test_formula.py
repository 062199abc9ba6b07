import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bids_dhlmm import compare_groups
from bids_dhlmm.compare.designs._expressions import Expression, ExpressionError
from tests.files import second_level


@pytest.fixture
def people(rng):
    return pd.DataFrame(
        {
            "dx": rng.choice(["asd", "control"], 90),
            "age": rng.uniform(8, 40, 90),
            "sex": rng.choice([1, 2], 90, p=[0.7, 0.3]),
            "site": rng.choice(list("xyz"), 90),
            "y": rng.normal(size=90),
        }
    )


def ask(formula, people, reference=None, terms=None):
    result = second_level(people[["y"]].to_numpy(), people, formula, terms, reference=reference)
    return {name: contrast.edges.iloc[0] for name, contrast in result.contrasts.items()}


def test_main_effects_are_at_the_average_of_what_they_interact_with(people):
    result = ask("dx * age + dx * C(sex) + site + I(age ** 2)", people)
    assert set(result) == {
        "asd vs control",
        "age",
        "sex 1 vs 2",
        "site",
        "I(age ** 2)",
        "dx:age",
        "dx:sex",
    }
    centred = people.assign(dx=people.dx == "asd", sex=people.sex == 1)
    for name in ("dx", "age", "sex"):
        centred[name] = centred[name] - centred[name].mean()
    fit = smf.ols("y ~ dx * age + dx * sex + site + I(age ** 2)", centred).fit(cov_type="HC2")
    for ours, theirs in [("age",) * 2, ("dx:age",) * 2, ("dx:sex",) * 2, ("asd vs control", "dx")]:
        assert_allclose(
            result[ours][["effect", "se"]].astype(float), [fit.params[theirs], fit.bse[theirs]]
        )
    site = result["site"]
    wald = fit.wald_test("site[T.y] = 0, site[T.z] = 0", use_f=False, scalar=True).statistic
    assert site.df1 == 2
    assert pytest.approx(wald / (2 + 4 / (3 * site.df2))) == site.F


def test_a_formula_without_interactions_is_groups_and_covariates(people, rng):
    subjects, options = list(rng.normal(size=(90, 30, 4))), {"measure": "correlation"}
    plain = compare_groups(subjects, people.dx, people[["age", "site"]], **options)
    for result in (
        compare_groups(subjects, covariates=people, formula="dx + AGE + site", **options),
        compare_groups(
            subjects, people.dx, people[["age", "site"]], formula="age + site", **options
        ),
    ):
        assert_allclose(result.edges("asd vs control").p, plain.edges().p)
        assert_allclose(
            result.edges("age" if "age" in result.contrasts else "AGE").p, plain.edges("age").p
        )
        assert result.overall("asd vs control") == pytest.approx(plain.overall(), abs=1e-3)


def test_picking_terms_and_a_reference(people):
    assert list(ask("dx * age + C(site)", people, terms=["age:DX", "C(site)"])) == [
        "site",
        "dx:age",
    ]
    result = ask("site", people, "x")
    assert list(result) == ["y vs x", "z vs x", "site"]
    means = people.groupby("site").y.mean()
    assert result["z vs x"].effect == pytest.approx(means.z - means.x)
    with pytest.raises(ValueError, match=r"no term 'iq'.*\['dx', 'age'\]"):
        ask("dx + age", people, terms=["iq"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dx + agee", "no column 'agee'. Did you mean 'age'"),
        ("y ~ dx", "only the predictors"),
        ("dx +", "cannot be read"),
        ("dx - 1", "intercept"),
        ("age^2", r"I\(age \*\* 2\)"),
        ("log(site)", "needs a number"),
        ("C(site, levels=1)", "reference level"),
        ("age + I(2 * age)", r"I\(2 \* age\) is determined by \['age'\]"),
        ("C(age) * dx", "more cells"),
        ("dx * I(dx == 'asd')", r"cell \(asd, False\).* is empty"),
        ("*".join(["age"] * 30), "too many terms"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*levels with one subject")
def test_a_bad_formula_is_named(people, formula, message):
    with pytest.raises(ValueError, match=message):
        ask(formula, people)


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w'))",
        "{{open({path!r}, 'w')}}",
        "age.to_csv({path!r})",
        "I([open({path!r}, 'w') for _ in age])",
        "__import__('pathlib').Path({path!r}).touch()",
        "I((lambda: open({path!r}, 'w'))())",
    ],
)
def test_nothing_is_run(people, tmp_path, code):
    code = code.format(path=str(tmp_path / "made"))
    for use in (
        lambda: ask(f"dx + {code}", people),
        lambda: Expression(code).holds(people),
    ):
        with pytest.raises(ExpressionError):
            use()
    table = people.rename(columns={"age": code}).replace({"x": code})
    assert list(ask(f"`{code}` + site", table)) == [code, "site"]
    assert not list(tmp_path.iterdir())


TABLE = pd.DataFrame(
    {
        "age": [10, 20, np.nan, 15],
        "sex": ["M", "f", "M", None],
        "IQ (full)": [90, 100, 110, 120],
        "a.b": [1, 2, 2, 1],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('age < 18 and sex == "M"', [True, False, None, None]),
        ("12 <= AGE < 20", [False, False, None, True]),
        ("sex in ['F', 'x'] or `IQ (full)` / 10 > 11", [False, True, False, True]),
        ("not missing(age) and a.b != '2'", [True, False, False, True]),
        ("sex not in (“m”,)", [False, True, False, None]),
    ],
)
def test_a_filter_holds_for_the_rows_that_it_describes(text, expected):
    assert Expression(text).holds(TABLE).tolist() == [pd.NA if e is None else e for e in expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age = 18", "Compare with =="),
        ("age", "needs a comparison"),
        ("sex > 3", "needs a number where it has 'M'"),
        ("sex == M", "no column 'M'"),
        ("age < 18 # and more", "cannot be read"),
        ("age < 18 & sex == 'M'", "'and'"),
    ],
)
def test_a_bad_filter_is_named(text, message):
    with pytest.raises(ExpressionError, match=message):
        Expression(text).holds(TABLE)
