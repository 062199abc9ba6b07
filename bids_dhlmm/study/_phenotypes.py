"""Work out what the participants table says of a question: who is chosen, and their design."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.compare._second_level import SecondLevel
from bids_dhlmm.compare.designs._curves import Curve
from bids_dhlmm.compare.designs._expressions import as_filter, find_column, quote_columns
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.compare.designs._levels import in_given_order
from bids_dhlmm.compare.designs._terms import OCCASION, Model
from bids_dhlmm.errors import AppError, BadData, DesignError, NoInput, NoMatch, UsageError
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._participants import (
    FACT_NAMES,
    MOTION_NAMES,
    SITE_NAMES,
    ParticipantsTable,
    Scope,
    is_motion,
    named_like,
)
from bids_dhlmm.settings import Question
from bids_dhlmm.study._labels import label_groups, values_of
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._understood import Understood, describe_column, describe_filter
from bids_dhlmm.study._visits import ENTITIES, Visit

#: Numbers with no more values than this may well be codes for categories.
FEW_LEVELS = 6
FAMILY = "cluster_id"
NOT_CHOSEN = "not chosen by --where"


class Phenotypes:
    """This has the columns that a question needs, by row of the design. Motion may come from the
    runs.

    ``sessions`` are those of each participant that are used, for tables with a row per session.
    The ``runs`` say which occasions there are, if the question has any.
    """

    def __init__(
        self,
        question: Question,
        folders: Sequence[Path],
        participants: Sequence[str],
        sessions: Mapping[str, Collection[str]] | None = None,
        runs: Sequence[Run] = (),
    ) -> None:
        self.question = question
        source = ParticipantsTable(
            question.participants_file,
            folders,
            participants,
            sessions,
            question.missing_values,
            _scopes(runs, question) or None,
            by_position=any(run.by_position for run in runs),
            by_order=any(run.by_order for run in runs),
        )
        self.path = source.path
        formula, where, norm = (
            text and quote_columns(text, source.names())
            for text in (question.formula, question.where, question.norm)
        )
        self.formula = Formula(formula) if formula else None
        self._where = as_filter(where) if where else None
        self.norm = as_filter(norm) if norm else None
        group = [question.group_by] if question.group_by else []
        #: The columns that the files' names supply.
        self._named = {*question.occasions, *([OCCASION] if question.within else [])}
        #: The covariates of the shorthand that are curves, by their text.
        self.curves = {
            text: curve
            for text in question.covariates
            if not source.has(text) and (curve := Curve.parse(text))
        }
        covariates = [self.curves[c].column if c in self.curves else c for c in question.covariates]
        named = self.formula.columns if self.formula else [*group, *dict.fromkeys(covariates)]
        #: The other columns of the design.
        self.modelled = [name for name in named if name.casefold() not in self._named]
        filtered = [
            name
            for expression in filter(None, (self._where, self.norm))
            for name in expression.columns
            if name.casefold() not in self._named
        ]
        family = [question.cluster_by] if question.cluster_by else []
        wanted = list(dict.fromkeys([*self.modelled, *filtered, *family]))
        #: The columns that the runs supply.
        self.motion = [name for name in wanted if is_motion(name) and not source.has(name)]
        for kind in (name for name in wanted if name in ENTITIES and not source.has(name)):
            raise UsageError(
                f"No table has a column {kind!r}. For the files' {kind}s, add --within {kind}."
            )
        if (columns := [name for name in wanted if name not in self.motion]) and not source.exists:
            raise NoInput(
                f"{folders[0]} has no participants.tsv to take {columns} from. Give "
                "--participants-file."
            )
        factors = self.formula.factors.items() if self.formula else ()
        source.quantities = {
            *(c for text, f in factors if text[:2] in ("I(", "s(") for c in f.columns),
            *(curve.column for curve in self.curves.values()),
        }
        codes = [*group, *question.categorical]
        self.table = source.read([name for name in self.modelled if name in columns], codes)
        self._filtered = source.read([name for name in filtered if name in columns], lenient=True)
        self._families = source.read(family, family)
        self._source = source
        self.reference: Any = label_groups(self.table, question, self.path)
        #: Why the table has ruled people out, which may explain a later refusal.
        self._lost: Counter[str] = Counter()
        #: For checks, whether or not they are modelled.
        self.sites = self.nuisance(SITE_NAMES, True, question.site_column)
        self.listed_motion = self.nuisance(MOTION_NAMES, False, question.motion_column)
        others = {
            fact: self.nuisance(pattern, categorical=fact == "cleaning")
            for fact, pattern in FACT_NAMES.items()
            if fact not in ("site", "motion")
        }
        self.listed_facts = {fact: column for fact, column in others.items() if column is not None}
        self._warn_of_codes()

    def understood(self, visits: Sequence[Visit], motion: pd.Series | None = None) -> Understood:
        """Return how each column that is used was read, and what each filter did."""
        people = [visit.participant for visit in visits]
        rows: list[Any] = []
        written = self.formula.factors if self.formula else {}
        coded = {c for text, factor in written.items() if text[:2] == "C(" for c in factor.columns}
        for table in (self.table, self._families, self._filtered):
            for name, column in table.loc[[visit.name for visit in visits]].items():
                if name not in [row[0] for row in rows]:
                    origin = self._source.origins[name].name
                    rows.append(describe_column(column, origin, name in coded))
        for name in self.motion:
            known = pd.Series(dtype=float) if motion is None else motion
            rows.append(describe_column(known.rename(name), "the runs' motion", False))
        if self._where is None or (motion is None and set(self._where.columns) & {*self.motion}):
            return Understood(rows, [])
        parts = self._where.conditions(self.to_filter(visits, motion))
        return Understood(rows, [describe_filter(*part, people) for part in parts.items()])

    def left_out(
        self, visits: Sequence[Visit], motion: pd.Series | None = None
    ) -> dict[Visit, str]:
        """Say why the table rules out some of ``visits``, as far as is known without ``motion``."""
        reasons = self._reasons(visits, motion)
        self._lost = Counter(
            reason for _, reason in {(v.participant, r) for v, r in reasons.items()}
        )
        return reasons

    def to_filter(self, visits: Sequence[Visit], motion: pd.Series | None) -> pd.DataFrame:
        """Return the columns that filters name."""
        table = self._rows(self._filtered, visits).assign(
            **dict.fromkeys(self.motion, np.nan if motion is None else motion)
        )
        if self.question.paired:  # A pair is chosen as a whole, by its means.
            numbers = table.select_dtypes("number").groupby([v.participant for v in visits])
            table = table.assign(**numbers.transform("mean"))
        return table

    def _reasons(self, visits: Sequence[Visit], motion: pd.Series | None) -> dict[Visit, str]:
        reasons = {}
        for visit, (_, empty) in zip(
            visits, self._rows(self.table, visits).isna().iterrows(), strict=True
        ):
            if empty.any():
                lacking = empty.index[empty]
                files = dict.fromkeys(self._source.origins[name].name for name in lacking)
                reasons[visit] = f"no value for {', '.join(lacking)} in {', '.join(files)}"
                if all(self._source.lacks_row(visit.participant, name) for name in lacking):
                    reasons[visit] += ", which has no row for them"
        if self._where is None:
            return reasons
        moving = [column for column in self._where.columns if column in self.motion]
        table = self.to_filter(visits, motion)
        chosen = self._where.holds(table)
        chosen = chosen.fillna(True) if moving and motion is None else chosen
        table = table[[find_column(column, table.columns) for column in self._where.columns]]
        if len(table) and not chosen.any():
            held = "; ".join(f"{name} has {values_of(column)}" for name, column in table.items())
            raise NoMatch(
                f"--where {self._where.text!r} chooses none of the "
                f"{len({visit.participant for visit in visits})} participants. Among them, {held}."
            )
        for visit, holds in zip(visits, chosen, strict=True):
            if pd.isna(holds):
                unknown = ", ".join(table.columns[table.loc[visit.name].isna()])
                reasons[visit] = f"no value for {unknown}, which --where needs"
                if not unknown:
                    reasons[visit] = "--where is undefined for their values, as in a log of −1"
            elif not holds:
                reasons[visit] = NOT_CHOSEN
        return reasons

    def group_of(self, participant: str) -> str | None:
        """Return the participant's group, if there is just one."""
        return self._groups.get(participant)

    def table_of(self, visits: Sequence[Visit], motion: pd.Series) -> pd.DataFrame:
        """Return what ``model`` takes: a row for each visit, with its person and its family."""
        table = self._rows(self.table, visits).assign(**dict.fromkeys(self.motion, motion))
        table = self._in_order(table).assign(participant_id=[visit.participant for visit in visits])
        if (name := self.question.cluster_by) is None:
            return table
        labels = self._rows(self._families, visits)[name]
        if lone := table["participant_id"][labels.isna()].nunique():
            warnings.warn(
                f"{self.path} has no {name} for {counted(lone, 'subject')}, who will count as "
                "related to no one.",
                stacklevel=2,
            )
        return table.assign(**{FAMILY: labels.fillna("only " + table["participant_id"])})

    def model(self, table: pd.DataFrame, **options: Any) -> SecondLevel:
        """Return the question as a checked model of ``table``, which has yet to get its values."""
        asked = self.question
        formula = self.formula.text if self.formula else None
        model = SecondLevel(
            Model(formula, asked.group_by, asked.covariates, asked.within, asked.paired),
            "participant_id",
            FAMILY if FAMILY in table else None,
            reference=self.reference,
            n_permutations=asked.n_permutations,
            alpha=asked.alpha,
            correction=asked.correction,
            min_effect=asked.min_effect,
            component_threshold=asked.component_threshold,
            direction=asked.direction,
            draws_by_id=asked.draws_by_id,
            **options,
        )
        with self.explained():
            return model.check(table)

    def check(self, visits: Sequence[Visit]) -> None:
        """Refuse a design that cannot be tested, before any scan's motion is known."""
        stand_in = pd.Series(np.random.default_rng(0).random(len(visits)), [v.name for v in visits])
        with self.explained(), warnings.catch_warnings(action="ignore"):
            design = self.model(self.table_of(visits, stand_in)).design_
            if self.question.compares:
                design.asked(self.question.test)

    def facts_of_scans(self, rows: Mapping[Visit, Sequence[Record]]) -> dict[str, list[object]]:
        """Take each fact from the runs, or from the table if the runs are all alike in it."""
        scans = rows.values()
        trs = [np.mean([run.tr or np.nan for run in runs]) for runs in scans]
        facts: dict[str, list[object]] = {
            "repetition time": list(np.round(trs, 2)),
            "cleaning": [" and ".join(sorted({run.cleaning for run in runs})) for runs in scans],
        }
        if not self.question.conditions:  # Conditions are balanced against each other.
            facts["frames"] = [sum(int(run.keep.sum()) for run in runs) for runs in scans]
            if not all(run.n_frames for runs in scans for run in runs):  # Those of matrices.
                facts["frames"] = [np.nan] * len(scans)
            facts["runs"] = [len(runs) for runs in scans]
        for fact, column in self.listed_facts.items():
            if pd.Series(facts.get(fact, [0])).nunique() < 2:
                facts[fact] = list(column.loc[[visit.name for visit in rows]])
        return facts

    def _in_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """Combinations of occasions follow the order of their kinds."""
        if not self.question.order:
            return table
        kinds = list(self.question.within)
        ordered = in_given_order(table.drop(columns=OCCASION, errors="ignore"), self.question.order)
        if kinds:
            combined = table[OCCASION][ordered.sort_values(kinds).index].unique()
            ordered[OCCASION] = pd.Categorical(table[OCCASION], combined, ordered=True)
        return ordered[table.columns]

    def _rows(self, table: pd.DataFrame, visits: Sequence[Visit]) -> pd.DataFrame:
        """Return the visits' rows of ``table``, with their occasions."""
        labels = [dict(visit.occasion) | {OCCASION: visit.when} for visit in visits]
        columns = {name: [entities[name] for entities in labels] for name in sorted(self._named)}
        return table.loc[[visit.name for visit in visits]].assign(**columns)

    @cached_property
    def _groups(self) -> dict[str, str]:
        if self.question.group_by not in self.table:
            return {}
        groups = self.table[self.question.group_by].groupby(self._source.owners)
        return dict(groups.first()[groups.nunique() == 1])

    def nuisance(
        self, pattern: str, categorical: bool, given: str | None = None
    ) -> pd.Series | None:
        """Return the column that was ``given``, or else one whose name fits ``pattern``."""
        if given is not None:
            if not self._source.exists:
                raise NoInput(f"No table has the column {given!r}. Give --participants-file.")
            column = self._source.read([given], [given] if categorical else [])[given]
            if not categorical and not pd.api.types.is_float_dtype(column):
                raise BadData(
                    f"{self.path}: --motion-column needs numbers, but {given} has "
                    f"{values_of(column)}. Name another column."
                )
            return column
        fitting = named_like(pattern, self.table)
        with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
            names = fitting or named_like(pattern, self._source.names())
            for name in names[:1]:
                column = self._source.read([name], [name] if categorical else [])[name]
                return column if categorical or pd.api.types.is_float_dtype(column) else None
        return None

    def listed_motion_by_person(self) -> pd.Series | None:
        """Return the table's own column of motion, for everyone in it."""
        if self.listed_motion is None:
            return None
        return self.listed_motion.groupby(self._source.owners).mean()

    def motion_to_check(self, of_runs: pd.Series) -> pd.Series:
        """Return the runs' motion by visit, unless they have none or a column was named."""
        if self.listed_motion is not None and (of_runs.isna().all() or self.question.motion_column):
            return self.listed_motion.loc[of_runs.index]
        return of_runs

    @property
    def files(self) -> list[Path]:
        """Return the tables that were read."""
        return sorted(filter(None, {self.path, *self._source.origins.values()}))

    def to_csv(self) -> str:
        """Return every value that was read."""
        tables = [self.table, self._filtered, self._families, *self.listed_facts.values()]
        return pd.concat([*tables, self.sites, self.listed_motion], axis=1).to_csv()

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Put the table's name before a fault in the design."""
        try:
            yield
        except DesignError as error:
            lost = "; ".join(f"{why} ({count})" for why, count in sorted(self._lost.items()))
            text = f"{error} Some were left out first: {lost}." if lost else str(error)
            raise BadData(f"{self.path}: {text}" if self.path else text) from None

    def warn_of_unmatched(self, visits: Sequence[Visit]) -> None:
        """A filter that names a value which nobody has probably leaves the wrong people in."""
        table = self.to_filter(visits, None)
        for name, value in self._where.unmatched(table) if self._where else ():
            warnings.warn(
                f"--where names {value!r}, which matches nobody: {name} has "
                f"{values_of(table[name])}. Check its spelling.",
                stacklevel=2,
            )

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


def _scopes(runs: Sequence[Run], question: Question) -> dict[str, Scope]:
    """Return what each visit has runs of. A visit that is no session may span several."""
    scopes: dict[str, Any] = {}
    for run in runs if question.occasions else ():
        visit = Visit.of(run, question)
        wanted = {"session": set(), **{kind: {label} for kind, label in visit.occasion}}
        _, scope = scopes.setdefault(visit.name, (run.participant, wanted))
        scope["session"] |= {run.entities["ses"]} if "ses" in run.entities else set()
    return scopes
