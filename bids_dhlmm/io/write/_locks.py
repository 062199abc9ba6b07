"""A lock that jobs on any machine respect, and that does not outlive its job."""

import fcntl
import logging
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from bids_dhlmm.errors import Unfinished

log = logging.getLogger(__name__)
#: In seconds. Without flock, a holder touches its file this often, and is dead after that silence.
HEARTBEAT, SILENCE = 1.0, 30.0
#: A wait is explained after so long, and then again at these intervals; and given up after a day.
QUIET_WAIT, REMINDER, LONGEST_WAIT = 2.0, 600.0, 86_400.0
_POLL = 0.05


class Busy(Unfinished):
    """A job that is alive holds the lock."""


@contextmanager
def locked(path: Path, patience: float = LONGEST_WAIT) -> Iterator[None]:
    """Raises ``Busy`` if its holder is still at work after ``patience`` seconds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    by_system = _has_flock(path.parent)
    lock = FileLock(path) if by_system else SoftFileLock(path)
    _acquire(lock, path, by_system, patience)
    with ExitStack() as stack:
        stack.callback(lock.release)
        if not by_system:
            stack.enter_context(_heartbeat(path))
        yield


def _has_flock(folder: Path) -> bool:
    """Lustre and NFS may be mounted without it."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _acquire(lock: BaseFileLock, path: Path, by_system: bool, patience: float) -> None:
    """Silence is timed here, as other machines' clocks may differ."""
    began = heard = time.monotonic()
    alive, beat, remind = by_system, _last_beat(path), QUIET_WAIT
    while True:
        with suppress(Timeout):
            lock.acquire(timeout=0)
            return
        now = time.monotonic()
        if not by_system and (latest := _last_beat(path)) != beat:
            alive, beat, heard = True, latest, now
        elif not by_system and now - heard > SILENCE:
            log.info("The job that held %s has died, so this one goes on.", path)
            path.unlink(missing_ok=True)
            alive, heard = False, now
        if alive and now - began > patience:
            raise Busy(
                f"Another job still holds {path}. Run the same command again when it has ended."
            )
        if now - began > remind:
            log.info("Waiting for another job, which holds %s.", path)
            remind += REMINDER
        time.sleep(_POLL)


def _last_beat(path: Path) -> int | None:
    """Only opening a file makes NFS ask for its present state."""
    with suppress(OSError), path.open("rb") as stream:
        return os.fstat(stream.fileno()).st_mtime_ns
    return None


@contextmanager
def _heartbeat(path: Path) -> Iterator[None]:
    def beat() -> None:
        while not done.wait(HEARTBEAT):
            with suppress(OSError):
                os.utime(path)

    done = threading.Event()
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
