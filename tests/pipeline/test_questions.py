import html
import re
import subprocess
import sys

import pytest
from filelock import FileLock
from numpy.testing import assert_array_equal

from bids_dhlmm import load_results
from tests.files import PLAIN, cohort, put, snapshot, write_people, write_plain

ADJUSTED = ("--question", "adjusted", "--covariates", "age")


@pytest.fixture
def command(tmp_path):
    write_people(write_plain(tmp_path / "in", cohort(12)), dx=["a", "b"], age=range(12))
    flags = (*PLAIN, "--group-by", "dx", "--n-permutations", 0, "--nprocs", 1)
    return (tmp_path / "in", tmp_path / "out", "group", *flags)


@pytest.mark.usefixtures("no_figures")
def test_a_second_question_shares_the_fits_and_moves_nothing(app, command):
    out = command[1]
    assert app(*command).code == 0
    first = snapshot(out / "group")
    second = app(*command, *ADJUSTED)
    assert second.code == 0
    assert "Fitting" not in second.text
    assert not (out / "previous").exists()
    assert first.items() <= snapshot(out / "group").items()
    plain, adjusted = load_results(out), load_results(out, question="adjusted")
    assert len(plain.summary()) == 2
    assert len(adjusted.summary()) == 4
    assert adjusted.settings["question"]["covariates"] == ["age"]
    assert "Fitting" in app(*command, "--question", "older", "--where", "age > 1").text
    with pytest.raises(FileNotFoundError, match=r"\['adjusted', 'older'\]"):
        load_results(out, "other")

    with FileLock(out / "logs/adjusted/.group.lock"):
        assert app(*command, *ADJUSTED).code == 73
        refused = app(*command, "--question", "filtered", "--low-pass", 0.1)
    assert "adjusted is using the series" in refused.text
    assert not (out / "previous").exists()
    assert "cannot tell" in app(*command, "--question", "Older").text


@pytest.mark.parametrize("name", ["../a", "a/b", "a.b", "", "Group", "sub-01", "é", "a\n"])
def test_a_name_must_be_a_safe_file_name(app, command, name):
    assert app(*command, "--question", name).code == 64
    assert not command[1].exists()


def test_two_run_at_once_and_a_killed_one_harms_neither(command):
    def start(*flags):
        words = map(
            str, (sys.executable, "-m", "bids_dhlmm", *command, "--stretches", "none", *flags)
        )
        return subprocess.Popen(list(words), stderr=subprocess.PIPE, text=True)

    with start("--question", "killed") as doomed:
        assert any("Fitting" in line for line in doomed.stderr)
        doomed.kill()
    jobs, out = [start("--question", "plain"), start(*ADJUSTED)], command[1]
    texts = [job.communicate()[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0], texts
    assert sum("Fitting" in text for text in texts) == 1
    assert_array_equal(*(load_results(out, name).subjects() for name in ("plain", "adjusted")))
    for page, least in (("questions.html", 2), ("adjusted.html", 10)):
        links = re.findall(r'<a href="([^#"]+)"', (out / page).read_text())
        assert len(links) >= least
        assert all((out / link).exists() for link in links)


def test_values_are_shared_only_between_questions_of_the_same_frames(app, command, no_figures):
    def measured(*flags):
        text = app(*command, "--measure", "correlation", "tangent", *flags).text
        return ["correlation: 100%" in text, "tangent: 100%" in text]

    assert measured() == [True, True]
    assert measured(*ADJUSTED) == measured("--proxy-a", 0.01) == [False, False]
    assert measured("--where", "age > 1") == measured("--serial", "none") == [True, True]
    for path in command[1].glob(".work/kept/values_*"):
        path.write_bytes(path.read_bytes()[:200])
    assert measured() == [True, True]


def test_a_later_question_answers_as_if_it_were_the_first(app, command, tmp_path, no_figures):
    flags = (*command[2:], "--measure", "direct", "tangent")
    for out, more in (("a", ()), ("a", ADJUSTED), ("b", ADJUSTED)):
        assert app(command[0], tmp_path / out, *flags, *more).code == 0
    assert snapshot(tmp_path / "a/group/adjusted") == snapshot(tmp_path / "b/group/adjusted")


@pytest.mark.usefixtures("no_figures")
def test_every_step_of_a_job_array_takes_the_same_question(app, command):
    data, out, _, *flags = command
    assert app(data, out, "participant", *flags, *ADJUSTED).code == 0
    assert not (out / "group").exists()
    assert not (out / "questions.html").exists()
    assert "Reusing 12 finished runs" in app(*command, *ADJUSTED).text
    assert len(load_results(out, question="adjusted").summary()) == 4


def test_pages_say_what_each_question_made_of_a_person(app, tmp_path, no_figures):
    people = "participant_id\tage\tmean_fd\n" + "".join(
        f"sub-{k:02}\t{k}\t0.{k}5\n" for k in range(1, 10)
    )
    put(write_plain(tmp_path / "in", cohort(9), "x_rest.csv") / "participants.tsv", people)
    command = [
        tmp_path / "in",
        out := tmp_path / "out",
        "group",
        "--timeseries-pattern",
        "{participant}/x_rest.csv",
    ]
    assert (
        app(*command).code == app(*command, "--where", "age > 1", "--question", "older").code == 0
    )
    page = (out / "sub-01.html").read_text()
    assert page.index("Included.") < page.index("older.html") < page.index("Left out: not chosen")
    assert "gives mean_fd as 0.15" in page
    assert all((out / link).exists() for link in re.findall('href="(.*?)"', page))
    assert (out / "questions.html").read_text().count("people, in 6 regions") == 2
    index = html.unescape((out / "questions.html").read_text())
    assert "The main question" in index
    assert index.count("<code>--where age > 1</code>") == 1
    report = (out / "older.html").read_text()
    assert "<small>older</small>" in report
    assert 'href="questions.html"' in report
    assert all(f'href="sub-{k:02}.html"' in report for k in range(1, 10))
    assert "atlas" not in (out / "logs/methods.md").read_text()
