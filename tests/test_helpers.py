"""Helper processes share the work, change no result, and never outlive the command."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import psutil
import pytest

from bids_dhlmm._helpers import started
from bids_dhlmm.errors import as_app_error
from tests.files import PLAIN, cohort, snapshot, write_people, write_plain

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="helpers are forked")


def square(number):
    time.sleep(0.01)
    if number == 0:
        warnings.warn("the first", stacklevel=1)
    return number**2, os.getpid()


def test_results_and_warnings_come_in_order_from_both_processes():
    with started(2) as helpers, pytest.warns(UserWarning, match="the first"):
        squares, processes = zip(*helpers.stream(square, range(60)), strict=True)
    assert squares == tuple(k**2 for k in range(60))
    assert len(set(processes)) == 2
    assert not any(map(psutil.pid_exists, set(processes)))


def test_helpers_work_before_any_result_is_asked_for(tmp_path):
    with started(1) as helpers:
        results, deadline = helpers.stream(Path.touch, [tmp_path / "done"]), time.time() + 30
        while not (tmp_path / "done").exists():
            assert time.time() < deadline
            time.sleep(0.01)
        assert list(results) == [None]


def test_a_helper_that_dies_ends_the_command_with_a_remedy():
    with pytest.raises(Exception) as caught, started(1) as helpers:
        list(helpers.stream(os._exit, range(60)))
    assert "lower --nprocs" in str(as_app_error(caught.value))


def test_helpers_end_when_the_command_is_killed():
    code = "from bids_dhlmm._helpers import started\nwith started(2): print(flush=True); input()"
    with psutil.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as command:
        command.stdout.readline()
        helpers = command.children()
        command.kill()
        assert len(helpers) == 2
        assert command.stdout.read() == b""


def test_only_what_changed_is_drawn_again_and_any_process_draws_alike(app, tmp_path):
    write_people(write_plain(tmp_path / "in", cohort(12)), dx=["a", "b"], age=range(12))

    def drawn(out, *flags):
        kept = set(tmp_path.glob(f"{out}/.work/kept/draw_*"))
        flags = (*PLAIN, "--group-by", "dx", "--n-permutations", 0, *flags)
        assert app(tmp_path / "in", tmp_path / out, "group", *flags).code == 0
        return len(set(tmp_path.glob(f"{out}/.work/kept/draw_*")) - kept)

    first = drawn("one", "--nprocs", 1)
    assert drawn("one", "--nprocs", 1) == 0
    assert 0 < drawn("one", "--nprocs", 1, "--covariates", "age") < first
    drawn("two", "--nprocs", 2, "--covariates", "age")
    for part in ("group", "sub-01"):
        assert snapshot(tmp_path / "one" / part) == snapshot(tmp_path / "two" / part) != {}
    assert len({(tmp_path / out / "group.html").read_text() for out in ("one", "two")}) == 1
