"""Write files so that each is either whole or absent, whatever stops the process."""

import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

#: An unfinished file that nobody has touched for this long belongs to a dead process.
ABANDONED_SECONDS = 600

_unfinished: set[Path] = set()


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a hidden ``.part`` file, which takes the name ``path`` once it is on disk in full."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    _unfinished.add(partial)
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            partial.unlink()
        _unfinished.discard(partial)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file. A link to the same content, as DataLad makes of a saved file, is left alone."""
    if path.is_symlink() and path.is_file() and path.read_bytes() == content:
        return
    with atomic_file(path) as stream:
        stream.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(
        path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=str) + "\n"
    )


def discard_unfinished() -> None:
    """Remove what this process is in the middle of writing, just before it exits."""
    for partial in list(_unfinished):
        with suppress(OSError):
            partial.unlink()


def discard_abandoned(folder: Path) -> None:
    """Remove what killed processes left in ``folder``."""
    for partial in folder.glob(".*.part"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > ABANDONED_SECONDS:
                partial.unlink()
