"""Look up, in a participants table, the people whose files a node was given."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import Question
from bids_dhlmm.steps._given import run_at
from bids_dhlmm.study._phenotypes import FAMILY, Phenotypes
from bids_dhlmm.study._visits import Visit


def look_up(
    question: Question,
    people: Sequence[str],
    scans: Sequence[Sequence[Path]],
    covariates: Mapping[str, Sequence[Any]],
) -> tuple[list[int], dict[str, Any]]:
    """Return the positions of the scans that can be used, and ``compare_groups``'s arguments.

    ``people`` says whose each scan is. The ``covariates``, by scan, are added to the table's.
    """
    assert question.participants_file is not None
    folder = question.participants_file.parent
    if "" in people:
        raise BadData(
            f"Nothing says whose {scans[people.index('')][0]} is, so it has no row in "
            f"{question.participants_file}. Put sub- in its name, or give person."
        )
    if question.formula:
        columns = [name for name in Formula(question.formula).columns if name not in covariates]
        question = replace(question, formula=None, covariates=tuple(columns))
    visits = list(map(Visit, dict.fromkeys(people)))
    phenotypes = Phenotypes(question, [folder], [visit.name for visit in visits])
    motion = pd.Series(list(map(_motion, scans)), people, dtype=float)
    by_person = motion.groupby(level=0).mean()
    phenotypes.warn_of_unmatched(visits)
    reasons = phenotypes.left_out(visits, by_person)
    for reason, count in Counter(reasons.values()).items():
        first = next(visit.name for visit, why in reasons.items() if why == reason)
        warnings.warn(
            f"Left out {counted(count, 'subject')}, such as {first}: {reason}.", stacklevel=2
        )
    used = [k for k, person in enumerate(people) if Visit(person) not in reasons]
    names = [people[k] for k in used]
    table = phenotypes.table_of([v for v in visits if v not in reasons], by_person).loc[names]
    table = table.reset_index(drop=True).drop(columns="participant_id")
    arguments = {
        "clusters": list(table.pop(FAMILY)) if FAMILY in table else None,
        "groups": table.pop(question.group_by) if question.group_by else None,
        "site": None if phenotypes.sites is None else list(phenotypes.sites.loc[names]),
    }
    if (listed := phenotypes.listed_motion) is not None and motion.isna().all():
        arguments["motion"] = list(listed.loc[names])
    given = {name: [values[k] for k in used] for name, values in covariates.items()}
    table = table.assign(**given)
    arguments["covariates"] = table if table.shape[1] else None
    arguments["scan_facts"] = {
        fact: list(column.loc[names]) for fact, column in phenotypes.listed_facts.items()
    }
    return used, {name: value for name, value in arguments.items() if value is not None}


def _motion(runs: Sequence[Path]) -> float:
    known = [run.mean_fd for run in map(run_at, runs) if isinstance(run.mean_fd, int | float)]
    return float(np.mean(known)) if known else np.nan
