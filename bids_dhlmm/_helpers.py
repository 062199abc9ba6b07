"""Processes that share the work which threads cannot: parsing text, and drawing."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.io.write._atomic import discard_unfinished

#: How many tasks each process gets before their results are handed on.
WINDOW = 48

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Helpers:
    """With no ``pool``, or once it has lost a process, all work is done in this one."""

    def __init__(self, pool: ProcessPoolExecutor | None = None, count: int = 0) -> None:
        self._pool, self._count = pool, count
        self._relays: list[ThreadPoolExecutor] = []

    def stream(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item], brief: bool = True
    ) -> Iterator[_Result]:
        """The results in order. Helpers start at once, from the front.

        This process joins in from the back when it asks for the first result.
        If tasks are ``brief``, each helper always has its next one waiting.
        """
        task, items = partial(_with_warnings, function), iter(items)
        # Threads hand the tasks over one by one, so that the rest can still be taken back.
        self._relays.append(relay := ThreadPoolExecutor(max(self._count * (1 + brief), 1)))

        def hand_out() -> list[tuple[_Item, Future[Any]]]:
            window = islice(items, WINDOW * self._count + 1)
            return [(item, relay.submit(self._ask, task, item)) for item in window]

        def results(window: list[tuple[_Item, Future[Any]]]) -> Iterator[_Result]:
            try:
                while window:
                    yield from _collect(task, window)
                    window = hand_out()
            finally:
                relay.shutdown(cancel_futures=True)

        return results(hand_out())

    def settle(self) -> None:
        """Drop waiting tasks, and let begun ones end: half a result would block the pool."""
        for relay in self._relays:
            relay.shutdown(cancel_futures=True)

    def _ask(self, task: Callable[[_Item], _Result], item: _Item) -> _Result | None:
        with suppress(BrokenProcessPool):
            return self._pool.submit(task, item).result() if self._pool else None
        return None


def _collect(
    task: Callable[[_Item], Any], window: list[tuple[_Item, Future[Any]]]
) -> Iterator[Any]:
    """Do here, from the back, what no helper has begun; then yield every result in order."""
    own: dict[int, Any] = {}
    for k, (item, future) in reversed(list(enumerate(window))):
        if not future.cancel():
            break
        own[k] = task(item)
    for k, (item, future) in enumerate(window):
        result, notes = own.pop(k, None) or future.result() or task(item)
        for note in notes:
            warnings.warn(note, stacklevel=3)
        yield result


def _with_warnings(function: Callable[[_Item], _Result], item: _Item) -> tuple[_Result, list[str]]:
    with collected_warnings() as notes:
        result = function(item)
    return result, notes


@contextmanager
def started(count: int, warm_up: Callable[[], object] = int) -> Iterator[Helpers]:
    """Helpers that ``warm_up`` while this process goes on.

    They are forked, so start them before any data are read or any lock is taken. Only on Linux is
    that safe with the numerical libraries.
    """
    pool, others = None, set(multiprocessing.active_children())
    if count and sys.platform == "linux" and not multiprocessing.current_process().daemon:
        gc.freeze()  # Or a collection would copy every page that the processes share.
        with suppress(OSError, NotImplementedError):  # As in a container with no /dev/shm.
            forking = ProcessPoolExecutor(
                count, multiprocessing.get_context("fork"), _begin, (warm_up,)
            )
            forking.submit(int)
            pool = forking
        gc.unfreeze()
    processes = set(multiprocessing.active_children()) - others
    helpers = Helpers(pool, count if pool else 0)
    try:
        yield helpers
    finally:
        helpers.settle()
        if pool:
            pool.shutdown(wait=False)
        for process in processes:
            process.terminate()
            process.join()


def _begin(warm_up: Callable[[], object]) -> None:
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
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        warm_up()  # If it fails, so will the task that needed it, and that one is heard.
