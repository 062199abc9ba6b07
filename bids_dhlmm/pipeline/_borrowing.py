"""Let a variant take the series that another has made from the same inputs and settings."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._tables import correlations_of
from bids_dhlmm.signal._carpet import before_cleaning_of


def files_of_series(table: Path) -> list[Path]:
    """Return all that is written for a run. The sidecar, which vouches for the rest, is first."""
    matrix = correlations_of(table)
    pictures = table.with_suffix(".png"), before_cleaning_of(table)
    return [sidecar_of(table), table, *pictures, matrix, sidecar_of(matrix)]


def borrow(root: Path, wanted: Iterable[tuple[Path, str]]) -> None:
    """Bring into ``root`` each series, by its path and fingerprint, that a folder beside it has."""
    siblings = sorted(folder for folder in root.parent.glob("*/") if folder != root)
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


def _has(table: Path, fingerprint: str) -> bool:
    with suppress(AppError, FileNotFoundError, KeyError):
        return bool(read_json(sidecar_of(table))["Fingerprint"] == fingerprint)
    return False
