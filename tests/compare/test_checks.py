"""Held-out prediction, robustness and planning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut, PredefinedSplit, cross_val_predict

from bids_dhlmm import Connectomes, SecondLevel
from bids_dhlmm.compare.checks import _held_out, _robustness
from bids_dhlmm.compare.checks._planning import plan
from bids_dhlmm.compare.checks._ridge import PENALTIES

pytestmark = pytest.mark.filterwarnings("ignore")


def fitted(data, table, formula, **options):
    regions = range(round((1 + np.sqrt(1 + 8 * data.shape[1])) / 2))
    values = Connectomes(data, np.ones(len(data)), regions)
    return SecondLevel(formula, n_permutations=0, **options).fit(values, table)


def study(rng, count=60, size=0.25):
    table = pd.DataFrame({"group": rng.choice(["a", "b"], count), "age": rng.normal(size=count)})
    terms = np.column_stack([size * (table.group == "a"), table.age])
    return rng.normal(size=(count, 105)) + terms @ rng.normal(size=(2, 105)), table


class AdjustedRidge(RegressorMixin, BaseEstimator):
    """Ridge on all columns but the first, whose effects are removed from them and from y."""

    def __init__(self, alpha=1.0):
        self.alpha = alpha

    def fit(self, X, y):
        self.of_x_, self.of_y_ = (
            LinearRegression().fit(X[:, :1], columns) for columns in (X[:, 1:], y)
        )
        self.ridge_ = Ridge(self.alpha).fit(self.left(X), y - self.of_y_.predict(X[:, :1]))
        return self

    def left(self, X):
        return X[:, 1:] - self.of_x_.predict(X[:, :1])

    def predict(self, X):
        return self.of_y_.predict(X[:, :1]) + self.ridge_.predict(self.left(X))


def test_scores_are_those_of_a_literal_pipeline(rng):
    data, table = study(rng, 40)
    table["family"] = np.r_[0:10, 0:30]
    summary, scores = fitted(data, table, "group + age", cluster="family").held_out("group", True)
    assert scores.fold.groupby(table.family).nunique().max() == 1
    X, y = np.column_stack([table.age, data]), (table.group == "a").to_numpy(float)
    for train, test in list(PredefinedSplit(scores.fold).split())[:2]:
        inner = {"cv": LeaveOneGroupOut(), "groups": table.family[train]}
        scale = np.sum(AdjustedRidge().fit(X[train], y[train]).left(X[train]) ** 2)
        alphas = PENALTIES * scale / (len(train) - 2)
        tried = [cross_val_predict(AdjustedRidge(a), X[train], y[train], **inner) for a in alphas]
        best = np.argmin([np.sum((prediction - y[train]) ** 2) for prediction in tried])
        unaided = cross_val_predict(LinearRegression(), X[train, :1], y[train], **inner)
        model = AdjustedRidge(alphas[best]).fit(X[train], y[train])
        spread = np.sqrt(np.mean((tried[best] - unaided) ** 2))
        expected = model.ridge_.predict(model.left(X[test])) / spread
        assert_allclose(scores.score[test], expected, atol=1e-6)
        assert_allclose(scores.term[test], y[test] - model.of_y_.predict(X[test, :1]))
    assert summary.r.item() == pytest.approx(np.corrcoef(scores.term, scores.score)[0, 1])
    assert summary.auc.item() == pytest.approx(roc_auc_score(y, scores.score))


def test_nothing_is_learned_from_those_who_are_scored(rng):
    data, table = study(rng)
    before = fitted(data, table, "group + age").held_out("group", True)[1]
    inside = (before.fold == 1).to_numpy()
    table.loc[inside, "group"] = table.group[inside].map({"a": "b", "b": "a"})
    after = fitted(data, table, "group + age").held_out("group", True)[1]
    assert_allclose(after.score[inside], before.score[inside], atol=1e-9)
    assert not np.allclose(after.score[~inside], before.score[~inside])


def test_leading_findings_keep_their_size_only_if_they_are_real(rng):
    table = pd.DataFrame({"group": list("ab") * 100})
    data = rng.normal(size=(200, 1225))
    null = fitted(data, table, "group").held_out().iloc[0]
    assert null.r_low < 0 < null.r_high
    assert abs(null.leading_held_out) < 0.3 * null.leading
    data[::2, :10] += 1.5
    real = fitted(data, table, "group").held_out().iloc[0]
    assert_allclose(real[["leading", "leading_held_out", "leading_size"]].astype(float), 1.5, 0.1)


def test_order_and_workers_change_nothing(rng):
    data, table = study(rng, size=0.5)
    table["site"], order = list("xyz") * 20, rng.permutation(60)
    first = fitted(data, table, "group + age", site="site")
    shuffled = table.iloc[order].reset_index(drop=True)
    second = fitted(3 * data[order, ::-1], shuffled, "group + age", site="site", n_jobs=2)
    columns = ["r", "r_low", "auc", "leading_size_held_out"]
    assert_allclose(*(model.held_out("group")[columns] for model in (first, second)), rtol=1e-6)
    columns = ["p_overall", "p_weaker", "effect_size"]
    assert_allclose(*(model.robustness("group")[columns] for model in (first, second)), rtol=1e-3)


def test_a_small_study_gets_a_reason_and_no_number(rng):
    data, table = study(rng, 30)
    with pytest.warns(UserWarning, match="needs 20 people, and there are 18"):
        assert fitted(data[:18], table[:18], "age").held_out().r.isna().all()
    with pytest.warns(UserWarning, match="10 people a group, and one has 6"):
        fitted(data, table.assign(group=np.arange(30) < 6), "group").held_out()


def test_changes_are_predicted_whatever_peoples_own_levels(rng):
    table = pd.DataFrame({"who": np.repeat(range(30), 3), "visit": ["v1", "v2", "v3"] * 30})
    data = rng.normal(size=(90, 45)) + np.outer(table.visit == "v2", rng.normal(size=45))
    table, data = table[:-2], data[:-2]
    for name in ("visit", "v2 vs v1"):
        summary, scores = fitted(data, table, "visit", person="who").held_out(name, True)
        assert summary.r_low.item() > 0.2
        assert summary.n.item() == 29
        assert scores.fold.groupby(table.who).nunique().max() == 1


def test_a_large_study_is_taken_in_parts(rng, monkeypatch):
    monkeypatch.setattr(_held_out, "MOST_SCANS", 70)
    monkeypatch.setattr(_robustness, "MOST_SCANS", 70)
    data, table = study(rng, 200, 0.4)
    model = fitted(data, table, "group + age", site=list("xyzw") * 50)
    summary, scores = model.held_out("group", True)
    assert summary.n_trained.item() == 60
    assert len(scores) == 200
    assert summary.r_low.item() > 0.5
    assert model.robustness("group").p_overall.max() < 0.01


@pytest.mark.parametrize("source", ["s2", "motion", None])
def test_a_result_is_traced_to_those_who_carry_it(rng, source):
    table = pd.DataFrame({"group": list("ab") * 80, "motion": rng.random(160)})
    table["site"] = np.repeat(["s0", "s1", "s2", "s3"], 40)
    carriers = {"s2": table.site == "s2", "motion": table.motion.rank() > 120, None: 0.3}[source]
    data = rng.normal(size=(160, 190))
    data += np.outer((table.group == "a") * carriers, rng.normal(size=190))
    rows = fitted(data, table, "group + site", site="site", motion="motion").robustness("group")
    assert rows.left_out.tolist() == ["s0", "s1", "s2", "s3", "motion", "influence"]
    assert rows.n.tolist() == [120] * 5 + [157]
    assert rows.left_out[rows.leans].tolist() == [source] * (source is not None)
    if source is None:
        assert (rows.effect_size_low[:4] > 0).all()


def test_without_a_site_it_gives_about_the_p_of_the_others_alone(rng):
    data, table = study(rng, 90, 0.12)
    table["site"] = np.repeat(list("xyz"), 30)
    rows = fitted(data, table, "group + age + site", site="site").robustness("group")
    for row in rows[:3].itertuples():
        kept = (table.site != row.left_out).to_numpy()
        model = fitted(data[kept], table[kept], "group + age + site")
        alone = model.set_params(n_permutations=2000).fit(model.values_, table[kept]).test("group")
        assert abs(stats.norm.isf(row.p_overall) - stats.norm.isf(alone.overall())) < 0.4


def test_the_detectable_difference_has_80_percent_power():
    basis = {"measure": "direct", "level": "edges", "lasting": 1.0, "noise": 3.0, "n_tests": 100}
    basis = pd.DataFrame([basis | {"alpha": 0.05, "frames": 150, "minutes": 5.0}])
    row = plan(basis, 40, 15).iloc[0]
    assert (row.sd, row.reliability, row.frames) == pytest.approx((2**0.5, 0.5, 450))
    power = stats.nct.sf(stats.t.isf(0.00025, 78), 78, row.detectable / row.sd * np.sqrt(20))
    assert power == pytest.approx(0.8, abs=0.01)
    with pytest.raises(ValueError, match="people must be whole"):
        plan(basis, 1)
