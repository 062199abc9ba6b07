"""Send messages and Python's warnings to the terminal, and keep the cautions for the report."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bids_dhlmm._cautions import Caution, Rank
from bids_dhlmm.errors import LeftOut, as_app_error

log = logging.getLogger("bids_dhlmm")


class _Terminal(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.cautions: list[str] = []
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message, serious = record.getMessage(), record.levelno >= logging.WARNING
        if serious and message in self._seen:
            return
        self._seen.add(message)
        if serious and not hasattr(record, "housekeeping"):
            self.cautions.append(Caution(message, getattr(record, "rank", None)))
        print(f"{record.levelname.lower()}: {message}" if serious else message, file=sys.stderr)


@contextmanager
def reporting(verbosity: int) -> Iterator[list[str]]:
    """Yield a list that gathers every warning and error that bears on the results."""

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        for_developers = issubclass(category, DeprecationWarning | FutureWarning | ResourceWarning)
        rank = {"rank": Rank.SUBJECTS} if issubclass(category, LeftOut) else {}
        log.log(logging.DEBUG if for_developers else logging.WARNING, "%s", message, extra=rank)

    handler = _Terminal()
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if verbosity else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            yield handler.cautions
    finally:
        log.removeHandler(handler)


def exit_code_of(error: Exception) -> int:
    """Say what went wrong and return its exit code, unless it is a bug."""
    if (known := as_app_error(error)) is None:
        raise error
    log.error("%s", known)
    return known.exit_code
