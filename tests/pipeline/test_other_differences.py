"""The first screen names whatever else differs between the groups, wherever that is recorded."""

import json

import numpy as np
import pandas as pd
import pytest

from bids_dhlmm import load_results
from nipype_interfaces import CompareGroups
from tests.files import PLAIN, put, read, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
ASKED = ("--group-by", "group", "--measure", "correlation", "--n-permutations", 199)
NAMES = [f"sub-{k:02d}" for k in range(40)]


@pytest.fixture
def tables(rng):
    """Every other person has a signal that all regions share."""
    scans = rng.normal(size=(40, 90, 8))
    scans[::2] += 0.6 * rng.normal(size=(20, 90, 1))
    return {
        name: pd.DataFrame(scan).add_prefix("r") for name, scan in zip(NAMES, scans, strict=True)
    }


@pytest.fixture
def ask(app, tmp_path, tables):
    def run(*flags, **columns):
        write_plain(tmp_path / "in", tables)
        people = pd.DataFrame({"participant_id": NAMES, "group": ["a", "b"] * 20, **columns})
        put(tmp_path / "in/participants.tsv", people.to_csv(sep="\t", index=False))
        done = app(tmp_path / "in", tmp_path / "out", "group", *(flags or PLAIN), *ASKED)
        assert done.code == 0
        return done.text, (tmp_path / "out/group.html").read_text().partition("</section>")[0]

    return run


def test_another_repetition_time_is_no_plain_yes(ask):
    text, screen = ask(*PLAIN[:2], "--tr-column", "timing", timing=[0.7, 2.1] * 20)
    assert "a vs b: the groups differ in repetition time" in text
    assert "but it may be due to repetition time" in screen
    assert "Yes (" not in screen
    assert "influential people, which does not rule out repetition time" in screen.replace(
        "person", "people"
    )


@pytest.mark.parametrize(
    ("column", "words"), [("pipeline", "cleaning"), ("n_runs", "the number of runs")]
)
def test_a_column_of_the_table_is_checked(ask, column, words):
    assert f"but it may be due to {words}" in ask(**{column: [1, 2] * 20})[1]


def test_the_tables_motion_is_checked(ask, rng, tmp_path):
    text, screen = ask(mean_fd=np.tile([0.3, 0.1], 20) + 0.1 * rng.random(40))
    assert "the groups differ in head motion" in text
    assert "but it may be due to head motion" in screen
    assert not load_results(tmp_path / "out").table("confounds").separable.item()


def test_groups_that_are_alike_get_a_plain_yes(ask, rng):
    text, screen = ask(mean_fd=np.repeat(rng.random(20), 2), tr=[2] * 40)
    assert "can pass for" not in text
    assert "Yes (" in screen
    assert "no sign that the groups differ in head motion" in screen
    assert "Failed:</strong> none." in screen


def test_nipype_reads_the_sidecars(tmp_path, tables, monkeypatch):
    write_plain(tmp_path / "in", tables)
    for k, name in enumerate(NAMES):
        put(tmp_path / "in" / name / "series.json", json.dumps({"RepetitionTime": 1 + k % 2}))
    monkeypatch.chdir(tmp_path)
    files = sorted(map(str, tmp_path.glob("in/*/series.csv")))
    node = CompareGroups(in_files=files, groups=["a", "b"] * 20, measure="correlation")
    node.inputs.trait_set(n_permutations=199, scan_facts={"coil": [12, 12, 32, 32] * 10})
    with pytest.warns(UserWarning, match="groups differ in repetition time"):
        assert node.run().outputs.confounds_file == str(tmp_path / "confounds.tsv")
    separable = read(tmp_path, "confounds.tsv").set_index("fact").separable
    assert separable.to_dict() == {"repetition time": False, "coil": True}
