"""Sizes, checks and plans, by the command and by Nipype."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import load_results
from nipype_interfaces import CompareGroups
from tests.files import PLAIN, put, read, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
ASKED = (*PLAIN, "--group-by", "group", "--measure", "correlation", "--n-permutations", 499)


@pytest.fixture
def people(tmp_path, rng):
    """The groups differ only in the north."""
    table = pd.DataFrame({"participant_id": [f"sub-{k:02d}" for k in range(72)]})
    table = table.assign(group=list("ab") * 36, wobble=rng.random(72))
    table["place"] = np.repeat(["east", "north", "west"], 24)
    scans = rng.normal(size=(72, 90, 8))
    scans[24:48:2] += 0.7 * rng.normal(size=(12, 90, 1))
    tables = (pd.DataFrame(scan).add_prefix("r") for scan in scans)
    write_plain(tmp_path / "in", dict(zip(table.participant_id, tables, strict=True)))
    put(tmp_path / "in/participants.tsv", table.to_csv(sep="\t", index=False))
    return table


def test_the_first_screen_says_what_the_tables_do(app, tmp_path, people):
    folders, out = (tmp_path / "in", tmp_path / "out", "group"), tmp_path / "out"
    assert "site and motion were not checked" in app(*folders, *ASKED).text
    assert "needs numbers" in app(*folders, *ASKED, "--motion-column", "place").text
    assert app(*folders, *ASKED, "--site-column", "place", "--motion-column", "wobble").code == 0
    results = load_results(out)
    held, checks = results.table("heldout").iloc[0], results.table("robustness")
    (leaning,) = checks[checks.leans].itertuples()
    screen = (out / "group.html").read_text().partition("</section>")[0]
    assert (
        f"Failed:</strong> without the site north (p = {leaning.p_finding:.2g}, far weaker"
        in screen
    )
    assert f"r = {held.r:.2f}, {held.r_low:.2f} to {held.r_high:.2f})" in screen
    assert f" {held.auc:.2f}" in screen
    scores = results.table("scores")
    assert scores.participant_id.tolist() == people.participant_id.tolist()
    assert np.corrcoef(scores.term, scores.score)[0, 1] == pytest.approx(held.r, abs=1e-4)
    methods = (out / "logs/methods.md").read_text()
    assert all(words in methods for words in ("ridge", "without each site", "For planning"))


def test_nipype_gives_the_commands_tables(app, tmp_path, people, monkeypatch):
    flags = ("--site-column", "place", "--motion-column", "wobble")
    assert app(tmp_path / "in", tmp_path / "out", "group", *ASKED, *flags).code == 0
    monkeypatch.chdir(tmp_path)
    CompareGroups(
        in_files=sorted(map(str, tmp_path.glob("in/*/series.csv"))),
        groups=list(people.group),
        site=list(people.place),
        motion=list(people.wobble),
        measure="correlation",
        serial="prewhiten",
        n_permutations=499,
    ).run()
    results = load_results(tmp_path / "out")
    for kind, columns in {"heldout": ["r", "leading"], "robustness": ["p_weaker"]}.items():
        assert_allclose(read(tmp_path, f"{kind}.tsv")[columns], results.table(kind)[columns], 1e-4)


def test_a_plan_from_pure_noise_follows_fishers_formula(app, tmp_path, people):
    flags = ("--where", "place != 'north'", "--measure", "correlation")
    assert app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, *flags).code == 0
    rows = load_results(tmp_path / "out").plan(people=[40], minutes=[3, 6])
    assert rows.frames.tolist() == [90, 180]
    assert_allclose(rows.sd, 1 / np.sqrt(rows.frames - 3), rtol=0.1)
    assert rows.reliability.max() < 0.25
