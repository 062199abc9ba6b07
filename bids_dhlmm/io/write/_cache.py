"""Results that any later question may take up, each named after all that it depends on."""

import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.io.write._archives import is_intact, load_archive, save_archive
from bids_dhlmm.io.write._atomic import discard_abandoned

_WARNINGS = "kept.warnings"


class Cache:
    """Files appear whole, and equal names mean equal content, so jobs need no lock."""

    def __init__(self, work_dir: Path) -> None:
        self._folder = work_dir / "kept"

    def has(self, name: str) -> bool:
        return is_intact(self._folder / f"{name}.npz")

    def find(self, name: str, unread: Collection[str] = ()) -> dict[str, Any] | None:
        """Arrays in ``unread`` stay on disk. A damaged file counts as none."""
        path = self._folder / f"{name}.npz"
        return load_archive(path, unread=unread) if is_intact(path) else None

    def put(self, name: str, content: dict[str, Any]) -> None:
        discard_abandoned(self._folder)
        save_archive(self._folder / f"{name}.npz", **content)

    def get(
        self, name: str, make: Callable[[], dict[str, Any]], unread: Collection[str] = ()
    ) -> dict[str, Any]:
        """The first question too gets what was stored, so all get the same, warnings included."""
        if (found := self.find(name, unread)) is None:
            with collected_warnings() as notes:
                content = make()
            self.put(name, content | {_WARNINGS: notes})
            del content
            found = load_archive(self._folder / f"{name}.npz", unread=unread)
        for note in found.pop(_WARNINGS):
            warnings.warn(note, stacklevel=2)
        return found
