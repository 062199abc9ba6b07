"""Share among processes the work which threads cannot: parsing text, and drawing."""

import gc
import multiprocessing
import operator
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.io.write._atomic import discard_unfinished

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Helpers:
    """Helpers are processes whose warnings are relayed. With none, this process does the work."""

    def __init__(self, pool: ProcessPoolExecutor | None = None) -> None:
        self._pool = pool

    def stream(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """Return the results in order. The helpers begin before any is asked for."""
        task = partial(_with_warnings, function)
        return _relayed(self._pool.map(task, items) if self._pool else map(task, items))


def _with_warnings(function: Callable[[_Item], _Result], item: _Item) -> tuple[_Result, list[str]]:
    with collected_warnings() as notes:
        result = function(item)
    return result, notes


def _relayed(outcomes: Iterator[tuple[_Result, list[str]]]) -> Iterator[_Result]:
    for result, notes in outcomes:
        for note in notes:
            warnings.warn(note, stacklevel=2)
        yield result


@contextmanager
def started(count: int, warm_up: Callable[[], object] = int) -> Iterator[Helpers]:
    """Start ``count`` helpers, one of which calls ``warm_up`` while this process goes on.

    They are forked, so start them before any data are read or any lock is taken. Only on Linux is
    that safe with the numerical libraries.
    """
    pool, others = None, set(multiprocessing.active_children())
    if count and sys.platform == "linux" and not multiprocessing.current_process().daemon:
        gc.freeze()  # Or a collection would copy every page that the processes share.
        with suppress(OSError, NotImplementedError):  # As in a container with no /dev/shm.
            forking = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin)
            # If it fails, so will the task that needed it, and that one is heard.
            forking.submit(_with_warnings, operator.call, warm_up)
            pool = forking
        gc.unfreeze()
    processes = set(multiprocessing.active_children()) - others
    try:
        yield Helpers(pool)
    except BaseException:
        if pool:  # A helper that is stopped halfway through a result would block the pool.
            pool.shutdown(cancel_futures=True)
        raise
    finally:
        if pool:
            pool.shutdown(wait=False)
        for process in processes:  # They may still be warming up.
            process.terminate()
            process.join()


def _begin() -> None:
    def stop(*_: object) -> None:
        discard_unfinished()
        os._exit(0)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        stop()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, stop)
    threading.Thread(target=follow_parent, daemon=True).start()
