"""Each fault is caused for real, in a process of its own."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Future

import numpy as np
import psutil
import pytest
from filelock import FileLock

from nipype_interfaces.plugins import WatchfulMultiProc
from tests.files import PLAIN, cohort, edges, one, put, snapshot, write_plain

TIMEOUT = 120
pytestmark = pytest.mark.xdist_group("faults")


def command(*arguments):
    return [sys.executable, "-m", "bids_dhlmm", *map(str, arguments)]


def start(*arguments, **options):
    return subprocess.Popen(
        command(*arguments), stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def finish(process):
    """Ends only once every process that holds the pipe, workers too, has exited."""
    text = process.communicate(timeout=TIMEOUT)[1]
    assert "Traceback" not in text
    return process.returncode, text


def wait_for(folder, pattern, process):
    deadline = time.monotonic() + TIMEOUT
    while not any(folder.glob(pattern)):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


def results(out):
    return {
        name: content
        for name, content in snapshot(out, "*.tsv").items()
        if name.startswith(("group", "sub-"))
    }


@pytest.fixture(scope="module")
def study(simulated, tmp_path_factory):
    """A command's arguments, given its output folder, and an undisturbed run's results."""

    def arguments(out, level="group"):
        flags = ["--n-blocks", 8, "--omp-nthreads", 1, "--skip-report"]
        return [simulated.root, out, level, "--atlas", simulated.atlas, *flags]

    out = tmp_path_factory.mktemp("undisturbed")
    assert finish(start(*arguments(out)))[0] == 0
    return arguments, results(out)


def kill_a_worker(process):
    """Kill the youngest child, as the older ones are the helpers that read and write."""
    max(psutil.Process(process.pid).children(), key=psutil.Process.create_time).kill()


#: What marks a finished block of nodes, and a finished run.
BLOCK, SERIES = f".work/group_wf/*/block_*/_0x{'?' * 32}.json", "sub-*/func/*_timeseries.json"


@pytest.mark.parametrize(
    ("moment", "disturb", "code"),
    [
        (SERIES, lambda process: process.kill(), -signal.SIGKILL),
        (BLOCK, lambda process: process.kill(), -signal.SIGKILL),
        (BLOCK, lambda process: process.terminate(), 143),
        (SERIES, lambda process: os.killpg(process.pid, signal.SIGINT), 130),
        (BLOCK, kill_a_worker, 75),
        ("group/*_edges.tsv", lambda process: process.kill(), -signal.SIGKILL),
    ],
    ids=["SIGKILL-extracting", "SIGKILL-fitting", "SIGTERM", "Ctrl-C", "worker", "SIGKILL-writing"],
)
def test_a_stopped_run_resumes_to_the_same_results(
    study, app, no_figures, tmp_path, moment, disturb, code
):
    arguments, expected = study
    if disturb is kill_a_worker and len(os.sched_getaffinity(0)) < 2:
        pytest.skip("one CPU means no workers")
    process = start(*arguments(tmp_path), "-w", tmp_path / ".work")
    wait_for(tmp_path, moment, process)
    disturb(process)
    assert finish(process)[0] == code
    assert results(tmp_path).items() <= expected.items()
    blocks = [marker.with_name("block.npz") for marker in tmp_path.glob(BLOCK)]
    finished = {path: path.stat().st_mtime_ns for path in (*tmp_path.glob(SERIES), *blocks)}
    assert app(*arguments(tmp_path), "-w", tmp_path / ".work", "--nprocs", 1).code == 0
    assert results(tmp_path) == expected
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


@pytest.mark.parametrize("size", [300, 20_000, 100_000])
def test_a_file_size_limit_leaves_nothing_half_written(study, app, no_figures, tmp_path, size):
    arguments, expected = study

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    code, text = finish(start(*arguments(tmp_path), "--nprocs", 1, preexec_fn=limit))
    assert code == 74
    assert "Free some space" in text
    assert results(tmp_path).items() <= expected.items()
    assert not list(tmp_path.rglob("*.part"))
    assert app(*arguments(tmp_path), "--nprocs", 1).code == 0
    assert results(tmp_path) == expected


@pytest.mark.parametrize("size", ["200k", "900k"])
def test_a_full_disk_is_named_and_spoils_no_result(study, app, no_figures, tmp_path, size):
    arguments, expected = study
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*mount, f"mount -t tmpfs none {tmp_path}"]).returncode
    ):
        pytest.skip("a small file system cannot be mounted here")
    out, script = (
        tmp_path / "out",
        f'mount -t tmpfs -o size={size} none out; "$@"; code=$?; cp -a out kept; exit $code',
    )
    out.mkdir()
    full = subprocess.Popen(
        [*mount, script, "sh", *command(*arguments(out))],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    )
    code, text = finish(full)
    assert code == 74
    assert "No space left" in text
    (tmp_path / "kept").replace(out)
    assert results(out).items() <= expected.items()
    assert app(*arguments(out), "--nprocs", 1).code == 0
    assert results(out) == expected


def test_a_worker_that_cannot_store_its_failure_is_not_taken_for_killed():
    plugin, future = WatchfulMultiProc({"n_procs": 1}), Future()
    future.set_exception(OSError(errno.ENOSPC, "No space left on device"))
    plugin._async_callback(future)
    with pytest.raises(OSError, match="No space left"):
        plugin._send_procs_to_workers()


def test_many_jobs_share_one_output_folder(study, app, no_figures, tmp_path):
    arguments, expected = study
    labels = [("01", "02"), ("02", "03"), ("04", "05", "06")]
    jobs = [
        start(*arguments(tmp_path, "participant"), "--nprocs", 1, "--participant-label", *chosen)
        for chosen in labels
    ]
    assert [finish(job)[0] for job in jobs] == [0] * 3
    jobs = [start(*arguments(tmp_path), "--nprocs", 1, "--block", block) for block in (1, 5)]
    assert [finish(job)[0] for job in jobs] == [0] * 2
    assert not (tmp_path / "group").exists()
    merged = app(*arguments(tmp_path), "--nprocs", 1)
    assert "Reusing 6 finished runs" in merged.text
    assert "Reusing 2 finished blocks" in merged.text
    assert results(tmp_path) == expected
    with FileLock(tmp_path / "logs/.group.lock"):
        code, text = finish(start(*arguments(tmp_path)))
    assert code == 73
    assert "Another group job" in text


@pytest.fixture
def plain(app, tmp_path, no_figures):
    write_plain(tmp_path / "in", cohort())
    return lambda *options, out="out": app(
        tmp_path / "in", tmp_path / out, "group", *PLAIN, *options
    )


def test_a_changed_input_is_noticed_even_at_the_same_size_and_time(plain, tmp_path):
    plain()
    before, path = edges(tmp_path / "out"), tmp_path / "in/sub-07/series.csv"
    status = path.stat()
    put(path, path.read_text().replace("r0,r1", "r1,r0"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "Reusing 19 finished runs" in plain().text
    assert plain(out="fresh").code == 0
    assert edges(tmp_path / "out").equals(edges(tmp_path / "fresh"))
    assert not np.allclose(edges(tmp_path / "out").effect, before.effect)


@pytest.mark.parametrize(
    "options", [["--proxy-a", 1], ["--serial", "none"], ["--dummy-scans", 5], ["--alpha", 0.5]]
)
def test_other_settings_give_new_results_and_keep_the_old(plain, tmp_path, options):
    plain()
    old = one(tmp_path, "out/group/*_edges.tsv").read_bytes()
    assert "previous" not in plain("--nprocs", 1).text
    assert "were moved to" in plain(*options).text
    assert plain(*options, out="fresh").code == 0
    assert results(tmp_path / "out") == results(tmp_path / "fresh")
    assert one(tmp_path, "out/previous/*/group/*_edges.tsv").read_bytes() == old


def test_a_second_model_joins_the_first(plain, tmp_path):
    assert plain("--model", "ggm", "mevar", out="both").code == 0
    assert plain("--model", "ggm").code == plain("--model", "mevar").code == 0
    assert [len(edges(tmp_path / "out", f"desc-{model}")) for model in ("ggm", "mevar")] == [15, 36]
    assert results(tmp_path / "out") == results(tmp_path / "both")


def test_a_damaged_output_is_made_again(plain, tmp_path):
    plain()
    expected, series = results(tmp_path / "out"), one(tmp_path, "out/sub-03/func/*_timeseries.tsv")
    put(series, "".join(series.read_text().splitlines(True)[:-4]))
    assert plain().code == 0
    assert results(tmp_path / "out") == expected


def test_too_little_memory_is_refused_at_once_with_what_would_fit(app, tmp_path):
    write_plain(tmp_path / "in", cohort(20, 300, 12))
    result = app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, "--mem-mb", 520, "--nprocs", 1)
    assert result.code == 64
    assert "That would fit" in result.text
    assert not (tmp_path / "out").exists()


def test_an_output_of_a_newer_format_is_left_alone(plain, tmp_path):
    put(tmp_path / "out/dataset_description.json", {"OutputFormatVersion": 2})
    assert plain().code == 73
