import re
import shutil
import tomllib

import pytest

from bids_dhlmm import __version__, load_results
from bids_dhlmm.app._parser import parse_commands, parse_settings
from bids_dhlmm.errors import AppError
from tests.files import PLAIN, cohort, put, snapshot, write_people, write_plain

STUDY = """\
# Étude: two questions
bids-dir = "données"
output-dir = "out"
timeseries-pattern = "{participant}/series.csv"
tr = 2
measure = ["correlation"]
n_permutations = 50
nprocs = 1

[questions.groups]
group-by = "dx"

[questions.age]
formula = "age + dx"
test = "age"
model = "none"
"""


@pytest.fixture
def study(tmp_path):
    write_people(write_plain(tmp_path / "données", cohort(12)), dx=["a", "b"], age=range(12))
    return put(tmp_path / "study.toml", STUDY)


def questions(path, *flags):
    commands = parse_commands(["--config-file", str(path), *map(str, flags)])
    return {command.settings.execution.question: command.settings for command in commands}


def test_a_question_has_the_settings_of_its_flags(study):
    flags = "--measure correlation --n-permutations 50 --nprocs 1 --group-by dx --question groups"
    folders = [study.with_name("données"), study.with_name("out"), "group"]
    typed = parse_settings(list(map(str, [*folders, *PLAIN, *flags.split()])))
    assert questions(study)["groups"] == typed


def test_a_flag_replaces_the_files_value_even_for_a_list(study):
    chosen = questions(study, "--measure", "tangent", "--question", "age")
    assert {name: command.question.measure for name, command in chosen.items()} == {
        "age": ("tangent",)
    }


def test_the_file_outranks_what_the_folder_remembers(study):
    remembered = {"level": "participant", "tr": 3.0, "low_pass": 0.1}
    put(study.with_name("out") / "logs/extraction.json", remembered)
    settings = questions(study)["age"]
    assert settings.selection.tr == 2
    assert settings.cleaning.low_pass == 0.1


def test_questions_that_share_their_series_are_one_participant_job(study):
    (settings,) = questions(study, "participant", "--participant-label", "01").values()
    assert settings.analysis_level == "participant"
    assert settings.selection.participant_label == ("01",)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.filterwarnings("ignore:.*was read as")
def test_it_reads_the_same_however_it_was_saved(study, encoding, newline):
    saved = put(study.with_name("saved.toml"), STUDY.replace("\n", newline).encode(encoding))
    assert questions(saved) == questions(study)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("group-by", "groupby", r"questions.groups.groupby is no setting. Did you mean 'group-by'"),
        ("[questions.age]", "[question.age]", r"question is out of place.*\[questions.NAME\]"),
        ("tr = 2", 'tr = "2"', "tr must be a time in seconds.*without quotes"),
        ("tr = 2", "tr = 2000", "tr must be a time in seconds.*not 2000"),
        ("tr = 2", "tr = true", "tr must be a time in seconds"),
        ("tr = 2", 'graph = "yes"', "graph must be true or false"),
        ("nprocs = 1", "nprocs = 1.5", "nprocs must be a whole number"),
        ("nprocs = 1", "n-permutations = 9", "n-permutations is given twice"),
        ('"correlation"', '"corelation"', "measure must be one of.*Did you mean 'correlation'"),
        ('"dx"', '["dx", "age"]', "group-by must be one text"),
        ('"données"', '"donnees"', "bids-dir is .*donnees, which does not.*Did you mean 'données'"),
        ("tr = 2", 'atlas = "données/sub-1/a.nii"', "atlas is .*Did you mean 'sub-"),
        ('output-dir = "out"', "", "has no output-dir"),
        ('"out"', "“out”", "not valid TOML.*line 3.*straight quotes"),
        ('test = "age"', 'group-by = "dx"', r"in \[questions.age\]: --formula takes the place"),
        ("questions.age", 'questions."../age"', "--question needs a name"),
    ],
)
def test_a_fault_is_refused_with_its_key(study, old, new, message):
    with pytest.raises(AppError, match=f"study.toml.*{message}"):
        questions(put(study, STUDY.replace(old, new)))


def test_a_misspelt_question_is_refused_and_a_new_one_is_not(study):
    with pytest.raises(AppError, match=r"no question 'group'.*Did you mean 'groups'"):
        questions(study, "--question", "group")
    assert list(questions(study, "--question", "old", "--where", "age > 1")) == ["old"]


@pytest.mark.usefixtures("no_figures")
def test_a_run_writes_a_file_that_repeats_it_after_a_move(app, study, tmp_path):
    put(tmp_path / "données/sub-13/series.csv", "damaged")
    first = app("--config-file", study)
    assert first.text.count("\ncorrelation: 100%") == 1
    assert re.match(r"age: Does connectivity vary with age\? ", first.text.splitlines()[-1])
    written = tomllib.loads((tmp_path / "out/logs/study.toml").read_text())
    assert written["questions"]["groups"] == {"group-by": "dx"}
    record = written["record"]["age"]
    assert record["command"] == f"bids-dhlmm --config-file {study}"
    assert record["version"] == __version__
    assert "sub-01/series.csv" in written["inputs"][record["inputs"]]

    tables, moved = snapshot(tmp_path / "out/group"), tmp_path / "moved"
    shutil.move(tmp_path / "données", moved / "données")
    put(moved / "out/logs/study.toml", (tmp_path / "out/logs/study.toml").read_text())
    again = app("--config-file", moved / "out/logs/study.toml", "--nprocs", 1, "--skip-report")
    assert "not those that the study file records" not in again.text
    assert snapshot(moved / "out/group") == tables

    write_plain(moved / "données", {"sub-02": cohort(12)["sub-02"][1:]})
    flags = ("--config-file", tmp_path / "out/logs/study.toml", "--question", "age", "--nprocs", 1)
    changed = app(moved / "données", tmp_path / "new", "group", *flags, "--skip-report")
    assert "records. Since it was run, sub-02/series.csv has changed." in changed.text


def test_a_question_that_fails_does_not_stop_the_next(app, study):
    result = app("--config-file", put(study, STUDY.replace('"dx"', '"arm"')), "--skip-report")
    assert result.code == 64
    assert result.text.splitlines()[-2].startswith("groups: It was not answered")
    assert len(load_results(study.with_name("out"), "age").summary()) == 1


def test_a_participants_job_writes_a_file_of_its_own(app, study):
    assert app("--config-file", study, "participant", "--participant-label", "03").code == 0
    (settings,) = questions(study.with_name("out") / "logs/sub-03_study.toml").values()
    assert settings.analysis_level == "participant"
    assert settings.selection.participant_label == ("03",)
