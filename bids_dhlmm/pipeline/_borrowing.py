"""Let a variant take the series that another has made from the same inputs and settings."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.io.write._tables import correlations_of
from bids_dhlmm.report._pages import is_whole, with_slots
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.signal._carpet import before_cleaning_of


def files_of_series(table: Path) -> list[Path]:
    """Return all that is written for a run. The sidecar, which vouches for the rest, is first."""
    matrix = correlations_of(table)
    pictures = table.with_suffix(".png"), before_cleaning_of(table)
    return [sidecar_of(table), table, *pictures, matrix, sidecar_of(matrix)]


def borrow(root: Path, wanted: Iterable[tuple[Path, str]]) -> None:
    """Bring into ``root`` each series, by its path and fingerprint, that a folder beside it has."""
    siblings = _siblings(root)
    for series, fingerprint in wanted:
        lender = next((folder for folder in siblings if _has(folder / series, fingerprint)), None)
        if lender is None:
            continue
        siblings.sort(key=lambda folder: folder != lender)  # It is likely to have the next one too.
        for source in filter(Path.exists, reversed(files_of_series(lender / series))):
            target = root / source.relative_to(lender)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            try:  # No file is ever changed in place, so two folders may share one.
                target.hardlink_to(source.resolve())
            except OSError:
                shutil.copyfile(source, target)


def borrow_pages(root: Path, participants: Iterable[str]) -> set[str]:
    """Copy the page of anyone whose very files a folder beside ``root`` has; return whose."""
    siblings, done = _siblings(root), set()
    for participant in participants:
        page = page_of(participant)
        files = _identities((root / page).with_suffix(""))
        for folder in siblings:
            if is_whole(folder / page) and _identities((folder / page).with_suffix("")) == files:
                text = (folder / page).read_text(encoding="utf-8")
                write_text(root / page, with_slots(text, {"questions": ""}))
                done.add(participant)
                break
    return done


def _siblings(root: Path) -> list[Path]:
    return sorted(folder for folder in root.parent.glob("*/") if folder != root)


def _identities(folder: Path) -> set[int]:
    return {file.stat().st_ino for file in folder.rglob("*.*")}


def _has(table: Path, fingerprint: str) -> bool:
    with suppress(AppError, FileNotFoundError, KeyError):
        return bool(read_json(sidecar_of(table))["Fingerprint"] == fingerprint)
    return False
