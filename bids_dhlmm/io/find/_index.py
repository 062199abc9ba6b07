"""List and query a dataset's runs with pybids, and keep its index for later commands."""

import json
import re
import sqlite3
import tempfile
import time
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import UsageError
from bids_dhlmm.io.find._layout import ENTITIES
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._fingerprint import code_version, content_digest, digest

#: In seconds. Some disks keep times so coarsely that a younger folder could change unseen.
SETTLED = 2.0
_DATABASE, _RECORD = "layout_index.sqlite", "record.json"


class Index:
    """An index lists the files in ``func`` folders that fit ``pattern``, for some subjects or all.

    No other subject's folder is opened. An index that was kept in ``store`` is used for as long
    as no folder that it lists has changed. Each entity costs time, so queries may name only the
    session, the task and these ``entities``.
    """

    def __init__(
        self,
        root: Path,
        subjects: Sequence[str],
        pattern: str,
        store: Path | None = None,
        entities: Collection[str] = (),
    ) -> None:
        self.root, self._subjects, self._pattern = root, set(subjects), pattern
        self._entities = sorted({"session", "task", *entities})
        name = f"bids-dhlmm-{digest(root, sorted(subjects), pattern, self._entities)}"
        self._folder = None if store is None else store / name
        #: By its path within the dataset, when each folder last changed before it was listed.
        self._stamps: dict[str, list[int]] = {}
        self._started = time.time()
        kept = self._kept_names()
        self._is_kept = kept is not None
        self.files = self._get() if kept is None else [root / name for name in kept]

    def select(self, query: dict[str, Any]) -> set[Path]:
        """Return the files whose entities fit. None means absent, and "*" present."""
        if not query:
            return set(self.files)
        return set(self._get(**{name: _term(name, value) for name, value in query.items()}))

    def keep(self) -> None:
        """Save the index, unless it is saved already or its folders have only just changed."""
        newest = max((stamp[0] for stamp in self._stamps.values() if stamp), default=0) / 1e9
        if self._folder is None or self._is_kept or newest > self._started - SETTLED:
            return
        with suppress(OSError, sqlite3.Error):  # That only costs a later command its time.
            self._save(self._folder)

    def _save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=folder) as scratch:
            self._layout.save(scratch, replace_connection=False)
            checksum = content_digest(Path(scratch, _DATABASE).read_bytes())
            Path(scratch, _DATABASE).replace(folder / _DATABASE)
        names = [file.relative_to(self.root).as_posix() for file in self.files]
        record = {"Code": code_version(), "Checksum": checksum, "Folders": self._stamps}
        write_json(folder / _RECORD, record | {"Files": names})
        self._is_kept = True

    def _kept_names(self) -> list[str] | None:
        if self._folder is None:
            return None
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            record = json.loads((self._folder / _RECORD).read_bytes())
            if (
                record["Code"] == code_version()
                and all(
                    _stamp(self.root / name) == stamp for name, stamp in record["Folders"].items()
                )
                and record["Checksum"] == content_digest((self._folder / _DATABASE).read_bytes())
            ):
                return list(record["Files"])
        return None

    def _get(self, **terms: Any) -> list[Path]:
        with warnings.catch_warnings(action="ignore"):
            names = self._layout.get(return_type="filename", invalid_filters="allow", **terms)
        files = map(Path, names)
        return sorted(file for file in files if re.search(self._pattern, file.name))

    @cached_property
    def _layout(self) -> Any:
        from bids.layout import BIDSLayout, BIDSLayoutIndexer

        if self._is_kept:
            return BIDSLayout(validate=False, database_path=self._folder)
        self._stamps[""] = _stamp(self.root)
        indexer = BIDSLayoutIndexer(
            index_metadata=False, ignore=[self], config_filename=".no-further-entities"
        )
        # This only spares pybids a slow way of asking the same of each of thousands of files.
        start = len(str(self.root).rstrip("/"))
        indexer._validate_file = lambda file: not self.search(str(file)[start:])
        entities = [entity for entity in ENTITIES if entity["name"] in self._entities]
        options = {"validate": False, "config": [{"name": "bids-dhlmm", "entities": entities}]}
        try:
            return BIDSLayout(self.root, indexer=indexer, **options)
        except (AttributeError, TypeError):
            # A hand-written GeneratedBy stops pybids, so it learns of the root only to index it.
            layout = BIDSLayout(Path(__file__).parent, indexer=lambda _: None, **options)
            layout._root = type(layout._root)(self.root)
            indexer(layout)
            return layout

    def search(self, path: str) -> bool:
        """Tell pybids, as its patterns do, whether to ignore a path. Note the folders it opens."""
        subject, *below = path[1:].split("/")
        if not subject.startswith("sub-") or (self._subjects and subject[4:] not in self._subjects):
            return True
        if below and below[0].startswith("ses-"):
            below = below[1:]
        if below and below[0] != "func":
            return True
        if below and below[-1].startswith("."):
            return True
        if len(below) > 1 and "." in below[-1]:
            return not re.search(self._pattern, below[-1])
        if not (self.root / path[1:]).is_dir():
            return True
        self._stamps[path[1:]] = _stamp(self.root / path[1:])
        return False


def _stamp(folder: Path) -> list[int]:
    """Return what changes whenever an entry of a folder is added, removed or renamed."""
    status = folder.stat()
    return [status.st_ctime_ns, status.st_mtime_ns, status.st_ino]


def _term(name: str, value: Any) -> Any:
    from bids.layout import Query

    if isinstance(value, list):
        return [_term(name, item) for item in value]
    if value is None or value == "*":
        return Query.ANY if value else Query.NONE
    text = re.sub(r"^(sub|ses|task|run)-", "", str(value).strip())
    if name in ("run", "echo") and not text.isdecimal():
        raise UsageError(f"The filter on {name} must be a whole number, not {value!r}.")
    return text
