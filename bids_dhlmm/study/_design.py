"""Turn the runs that were chosen into a study's rows, regions and second-level model."""

import logging

import numpy as np
import pandas as pd

from bids_dhlmm.compare._cautions import warn_if_hopeless
from bids_dhlmm.compare.designs._terms import OCCASION
from bids_dhlmm.io.read._participants import is_motion
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats._groupings import NO_NETWORKS
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.study._phenotypes import Phenotypes
from bids_dhlmm.study._regions import describe_regions
from bids_dhlmm.study._selection import Choice
from bids_dhlmm.study._store import Part

log = logging.getLogger(__name__)


class StudyDesign:
    """Making the design raises an error if the runs that ``choice`` has left cannot answer
    the question.
    """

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
        #: The runs of each row.
        self.rows = choice.rows()
        self._motion = choice.motion(self.rows)
        self._table = phenotypes.table_of(list(self.rows), self._motion)
        #: The table of scans, as a ``Store`` has it.
        self.scans = self._scans()
        self.model = phenotypes.model(
            self._table,
            networks=used["network"].tolist() if used["network"].notna().any() else None,
            random_state=settings.fitting.random_state,
            n_jobs=workers.count,
            verbose=workers.progress,
            levels=self.question.levels,
            test_regions=self.question.test_regions or None,
            seeds=self.question.seeds or None,
            scratch=workers.scratch,
            site=None if phenotypes.sites is None else self.scans["site"].to_numpy(),
            motion=self.scans["motion"].to_numpy(),
            scan_facts=phenotypes.facts_of_scans(self.rows),
        )
        self.design = self.model.design_
        with phenotypes.explained():
            self.asked = self.design.asked(self.question.test) if self.question.compares else []
        # An unknown name of a region stops here.
        self.model.testing_.family(list(used["name"]), choice.model == "mevar")
        self._warn()

    @property
    def groups(self) -> list[Part]:
        """Return each group, and if paired each of its occasions; none if there is only one."""
        design, paired = self.design, self.design.terms.paired
        groups = [
            Part(" ".join(map(str, name)), str(name[-1]) if paired else "", rows)
            for name, rows in design.cells([design.group, paired]).items()
        ]
        return groups if len(groups) > 1 else []

    @property
    def occasion_kind(self) -> str:
        kinds = self.question.occasions
        return f"{kinds[0]}s" if len(kinds) == 1 and kinds != ("run",) else "occasions"

    @property
    def column_names(self) -> dict[str, str]:
        """Return what the user's table calls the scans' ``motion`` and ``site``."""
        columns = {"motion": self._phenotypes.motion_to_check(self._motion)}
        columns["site"] = self._phenotypes.sites
        return {fact: str(column.name) for fact, column in columns.items() if column is not None}

    def table(self) -> pd.DataFrame:
        """Return a row a scan: its person and occasion, the design's columns, motion and frames."""
        first = ["participant_id", *self.question.occasions]
        table = self._table[[*first, *self._table.columns.drop(first)]].rename_axis("scan")
        if len(self.question.within) == 1:
            table = table.drop(columns=OCCASION)
        if self._motion.notna().any() and not any(map(is_motion, table)):
            table = table.assign(mean_fd=self._motion)
        return table.assign(frames_kept=self.scans["frames"])

    def sample(self) -> pd.DataFrame:
        """Return the design's columns by participant; of a number that changes, its mean."""
        people = self._table.groupby("participant_id", sort=False)
        columns = {
            name: people[name].mean() if self._table[name].dtype == float else people[name].first()
            for name in self._phenotypes.modelled
            if self._table[name].dtype == float or people[name].nunique().max() == 1
        }
        return pd.DataFrame(columns, self._table["participant_id"].unique())

    def _scans(self) -> pd.DataFrame:
        people, sites = self._table["participant_id"], self._phenotypes.sites
        if sites is not None:
            sites = sites.loc[people.index].groupby(people).transform("first")
        scans = self.rows.values()
        seconds = [sum(run.keep.sum() * (run.tr or np.nan) for run in runs) for runs in scans]
        return people.to_frame().assign(
            occasion=[visit.when for visit in self.rows],
            frames=[sum(int(run.keep.sum()) for run in runs) or np.nan for runs in scans],
            minutes=np.where(np.greater(seconds, 0), seconds, np.nan) / 60,
            motion=self._phenotypes.motion_to_check(self._motion),
            site=np.nan if sites is None else sites,
        )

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
