"""Time a piece of work in a process of its own, so that its peak memory is its own too."""

import multiprocessing
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    result: Any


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
