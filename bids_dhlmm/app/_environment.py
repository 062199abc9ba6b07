"""Set up the process: libraries' threads and caches, and what a signal does."""

import atexit
import gc
import getpass
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import connection
from pathlib import Path

from bids_dhlmm.io.write._atomic import discard_unfinished
from bids_dhlmm.settings import Settings

#: A container sets this to the folder of the kernels that were compiled when it was built.
KERNELS = "BIDS_DHLMM_KERNELS"
_INTERRUPTED = b"\nInterrupted. Run the same command again to resume.\n"


def configure_libraries() -> None:
    """Call this before NumPy, Numba, Matplotlib or Nipype is imported."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # The app's own workers use the CPUs.
    os.environ.update(NIPYPE_NO_ET="1", NO_ET="1", MPLBACKEND="Agg")


def prepare(settings: Settings) -> None:
    """Call this before Numba, Matplotlib or Nipype is imported."""
    configure_libraries()
    gc.set_threshold(50_000)  # Importing and drawing make many objects, and few are garbage.
    atexit.register(gc.freeze)  # Collecting the libraries' objects on the way out takes a second.
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        user = f"uid{os.getuid()}"
    os.environ.setdefault("LOGNAME", user)
    if not settings.execution.dry_run:
        use_writable_caches(settings.work_dir / "cache")


def use_writable_caches(folder: Path) -> None:
    """In a read-only image with no home, move the libraries' caches to ``folder``."""
    with suppress(OSError):  # An unwritable folder is reported when the output is created.
        if not os.access(os.environ.get("HOME", "/nonexistent"), os.W_OK):
            (folder / "matplotlib").mkdir(parents=True, exist_ok=True)
            os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
            os.environ.setdefault("XDG_CACHE_HOME", str(folder))
        if not os.access(os.environ.get("TMPDIR", "/tmp"), os.W_OK):
            folder.mkdir(parents=True, exist_ok=True)
            os.environ["TMPDIR"] = str(folder)
        if KERNELS in os.environ and "NUMBA_CACHE_DIR" not in os.environ:
            # Numba reads only a cache that it can also write to.
            os.environ["NUMBA_CACHE_DIR"] = str(folder / "numba")
            if not (folder / "numba").exists():
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=folder) as staging:
                    shutil.copytree(
                        os.environ[KERNELS], f"{staging}/numba", copy_function=shutil.copyfile
                    )
                    Path(staging, "numba").rename(folder / "numba")


@contextmanager
def prompt_exit() -> Iterator[None]:
    """On Ctrl-C or SIGTERM, exit at once: every output is whole or absent at any moment.

    An exception would not do. Nipype takes one for a failed node, and goes on to the next.
    """

    process = os.getpid()

    def stop(number: int, _frame: object) -> None:
        for child in (children := multiprocessing.active_children()):
            child.terminate()  # So that it too leaves no half-written file.
        deadline = time.monotonic() + 0.5
        for child in children:
            connection.wait([child.sentinel], max(deadline - time.monotonic(), 0))
            child.kill()
        discard_unfinished()
        with suppress(OSError, ValueError):
            if os.getpid() == process:  # Forked workers have this handler too.
                os.write(sys.stderr.fileno(), _INTERRUPTED)
        os._exit(128 + number)

    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    earlier = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
