"""Compute short digests that change whenever a file, a setting or the code does."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

import bids_dhlmm
from bids_dhlmm.io.text import require_file

#: A larger image is known by its size, its time of change and its two ends, so as not to read it.
READ_WHOLE_BYTES = 16 * 2**20
_END_BYTES = 2**16


def digest(*values: Any) -> str:
    """Return a digest of anything that JSON, or failing that ``str``, can describe."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def content_digest(content: bytes) -> str:
    """Return what ``file_digest`` gives for a table with this content."""
    return hashlib.sha256(content).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Return a digest of a file's content, wherever it is mounted."""
    content, status = checksum(path), path.stat()
    return digest(content, status.st_mtime_ns) if _is_large_image(path, status.st_size) else content


def checksum(path: Path) -> str:
    """Return the start of a file's SHA-256; for a large image, that of its size and its ends."""
    require_file(path)
    status = path.stat()
    return _checksum(path, status.st_size, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns))


@cache
def _checksum(path: Path, size: int, _state: tuple[int, ...]) -> str:
    with path.open("rb") as stream:
        if not _is_large_image(path, size):
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        start = stream.read(_END_BYTES)
        stream.seek(-_END_BYTES, 2)
        return content_digest(b"%d%b%b" % (size, start, stream.read()))


def _is_large_image(path: Path, size: int) -> bool:
    return size > READ_WHOLE_BYTES and ".nii" in path.suffixes


@cache
def code_version() -> str:
    """Return the version with a digest of all the code, which no edit or renaming can escape."""
    root = Path(bids_dhlmm.__file__).parent
    files = sorted(root.rglob("*.py"))
    code = b"".join(
        file.relative_to(root).as_posix().encode() + file.read_bytes() for file in files
    )
    return f"{bids_dhlmm.__version__}+{content_digest(code)[:8]}"
