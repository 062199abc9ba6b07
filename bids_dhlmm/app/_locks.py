"""Let several questions use one output folder at once. A lock ends with its process."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from bids_dhlmm.errors import CannotCreate

if TYPE_CHECKING:  # The parser imports this, before NumPy may be.
    from bids_dhlmm.io.write._derivative import Derivative

_NAME = ".group.lock"
#: In seconds: long enough for another job to have looked whether a lock is free.
PATIENCE = 0.3


@contextmanager
def only_job(output: "Derivative") -> Iterator[None]:
    """Only one job may answer a question."""
    output.logs.mkdir(parents=True, exist_ok=True)
    lock = FileLock(output.logs / _NAME, timeout=PATIENCE)
    try:
        lock.acquire()
    except Timeout:
        raise CannotCreate(
            f"Another group job is writing to {output.root}. Wait for it, or give each its own "
            "--question."
        ) from None
    try:
        yield
    finally:
        lock.release()


def others_at_work(output: "Derivative") -> list[str]:
    """The other questions that are being answered."""
    logs, busy = output.root / "logs", []
    for path in (*logs.glob(_NAME), *logs.glob(f"*/{_NAME}")):
        try:
            if path.parent != output.logs:
                with FileLock(path, timeout=0):
                    pass
        except Timeout:
            busy.append("group" if path.parent == logs else path.parent.name)
    return busy


@contextmanager
def in_turn(folder: Path, names: Iterable[str]) -> Iterator[None]:
    """Wait for any job that is making the same things. A fixed order prevents a deadlock.

    The ``folder`` must be beside those things: jobs on one output may have different work folders.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name in sorted(set(names)):
            stack.enter_context(FileLock(folder / f".{name}.lock"))
        yield
