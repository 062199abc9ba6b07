"""Take a lock that jobs on any machine respect, and that does not outlive its job."""

import fcntl
import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from bids_dhlmm.errors import Unfinished

log = logging.getLogger(__name__)
#: In seconds. Without flock, a holder that has not renewed its lease for so long is taken as dead.
LEASE = 30.0
#: In seconds: a wait is explained after the first, and given up after the second.
QUIET_WAIT, LONGEST_WAIT = 2.0, 86_400.0
#: For a lock that is held only to write a few small files.
BRIEF_WAIT = 600.0


class Busy(Unfinished):
    """A job that is alive holds the lock."""


@contextmanager
def locked(path: Path, patience: float = LONGEST_WAIT) -> Iterator[None]:
    """Hold a lock, or raise ``Busy`` if its holder is still at work after ``patience`` seconds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    while path.is_symlink():  # DataLad has saved it. To delete it could undo another job's lock.
        path = path.with_name(f"{path.name}~")
    lock: BaseFileLock = FileLock(path)
    if not _has_flock(path.parent):
        lock = SoftFileLease(path, lease_duration=LEASE)
        patience = max(patience, 1.5 * LEASE)  # Only then is a dead holder told from a living one.
    try:
        try:
            lock.acquire(min(patience, QUIET_WAIT))
        except Timeout:
            if patience > QUIET_WAIT:
                log.info("Waiting for another job, which holds %s.", path)
            lock.acquire(max(patience - QUIET_WAIT, 0))
    except Timeout:
        raise Busy(
            f"Another job still holds {path}. Run the same command again when it has ended; or if "
            "no job is running, delete that file."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def in_turn(folder: Path, names: Iterable[str], patience: float = LONGEST_WAIT) -> Iterator[None]:
    """Wait for any job that is making the same things. A fixed order prevents a deadlock.

    The ``folder`` must be beside those things: jobs on one output may have different work folders.
    """
    with ExitStack() as stack:
        for name in sorted(set(names)):
            stack.enter_context(locked(folder / f".{name}.lock", patience))
        yield


def _has_flock(folder: Path) -> bool:
    """Lustre and NFS may be mounted without it."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
