"""Let several questions use one output folder at once. A lock ends with its process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from bids_dhlmm.errors import CannotCreate
from bids_dhlmm.io.write._locks import Busy, locked

if TYPE_CHECKING:  # The parser imports this, before NumPy may be.
    from bids_dhlmm.io.write._derivative import Derivative

_NAME = ".group.lock"
#: In seconds: long enough for another job to have looked whether a lock is free.
PATIENCE = 0.3


@contextmanager
def only_job(output: "Derivative") -> Iterator[None]:
    """Only one job may answer a question."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(output.logs / _NAME, PATIENCE))
        except Busy:
            raise CannotCreate(
                f"Another group job is writing to {output.root}. Wait for it, or give each its own "
                "--question."
            ) from None
        yield


def others_at_work(output: "Derivative") -> list[str]:
    """Return the other questions that are being answered."""
    logs, busy = output.root / "logs", []
    for path in (*logs.glob(_NAME), *logs.glob(f"*/{_NAME}")):
        try:
            if path.parent != output.logs:
                with locked(path, 0):
                    pass
        except Busy:
            busy.append("group" if path.parent == logs else path.parent.name)
    return busy
