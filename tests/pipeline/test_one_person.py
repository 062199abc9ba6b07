"""--individual and --norm, and their Nipype interfaces."""

import html
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import Norms, load_results
from bids_dhlmm.analyses.norm._tables import tables_of
from nipype_interfaces import CompareWithNorm, EstimateIndividualNetworks
from tests.files import PLAIN, one, put, read, write_plain

NORM = ("--norm", 'group == "control"')
NAMES = [f"sub-{k:02d}" for k in range(14)]


def scan(rng, n_frames=80):
    values = rng.normal(size=(n_frames, 12)) + np.repeat(rng.normal(size=(n_frames, 3)), 4, axis=1)
    return pd.DataFrame(values).add_prefix("r")


@pytest.fixture
def table(tmp_path):
    """Twelve controls; a patient; and an older one from elsewhere."""
    table = pd.DataFrame({"participant_id": NAMES, "group": ["control"] * 12 + ["patient"] * 2})
    table = table.assign(age=[*range(30, 42), 35, 45], site=["here"] * 13 + ["away"])
    put(tmp_path / "in/participants.tsv", table.to_csv(sep="\t", index=False))
    return table


@pytest.fixture
def scans(tmp_path, rng, table):
    """The first patient is rewired, and the second is short and lacks a region."""
    scans = {name: scan(rng) for name in NAMES}
    scans["sub-12"] = scans["sub-12"].set_axis(np.roll(scans["sub-12"].columns, 2), axis=1)
    scans["sub-13"] = scans["sub-13"][:60].assign(r5=np.nan)
    write_plain(tmp_path / "in", scans)
    return scans


def test_a_norm_takes_a_curve_among_its_covariates(app, tmp_path, scans, table, no_figures):
    flags = (*PLAIN, *NORM, "--covariates", "s(age, 2)")
    assert app(tmp_path / "in", tmp_path / "out", "group", *flags).code == 0
    assert load_results(tmp_path / "out").norms().formula == "s(`age`, 2)"


def test_cases_get_tables_pages_and_a_norm_that_scores_them_again(app, tmp_path, scans, table, rng):
    places = pd.DataFrame(rng.uniform(-50, 50, (12, 3)), columns=list("xyz"))
    places = places.assign(name=scans["sub-00"].columns, network=np.repeat(list("abc"), 4))
    labels, out = put(tmp_path / "atlas.csv", places.to_csv(index=False)), tmp_path / "out"
    flags = (*PLAIN, *NORM, "--covariates", "age", "--atlas-labels", labels)
    run = app(tmp_path / "in", out, "group", *flags)
    assert run.code == 0
    assert "Dropped" not in run.text
    assert "1 of 2 cases is atypical among 12 controls. Chance alone would flag 0.1." in run.text
    assert "For 1 of them the comparison may mislead." in run.text
    results = load_results(out)
    cases = results.table("cases").set_index("scan")
    assert cases.atypical.tolist() == [True, False]
    assert cases.n_missing.tolist() == [0, 1]
    assert "age is outside" in cases.warning["sub-13"]
    assert "site is away" in cases.warning["sub-13"]
    again = results.norms().score([scans[name] for name in cases.index], table[12:])
    assert_allclose(again.people.p, cases.p, rtol=1e-5)
    first, second = ((out / f"{name}.html").read_text() for name in cases.index)
    assert f"atypical as a whole (p = {cases.p.iloc[0]:.2g})" in first
    assert "were not judged: r5" in second
    assert "is no diagnosis" in second
    counts = cases.iloc[0][["n_regions", "n_networks", "n_edges"]]
    assert first.count('<tr class="significant">') == counts.sum() > 10
    assert first.count("<figure><img") == 1 + (counts[1:] > 0).sum()
    assert "<h1>Who is unlike the controls?" in (out / "group.html").read_text()
    assert "Crawford and Howell (1998)" in (out / "logs/methods.md").read_text()


@pytest.mark.parametrize(
    ("chosen", "code", "words"),
    [
        ("age > 0", 65, "leaves no case"),
        ("group == 'kontrol'", 18, "chooses none of the 14 participants. Among them, group has"),
        ("age < 35", 65, "5 usable controls, but a norm needs 10"),
    ],
)
def test_a_filter_that_will_not_do_stops_before_any_work(app, tmp_path, scans, chosen, code, words):
    run = app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, "--norm", chosen)
    assert run.code == code
    assert words in run.text
    assert not (tmp_path / "out").exists()


def test_each_visit_has_its_network_and_each_change_its_score(
    app, tmp_path, rng, table, no_figures
):
    scans = {f"{name}/ses-{visit}": scan(rng) for name in NAMES for visit in ("pre", "post")}
    del scans["sub-13/ses-post"]
    write_plain(tmp_path / "in", scans)
    flags = (
        "--timeseries-pattern",
        "{participant}/ses-{session}/series.csv",
        "--within",
        "session",
    )
    out = tmp_path / "out"
    assert app(tmp_path / "in", out, "group", *flags, *NORM, "--individual").code == 0
    results = load_results(out)
    cases = results.table("cases")
    assert sorted(cases.visits) == ["post", "pre", "pre", "pre to post"]
    edges = results.individual_networks().edges(scans["sub-03/ses-post"])
    for statistic, column in {
        "effect": "effect",
        "cilow": "ci_low",
        "ownshare": "own_share",
    }.items():
        matrix = read(out, f"sub-03/ses-post/func/sub-03_ses-post_*stat-{statistic}_*relmat.tsv")
        assert_allclose(
            matrix.iloc[:, 1:].to_numpy()[np.triu_indices(12, 1)], edges[column], 0, 1e-5
        )
    assert "Not for testing groups" in one(out, "sub-03/ses-pre/func/*effect*.json").read_text()
    assert (out / "sub-03.html").read_text().count("<h2>Their own network") == 2
    assert "against the controls&#39; changes" in (out / "sub-12.html").read_text()


def test_the_interfaces_give_what_python_does(tmp_path, scans, table, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files, series = sorted(map(str, tmp_path.glob("in/*/series.csv"))), list(scans.values())
    ages = {"covariates": {"age": [35, 36]}, "control_covariates": {"age": list(table.age[:12])}}
    first = CompareWithNorm(
        in_files=files[12:], control_files=files[:12], formula="age", **ages
    ).run()
    expected = Norms("age").fit(series[:12], table[:12]).score(series[12:], ages["covariates"])
    assert_allclose(read(tmp_path, "cases.tsv").p, expected.people.p, rtol=1e-5)
    saved = first.outputs.model_file
    CompareWithNorm(in_files=files[13:], model_file=saved, covariates={"age": [36]}).run()
    assert_allclose(read(tmp_path, "cases.tsv").p, expected.people.p[1:], rtol=1e-5)
    outputs = EstimateIndividualNetworks(in_files=files[:12]).run().outputs
    before = read(tmp_path, "scan-3_edges.tsv")
    EstimateIndividualNetworks(in_files=files[2:3], model_file=outputs.model_file).run()
    assert_allclose(read(tmp_path, "scan-1_edges.tsv").effect, before.effect)


def test_about_half_of_real_patients_with_stroke_are_atypical(app, tmp_path, real_data, no_figures):
    flags = ("--timeseries-pattern", "{participant}.mat", "--tr", 3, "--stretches", "none")
    assert app(real_data / "stroke", tmp_path, "group", *flags, *NORM).code == 0
    assert 0.5 <= load_results(tmp_path).table("cases").atypical.mean() < 0.8


def test_a_case_who_cannot_be_judged_is_counted_and_not_cleared(
    app, tmp_path, scans, table, no_figures
):
    put(tmp_path / "in/participants.tsv", table.replace(45, 85).to_csv(sep="\t", index=False))
    run = app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, *NORM, "--covariates", "age")
    assert "1 of the 2 could not be judged." in run.text
    page = (tmp_path / "out/sub-13.html").read_text()
    assert "age is too far" in page
    assert "as a whole (p" not in page


def test_a_case_with_a_significant_part_is_not_said_to_be_within_range(
    app, tmp_path, rng, table, no_figures
):
    scans = {name: scan(rng) for name in NAMES}
    scans["sub-12"] = scans["sub-12"].assign(r0=lambda series: 0.3 * series.r0 - series.r11)
    write_plain(tmp_path / "in", scans)
    with mock.patch("bids_dhlmm.analyses.norm._analysis.tables_of", as_typical_wholes):
        assert (
            app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, *NORM, "--individual").code == 0
        )
    page = html.unescape((tmp_path / "out/sub-12.html").read_text())
    assert "though not as a whole" in page
    assert "within the controls' range" not in page
    assert "all 14 people of this study (12 controls and 2 cases)" in page


def as_typical_wholes(*arguments):
    tables = tables_of(*arguments)
    return tables | {"cases": tables["cases"].assign(atypical=False, p=0.5)}
