"""Show how far long work has come: a bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

#: A log gets a line after this many seconds.
SECONDS_BETWEEN_LINES = 3.0

_Item = TypeVar("_Item")
#: When progress was last shown. It outlasts a step, so that two short silences do not add up.
_shown_at = time.monotonic()


def _mark_shown() -> None:
    global _shown_at
    _shown_at = time.monotonic()


@contextmanager
def working(label: str) -> Iterator[None]:
    """Say every few seconds that this goes on, while nothing within it shows its own progress."""
    ended, start = threading.Event(), time.monotonic()

    def watch() -> None:
        while not ended.wait(SECONDS_BETWEEN_LINES / 3):
            if time.monotonic() - _shown_at > 1.2 * SECONDS_BETWEEN_LINES:
                tqdm.write(f"{label}: at work, {time.monotonic() - start:.0f} s", sys.stderr)
                _mark_shown()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


@contextmanager
def progress(
    label: str, total: int, unit: str, show: bool = True, if_slow: bool = False
) -> Iterator[Callable[[], object]]:
    """Yield the function to call when one more ``unit`` is done."""
    if not show or sys.stderr.isatty():
        with tqdm(
            total=total, desc=label, unit=unit, disable=not show, leave=False, delay=if_slow
        ) as bar:

            def update() -> None:
                if bar.update():
                    _mark_shown()

            yield update
        return
    done, start = 0, time.monotonic()
    last = start

    def advance() -> None:
        nonlocal done, last
        done, now = done + 1, time.monotonic()
        if (done == total and not if_slow) or now - last > SECONDS_BETWEEN_LINES:
            print(
                f"{label}: {done / total:.0%} of {total} {unit}(s), {now - start:.0f} s",
                file=sys.stderr,
            )
            last = now
            _mark_shown()

    yield advance


def tracked(
    items: Iterable[_Item],
    label: str,
    total: int,
    unit: str,
    show: bool = True,
    if_slow: bool = False,
) -> Iterator[_Item]:
    """Yield the ``items`` and show their progress; with ``if_slow``, only if they take seconds."""
    with progress(label, total, unit, show, if_slow) as advance:
        for item in items:
            yield item
            advance()
