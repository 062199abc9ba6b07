"""List a derivative dataset's runs, and query them with pybids."""

import os
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock

from bids_dhlmm.errors import UsageError
from bids_dhlmm.io.find.names import SOURCE_ENTITIES
from bids_dhlmm.io.text import read_config
from bids_dhlmm.io.write.fingerprint import digest

BOLD = (
    r"(desc-preproc_bold\.nii(\.gz)?"
    r"|_bold_.*preproc\.nii(\.gz)?"  # fMRIPrep before 1.2
    r"|(?<!denoised)(?<!Smoothed)_bold\.dtseries\.nii)$"
)
SERIES = r"_(atlas|seg)-[^/]*_timeseries\.tsv$"

#: pybids's names for entities, where they differ from the keys in file names.
_LONG_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}
_KEYS = (
    *SOURCE_ENTITIES,
    *["space", "cohort", "res", "den", "atlas", "seg", "scale", "stat", "feature", "hash", "desc"],
)
_ALIASES = _LONG_NAMES | {"segmentation": "seg", "resolution": "res", "density": "den"}
#: pybids's own entities miss some that other tools write, and match in folders' names too.
_CONFIG = {
    "name": "bids-dhlmm",
    "entities": [
        {"name": _LONG_NAMES.get(key, key), "pattern": rf"[/\\_]{key}-([^_./\\]+)(?=[^/\\]*$)"}
        | ({"dtype": "int"} if key in ("run", "echo") else {})
        for key in _KEYS
    ]
    + [
        {"name": "suffix", "pattern": r"_([a-zA-Z0-9]+)\.[^/\\]+$"},
        {"name": "extension", "pattern": r"[^./\\](\.[^/\\]+)$"},
    ],
}


def func_files(root: Path, subjects: Sequence[str] = ()) -> Iterator[Path]:
    """Every file under the subjects' ``func`` folders. No other subject's folder is opened."""
    folders = [root / f"sub-{label}" for label in subjects] or sorted(root.glob("sub-*"))
    for folder in folders:
        for func in (folder / "func", *sorted(folder.glob("ses-*/func"))):
            for parent, _, names in os.walk(func, followlinks=True):
                yield from (Path(parent, name) for name in sorted(names) if name[0] != ".")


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
    from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

    def term(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [term(name, item) for item in value]
        if value is None or value == "*":
            return Query.ANY if value else Query.NONE
        text = re.sub(r"^(sub|ses|task|run)-", "", str(value).strip())
        if name in ("run", "echo") and not text.isdigit():
            raise UsageError(f"The filter on {name} must be a whole number, not {value!r}.")
        return text

    indexer = BIDSLayoutIndexer(index_metadata=False, ignore=[_AllBut(root, files)])
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        database = None
        if database_dir is not None:
            # pybids never refreshes a saved index, so each listing gets a database of its own.
            database = database_dir / f"bids-dhlmm-{digest(root, subjects, files)}"
            database_dir.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(database.with_suffix(".lock")))
            if not (database / "complete").exists():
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
            (database / "complete").touch()
        terms = {name: term(name, value) for name, value in filters.items()}
        return set(map(Path, layout.get(return_type="filename", invalid_filters="allow", **terms)))


class _AllBut:
    """Stands in for a regular expression that matches every path but those leading to ``files``."""

    def __init__(self, root: Path, files: Sequence[Path]) -> None:
        relative = [file.relative_to(root) for file in files]
        self._wanted = {f"/{path}" for file in relative for path in (file, *file.parents)}

    def search(self, path: str) -> bool:
        return path not in self._wanted
