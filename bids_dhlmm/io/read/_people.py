"""Whose each row of a table is."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text._tables import Table

ID_COLUMNS = (
    *("participant_id", "participant", "subject_id", "subject", "subj_id", "subj", "sub_id"),
    *("sub", "src_subject_id", "id", "eid"),
)


def session_key(label: str) -> str:
    """An occasion's label, whatever its prefix, case, leading zeros and the gaps between words."""
    bare = re.sub(r"(?i)^(ses|task|run)-", "", label)
    return _loose(re.sub(r"(?<=[^\W\d_])[-_ ]+|[-_ ]+(?=[^\W\d_])", "", bare))


def rows_of(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    """Each participant's rows: by exact ID, or else ignoring case and leading zeros."""
    ids = table.text(table.find(*ID_COLUMNS) or 0)
    taken = set(map(_exact, participants))
    exact: dict[str, list[int]] = defaultdict(list)
    loose: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(ids):
        (exact[_exact(name)] if _exact(name) in taken else loose[_loose(name)]).append(row)
    rivals = Counter(map(_loose, participants))
    matches = {}
    for name in participants:
        near = loose[_loose(name)]
        if not exact[_exact(name)] and near and rivals[_loose(name)] > 1:
            raise BadData(
                f"{table.path}: {ids[near[0]]!r} could be {name} or another participant whose ID "
                "differs only in case or leading zeros. Write the IDs in full."
            )
        matches[name] = exact[_exact(name)] or near
    if participants and not any(matches.values()):
        raise BadData(
            f"{table.path} lists {ids[:3]}, but the data are of {list(participants[:3])}. "
            "Give the right table with --participants-file."
        )
    if not all(matches.values()):
        _check_numbering(table, ids, participants)
    return matches


def _check_numbering(table: Table, ids: Sequence[str], participants: Sequence[str]) -> None:
    """If one side counts from 0 and the other from 1, everyone would get a neighbour's row."""
    files, rows = (
        {
            (m[1], int(m[2]))
            for name in names
            if (m := re.fullmatch(r"(\D*)(\d{1,9})", _loose(name)))
        }
        for names in (participants, ids)
    )
    for zero, one, sides in ((files, rows, "files"), (rows, files, "rows")):
        shifted = {(stem, number + 1) for stem, number in zero}
        fits = shifted <= one if zero is files else one <= shifted
        if fits and len(files) > 2 and any(number == 0 for _, number in zero - one):
            raise BadData(
                f"{table.path} lists {ids[0]} to {ids[-1]}, but the data are of "
                f"{min(participants)} to {max(participants)}. Only the {sides} count from 0, so "
                "the numbering may be shifted by one. Number both alike; or if they are, give "
                "everyone a row."
            )


def _exact(name: str) -> str:
    return re.sub(r"(?i)^sub-", "", unicodedata.normalize("NFC", name))


def _loose(name: str) -> str:
    bare = re.sub(r"^sub[-_ ]?(?=\d)|[.,]0+$", "", _exact(name).casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", bare)
