import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.validation import baselines, fits
from benchmarks.validation.__main__ import ROOT
from benchmarks.validation.measures import error_rates
from benchmarks.validation.questions import QUESTIONS
from benchmarks.validation.record import KEYS, current_studies, read_record, update_record
from benchmarks.validation.runner import run_studies
from benchmarks.validation.studies import Study
from bids_dhlmm.stats._problem import Subject, build_problem


def test_the_pooled_baseline_is_least_squares_and_the_lasso_tends_to_it(rng):
    X = rng.normal(size=(10, 300, 1))
    y = 0.1 * X + rng.normal(size=X.shape)
    X, y = X - X.mean(), y - y.mean()
    problem = build_problem([Subject(a, b, (300,)) for a, b in zip(X, y, strict=True)], 0)
    expected = stats.linregress(X.ravel(), y.ravel())
    for result in (baselines.pooled(problem), baselines.debiased_lasso(problem)):
        assert_allclose(
            [result.effect[0, 0], result.se[0, 0]], [expected.slope, expected.stderr], rtol=0.01
        )


def test_error_rates_count_true_and_false_edges():
    rates = error_rates(
        np.array([1e-6, 0.2, 1e-4, 0.04, 0.5]), np.array([1, 1, 0, 0, 0], dtype=bool)
    )
    assert rates == pytest.approx({"type_1": 2 / 3, "fwer": 1, "false_edges": 1, "power": 0.5})


def test_a_study_resumes_without_repeating_or_changing_anything(tmp_path):
    studies = {"toy": Study(fits.toy, 12)}
    whole = run_studies(studies, tmp_path, 1)
    kept, lost = sorted(tmp_path.iterdir())
    time = kept.stat().st_mtime_ns
    lost.unlink()
    assert run_studies(studies, tmp_path, 1).equals(whole)
    assert kept.stat().st_mtime_ns == time
    assert whole.loc[("toy", "default", "coverage"), "count"] == 12


def summary_of(study, mean):
    index = pd.MultiIndex.from_tuples([(study, "default", "fwer")], names=KEYS)
    return pd.DataFrame({"mean": mean, "sem": 0.01, "count": 200}, index)


@pytest.fixture
def record(tmp_path):
    path = tmp_path / "results.tsv"
    earlier = pd.concat([summary_of("C", 0.5), summary_of("D", 0.25)])
    earlier.assign(release="0.1.0", seed=6).to_csv(path, sep="\t")
    update_record(summary_of("C", 0.125), 6, path)
    return read_record(path)


def test_a_new_result_replaces_only_that_of_its_own_study(record):
    assert record["mean"].tolist() == [0.125, 0.25]


def test_a_result_of_another_release_or_seed_is_not_current(record):
    assert current_studies(record, 6) == {"C"}
    assert current_studies(record, 7) == set()


def test_every_question_has_its_place_on_the_page():
    page = (ROOT / "benchmarks" / "validation.md").read_text()
    marks = re.findall(r"<!-- table: (\w+) -->", page)
    assert sorted(marks) == sorted([*QUESTIONS, "targets", "grid", "toy"])
