"""One model's study: its regions, its rows, and the second-level model that is asked of them."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._cautions import warn_if_hopeless
from bids_dhlmm.compare._repeats import Repeats
from bids_dhlmm.compare.designs._terms import OCCASION
from bids_dhlmm.io.read._participants import is_motion
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats._groupings import NO_NETWORKS
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._records import Record
from bids_dhlmm.study._regions import describe_regions
from bids_dhlmm.study._selection import Choice
from bids_dhlmm.study._visits import Visit

log = logging.getLogger(__name__)


class Part(NamedTuple):
    """The rows that are fitted together. Everyone's common fit has no name."""

    name: str
    condition: str
    rows: Ints


class StudyPlan:
    """Raises if the question cannot be answered with the runs that ``choice`` has left."""

    def __init__(
        self,
        choice: Choice,
        phenotypes: Phenotypes,
        settings: Settings,
        known_regions: pd.DataFrame | None,
        workers: Workers,
    ) -> None:
        self.question, self._phenotypes = settings.question, phenotypes
        source = settings.selection.atlas_labels or "The atlas"
        self.regions = describe_regions(choice.columns, known_regions, source)
        self.regions["included"] = [name not in choice.dropped for name in choice.columns]
        used = self.regions[self.regions["included"]]
        self.names: list[Hashable] = list(used["name"])
        #: The runs of each row.
        self.rows = choice.rows()
        self.motion = choice.motion(self.rows)
        self.table = phenotypes.table_of(list(self.rows), self.motion)
        self.model = phenotypes.model(self.table).set_params(
            networks=used["network"].tolist() if used["network"].notna().any() else None,
            random_state=settings.fitting.random_state,
            n_jobs=workers.count,
            verbose=workers.progress,
            levels=self.question.levels,
            test_regions=self.question.test_regions or None,
            seeds=self.question.seeds or None,
            scratch=workers.scratch,
            site=self._by_scan(self.site_by_person()),
            motion=phenotypes.motion_to_check(self.motion).to_numpy(),
            scan_facts=facts_of_scans(self.rows, phenotypes),
        )
        with phenotypes.explained():
            self.design = self.model.check(self.table).design_
            self.asked = self.design.asked(self.question.test) if self.question.compares else []
        self.model.testing_.family(
            self.names, choice.model == "mevar"
        )  # An unknown name stops here.
        self._warn()

    @property
    def parts(self) -> list[Part]:
        """Each group, and in a paired analysis each of its occasions; and last, everyone."""
        design, paired = self.design, self.design.terms.paired
        own = [
            Part(" ".join(map(str, name)), str(name[-1]) if paired else "", rows)
            for name, rows in design.cells([design.group, paired]).items()
        ]
        return [*(own if len(own) > 1 else []), Part("", "", np.arange(len(self.rows)))]

    def repeats(self, rows: Ints) -> Repeats:
        kinds, visits = self.question.occasions, list(self.rows)
        named = len(kinds) == 1 and kinds != ("run",)
        occasions = [visits[row].when for row in rows]
        return Repeats(
            self.design.people[rows], occasions, f"{kinds[0]}s" if named else "occasions"
        )

    def scans(self) -> pd.DataFrame:
        """A row a scan: its person, its occasion, the design's columns, its motion and frames."""
        first = ["participant_id", *self.question.occasions]
        table = self.table[[*first, *self.table.columns.drop(first)]].rename_axis("scan")
        if len(self.question.within) < 2:
            table = table.drop(columns=[OCCASION] if self.question.within else [])
        if self.motion.notna().any() and not any(map(is_motion, table)):
            table = table.assign(mean_fd=self.motion)
        frames = [sum(int(record.keep.sum()) for record in own) for own in self.rows.values()]
        return table.assign(frames_kept=frames)

    def sample(self) -> pd.DataFrame:
        """The design's columns by participant: of a number that changes, its mean."""
        people = self.table.groupby("participant_id", sort=False)
        columns = {
            name: people[name].mean() if self.table[name].dtype == float else people[name].first()
            for name in self._phenotypes.modelled
            if self.table[name].dtype == float or people[name].nunique().max() == 1
        }
        return pd.DataFrame(columns, self.table["participant_id"].unique())

    def motion_by_person(self) -> pd.Series:
        """From the runs, or else from a column of the table that is named so."""
        motion = self._phenotypes.motion_to_check(self.motion)
        return motion.groupby(self.table["participant_id"].to_numpy(), sort=False).mean()

    def listed_motion(self) -> pd.Series | None:
        """The table's own column of motion, for everyone in it."""
        listed = self._phenotypes.listed_motion
        return None if listed is None else self._phenotypes.by_participant(listed)

    def site_by_person(self) -> pd.Series | None:
        if (sites := self._phenotypes.sites) is None:
            return None
        people = self.table["participant_id"].to_numpy()
        return sites.loc[self.table.index].groupby(people, sort=False).first()

    def minutes(self) -> Floats:
        """Each scan's that were not censored."""
        seconds = [sum(r.keep.sum() * (r.tr or np.nan) for r in own) for own in self.rows.values()]
        return np.array(seconds) / 60

    def _by_scan(self, by_person: pd.Series | None) -> pd.Series | None:
        return None if by_person is None else self.table["participant_id"].map(by_person)

    def _warn(self) -> None:
        question = self.question
        warn_if_hopeless(self.design, self.asked, self.model.testing_)
        if self.design.kinds and question.compares and not self.asked:
            log.warning(
                "Without groups, only numeric covariates are tested, unless --test is given."
            )
        if question.within and not any(factor.varies for factor in self.design.factors):
            log.warning(
                "The formula has no term that varies within people, so nothing is adjusted for "
                "the occasions that each has. Add %s to it.",
                " + ".join(question.within),
            )
        if self.asked and self.model.networks is None and question.n_permutations:
            log.info("%s Give --atlas-labels a table with a column 'network'.", NO_NETWORKS)


def facts_of_scans(
    rows: Mapping[Visit, Sequence[Record]], phenotypes: Phenotypes
) -> dict[str, list[object]]:
    """Take each fact from the runs, or from the table if the runs are all alike in it."""
    scans = rows.values()
    trs = [np.mean([run.tr or np.nan for run in runs]) for runs in scans]
    facts: dict[str, list[object]] = {
        "repetition time": list(np.round(trs, 2)),
        "cleaning": [" and ".join(sorted({run.cleaning for run in runs})) for runs in scans],
    }
    if not phenotypes.question.conditions:  # Conditions are balanced against each other.
        facts["frames"] = [sum(int(run.keep.sum()) for run in runs) for runs in scans]
        facts["runs"] = [len(runs) for runs in scans]
    for fact, column in phenotypes.listed_facts.items():
        if pd.Series(facts.get(fact, [0])).nunique() < 2:
            facts[fact] = list(column.loc[[visit.name for visit in rows]])
    return facts
