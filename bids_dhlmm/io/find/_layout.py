"""List a derivative dataset's runs, and query them with pybids."""

import os
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import UsageError
from bids_dhlmm.io.find._names import KEYS, pattern_of
from bids_dhlmm.io.text import read_config
from bids_dhlmm.io.text._decoding import is_archive
from bids_dhlmm.io.write._fingerprint import content_digest, digest
from bids_dhlmm.io.write._locks import locked

BOLD = (
    r"(desc-preproc_bold\.nii(\.gz)?"
    r"|^(?!.*_desc-(?!preproc)).*_hemi-[LR][_.].*func\.gii"
    r"|_bold_.*preproc\.nii(\.gz)?"  # fMRIPrep before 1.2
    r"|^(?!.*_desc-(?!preproc)).*_bold\.dtseries\.nii)$"  # XCP-D's side files all have a desc.
)
DENOISED = (
    r"_desc-(?![^_]*Smoothed_)[^_]*([dD]enoised|residual|[cC]lean|AROMA)[^_]*"
    r"_bold\.(nii(\.gz)?|dtseries\.nii)$"
)
SERIES = (
    r"_(atlas|seg)-.*(_timeseries\.(tsv|1D|ptseries\.nii)"
    r"|_bold\.ptseries\.nii|_desc-timeseries_bold\.tsv)$"  # Early XCP-D
)

#: pybids's names for entities, where they differ from the keys in file names.
_LONG_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}
_ALIASES = _LONG_NAMES | {"segmentation": "seg", "resolution": "res", "density": "den"}
_CONFIG = {
    "name": "bids-dhlmm",
    "entities": [
        {"name": _LONG_NAMES.get(key, key), "pattern": pattern_of(key)}
        | (
            {"dtype": "int", "pattern": pattern_of(key).replace("-(", r"-(?=\d+_)(")}
            if key in ("run", "echo")
            else {}
        )
        for key in KEYS
    ]
    + [
        {"name": "suffix", "pattern": r"_([a-zA-Z0-9]+)\.[^_/\\]+$"},
        {"name": "extension", "pattern": r"_[a-zA-Z0-9]+(\.[^_/\\]+)$"},
    ],
}


def func_files(root: Path, subjects: Sequence[str] = ()) -> Iterator[Path]:
    """Every file under the subjects' ``func`` folders. No other subject's folder is opened."""
    folders = [root / f"sub-{label}" for label in subjects] or sorted(root.glob("sub-*"))
    for folder in folders:
        for func in (folder / "func", *sorted(folder.glob("ses-*/func"))):
            for parent, _, names in os.walk(func, followlinks=True):
                yield from (Path(parent, name) for name in sorted(names) if name[0] != ".")


def what_is_not_there(top: Path) -> str:
    """Why a folder may seem to hold nothing: it is packed, or DataLad has not installed it."""
    near = [*top.glob("*"), *top.glob("derivatives/*")]
    if archive := next(filter(is_archive, sorted(near)), None):
        return f"It holds archives, such as {archive.name}. Unpack them first."
    if (top / ".gitmodules").exists() and any(p.is_dir() and not any(p.iterdir()) for p in near):
        return "It has subdatasets that are not installed. Fetch them with `datalad get`."
    return ""


def read_filters(path: Path) -> dict[str, Any]:
    """The ``bold`` query of an fMRIPrep-style filter file, or a bare query."""
    content = read_config(path)
    if any(isinstance(value, dict) for value in content.values()):
        if not isinstance(content.get("bold", content.get("timeseries")), dict):
            raise UsageError(f'{path} has no "bold" section, so it would filter nothing. Add one.')
        content = content.get("bold", content.get("timeseries", {}))
    known = [entity["name"] for entity in _CONFIG["entities"]]  # type: ignore[index]
    filters = {_ALIASES.get(key.lower(), key.lower()): value for key, value in content.items()}
    filters.pop("datatype", None)
    if unknown := sorted(set(filters) - set(known)):
        raise UsageError(f"{path} filters on {unknown}, which is not among the entities {known}.")
    return filters


def query(
    root: Path,
    files: Sequence[Path],
    subjects: Sequence[str],
    filters: dict[str, Any],
    database_dir: Path | None,
) -> set[Path]:
    """Those of ``files`` (all the runs of ``subjects``) that pybids selects with ``filters``."""
    return select(root, files, subjects, [filters], database_dir)[0]


def select(
    root: Path,
    files: Sequence[Path],
    subjects: Sequence[str],
    queries: Sequence[dict[str, Any]],
    database_dir: Path | None,
) -> list[set[Path]]:
    """What each of several queries selects, from one index. An empty query needs none."""
    if not any(queries) and database_dir is None:
        return [set(files)] * len(queries)
    from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

    def term(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [term(name, item) for item in value]
        if value is None or value == "*":
            return Query.ANY if value else Query.NONE
        text = re.sub(r"^(sub|ses|task|run)-", "", str(value).strip())
        if name in ("run", "echo") and not text.isdecimal():
            raise UsageError(f"The filter on {name} must be a whole number, not {value!r}.")
        return text

    indexer = BIDSLayoutIndexer(index_metadata=False, ignore=[_AllBut(root, files)])
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        database = None
        if database_dir is not None:
            # pybids never refreshes a saved index, so each listing gets a database of its own.
            database = database_dir / f"bids-dhlmm-{digest(root, subjects, files)}"
            stack.enter_context(locked(database.with_suffix(".lock")))
            if not _is_intact(database):
                shutil.rmtree(database, ignore_errors=True)
        layout = BIDSLayout(
            root,
            validate=False,
            is_derivative=True,
            config=[_CONFIG],
            indexer=indexer,
            database_path=database,
        )
        if database is not None:
            (database / "complete").write_text(_contents(database))
        get = partial(layout.get, return_type="filename", invalid_filters="allow")
        terms = [{name: term(name, value) for name, value in each.items()} for each in queries]
        return [set(map(Path, get(**each))) if each else set(files) for each in terms]


def _contents(database: Path) -> str:
    return digest([content_digest(file.read_bytes()) for file in sorted(database.glob("*.sqlite"))])


def _is_intact(database: Path) -> bool:
    record = database / "complete"
    return record.exists() and record.read_bytes() == _contents(database).encode()


class _AllBut:
    """Stands in for a regular expression that matches every path but those leading to ``files``."""

    def __init__(self, root: Path, files: Sequence[Path]) -> None:
        relative = [file.relative_to(root) for file in files]
        self._wanted = {f"/{path}" for file in relative for path in (file, *file.parents)}

    def search(self, path: str) -> bool:
        return path not in self._wanted
