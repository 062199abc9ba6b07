"""The table of participants: whose row is whose, and what each column holds."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from bids_dhlmm.errors import BadData, UsageError, suggestion
from bids_dhlmm.io.find.names import without_prefix
from bids_dhlmm.io.text import Row, Sheet
from bids_dhlmm.io.text.columns import typed_column
from bids_dhlmm.io.text.tables import Table, column_key, find_table

ID_COLUMNS = (
    *("participant_id", "participant", "subject_id", "subject", "subj_id", "subj", "sub_id"),
    *("sub", "src_subject_id", "id", "eid"),
)
SESSION_COLUMNS = ("session_id", "session", "ses")
#: By kind of occasion: the columns of a long table that say which a row is of.
_OCCASION_COLUMNS = {
    "session": SESSION_COLUMNS,
    "task": ("task_id", "task"),
    "run": ("run_id", "run"),
    "condition": ("condition",),
}
#: These count as the column of sessions if they hold the sessions' labels.
_VISIT_COLUMNS = (
    "visit",
    "visit_id",
    "timepoint",
    "time",
    "wave",
    "eventname",
    "redcap_event_name",
)

#: A participant, and by kind of occasion the labels that some of their runs have.
Scope = tuple[str, Mapping[str, Collection[str]]]


class ParticipantsTable:
    """``path``; or else participants.tsv and the sessions' tables in one of ``folders``.

    ``sessions`` are those of each participant that are used, and ``missing_values`` further codes
    for a missing value. Values are read by participant, or else for each of the ``visits``. No
    file is read until a column is asked for.
    """

    def __init__(
        self,
        path: Path | None,
        folders: Sequence[Path],
        participants: Sequence[str],
        sessions: Mapping[str, Collection[str]] | None = None,
        missing_values: Collection[str] = (),
        visits: Mapping[str, Scope] | None = None,
    ) -> None:
        self._folders = [] if path else list(dict.fromkeys(folders))
        self.path = path or self._find("participants.tsv")
        self.participants, self.sessions = list(participants), sessions or {}
        self.missing_values, self._by_visit = missing_values, visits is not None
        self._scopes = visits or {
            name: (name, {"session": self.sessions.get(name, ())}) for name in self.participants
        }

    @property
    def exists(self) -> bool:
        return self.path is not None or self._by_session is not None

    @property
    def columns(self) -> list[str]:
        return self._main.header if self._main else []

    @property
    def owners(self) -> list[str]:
        """The participant of each row that ``read`` gives."""
        return [participant for participant, _ in self._scopes.values()]

    def has(self, name: str) -> bool:
        return self._holder(name) is not None

    def read(
        self, columns: Sequence[str], categorical: Collection[str] = (), lenient: bool = False
    ) -> pd.DataFrame:
        """``columns`` for the participants, with NaN where there is no value or no row.

        A column of numbers is numeric unless it is listed in ``categorical``. With ``lenient``, a
        column may hold any number of different words, as one of IDs does.
        """
        codes = set(map(column_key, categorical))
        values = {name: self._column(name, column_key(name) in codes, lenient) for name in columns}
        return pd.DataFrame(values, index=list(self._scopes))

    def by_session(self, name: str) -> dict[tuple[str, str | None], float]:
        """A numeric column, by participant and session. A row for no session has None."""
        table, values = self._typed(name, False, False)
        if not pd.api.types.is_float_dtype(values):
            raise BadData(f"{table.path}: column {name!r} must hold numbers.")
        if table.find(*SESSION_COLUMNS) is None:
            return {(who, None): value for who, value in self.read([name])[name].items()}
        labels, rows = self._labels(table, "session"), _match(table, self.participants)
        return {(who, labels[k] or None): values[k] for who in rows for k in rows[who]}

    def _find(self, name: str) -> Path | None:
        paths = (folder / name for folder in self._folders)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)

    @cached_property
    def _main(self) -> Table | None:
        return _read(self.path) if self.path else None

    @cached_property
    def _by_session(self) -> Table | None:
        """The dataset's sessions.tsv, or every participant's own as one table."""
        if path := self._find("sessions.tsv"):
            return _read(path)
        rows, header = [], {"participant_id": None}
        for participant in self.participants:
            folder = f"sub-{without_prefix(participant, 'sub')}"
            if (found := self._find(f"{folder}/{folder}_sessions.tsv")) is None:
                continue
            if (table := find_table(Sheet(found), SESSION_COLUMNS)) is None:
                raise BadData(f"{found} has no column of sessions. Name that column session_id.")
            path, header = found, header | dict.fromkeys(table.header)
            for line, cells in table.rows:
                own = dict(zip(table.header, cells, strict=True))
                rows.append((line, own | {"participant_id": participant}))
        filled = [Row(line, [cells.get(name, "") for name in header]) for line, cells in rows]
        if path is None:
            return None
        return Table(path.parents[1] / "sub-*/sub-*_sessions.tsv", "\t", [*header], filled)

    def _holder(self, name: str) -> Table | None:
        if not self._by_visit and self._main is not None and self._main.find(name) is not None:
            return self._main
        tables = (self._by_session, self._main)
        return next((t for t in tables if t is not None and t.find(name) is not None), None)

    def _typed(self, name: str, categorical: bool, lenient: bool) -> tuple[Table, pd.Series]:
        if (table := self._holder(name)) is None:
            tables = [t for t in (self._main, self._by_session) if t is not None]
            hint = suggestion(name, [column for t in tables for column in t.header])
            raise UsageError(f"{tables[0].path} has no column {name!r}. {hint}")
        used = sorted({row for rows in _match(table, self.participants).values() for row in rows})
        column = table.find(name) or 0
        return table, typed_column(table, column, used, categorical, lenient, self.missing_values)

    def _labels(self, table: Table, kind: str) -> list[str]:
        """Each row's occasion of this kind; empty where the row holds for all."""
        column = table.find(*_OCCASION_COLUMNS[kind])
        if column is None and kind == "session":
            known = {session_key(label) for own in self.sessions.values() for label in own}
            found = (k for k in map(table.find, _VISIT_COLUMNS) if k is not None)
            column = next((k for k in found if known & set(map(session_key, table.text(k)))), None)
        if column is None:
            return [""] * len(table.rows)
        return ["" if cell.lower() == "n/a" else session_key(cell) for cell in table.text(column)]

    def _column(self, name: str, categorical: bool, lenient: bool) -> pd.Series:
        table, values = self._typed(name, categorical, lenient)
        numeric, rows_of = pd.api.types.is_float_dtype(values), _match(table, self.participants)
        kinds = {kind for _, wanted in self._scopes.values() for kind in wanted}
        labels = {kind: self._labels(table, kind) for kind in kinds}
        # A trait is often written only once, on the row of the first session.
        trait = self._by_visit and all(values[rows].nunique() < 2 for rows in rows_of.values())
        chosen, averaged = {}, []
        for key, (participant, wanted) in self._scopes.items():
            own = rows = rows_of[participant]
            for kind, used in wanted.items():
                fitting = {"", *map(session_key, used)}
                own = [k for k in own if trait or not used or labels[kind][k] in fitting]
            by_occasion = len({tuple(each[k] for each in labels.values()) for k in own}) == len(own)
            found = values[own].dropna() if by_occasion or trait else values[own]
            if not own and values[rows].nunique() == 1 and not (numeric or self._by_visit):
                found = values[rows].dropna()
            if found.nunique(dropna=False) <= 1:
                chosen[key] = found.iloc[0] if len(found) else None
            elif by_occasion and numeric:
                chosen[key] = found.mean()
                averaged.append(participant)
            else:
                remedy = (
                    "Choose a session with --session-label, or give --within session"
                    if by_occasion
                    else "Keep one; or if they are visits, give them a column session_id"
                )
                raise BadData(
                    f"{table.path} has rows for {participant} that disagree, on lines "
                    f"{[table.rows[k].line for k in own]}, in column {name!r}. {remedy}."
                )
        if averaged:
            warnings.warn(
                f"{table.path}: {name} differs between the sessions of {len(set(averaged))} "
                "participant(s), and each one's mean is used. Choose one with --session-label, or "
                "give --within session.",
                stacklevel=2,
            )
        result = pd.Series(chosen, dtype=values.dtype)
        if self._by_visit and result.isna().all() and values.notna().any():
            listed = {kind: sorted(set(own))[:10] for kind, own in labels.items() if any(own)}
            raise BadData(
                f"{table.path} gives {name} for {listed}, but the scans are {list(chosen)[:3]}. "
                "Label the rows as the files' names do."
            )
        return result


def read_participants(
    path: Path,
    participants: Sequence[str],
    columns: Sequence[str],
    categorical: Collection[str] = (),
) -> pd.DataFrame:
    """``columns`` for ``participants``, with NaN where the table has no value or no row.

    A column of numbers is numeric unless it is listed in ``categorical``.
    """
    return ParticipantsTable(path, [], participants).read(columns, categorical)


def has_column(path: Path, name: str) -> bool:
    return _read(path).find(name) is not None


def session_key(label: str) -> str:
    """An occasion's label, whatever its prefix, case and leading zeros."""
    return _loose(re.sub(r"(?i)^(ses|task|run)-", "", label))


def _read(path: Path) -> Table:
    table = find_table(Sheet(path), ID_COLUMNS)
    if table is None:
        raise BadData(f"{path} has no column of participants. Name that column participant_id.")
    return table


def _match(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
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
    return matches


def _exact(name: str) -> str:
    return re.sub(r"(?i)^sub-", "", unicodedata.normalize("NFC", name))


def _loose(name: str) -> str:
    bare = re.sub(r"^sub[-_ ]?(?=\d)|[.,]0+$", "", _exact(name).casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", bare)


def is_motion(name: str) -> bool:
    """Whether a covariate's name asks for mean framewise displacement."""
    return column_key(name) in {"meanfd", "fdmean", "fd", "meanframewisedisplacement"}
