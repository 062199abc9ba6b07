"""Choose the runs, subjects and regions of one fit, and record why each of the rest is left out."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Ints
from bids_dhlmm._words import counted
from bids_dhlmm.errors import BadData, LeftOut
from bids_dhlmm.io.find._runs import Skipped
from bids_dhlmm.settings import Question, Serial
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.study._alike import check_alike
from bids_dhlmm.study._conditions import MIN_FRAMES as CONDITION_FRAMES
from bids_dhlmm.study._conditions import records_by_condition, warn_if_apart
from bids_dhlmm.study._controls import controls_among
from bids_dhlmm.study._phenotypes import NOT_CHOSEN, Phenotypes
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._visits import Visit, check_pairs, check_repeats, in_order, unpaired

#: More regions are dropped rather than lose more than this share of the subjects.
MAX_SUBJECTS_LOST = 0.1
MIN_FRAMES = 4


def choose_regions(
    missing: Bools, owners: Ints, max_missing: float, people: Ints | None = None
) -> Bools:
    """Say which regions to keep, given those missing in each run, and whose run it is.

    A region goes if more than ``max_missing`` of the subjects lack it. A subject with no complete
    run is then lost; while that costs more than a tenth of them, the most missed region goes too.
    If the owners are visits, of these ``people``, a person lacks what any of their visits does.
    """
    runs_of = np.bincount(owners)
    people = np.arange(len(runs_of)) if people is None else people
    by_owner = pd.DataFrame(missing).groupby(owners).mean()
    keep = by_owner.groupby(people).max().mean().to_numpy() <= max_missing + 1e-9
    while True:
        lost = np.bincount(owners, ~missing[:, keep].any(axis=1)) == 0
        if np.mean(np.bincount(people, lost) > 0) <= MAX_SUBJECTS_LOST + 1e-9:
            return keep
        keep[np.argmax(missing[lost[owners]].sum(axis=0) * keep)] = False


class Choice:
    """This selects the runs for one model.

    If too few are left, ``make`` raises but keeps the record.
    """

    def __init__(self, records: Sequence[Record], model: str, question: Question) -> None:
        self.records, self.model, self.question = list(records), model, question
        self.used = list(records)
        self.reasons: dict[Record, str] = {}
        #: Runs that do not fit with the others: faults, unlike the exclusions.
        self.faults: list[Skipped] = []
        self.columns: tuple[str, ...] = ()
        self.dropped: dict[str, str] = {}
        #: Under a norm: its controls, its runs, and which of the columns it has.
        self.controls: set[str] = set()
        self.norm_records: list[Record] = []
        self.norm_regions: Bools = np.zeros(0, dtype=bool)

    @property
    def regions(self) -> list[str]:
        return [name for name in self.columns if name not in self.dropped]

    @property
    def participants(self) -> list[str]:
        return sorted({record.run.participant for record in self.used})

    def rows(self, records: Sequence[Record] | None = None) -> dict[Visit, list[Record]]:
        """Return these runs, or else those in use, by row of the design."""
        runs = defaultdict(list)
        for record in self.used if records is None else records:
            runs[self._visit(record)].append(record)
        return {visit: runs[visit] for visit in in_order(runs)}

    @staticmethod
    def motion(rows: Mapping[Visit, Sequence[Record]]) -> pd.Series:
        """Return each row's mean framewise displacement, where it is known."""
        means = {}
        for visit, records in rows.items():
            known = [(r.mean_fd, r.n_frames or 1) for r in records if r.mean_fd is not None]
            means[visit.name] = sum(fd * m for fd, m in known) / (
                sum(m for _, m in known) or np.nan
            )
        return pd.Series(means, dtype=float, name="mean_fd")

    def make(self, serial: Serial, phenotypes: Phenotypes) -> None:
        self._split_conditions()
        rows = self.rows()
        check_pairs(rows, self.question)
        ruled_out = phenotypes.left_out(list(rows), self.motion(rows))
        self.understood = phenotypes.understood(list(rows), self.motion(rows))
        self._drop(lambda record: ruled_out.get(self._visit(record)))
        check_alike(self.used)
        self._match_regions()
        self._drop(lambda record: self._unusable(record, serial))
        self._drop_copies()
        self._drop_brief_conditions()
        self._drop(lambda record: _lacks_motion(record, phenotypes))
        self._drop_unpaired()
        rows = self.rows()
        self.controls = controls_among(phenotypes, list(rows), self.motion(rows))
        self._apply_missing_rule()
        self._drop_unpaired()
        reasons = Counter(self.reasons.values())
        if len(self.participants) < MIN_SUBJECTS:
            left_out = f" Runs left out: {dict(reasons.most_common(3))}." if reasons else ""
            raise BadData(
                f"At least {MIN_SUBJECTS} subjects are needed, but {len(self.participants)} can be "
                f"used: standard errors come from the differences between subjects.{left_out}"
            )
        if len(self.regions) < 2:
            raise BadData(
                "Fewer than 2 regions are present in enough subjects. Check the atlas's coverage."
            )
        check_repeats(self.rows(), self.question)
        warn_if_apart(self.used)
        self._warn(reasons)

    def inclusion(
        self, skipped: Sequence[Skipped], phenotypes: Phenotypes, uri: Callable[[Path], str]
    ) -> pd.DataFrame:
        """Return a row for every run, subject and region."""
        runs = [
            (
                uri(r.run.address)
                + "".join(f"#{n}" for n in [r.run.entities.get("condition")] if n),
                r.run.participant,
                self.reasons.get(r),
                r.n_frames,
                int(r.keep.sum()),
            )
            for r in self.records
        ] + [(uri(s.path), s.participant, s.reason, None, None) for s in skipped]
        table = pd.DataFrame(
            runs, columns=["name", "participant_id", "reason", "frames", "frames_kept"]
        )
        subjects = []
        for participant, rows in table.groupby("participant_id"):
            used = rows[rows["reason"].isna()]
            reason = None if len(used) else "; ".join(rows["reason"].unique())
            group = phenotypes.group_of(participant)
            subjects.append(
                (
                    participant,
                    participant,
                    reason,
                    used["frames"].sum(),
                    used["frames_kept"].sum(),
                    group,
                )
            )
        levels = {
            "run": table,
            "subject": pd.DataFrame(subjects, columns=[*table, "group"]),
            "region": pd.DataFrame(
                {"name": self.columns, "reason": map(self.dropped.get, self.columns)}
            ),
        }
        table = pd.concat(
            [rows.assign(level=level).astype(object) for level, rows in levels.items()],
            ignore_index=True,
        )
        table = table.assign(included=table["reason"].isna(), model=self.model)
        order = [
            "level",
            "name",
            "included",
            "reason",
            "participant_id",
            "group",
            "frames",
            "frames_kept",
            "model",
        ]
        if any(record.matrix_kind and not record.n_frames for record in self.records):
            table = table.assign(frames=None, frames_kept=None)
        return table[order].astype({"frames": "Int64", "frames_kept": "Int64"})

    def _visit(self, record: Record) -> Visit:
        return Visit.of(record.run, self.question)

    def _drop(self, reason_for: Callable[[Record], str | None]) -> None:
        self.reasons |= {record: reason for record in self.used if (reason := reason_for(record))}
        self.used = [record for record in self.used if record not in self.reasons]

    def _match_regions(self) -> None:
        """Take the regions that most runs have, matched by name, or by position if unnamed."""
        if not self.used:
            return
        transposed = sum(record.looks_transposed for record in self.used) > len(self.used) / 2
        hint = (
            "Neighbouring regions look more alike than neighbouring frames, or there are very few "
            "frames, so rows and columns may be swapped: add or drop --regions-in-rows."
        )
        width = Counter(len(record.columns) for record in self.used).most_common(1)[0][0]
        named = Counter(
            record.columns for record in self.used if record.named and len(record.columns) == width
        )
        sets = {columns: frozenset(columns) for columns in named}
        votes = Counter(sets[columns] for columns in named.elements())
        positions = tuple(str(k + 1) for k in range(width))
        self.columns = max(named, key=lambda c: (votes[sets[c]], named[c]), default=positions)
        expected, one_order = frozenset(self.columns), len(named) <= 1

        def misfit(record: Record) -> str | None:
            if len(record.columns) != width:
                cause = f"has {len(record.columns)} regions, but most runs have {width}"
            elif record.named and sets[record.columns] != expected:
                if _without_atlas(record.columns) == _without_atlas(self.columns):
                    return (
                        f"{record.run.path} spells its atlas as in {record.columns[0]!r}, and most "
                        f"runs as in {self.columns[0]!r}. If it is one atlas, give --variable a "
                        "pattern with * that fits both."
                    )
                cause = (
                    "names regions that most runs lack: "
                    f"{sorted(sets[record.columns] - expected)[:3]}"
                )
            elif not record.named and not one_order:
                cause = (
                    "does not name its regions, and the runs that do list them in different orders"
                )
            else:
                return None
            return f"{record.run.address} {cause}. Extract every run with one atlas and one header."

        self.faults = [
            Skipped(r.run.address, r.run.participant, why, BadData.exit_code)
            for r in self.used
            if (why := misfit(r))
        ]
        self._drop(misfit)
        if self.faults and transposed:
            raise BadData(f"{self.faults[0].reason} {hint}")
        if len(self.used) <= len(self.faults):
            in_rows = " If regions are in rows, add --regions-in-rows."
            raise BadData(self.faults[0].reason + ("" if self.records[0].matrix_kind else in_rows))
        if transposed:
            warnings.warn(f"The orientation of the time series looks wrong. {hint}", stacklevel=2)
        if named and not all(record.named for record in self.used):
            warnings.warn(
                "Some runs have no header; their regions are taken in the others' order.",
                stacklevel=2,
            )

    def _unusable(self, record: Record, serial: Serial) -> str | None:
        if record.matrix_kind:
            return None
        if self.model == "mevar" and record.run.deleted_frames:
            return (
                "scrubbed frames were deleted with no record of where, so the VAR's lags would "
                "span gaps; denoise without scrubbing to use it"
            )
        lags = serial.ar_order if serial.serial == "prewhiten" else 0
        if self.model == "mevar":
            lags = 1
        if record.frames_with_history(lags) < MIN_FRAMES:
            return "too few consecutive uncensored frames"
        if self.model == "ggm" and record.keep[:: serial.downsample_factor or 1].sum() < 2:
            return "too few frames are left after downsampling"
        return None

    def _drop_copies(self) -> None:
        """The same numbers under two names are one scan."""
        first: dict[object, Record] = {}
        for record in self.used:
            other = first.setdefault(record.checksum, record)
            if other.run.participant != record.run.participant:
                warnings.warn(
                    f"{record.run.address} holds the same numbers as {other.run.address}, so one "
                    "person counts as two. Check both files.",
                    stacklevel=2,
                )

        def copy(record: Record) -> str | None:
            key = (record.checksum, self._visit(record))
            other = first.setdefault(key, record)
            return None if other is record else f"the same numbers as {other.run.address.name}"

        self._drop(copy)
        self._drop_identical_occasions()

    def _drop_identical_occasions(self) -> None:
        """Their difference would be exactly 0, and nothing says which of them the scan is."""
        files: dict[object, dict[object, Path]] = defaultdict(dict)
        for record in self.used:
            visit = self._visit(record)
            occasion = tuple(part for part in visit.occasion if part[0] != "condition")
            files[visit.participant, record.checksum][occasion] = record.run.path

        def twin(record: Record) -> str | None:
            if len(same := files[record.run.participant, record.checksum]) < 2:
                return None
            return (
                f"{' and '.join(map(str, same.values()))} hold the same numbers, but are of "
                "different occasions, so neither is used. Replace the one that is a copy."
            )

        twins = {r.run.path: r for r in self.used if twin(r)}.values()
        self.faults += [
            Skipped(r.run.path, r.run.participant, str(twin(r)), BadData.exit_code) for r in twins
        ]
        self._drop(twin)
        if twins and not self.used:
            raise BadData(self.faults[-1].reason)

    def _split_conditions(self) -> None:
        """A run need not have every condition. A person who lacks one is named for it later."""
        if not self.question.conditions:
            return
        records = records_by_condition(self.records, self.question.conditions)
        had = {self._visit(record) for record in records if record.n_frames}
        self.records = [r for r in records if r.n_frames or self._visit(r) not in had]
        self.used = list(self.records)
        self._drop(lambda r: None if r.n_frames else f"no frame of {r.run.entities['condition']}")

    def _drop_brief_conditions(self) -> None:
        if not self.question.conditions:
            return
        sizes = {visit: sum(r.keep.sum() for r in runs) for visit, runs in self.rows().items()}
        few = f"fewer than {CONDITION_FRAMES} frames of "
        self._drop(
            lambda r: (
                few + r.run.entities["condition"]
                if sizes[self._visit(r)] < CONDITION_FRAMES
                else None
            )
        )
        left = {record.run.entities["condition"] for record in self.used}
        for name in (name for name in self.question.conditions if sizes and name not in left):
            raise BadData(
                f"The condition {name!r} has too few frames: nobody has {CONDITION_FRAMES} usable "
                "ones. Leave it out of --conditions, or merge it with another in the events files."
            )

    def _drop_unpaired(self) -> None:
        lone = unpaired(self.rows(), self.question)
        both = " and ".join(sorted({self._visit(record).when for record in self.records}))
        self._drop(lambda r: f"no usable run in both {both}" if r.run.participant in lone else None)

    def _apply_missing_rule(self) -> None:
        """A norm has the regions of its controls, and keeps every case."""
        if not self.used:
            return
        missing = np.zeros((len(self.used), len(self.columns)), dtype=bool)
        position = {name: k for k, name in enumerate(self.columns)}
        for row, record in zip(missing, self.used, strict=True):
            row[[position[name] if record.named else int(name) - 1 for name in record.missing]] = (
                True
            )
        keep = self._regions_for(missing, np.ones(len(missing), dtype=bool))
        if self.controls:
            is_control = np.array([record.run.participant in self.controls for record in self.used])
            self.norm_regions = self._regions_for(missing, is_control)
            usable = ~(is_control & missing[:, self.norm_regions].any(axis=1))
            self.norm_records = list(compress(self.used, usable))
            keep = keep if self.question.compares else self.norm_regions
        for k in np.flatnonzero(~keep):
            self.dropped[self.columns[k]] = (
                f"missing or constant in {missing[:, k].sum()} of {len(missing)} runs"
            )
        lacks = {
            r: [self.columns[k] for k in np.flatnonzero(row & keep)]
            for r, row in zip(self.used, missing, strict=True)
        }
        self._drop(
            lambda r: (
                f"regions missing or constant: {', '.join(lacks[r][:5])}" if lacks[r] else None
            )
        )

    def _regions_for(self, missing: Bools, counted_runs: Bools) -> Bools:
        records = list(compress(self.used, counted_runs))
        units = pd.Series([self._visit(record).name for record in records])
        people = pd.Series([record.run.participant for record in records])[~units.duplicated()]
        return choose_regions(
            missing[counted_runs],
            pd.factorize(units)[0],
            self.question.max_missing,
            pd.factorize(people)[0] if self.question.within else None,
        )

    def _warn(self, reasons: Counter[str]) -> None:
        if self.dropped:
            warnings.warn(
                f"Dropped {counted(len(self.dropped), 'region')}, missing or constant in too many "
                f"subjects: {_some(list(self.dropped))}. This changes what the other edges are "
                "conditioned on.",
                stacklevel=3,
            )
        trs = sorted({round(record.tr, 2) for record in self.used if record.tr})
        if len(trs) > 1:
            risk = "so equal lengths are not equal times. If that goes with site, adjust for site"
            if self.model == "mevar":
                risk = (
                    "so one lag is not one length of time. Fit the VAR to one of them, with "
                    "--where or --bids-filter-file"
                )
            warnings.warn(
                f"The runs have different repetition times, {trs} s, {risk}.", stacklevel=3
            )
        faults = {fault.reason for fault in self.faults}
        by_reason = defaultdict(list)
        for record, reason in self.reasons.items():
            if reason not in (*faults, NOT_CHOSEN):
                by_reason[reason].append(record.run.participant)
        for reason, names in by_reason.items():
            warnings.warn(
                f"Left out {counted(reasons[reason], 'run')} of {_some(names)}: {reason}.",
                LeftOut,
                3,
            )


def _without_atlas(names: Sequence[str]) -> set[str]:
    """CONN puts the atlas's name and a dot before each region's."""
    return {name.partition(".")[2] or name for name in names}


def _lacks_motion(record: Record, phenotypes: Phenotypes) -> str | None:
    if phenotypes.motion and record.mean_fd is None:
        return (
            f"{phenotypes.motion[0]} is unknown, since the run comes with no framewise displacement"
        )
    return None


def _some(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
