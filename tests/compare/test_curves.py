import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from bids_dhlmm import Connectomes, SecondLevel
from bids_dhlmm.errors import DesignError


@pytest.fixture
def people(rng):
    return pd.DataFrame({"age": 8 + rng.gamma(2, 8, 120), "dx": ["a", "b"] * 60})


def natural_splines(age, df=3):
    """SciPy's natural splines through the knots, of which the intercept stands for the first."""
    knots = np.quantile(age, np.linspace(0, 1, df + 1))
    return CubicSpline(knots, np.eye(df + 1), bc_type="natural")(age)[:, 1:]


def fitted(formula, signal, table, rng, **options):
    data = rng.normal(0, 0.3, (len(table), 3))
    data[:, 0] += signal
    model = SecondLevel(formula, n_permutations=200, **options)
    return model.fit(Connectomes(data, np.ones(len(data)), list("ABC")), table), data[:, 0]


def curve_of(contrast):
    rows = contrast.people
    return rows[(rows.person == -1) & (rows.finding == "A with B")]


@pytest.mark.parametrize("term, df", [("s(age)", 3), ("s(age, df=5)", 5), ("s(AGE, 2)", 2)])
def test_the_drawn_curve_is_the_least_squares_natural_spline(people, rng, term, df):
    model, y = fitted(term, np.sin(people.age / 8), people, rng)
    basis = np.column_stack([np.ones(120), natural_splines(people.age, df)])
    expected = basis @ np.linalg.lstsq(basis, y)[0]
    curve = curve_of(next(iter(model.test().contrasts.values())))
    assert_allclose(curve["at"], np.sort(people.age))
    assert_allclose(curve.value, expected[np.argsort(people.age)], atol=1e-9)


def test_a_straight_line_is_a_relation_but_no_curvature(people, rng):
    result = fitted("s(age)", people.age / 10, people, rng)[0].test()
    assert result.edges("s(age)").p[0] < 1e-10
    assert result.edges("s(age) curvature").p[0] > 0.01


def test_curvature_is_the_wald_test_of_the_spline_against_the_line(people, rng):
    model, y = fitted("s(age)", np.sin(people.age / 8), people, rng)
    table = people.assign(y=y, **dict(zip("uv", natural_splines(people.age).T, strict=False)))
    wald = smf.ols("y ~ age + u + v", table).fit(cov_type="HC2").wald_test("u, v", scalar=True)
    row = model.test("s(age) curvature").edges().iloc[0]
    assert row.df1 == 2
    assert_allclose(row.F * (2 + 4 / (3 * row.df2)), wald.statistic)  # Johansen's divisor.


def test_a_square_is_drawn_as_a_curve_through_unchanged_points(people, rng):
    model, y = fitted("age + I(age ** 2)", (people.age / 20) ** 2, people, rng)
    for contrast in model.test().contrasts.values():
        curve, rows = curve_of(contrast), contrast.people.query("finding == 'A with B'")
        assert_allclose(curve.value, np.polyval(np.polyfit(people.age, y, 2), curve["at"]))
        assert_allclose(rows[rows.person >= 0].sort_values("person").value, y)


def test_an_interaction_is_one_test_and_has_a_band_for_each_group(people, rng):
    signal = np.sin(people.age / 8) * (people.dx == "a")
    result = fitted("dx * s(age)", signal, people, rng)[0].test()
    assert list(result.contrasts) == ["a vs b", "s(age)", "s(age) curvature", "dx:s(age)"]
    curve = curve_of(result.contrasts["dx:s(age)"])
    truth = np.sin(curve["at"] / 8) * (curve.group == "a")
    assert ((curve.band_low < truth) & (truth < curve.band_high)).mean() > 0.9
    assert (curve.band_high - curve.band_low).median() < 0.8


def test_a_curve_as_a_covariate_removes_what_a_line_leaves(people, rng):
    people["dx"] = np.where((people.age - 22).abs() + rng.normal(0, 3, 120) < 7, "a", "b")
    signal = 2 * np.exp(-(((people.age - 22) / 14) ** 2))
    line, curve = (fitted(f"dx + {t}", signal, people, rng)[0] for t in ("age", "s(age, 5)"))
    assert line.test("dx").edges().p[0] < 1e-6
    assert curve.test("dx").edges().p[0] > 0.01


def test_a_curve_within_people_ignores_their_levels(rng):
    who = np.repeat(range(40), 4)
    table = pd.DataFrame({"who": who, "age": rng.uniform(8, 14, 40)[who] + np.tile(range(4), 40)})
    signal = np.sin(table.age / 2) + rng.normal(0, 3, 40)[who]
    result = fitted("s(age)", signal, table, rng, person="who")[0].test()
    curve = curve_of(result.contrasts["s(age) within people curvature"])
    assert np.corrcoef(curve.value, np.sin(curve["at"] / 2))[0, 1] > 0.95


def test_units_and_order_change_nothing(people, rng):
    data, order = rng.normal(size=(120, 3)), rng.permutation(120)
    months = people.assign(age=12 * people.age + 9).iloc[order].reset_index(drop=True)
    first, second = (
        SecondLevel("s(age)", n_permutations=200)
        .fit(Connectomes(y, np.ones(120), list("ABC")), table)
        .test()
        for y, table in ((data, people), (data[order], months))
    )
    assert_allclose(first.summary().p_study, second.summary().p_study)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("s(dx)", "needs a number"),
        ("s(age, 9)", "2 to 6 degrees"),
        ("s(age, k=4)", r"s\(age, df=4\)"),
        ("s(grade)", "needs 4 different values"),
        ("age + s(age)", "Drop one"),
    ],
)
def test_a_curve_that_cannot_be_fitted_is_refused(people, formula, message):
    with pytest.raises(DesignError, match=message):
        SecondLevel(formula).check(people.assign(grade=[1, 2, 3] * 40))
