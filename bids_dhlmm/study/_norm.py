"""The command's controls and cases, as a norm takes them."""

from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm.analyses._study import NormScans
from bids_dhlmm.compare.designs._terms import OCCASION
from bids_dhlmm.individuals import Norms
from bids_dhlmm.io.read._participants import FACT_NAMES, named_like
from bids_dhlmm.measures._preparation import PreparedCohort
from bids_dhlmm.settings import Settings
from bids_dhlmm.stats._storage import Lazy
from bids_dhlmm.steps._cohorts import prepare
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.study._controls import norm_formula
from bids_dhlmm.study._fit_files import CohortFiles
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._phenotypes import FAMILY, Phenotypes
from bids_dhlmm.study._plan import StudyPlan, facts_of_scans
from bids_dhlmm.study._selection import Choice


def norm_scans(
    choice: Choice, plan: StudyPlan, phenotypes: Phenotypes, settings: Settings, store: SeriesStore
) -> NormScans:
    question, rows = settings.question, choice.rows(choice.norm_records)
    files = CohortFiles("", "", rows, Path())
    prepared = prepare(
        files.files,
        "ggm",
        settings.serial,
        regions=list(compress(choice.columns, choice.norm_regions)),
        column_names=choice.columns,
        checksums=files.checksums,
        scratch=plan.model.scratch,
        store=store,
        frames=files.frames,
        conditions=question.conditions,
        gaps=True,
    )
    regions = Regions(plan.regions.assign(included=choice.norm_regions))
    motion = choice.motion(rows)
    table = phenotypes.table_of(list(rows), motion)
    motion = phenotypes.motion_to_check(motion)
    checked = {"site": phenotypes.sites, "motion": motion if motion.notna().any() else None}
    for column in (own for own in checked.values() if own is not None and own.name not in table):
        table[column.name] = column.loc[table.index]
    for fact, values in facts_of_scans(rows, phenotypes).items():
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
        serial=settings.serial.serial,
        ar_order=settings.serial.ar_order,
        downsample_factor=prepared.facts["downsample_factor"],
        n_jobs=plan.model.n_jobs,
        verbose=True,
        cluster=FAMILY if FAMILY in table else None,
    )
    scans, names = prepared.cohort.subjects, list(regions.used["name"])
    controls, cases = (
        PreparedCohort(Lazy(scans.__getitem__, np.flatnonzero(chosen).tolist()), names)
        for chosen in (is_control, ~is_control)
    )
    return NormScans(norms, controls, cases, table[is_control], table[~is_control], regions)


def _name(column: pd.Series | None) -> str | None:
    return None if column is None else str(column.name)
