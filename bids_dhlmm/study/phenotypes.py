"""What the participants table says of a question: who is chosen, and their design."""

import logging
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm.arrays import Ints
from bids_dhlmm.compare.design import Design, build_design
from bids_dhlmm.compare.expressions import Expression, as_categories
from bids_dhlmm.compare.formula import Formula, formula_design
from bids_dhlmm.errors import AppError, BadData, DesignError, NoInput, NoMatch, UsageError
from bids_dhlmm.io.find.runs import Found, Skipped
from bids_dhlmm.io.read.participants import ParticipantsTable, is_motion, session_key
from bids_dhlmm.io.text.tables import column_key
from bids_dhlmm.settings import Question, Settings
from bids_dhlmm.stats.cohort import cluster_codes

log = logging.getLogger(__name__)

#: Numbers with no more values than this may well be codes for categories.
FEW_LEVELS = 6
NOT_CHOSEN = "not chosen by --where"


class Phenotypes:
    """The columns that a question needs. Mean framewise displacement may come from the runs.

    ``sessions`` are those of each participant that are used, for tables with a row per session.
    """

    def __init__(
        self,
        question: Question,
        folders: Sequence[Path],
        participants: Sequence[str],
        sessions: Mapping[str, Collection[str]] | None = None,
    ) -> None:
        self.question, self.reference = question, question.reference
        source = ParticipantsTable(
            question.participants_file, folders, participants, sessions, question.missing_values
        )
        self.path = source.path
        with self.explained():
            self.formula = Formula(question.formula) if question.formula else None
            self._where = Expression(question.where) if question.where else None
        group = [question.group_by] if question.group_by else []
        #: The columns of the design.
        self.modelled = self.formula.columns if self.formula else [*group, *question.covariates]
        filtered = self._where.columns if self._where else []
        family = [question.cluster_by] if question.cluster_by else []
        wanted = list(dict.fromkeys([*self.modelled, *filtered, *family]))
        #: The columns that the runs supply.
        self.motion = [name for name in wanted if is_motion(name) and not source.has(name)]
        if (columns := [name for name in wanted if name not in self.motion]) and not source.exists:
            raise NoInput(
                f"{folders[0]} has no participants.tsv to take {columns} from. Give "
                "--participants-file."
            )
        codes = [*group, *question.categorical]
        self.table = source.read([name for name in self.modelled if name in columns], codes)
        self._filtered = source.read([name for name in filtered if name in columns], lenient=True)
        self._families = source.read(family, family)
        self._source = source
        self._label_groups()
        self._warn_of_codes()

    def lacking(self, participant: str) -> list[str]:
        """The columns in which a participant has no value."""
        return [name for name in self.table if pd.isna(self.table.at[participant, name])]

    def left_out(
        self, participants: Sequence[str], motion: Mapping[str, float] | None = None
    ) -> dict[str, str]:
        """Why the table rules out some of ``participants``, as far as is known without motion."""
        reasons, name = {}, self.path.name if self.path else "the sessions' tables"
        for participant, empty in self.table.loc[list(participants)].isna().iterrows():
            if empty.any():
                reasons[participant] = f"no value for {', '.join(empty.index[empty])} in {name}"
        if self._where is None:
            return reasons
        table = self._filtered.loc[list(participants)]
        moving = [column for column in self._where.columns if column in self.motion]
        table = table.assign(**dict.fromkeys(moving, pd.Series(motion, table.index, dtype=float)))
        with self.explained():
            chosen = self._where.holds(table)
        chosen = chosen.fillna(True) if moving and motion is None else chosen
        if len(table) and not chosen.any():
            held = "; ".join(f"{name} has {_values(column)}" for name, column in table.items())
            raise NoMatch(
                f"--where {self._where.text!r} chooses none of the {len(table)} participants. "
                f"Among them, {held}."
            )
        for participant in chosen.index[~chosen.fillna(False)]:
            unknown = ", ".join(table.columns[table.loc[participant].isna()])
            lacks = f"no value for {unknown}, which --where needs"
            reasons[participant] = lacks if pd.isna(chosen[participant]) else NOT_CHOSEN
        return reasons

    def group_of(self, participant: str) -> str | None:
        return (
            self.table.at[participant, self.question.group_by] if self.question.group_by else None
        )

    def sample(self, participants: Sequence[str], motion: Sequence[float] | None) -> pd.DataFrame:
        """The design's columns. Without ``motion``, that covariate is left out."""
        table = self.table.loc[list(participants)]
        table = table.assign(**{name: motion for name in self.motion if motion is not None})
        return table[[name for name in self.modelled if name in table]]

    def design(
        self, participants: Sequence[str], motion: Sequence[float] | None = None
    ) -> tuple[Design, dict[str, str]]:
        """The design, and each covariate's kind. Without ``motion``, that covariate is left out."""
        table, group_by = self.sample(participants, motion), self.question.group_by
        # A paired change is wanted where motion did not change, not at its mean change.
        uncentred = self.motion if self.question.paired else ()
        with self.explained():
            if self.formula is None:
                groups = table.pop(group_by) if group_by else None
                design = build_design(len(table), groups, table, uncentred, self.reference)
                values = dict(table.items())
            elif len(table.columns) < len(self.modelled):
                return build_design(len(table)), {}
            else:
                design = formula_design(self.formula.text, table, self.reference, uncentred)
                values = {self.formula.label(f): v for f, v in self.formula.values(table).items()}
        return design, {
            name: "numeric" if pd.api.types.is_float_dtype(column) else "categorical"
            for name, column in values.items()
        }

    def clusters(self, participants: Sequence[str]) -> Ints | None:
        """Each subject's cluster, numbered; None if the question has none."""
        if (name := self.question.cluster_by) is None:
            return None
        labels = self._families.loc[list(participants), name]
        if labels.isna().any():
            warnings.warn(
                f"{labels.isna().sum()} subject(s) have no {name} in {self.path}, and count as "
                "related to no one.",
                stacklevel=2,
            )
        with self.explained():
            own = [(k,) if pd.isna(label) else label for k, label in enumerate(labels)]
            return cluster_codes(own, len(labels))

    def nuisance(self, pattern: str, categorical: bool) -> pd.Series | None:
        """A column whose name fits ``pattern``, for checks of quality, modelled or not."""
        fitting = [name for name in self.table if re.fullmatch(pattern, column_key(name))]
        with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
            names = fitting or [
                n for n in self._source.columns if re.fullmatch(pattern, column_key(n))
            ]
            for name in names[:1]:
                column = self._source.read([name], [name] * categorical)[name]
                return column if categorical or pd.api.types.is_float_dtype(column) else None
        return None

    def to_csv(self) -> str:
        """Every value that was read."""
        return pd.concat([self.table, self._filtered, self._families], axis=1).to_csv()

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Put the table's name before a fault in the design."""
        try:
            yield
        except DesignError as error:
            raise BadData(f"{self.path or 'Mean framewise displacement'}: {error}") from None

    def _label_groups(self) -> None:
        """The names are for --group-by's column, or the formula's first that has those codes."""
        pairs = [text.partition("=") for text in self.question.group_labels]
        names = {_code(code): name.strip() for code, _, name in pairs}
        if not names:
            return
        columns = [self.question.group_by] if self.question.group_by else list(self.table)
        for name in columns:
            codes = as_categories(self.table[name]).astype(object).map(str, na_action="ignore")
            if set(names) <= set(map(_code, codes.dropna())):
                self.table[name] = codes.map(lambda c: names.get(_code(c), c), na_action="ignore")
                self.reference = self.reference and names.get(_code(self.reference), self.reference)
                log.info("--group-labels names the values of %s.", name)
                return
        held = "; ".join(f"{name} has {_values(self.table[name])}" for name in columns)
        raise UsageError(f"--group-labels names {list(names)}, but in {self.path}, {held}.")

    def _warn_of_codes(self) -> None:
        quantities = self.formula.factors if self.formula else [f"`{c}`" for c in self.table]
        for name, column in self.table.select_dtypes("number").items():
            few = 2 < column.nunique() <= FEW_LEVELS and (column.dropna() % 1 == 0).all()
            if few and f"`{name}`" in quantities:
                warnings.warn(
                    f"Covariate {name!r} has {column.nunique()} whole-number values and is taken "
                    f"as a quantity. If they are codes, add --categorical {name}.",
                    stacklevel=2,
                )


def _code(text: str) -> str:
    try:
        return format(float(text), ".15g")
    except ValueError:
        return text.strip().casefold()


def _values(column: pd.Series) -> str:
    found = np.sort(column.dropna().unique()).tolist()
    if len(found) > 12:
        return f"values from {found[0]!r} to {found[-1]!r}"
    return str(found) if found else "no value"


def add_repetition_times(found: Found, settings: Settings) -> None:
    """Take the repetition time from ``--tr-column`` where no sidecar gives it, before ``--tr``."""
    if (column := settings.selection.tr_column) is None:
        return
    names, question = sorted({run.participant for run in found.runs}), settings.question
    folders = [settings.bids_dir, found.root]
    source = ParticipantsTable(
        question.participants_file, folders, names, None, question.missing_values
    )
    if not source.exists:
        raise NoInput(
            f"--tr-column needs a table, and {folders[0]} has no participants.tsv. Give "
            "--participants-file."
        )
    times, runs, found.runs = source.by_session(column), found.runs, []
    for run in runs:
        keys = [
            (run.participant, session_key(run.entities.get("ses", ""))),
            (run.participant, None),
        ]
        listed = next((times[key] for key in keys if pd.notna(times.get(key))), None)
        if listed is not None and not 0 < listed < 100:
            raise BadData(
                f"{source.path}: {column} is {listed:g} for {run.participant}. Write the "
                "repetition time in seconds."
            )
        if (tr := run.tr or listed or settings.selection.tr) is None:
            reason = (
                f"{source.path} has no {column} for {run.participant}. Fill it in, or give --tr."
            )
            found.skipped.append(Skipped(run.path, run.participant, reason, BadData.exit_code, run))
        else:
            found.runs.append(replace(run, tr=float(tr)))
