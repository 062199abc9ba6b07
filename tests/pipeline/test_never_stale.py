"""Whatever was asked before, a question gets a fresh folder's tables, and old pages say so."""

import random
import re
import shutil

import numpy as np
import pytest

from bids_dhlmm import load_results
from tests.files import PLAIN, cohort, snapshot, write_people, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
QUESTIONS = {
    "groups": ["--group-by", "dx"],
    "one-group": ["--where", 'dx == "a"', "--covariates", "age"],
    "tangent": ["--group-by", "dx", "--measure", "tangent", "--model", "none"],
    "seed": ["--covariates", "age", "--measure", "direct", "--model", "none", "--random-seed", 1],
    "families": ["--covariates", "age", "--cluster-by", "family", "--serial", "none"],
    "filtered": ["--low-pass", 0.1, "--individual", "--graph", "--covariates", "age"],
    "norm": ["--norm", "age > 2", "--model", "none", "--alpha", 0.2],
}


class Dataset:
    def __init__(self, root):
        self.root, self.series = root, cohort(18)
        write_plain(root, {name: self.series[name] for name in list(self.series)[:16]})
        self.write_table(0)

    def write_table(self, shift, **more):
        ages = np.roll(np.arange(18), shift)
        write_people(self.root, 18, dx=["a", "b"], age=ages, family=np.arange(18) // 2, **more)

    def alter(self, draw):
        present = sorted(path.name for path in self.root.glob("sub-*"))
        how, name = draw.choice(["change", "add", "remove", "table"]), draw.choice(present)
        if how == "change":
            write_plain(self.root, {name: self.series[name].sample(45, random_state=1)})
        elif how == "add":
            name = min(self.series.keys() - set(present), default=name)
            write_plain(self.root, {name: self.series[name]})
        elif how == "remove":
            shutil.rmtree(self.root / name)
        else:
            self.write_table(draw.randint(1, 9))


@pytest.fixture
def dataset(tmp_path):
    return Dataset(tmp_path / "in")


@pytest.fixture
def ask(app, dataset, tmp_path):
    def ask(name, *more, out="out", level="group"):
        flags = (
            *PLAIN,
            "--n-permutations",
            30,
            "--nprocs",
            1,
            *QUESTIONS[name],
            "--question",
            name,
        )
        return app(dataset.root, tmp_path / out, level, *flags, *more)

    return ask


@pytest.mark.parametrize("seed", range(2))
def test_any_order_of_questions_and_changes_gives_a_fresh_folders_tables(
    ask, dataset, tmp_path, seed
):
    draw = random.Random(seed)
    for step, name in enumerate(draw.sample(list(QUESTIONS) * 2, 8)):
        if step and draw.random() < 0.4:
            dataset.alter(draw)
        for out in ("out", f"fresh{step}"):
            assert ask(name, "--skip-report", out=out).code == 0
        used, fresh = (tmp_path / out / "group" / name for out in ("out", f"fresh{step}"))
        assert snapshot(used) == snapshot(fresh), (step, name)


def test_a_groups_own_fit_is_not_taken_for_its_fit_as_everyone(ask, tmp_path):
    assert ask("groups", "--skip-report").code == ask("one-group", "--skip-report").code == 0
    assert load_results(tmp_path / "out", "one-group").measure().regions_[0] == "r0"


def says_outdated(out, name):
    """Return whether the report, the index and a participant's page each say so."""
    row = re.search(rf'href="{name}.html".*', (out / "questions.html").read_text())[0]
    person = re.search(rf'(?s)href="{name}.html".*?</div>|$', (out / "sub-05.html").read_text())[0]
    texts = (out / f"{name}.html").read_text(), row, person
    return {"out of date" in text.lower() for text in texts}


def test_a_question_is_marked_while_its_inputs_are_not_the_present_ones(ask, dataset, tmp_path):
    out = tmp_path / "out"
    ask("seed")
    dataset.write_table(0, score=range(18))
    ask("tangent")
    assert says_outdated(out, "seed") == {False}

    dataset.write_table(1)
    assert "seed is out of date. Since it was run, the values in the" in ask("tangent").text
    assert says_outdated(out, "seed") == {True}
    assert says_outdated(out, "tangent") == {False}
    with pytest.warns(UserWarning, match="out of date"):
        load_results(out, "seed")

    dataset.write_table(0)
    ask("tangent")
    assert says_outdated(out, "seed") == {False}

    write_plain(dataset.root, {"sub-17": dataset.series["sub-17"]})
    ask("tangent", "--participant-label", "17", level="participant")
    assert "sub-17/series.csv has been added" in (out / "seed.html").read_text()
    ask("seed")
    assert says_outdated(out, "seed") == {False}
    assert says_outdated(out, "tangent") == {True}


def test_results_that_a_refused_command_leaves_are_marked(ask, dataset, tmp_path):
    ask("tangent")
    for folder in sorted(dataset.root.glob("sub-*"))[6:]:
        shutil.rmtree(folder)
    assert ask("tangent").code == 65
    assert says_outdated(tmp_path / "out", "tangent") == {True}


def test_a_case_who_is_left_out_loses_their_verdict(ask, tmp_path):
    page = tmp_path / "out/sub-01.html"
    ask("norm")
    assert "A case" in page.read_text()
    ask("norm", "--participant-label", *(f"{k:02}" for k in range(2, 17)))
    assert "A case" not in page.read_text()
    assert "not among the people" in page.read_text()


def test_a_further_question_leaves_peoples_pages_alone(ask, tmp_path):
    def states():
        return {path: path.stat().st_ino for path in tmp_path.glob("out/sub-*.html")}

    ask("tangent", "--individual")
    before = states()
    ask("seed", "--individual", "--skip-report")
    ask("groups")
    assert states() == before != {}
