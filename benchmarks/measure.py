"""Time a piece of work in a process of its own, so that its peak memory is its own too."""

import multiprocessing
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    result: Any
    #: Of a command: resident pages, shared ones counted in each process; and what it read.
    resident_mb: float = float("nan")
    read_gb: float = float("nan")


def in_fresh_process(
    prepare: Callable[[], Callable[[], Any]], cap: float | None = None
) -> Cost | None:
    """``prepare`` sets up, untimed, and returns the work. None if all that takes over ``cap`` s."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_measure, (prepare,)).get(cap)
        except multiprocessing.TimeoutError:
            return None


def _measure(prepare: Callable[[], Callable[[], Any]]) -> Cost:
    work = prepare()
    start = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    # Not getrusage, whose peak is inherited from the parent process.
    peak_kb = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return Cost(seconds, peak_kb * 1024 / 1e6, result)


def of_command(
    command: Sequence[object], environment: Mapping[str, str] | None = None, watch: bool = True
) -> Cost:
    """Memory is over all its processes, each page once. The result is its longest silence.

    To ``watch`` these takes some CPU from a command that would use it all.
    """
    with tempfile.NamedTemporaryFile("w+") as log:
        start = spoke = time.perf_counter()
        process = psutil.Popen(
            list(map(str, command)),
            stdout=log,
            stderr=subprocess.STDOUT,
            env=environment,
            cwd=tempfile.gettempdir(),
        )
        peak, resident, read, silence, size = 0, 0, 0, 0.0, 0
        if not watch:
            process.wait()
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                # Counting shared pages is slow, so it is done only at each new peak.
                if (now := sum(member.memory_info().rss for member in family)) > 1.01 * resident:
                    resident = now
                    peak = max(peak, sum(member.memory_full_info().pss for member in family))
                read = max(read, sum(member.io_counters().read_chars for member in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.05)
            silence = max(silence, time.perf_counter() - spoke)
            if size != (size := Path(log.name).stat().st_size):
                spoke = time.perf_counter()
        if process.returncode:
            raise RuntimeError(Path(log.name).read_text()[-2000:])
        return Cost(time.perf_counter() - start, peak / 1e6, silence, resident / 1e6, read / 1e9)
