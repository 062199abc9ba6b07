"""Say whose each row of a table is."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text._tables import Table

ID_COLUMNS = (
    *("participant_id", "participant", "subject_id", "subject", "subj_id", "subj", "sub_id"),
    *("sub", "src_subject_id", "id", "eid"),
)
POSITION_COLUMN = "conn_subject"


def session_key(label: str) -> str:
    """Return an occasion's label without its prefix, case, leading zeros and gaps."""
    bare = re.sub(r"(?i)^(ses|task|run)-", "", label)
    return _loose(re.sub(r"(?<=[^\W\d_])[-_ ]+|[-_ ]+(?=[^\W\d_])", "", bare))


def rows_of(
    table: Table, participants: Sequence[str], by_position: bool = False
) -> dict[str, list[int]]:
    """Return each participant's rows: by exact ID, or ignoring case, zeros and punctuation.

    If participants are known ``by_position`` in a CONN project, a column may give that.
    """
    positions = table.find(POSITION_COLUMN) if by_position else None
    ids = table.text(table.find(*ID_COLUMNS) or 0 if positions is None else positions)
    spellings = [_exact, _loose, person_key] if positions is None else [_position]
    matches: dict[str, list[int]] = {name: [] for name in participants}
    for spelling in spellings:
        taken = {row for rows in matches.values() for row in rows}
        rows = defaultdict(list)
        for row in (row for row in range(len(ids)) if row not in taken):
            rows[spelling(ids[row])].append(row)
        rivals = Counter(map(spelling, participants))
        for name in (name for name in participants if not matches[name]):
            near = matches[name] = rows[spelling(name)]
            shared = rivals[spelling(name)] > 1 and spelling is not _exact
            if near and (
                shared or (spelling is person_key and len({_loose(ids[k]) for k in near}) > 1)
            ):
                raise BadData(
                    f"{table.path}: {ids[near[0]]!r} could be {name} or another participant whose "
                    "ID differs only in case, punctuation or leading zeros. Write the IDs in full."
                )
    if participants and not any(matches.values()):
        remedy = "Give the right table with --participants-file"
        if column := _column_with(table, participants):
            remedy = (
                f"Those are in its column {column}. Name that column participant_id, or make "
                "{participant} in --timeseries-pattern stand for what the table lists"
            )
        if by_position:
            remedy = f"Give it a column {POSITION_COLUMN}, with each person's number in CONN"
        raise BadData(
            f"{table.path} lists {ids[:3]}, but the data are of {list(participants[:3])}. {remedy}."
        )
    if by_position and positions is None:
        warnings.warn(
            f"CONN's numbers are positions in its project, and no IDs, but are matched to those in "
            f"{table.path}. If anyone was not imported, people get a neighbour's row. Give the "
            f"table a column {POSITION_COLUMN}, with each person's number in CONN.",
            stacklevel=2,
        )
    if not all(matches.values()):
        _check_numbering(table, ids, participants)
    return matches


def _column_with(table: Table, participants: Sequence[str]) -> str | None:
    """Return the name of the column that holds most of these IDs, if any does."""
    wanted = set(map(person_key, participants))
    for position, name in enumerate(table.header):
        if len(wanted & set(map(person_key, table.text(position)))) > len(wanted) / 2:
            return name
    return None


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


def person_key(name: str) -> str:
    """Spell an ID as a BIDS label, which has no punctuation. A decimal point is more than that."""
    text = re.sub(r"[.,]0+$", "", _exact(name))
    return _loose(text if re.fullmatch(r"-?\d*[.,]?\d+", text) else re.sub(r"[\W_]", "", text))


def _position(name: str) -> str:
    return _loose(re.sub(r"(?i)^(roi_)?subject", "", name))
