import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from bids_dhlmm import __version__
from bids_dhlmm.app import boutiques
from bids_dhlmm.app._parser import build_parser, parse_settings
from bids_dhlmm.app._reference import reference
from bids_dhlmm.errors import AppError
from bids_dhlmm.pipeline import _resources as resources
from bids_dhlmm.pipeline._execution import Executor
from bids_dhlmm.stats import _limits as limits
from tests.files import PLAIN, cohort, put, write_plain

ROOT = Path(__file__).parents[2]


def parse(text):
    return parse_settings(["in", "out", "group", *text.split()])


def test_flags_may_be_spelled_with_underscores():
    assert parse("--participant_label a_b --n_cpus=2 --mem_mb 900") == parse(
        "--participant-label a_b --nprocs 2 --mem-mb 900"
    )


@pytest.mark.parametrize(
    "memory", ["--mem 1500", "--mem 1.5G", "--mem 1500MB", "--mem-gb 1.5", "--mem_gb 1500m"]
)
def test_flags_that_are_typed_from_habit(memory):
    words = f"-t rest in out group --notrack --skip_bids_validator {memory}".split()
    settings = parse_settings(words)
    assert settings.selection == parse("--task-id rest --skip-bids-validation").selection
    assert settings.execution.mem_mb == 1500


@pytest.mark.parametrize(
    "options",
    [
        *(
            "--alpha 2",
            "--tr 2000",
            "--tr nan",
            "--proxy-a best",
            "--nprocs 0",
            "--model glm",
            "--block 1",
        ),
        *("--regions-in-rows", "--serial none --ar-order 2", "--high-pass 0.1 --low-pass 0.01"),
        "--use-plugin Nonesuch",
        "--model none ggm",
        *("--mem lots", "--mem 0", "--mem-mb 900 --mem-gb 2"),
    ],
)
def test_a_usage_error_names_its_flag(app, tmp_path, options):
    result = app(tmp_path / "in", tmp_path / "out", "group", *options.split())
    assert result.code == 64
    assert re.findall(r"--[\w-]+", options)[-1] in result.text


def test_each_kind_of_fault_has_its_exit_code(app, tmp_path):
    data, out = write_plain(tmp_path / "in", cohort(5)), tmp_path / "out"
    assert app(tmp_path / "absent", out, "group").code == 66
    assert app(data, out, "group").code == 16
    assert app(data, out, "group", *PLAIN, "--participant-label", "99").code == 18
    assert app(data, put(tmp_path / "file") / "out", "group", *PLAIN).code == 73
    assert __version__ in app("--version").text


def test_the_scheduler_limits_the_cpus_and_memory(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    executor = Executor(parse("--nprocs 8 --omp-nthreads 4"))
    assert executor.cpus == 1
    assert executor.threads == 1
    assert round(executor.memory_mb) == 1049


def test_a_plugin_file_configures_the_executor(tmp_path):
    path = put(
        tmp_path / "p.yml", "plugin: slurm \r\nplugin_args: {max_jobs: 3}\r\n".encode("utf-16")
    )
    executor = Executor(parse(f"--use-plugin {path} --omp-nthreads 16"))
    assert executor.plugin == "SLURM"
    assert executor.arguments == {"max_jobs": 3}
    assert executor.threads == 16


def test_the_limits_are_well_above_real_use_and_the_advice_fits(tmp_path, monkeypatch):
    assert limits.MAX_REGIONS >= 1200
    assert limits.MAX_SUBJECTS >= 10_000
    assert limits.MAX_FRAMES >= 50_000

    def fit(subjects, regions):
        return resources.budget("ggm", (subjects, regions, 300 * subjects), 2, 800, tmp_path)

    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1e15))
    with pytest.raises(AppError, match="the limit is"):
        fit(limits.MAX_SUBJECTS + 1, 10)
    with pytest.raises(AppError) as error:
        fit(3000, 400)
    subjects, regions = map(
        int, re.search(r"fit (\d+) subjects or (\d+) regions", str(error.value)).groups()
    )
    assert fit(subjects, 400).on_disk
    assert fit(3000, regions).on_disk
    for size in ((subjects + 1, 400), (3000, regions + 1)):
        with pytest.raises(AppError, match="MB of memory"):
            fit(*size)


def test_the_boutiques_descriptor_is_current_and_valid():
    assert json.loads((ROOT / "boutiques.json").read_text()) == boutiques.descriptor()
    bosh = Path(sys.executable).with_name("bosh")
    subprocess.run([bosh, "validate", "--bids", ROOT / "boutiques.json"], check=True)


def test_the_singularity_definition_parses_and_its_files_exist():
    from spython.main.parse.parsers import SingularityParser

    (recipe,) = SingularityParser(str(ROOT / "singularity.def")).recipe.values()
    assert f"BASE_IMAGE={recipe.fromHeader}" in (ROOT / "Dockerfile").read_text()
    assert len(recipe.files) == 7
    assert all((ROOT / line.split()[0]).exists() for line in recipe.files)
    assert "bids-dhlmm" in str(recipe.cmd)


@pytest.mark.parametrize("name", ["Dockerfile", "singularity.def", "CITATION.cff"])
def test_versions_agree(name):
    assert __version__ in (ROOT / name).read_text()


def test_the_manuals_page_of_flags_is_current_and_complete():
    page = (ROOT / "docs/flags.md").read_text()
    assert page == reference()
    flags = {flag for action in build_parser()._actions for flag in action.option_strings}
    assert flags - {"-h"} <= set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", page))


def test_help_shows_a_first_studys_flags_and_help_all_every_one(app):
    short, full = (re.findall(r"(?m)^  (--[\w-]+)", app(f).text) for f in ("--help", "--help-all"))
    assert "--group-by" in short
    assert len(short) <= 18
    assert len(full) == len(build_parser()._actions) - 4  # The three arguments, and -h.
