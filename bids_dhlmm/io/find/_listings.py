"""Keep each participant's list of the files that gave no series, which stays with the output."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from bids_dhlmm.io.find._names import label, without_prefix
from bids_dhlmm.io.text._tables import unguard


class Listed(NamedTuple):
    """This is one row of a participant's list. ``name`` is the file's BIDS URI."""

    name: str
    reason: str
    exit_code: int


def listing_of(root: Path, participant: str) -> Path:
    return root / "logs" / f"sub-{label(without_prefix(participant, 'sub'))}_skipped.tsv"


def read_listing(path: Path) -> list[Listed]:
    """Return the rows of a list; none if it is absent or damaged."""
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            rows = list(csv.reader(stream, delimiter="\t"))[1:]
        return [Listed(unguard(name), unguard(why), int(code)) for name, why, code in rows]
    except (OSError, ValueError, csv.Error):
        return []


def listings_in(root: Path, subjects: Iterable[str]) -> dict[str, list[Listed]]:
    """Return the lists of these subjects, or of all, by the participant's label."""
    paths = [listing_of(root, name) for name in subjects] or root.glob("logs/sub-*_skipped.tsv")
    return {path.name.removesuffix("_skipped.tsv"): read_listing(path) for path in sorted(paths)}
