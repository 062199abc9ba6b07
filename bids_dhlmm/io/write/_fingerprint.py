"""Short digests that change whenever a file, a setting or the code does."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

import bids_dhlmm
from bids_dhlmm.io.text import require_file

#: A larger image is known by its size, its time of change and its two ends, so as not to read it.
READ_WHOLE_BYTES = 16 * 2**20
_END_BYTES = 2**16
_COMPUTING = ("analyses", "compare", "io", "measures", "signal", "stats", "steps", "study")


def digest(*values: Any) -> str:
    """Of anything that JSON, or failing that ``str``, can describe."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def content_digest(content: bytes) -> str:
    """What ``file_digest`` gives for a table with this content."""
    return hashlib.sha256(content).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Of a file's content, wherever it is mounted."""
    require_file(path)
    status = path.stat()
    with path.open("rb") as stream:
        if status.st_size <= READ_WHOLE_BYTES or ".nii" not in path.suffixes:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        start = stream.read(_END_BYTES)
        stream.seek(-_END_BYTES, 2)
        ends = hashlib.sha256(start + stream.read()).hexdigest()
    return digest(status.st_size, status.st_mtime_ns, ends)


@cache
def code_version(*modules: str) -> str:
    """The version, with a digest of some of the package's ``modules`` and of all that they import.

    By default that is all the code that computes results.
    """
    root = Path(bids_dhlmm.__file__).parent
    waiting = [root.joinpath(*name.split(".")).with_suffix(".py") for name in modules]
    waiting = waiting or [f for part in _COMPUTING for f in (root / part).rglob("*.py")]
    sources: dict[Path, str] = {}
    while waiting:
        if (file := waiting.pop()) in sources or not file.exists():
            continue
        sources[file] = file.read_text(encoding="utf-8")
        for module, names in re.findall(
            r"from bids_dhlmm\.(\S+) import (\([^)]*|.*)", sources[file]
        ):
            path = root.joinpath(*module.split("."))
            waiting += [path.with_suffix(".py"), path / "__init__.py"]
            waiting += [path / f"{name}.py" for name in re.findall(r"\w+", names) if path.is_dir()]
    return f"{bids_dhlmm.__version__}+{digest(*map(sources.get, sorted(sources)))[:8]}"
