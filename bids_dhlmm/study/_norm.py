"""Arrange the command's controls and cases as a norm takes them."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from bids_dhlmm._arrays import Bools
from bids_dhlmm.compare.designs._terms import OCCASION
from bids_dhlmm.individuals import Norms
from bids_dhlmm.io.read._participants import FACT_NAMES, named_like
from bids_dhlmm.measures._preparation import PreparedCohort
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Lazy
from bids_dhlmm.study._controls import norm_formula
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._phenotypes import FAMILY, Phenotypes
from bids_dhlmm.study._scan_files import ScanFiles
from bids_dhlmm.study._selection import Choice


@dataclass(frozen=True, eq=False)
class NormScans:
    """These are the controls and the cases of a norm, which has regions of its own."""

    #: Has the question's settings, and is not fitted.
    norms: Norms
    series: ScanFiles
    #: A row for each scan, by its name.
    table: pd.DataFrame
    is_control: Bools
    regions: Regions

    @property
    def control_table(self) -> pd.DataFrame:
        return self.table[self.is_control]

    @property
    def case_table(self) -> pd.DataFrame:
        return self.table[~self.is_control]

    @property
    def _of_matrices(self) -> bool:
        return self.series.runs[0][0].matrix_kind is not None

    def fitted(self, workers: Workers) -> Norms:
        """Return the norm of the controls."""
        factor = None if self._of_matrices else self.series.prepared.facts["downsample_factor"]
        norms = clone(self.norms).set_params(downsample_factor=factor, n_jobs=workers.count)
        return norms.fit(self.cohort(self.is_control), self.control_table)

    def cohort(self, chosen: Bools) -> Any:
        """Return the frames, or the matrices, of some of the scans."""
        if self._of_matrices:
            return replace(self.series.matrices[chosen], regions=list(self.regions.used["name"]))
        scans, rows = self.series.prepared.cohort.subjects, np.flatnonzero(chosen).tolist()
        return PreparedCohort(Lazy(scans.__getitem__, rows), list(self.regions.used["name"]))


def norm_scans(
    choice: Choice, phenotypes: Phenotypes, atlas: pd.DataFrame, series: ScanFiles
) -> NormScans:
    """Return a question's norm. ``atlas`` and ``series`` are those of its other analyses."""
    question, rows = choice.question, choice.rows(choice.norm_records)
    regions = Regions(atlas.assign(included=choice.norm_regions))
    motion = choice.motion(rows)
    table = phenotypes.table_of(list(rows), motion)
    motion = phenotypes.motion_to_check(motion)
    checked = {"site": phenotypes.sites, "motion": motion if motion.notna().any() else None}
    for column in (
        fact for fact in checked.values() if fact is not None and fact.name not in table
    ):
        table[column.name] = column.loc[table.index]
    for fact, values in phenotypes.facts_of_scans(rows).items():
        if not named_like(FACT_NAMES[fact], table):
            table[fact] = values
    visit = question.occasions[0] if len(question.occasions) == 1 else OCCASION
    is_control = table["participant_id"].isin(choice.controls).to_numpy()
    norms = Norms(
        norm_formula(phenotypes, table[is_control]),
        None if regions.networks is None else list(regions.networks),
        person="participant_id" if question.occasions else None,
        visit=visit if question.occasions else None,
        site=_name(checked["site"]),
        motion=_name(checked["motion"]),
        alpha=question.alpha,
        serial=series.serial.serial,
        ar_order=series.serial.ar_order,
        verbose=True,
        cluster=FAMILY if FAMILY in table else None,
        regress_mean_signal=series.serial.regress_mean_signal,
    )
    used = list(compress(choice.columns, choice.norm_regions))
    series = replace(series, runs=list(rows.values()), regions=used, gaps=True)
    return NormScans(norms, series, table, is_control, regions)


def _name(column: pd.Series | None) -> str | None:
    return None if column is None else str(column.name)
