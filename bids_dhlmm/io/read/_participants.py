"""Read the table of participants: whose row is whose, and what each column holds."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError, BadData, UsageError, suggestion
from bids_dhlmm.io.find._names import without_prefix
from bids_dhlmm.io.read._people import ID_COLUMNS, POSITION_COLUMN, rows_of, session_key
from bids_dhlmm.io.text import Row, Sheet, parse_number, present, read_json
from bids_dhlmm.io.text._columns import typed_column
from bids_dhlmm.io.text._tables import Table, column_key, filled_rows, find_table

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
    """This joins ``path``, or participants.tsv, with the sessions' and phenotypes' tables in
    ``folders``.

    ``sessions`` are those of each participant that are used, and ``missing_values`` further codes
    for a missing value. Values are read by participant, or else for each of the ``visits``. No
    file is read until a column is asked for. ``by_position`` is as in ``rows_of``. With
    ``by_order``, the main table has no IDs, and participants are the numbers of its rows.
    """

    def __init__(
        self,
        path: Path | None,
        folders: Sequence[Path],
        participants: Sequence[str],
        sessions: Mapping[str, Collection[str]] | None = None,
        missing_values: Collection[str] = (),
        visits: Mapping[str, Scope] | None = None,
        by_position: bool = False,
        by_order: bool = False,
    ) -> None:
        self._by_position, self._by_order = by_position, by_order
        self._folders, self._given = list(dict.fromkeys(folders)), path is not None
        #: The columns that are asked for as numbers, whatever a sidecar declares.
        self.quantities: Collection[str] = ()
        #: The file that each column was read from.
        self.origins: dict[str, Path] = {}
        self._absent: dict[str, set[str]] = {}
        self._rows: dict[Path, dict[str, list[int]]] = {}
        self.path = path or self._find("participants.tsv")
        self.participants, self.sessions = list(participants), sessions or {}
        self.missing_values, self._by_visit = missing_values, visits is not None
        self._scopes = visits or {
            name: (name, {"session": self.sessions.get(name, ())}) for name in self.participants
        }

    @property
    def exists(self) -> bool:
        return bool(self.path or self._by_session or self._phenotypes)

    @property
    def columns(self) -> list[str]:
        return self._main.header if self._main else []

    @property
    def owners(self) -> list[str]:
        """Return the participant of each row that ``read`` gives."""
        return [participant for participant, _ in self._scopes.values()]

    def has(self, name: str) -> bool:
        return bool(self._holders(name))

    def names(self) -> list[str]:
        """Return the columns of every table that can be read."""
        names = list(self.columns)
        with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
            names += self._by_session.header if self._by_session else []
        return names + [name for table in self._phenotypes for name in table.header]

    def read(
        self, columns: Sequence[str], categorical: Collection[str] = (), lenient: bool = False
    ) -> pd.DataFrame:
        """Return ``columns`` for the participants, with NaN where there is no value or no row.

        A column of numbers is numeric unless it is listed in ``categorical``. With ``lenient``, a
        column may hold any number of different words, as one of IDs does.
        """
        codes = set(map(column_key, categorical))
        values = {name: self._joined(name, column_key(name) in codes, lenient) for name in columns}
        return pd.DataFrame(values, index=list(self._scopes))

    def by_session(self, name: str) -> dict[tuple[str, str | None], float]:
        """Return a numeric column, by participant and session. A row for no session has None."""
        values = self._typed(table := self._holder(name), name, False, False)
        if not pd.api.types.is_float_dtype(values):
            raise BadData(f"{table.path}: column {name!r} must hold numbers.")
        if table.find(*SESSION_COLUMNS) is None:
            return {(who, None): value for who, value in self.read([name])[name].items()}
        labels, rows = self._labels(table, "session"), self._rows_of(table)
        return {(who, labels[k] or None): values[k] for who in rows for k in rows[who]}

    def lacks_row(self, participant: str, name: str) -> bool:
        """Say whether they are absent from the table that a column was read from."""
        return participant in self._absent[name]

    def _rows_of(self, table: Table) -> dict[str, list[int]]:
        if table.path not in self._rows:
            self._rows[table.path] = rows_of(table, self.participants, self._by_position)
        return self._rows[table.path]

    def _find(self, name: str) -> Path | None:
        paths = (folder / name for folder in self._folders)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)

    @cached_property
    def _main(self) -> Table | None:
        if self.path is None:
            return None
        table = read_people(self.path, self._by_order)
        if not self._by_order:
            return table
        rows = [Row(row.line, [str(k), *row.cells]) for k, row in enumerate(table.rows, 1)]
        return replace(table, header=[ID_COLUMNS[0], *table.header], rows=rows)

    @cached_property
    def _by_session(self) -> Table | None:
        """Return the dataset's sessions.tsv, or every participant's own as one table."""
        if path := self._find("sessions.tsv"):
            return read_people(path)
        rows, header = [], {"participant_id": None}
        for participant in self.participants:
            folder = f"sub-{without_prefix(participant, 'sub')}"
            if (file := self._find(f"{folder}/{folder}_sessions.tsv")) is None:
                continue
            if (table := find_table(Sheet(file), SESSION_COLUMNS)) is None:
                raise BadData(f"{file} has no column of sessions. Name that column session_id.")
            path, header = file, header | dict.fromkeys(table.header)
            for line, cells in table.rows:
                by_column = dict(zip(table.header, cells, strict=True))
                rows.append((line, by_column | {"participant_id": participant}))
        filled = [Row(line, [cells.get(name, "") for name in header]) for line, cells in rows]
        if path is None:
            return None
        return Table(path.parents[1] / "sub-*/sub-*_sessions.tsv", "\t", [*header], filled)

    @cached_property
    def _phenotypes(self) -> list[Table]:
        """One that cannot be read is only mentioned if a column is then missed."""
        tables = []
        for path in self._phenotype_files():
            with suppress(AppError, OSError):
                tables.append(read_people(path))
        return tables

    def _phenotype_files(self) -> list[Path]:
        folder = self._find("phenotype")
        return sorted(folder.glob("[!.]*.tsv")) if folder else []

    def _holders(self, name: str) -> list[Table]:
        """Return the tables that have a column, by preference.

        A table that was given stands alone.
        """
        main = [self._main] if self._main and self._main.find(name) is not None else []
        if self._given and (main or is_motion(name)):
            return main
        try:
            visits = [t for t in [self._by_session] if t and t.find(name) is not None]
        except AppError:
            if self._by_visit or not main:
                raise
            visits = []
        others = [t for t in self._phenotypes if _position(t, name) is not None]
        return [*visits, *main, *others] if self._by_visit else [*main, *visits, *others]

    def _holder(self, name: str) -> Table:
        if not (holders := self._holders(name)):
            read = {table.path for table in self._phenotypes}
            for path in (path for path in self._phenotype_files() if path not in read):
                warnings.warn(f"{path} is no table of participants.", stacklevel=2)
            tables = [t.path for t in (self._main, self._by_session, *self._phenotypes) if t]
            raise UsageError(
                f"{tables[0]} has no column {name!r}. {suggestion(name, self.names())}"
            )
        if len(holders) > 1 and holders[0] in self._phenotypes:
            raise UsageError(
                f"Both {holders[0].path} and {holders[1].path} have a column {name!r}. Say which, "
                f"as in {holders[0].path.stem}.{name}."
            )
        return holders[0]

    def _joined(self, name: str, categorical: bool, lenient: bool) -> pd.Series:
        """Return a column of the first table that has it, and notice if it hides another's."""
        table = self._holder(name)
        self.origins[name], values = table.path, self._column(table, name, categorical, lenient)
        self._absent[name] = {who for who, rows in self._rows_of(table).items() if not rows}
        for other in self._holders(name)[1:]:
            same = False
            with suppress(AppError), warnings.catch_warnings(action="ignore"):
                hidden = self._column(other, name, categorical, lenient).dropna()
                same = [*map(_plain, hidden)] == [*map(_plain, values[hidden.index])]
            if not same:
                warnings.warn(
                    f"{name} is taken from {table.path}, although {other.path} has other values "
                    "for it. To use those, rename one of the two columns.",
                    stacklevel=2,
                )
        return values

    def _typed(self, table: Table, name: str, categorical: bool, lenient: bool) -> pd.Series:
        used = sorted({row for rows in self._rows_of(table).values() for row in rows})
        column = _position(table, name) or 0
        settled = lenient or categorical or name in self.quantities
        levels = {} if settled else _declared_levels(table, column)
        return typed_column(table, column, used, categorical, lenient, self.missing_values, levels)

    def _labels(self, table: Table, kind: str) -> list[str]:
        """Return each row's occasion of this kind; empty where the row holds for all."""
        column = table.find(*_OCCASION_COLUMNS[kind])
        if column is None and kind == "session":
            known = {
                session_key(label) for sessions in self.sessions.values() for label in sessions
            }
            positions = (k for k in map(table.find, _VISIT_COLUMNS) if k is not None)
            column = next(
                (k for k in positions if known & set(map(session_key, table.text(k)))), None
            )
        if column is None:
            return [""] * len(table.rows)
        return ["" if cell.lower() == "n/a" else session_key(cell) for cell in table.text(column)]

    def _column(self, table: Table, name: str, categorical: bool, lenient: bool) -> pd.Series:
        values = self._typed(table, name, categorical, lenient)
        numeric, lines_of = pd.api.types.is_float_dtype(values), self._rows_of(table)
        kinds = {kind for _, wanted in self._scopes.values() for kind in wanted}
        labels = {kind: self._labels(table, kind) for kind in kinds}
        # A trait is often written only once, on the row of the first session.
        trait = self._by_visit and all(
            len(rows) < 2 or values[rows].nunique() < 2 for rows in lines_of.values()
        )
        chosen, averaged, known = {}, [], values.dropna().to_dict()
        for key, (participant, wanted) in self._scopes.items():
            matching = rows = lines_of[participant]
            for kind, used in wanted.items():
                fitting = {"", *map(session_key, used)}
                matching = [k for k in matching if trait or not used or labels[kind][k] in fitting]
            if len(matching) == 1:
                chosen[key] = known.get(matching[0])
                continue
            by_occasion = len(
                {tuple(cells[k] for cells in labels.values()) for k in matching}
            ) == len(matching)
            present = values[matching].dropna()
            if not matching and values[rows].nunique() == 1 and not (numeric or self._by_visit):
                present = values[rows].dropna()
            if present.nunique() <= 1:
                chosen[key] = present.iloc[0] if len(present) else None
            elif by_occasion and numeric:
                chosen[key] = present.mean()
                averaged.append(participant)
            else:
                remedy = (
                    "Choose a session with --session-label, or give --within session"
                    if by_occasion
                    else _how_to_tell_apart(table, matching)
                )
                raise BadData(
                    f"{table.path} has rows for {participant} that disagree, on lines "
                    f"{[table.rows[k].line for k in matching]}, in column {name!r}. {remedy}."
                )
        if averaged:
            warnings.warn(
                f"{table.path}: {name} differs between the sessions of "
                f"{counted(len(set(averaged)), 'participant')}, and each one's mean is used. "
                "Choose one with --session-label, or give --within session.",
                stacklevel=2,
            )
        result = pd.Series(chosen, dtype=values.dtype)
        if self._by_visit and result.isna().all() and values.notna().any():
            listed = {kind: sorted(set(cells))[:10] for kind, cells in labels.items() if any(cells)}
            raise BadData(
                f"{table.path} gives {name} for {listed}, but the scans are {list(chosen)[:3]}. "
                "Label the rows as the files' names do."
            )
        return result


def _position(table: Table, name: str) -> int | None:
    """Among phenotypes, a column may be called by its file too, as ``bdi.total``."""
    if (column := table.find(name)) is not None or table.path.parent.name != "phenotype":
        return column
    return table.find(name.removeprefix(f"{table.path.stem}."))


def _plain(value: object) -> str:
    return str(value).casefold()


def _declared_levels(table: Table, column: int) -> dict[str, object]:
    """Return what the table's BIDS sidecars say that a column's codes stand for."""
    sidecars = [table.path.with_suffix(".json")]
    if table.path.name.startswith("sub-*"):  # Everyone's own table, which inherits the dataset's.
        root = table.path.parents[1]
        sidecars = [root / "sessions.json", *sorted(root.glob("sub-*/sub-*_sessions.json"))]
    name = table.header[column]
    levels: dict[str, object] = {}
    for sidecar in filter(present, sidecars):
        try:
            described = read_json(sidecar).get(name)
        except AppError as error:
            warnings.warn(f"{error} Any Levels that it declares are not used.", stacklevel=2)
            continue
        described_levels = described.get("Levels") if isinstance(described, dict) else None
        for code, meaning in described_levels.items() if isinstance(described_levels, dict) else ():
            if levels.setdefault(code, meaning) != meaning:
                warnings.warn(
                    f"In {name}, {code} stands for {levels[code]!r} and in some people's sidecars "
                    f"for {meaning!r}, but counts as one level. Give each a code of its own.",
                    stacklevel=2,
                )
    return levels


def _how_to_tell_apart(table: Table, rows: list[int]) -> str:
    for column in (k for k in map(table.find, _VISIT_COLUMNS) if k is not None):
        if len(labels := {table.text(column)[k] for k in rows}) > 1:
            return (
                f"Its column {table.header[column]!r} tells visits apart, but {sorted(labels)} are "
                "not the files' sessions. Write the sessions' labels there, or keep only the rows "
                "of the visit that was scanned"
            )
    return "Keep one; or if they are visits, give them a column session_id"


def read_people(path: Path, by_order: bool = False) -> Table:
    """Read a table of people. One whose rows are matched ``by_order`` needs no column of IDs."""
    sheet = Sheet(path)
    table = find_table(sheet, (*ID_COLUMNS, POSITION_COLUMN))
    if table is None and by_order:
        width = min(2, sheet.shape[1])
        header = next((r.cells for r in filled_rows(sheet) if sum(map(bool, r.cells)) >= width), [])
        if all(parse_number(cell, False) is not None for cell in header):
            raise BadData(f"{path} has no header. Add a first line that names its columns.")
        table = find_table(sheet, header)
    if table is None:
        raise BadData(f"{path} has no column of participants. Name that column participant_id.")
    return table


def is_motion(name: str) -> bool:
    """Say whether a covariate's name asks for mean framewise displacement."""
    return column_key(name) in {"meanfd", "fdmean", "fd", "meanframewisedisplacement"}


#: How columns of motion and of sites are usually named, as for ``named_like``.
MOTION_NAMES = r"(func)?(mean(fd|framewisedisplacement|motion)|fd(mean)?|motion)(power|jenkinson)?"
SITE_NAMES = r"(scan)?(site|scanner|centre|center)(id|name|label)?"
#: The same for all that is checked against a tested term.
FACT_NAMES = {
    "motion": MOTION_NAMES,
    "repetition time": r"(tr|repetitiontime)(s|ms|sec|seconds)?",
    "frames": r"(n|num|numberof)?(frames|volumes|vols|timepoints)(kept)?",
    "runs": r"(n|num|numberof)?runs",
    "site": SITE_NAMES,
    "cleaning": r"(cleaning|denoising|denoise|preprocessing|pipeline)(strategy)?",
}


def named_like(pattern: str, columns: Iterable[Any]) -> list[Any]:
    """Return the columns whose names fit, whatever their case and punctuation."""
    return [name for name in columns if re.fullmatch(pattern, column_key(str(name)))]
