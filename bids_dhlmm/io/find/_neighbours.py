"""Find the sidecars and the companion files of a run."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find._names import SOURCE_ENTITIES, entities_of, same_scan, suffix_of
from bids_dhlmm.io.find._spaces import space_of
from bids_dhlmm.io.text import read_json

#: Entities that say how one acquisition was stored, and that only one of a pair of files may have.
OPTIONAL = ("echo", "rec", "ce")


class Neighbours:
    """This class finds a file's sidecars and companions, and lists each folder only once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listing = cache(
            lambda folder: sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
        )
        self.matching = cache(self._matching)

    def _matching(self, folder: Path, pattern: str) -> list[tuple[Path, dict[str, str]]]:
        names = (n for n in self._listing(folder) if n[0] != "." and re.search(pattern, n))
        return [(folder / name, entities_of(folder / name)) for name in names]

    def companion(
        self, path: Path, pattern: str, keys: Sequence[str] = SOURCE_ENTITIES
    ) -> Path | None:
        """Return the file beside ``path`` that matches ``pattern`` and agrees on all ``keys``.

        If nothing fits better, other spellings do, and then names that lack one of ``OPTIONAL``.
        """
        entities, candidates = entities_of(path), self.matching(path.parent, pattern)
        if "hash" in entities:  # Another pipeline's files never fit.
            candidates = [c for c in candidates if c[1].get("hash") in (None, entities["hash"])]
        for spell, optional in ((dict, ()), (_loosely, ()), (_loosely, OPTIONAL)):
            ours = spell(entities)
            fitting = [
                file
                for file, theirs in ((file, spell(other)) for file, other in candidates)
                if all(
                    ours.get(key) == theirs.get(key)
                    for key in keys
                    if key not in optional or (key in ours and key in theirs)
                )
                and (not optional or theirs.get("part") is None)
            ]
            if fitting:
                return fitting[0 if optional else -1]
        return None

    def metadata(self, path: Path, suffix: str | None = None) -> dict[str, Any]:
        """Return the sidecars that apply to ``path`` by BIDS's inheritance principle, merged."""
        merged: dict[str, Any] = {}
        pattern = rf"(^|_){re.escape(suffix or suffix_of(path))}(\.[dp]tseries)?\.json$"
        for sidecar in self.inherited(path, pattern):
            merged |= read_json(sidecar)
        return merged

    def inherited(self, path: Path, pattern: str, spell: Callable[[Any], Any] = dict) -> list[Path]:
        """Return the files of this ``pattern`` that apply to ``path``, from the most general on."""
        entities, files = spell(entities_of(path)), []
        for folder in reversed([f for f in path.parents if f.is_relative_to(self.root)]):
            fitting = [
                e for e in self.matching(folder, pattern) if spell(e[1]).items() <= entities.items()
            ]
            files += [file for file, _ in sorted(fitting, key=lambda item: len(item[1]))]
        return files


def _loosely(entities: dict[str, str]) -> dict[str, str]:
    return same_scan(entities) | {"space": space_of(entities) or "", "cohort": ""}


def recorded_tr(metadata: dict[str, Any]) -> Any:
    """Return what a sidecar gives as the repetition time, itself or as a frequency in Hz."""
    frequency = metadata.get("SamplingFrequency")
    if (
        metadata.get("RepetitionTime") is None
        and isinstance(frequency, int | float)
        and frequency > 0
    ):
        return 1 / frequency
    return metadata.get("RepetitionTime")


def repetition_time(recorded: Any, given: float | None, path: Path) -> float | None:
    """Return a sidecar's TR in seconds, or else that of ``--tr``."""
    if recorded is None:
        return given
    if (
        isinstance(recorded, bool)
        or not isinstance(recorded, int | float)
        or not 0 < recorded < 100
    ):
        raise BadData(
            f"The sidecar of {path} gives a repetition time of {recorded!r}. Write it in seconds."
        )
    if given is not None and abs(given - recorded) > 1e-3:
        warnings.warn(
            f"--tr {given:g} is overruled where sidecars give {recorded:g} s.", stacklevel=2
        )
    return float(recorded)
