"""Turn the many forms of ``compare_groups``'s arguments into one table with a row a scan."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm.compare.designs._columns import is_numeric
from bids_dhlmm.compare.designs._expressions import find_column, quote_columns
from bids_dhlmm.compare.designs._formula import Formula
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._participants import is_motion
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.stats._matching import index_of, matched
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._network import NetworkModel

#: The table's own columns.
PERSON, FAMILY, CONDITION = "the person", "the cluster", "paired condition"


def tabulate(
    subjects: Any,
    *,
    paired: bool,
    formula: str | None,
    groups: Any,
    covariates: Any,
    clusters: Any,
    person: Any,
    sessions: Any,
) -> tuple[dict[Hashable, Any], pd.DataFrame, Model, Any]:
    """Return the scans by group or condition, their table, its model, and their sessions."""
    parts = dict(subjects) if isinstance(subjects, Mapping) else {None: subjects}
    sizes = [_size(part) for part in parts.values()]
    if paired and (len(parts) != 2 or sizes[0] != sizes[1]):
        raise BadData("paired needs a dict of two conditions with the same subjects in each.")
    indexes = [index_of(part) for part in parts.values()]
    index, count = indexes[0], sizes[0] if paired else sum(sizes)
    if paired:
        parts = {name: matched(index, **{repr(name): part})[0] for name, part in parts.items()}
    elif len(parts) > 1:
        if groups is not None:
            raise BadData("The dict's keys are the groups. Give either a dict or groups.")
        groups = pd.Categorical.from_codes(
            np.repeat(range(len(parts)), sizes), pd.Index(list(parts), tupleize_cols=False)
        )
        known = [index for index in indexes if index is not None]
        index = known[0].append(known[1:]) if len(known) == len(parts) else None
        index = index if index is not None and index.is_unique else None
    table = pd.DataFrame(index=range(count)) if covariates is None else pd.DataFrame(covariates)
    by_scan = paired and len(table) == 2 * count
    labelled = covariates is not None and not by_scan and _has_index(covariates)
    groups, rows, clusters, person, sessions = matched(
        index,
        groups=groups,
        covariates=table if labelled else None,
        clusters=clusters,
        person=person,
        sessions=sessions,
    )
    table = rows if labelled else table
    if len(table) != count and not by_scan:
        raise BadData(f"covariates has {len(table)} rows for {count} subjects.")
    if isinstance(person, str):
        column = find_column(person, table.columns)
        person, table = table[column], table.drop(columns=column)
    names, group = tuple(table.columns), None
    if paired:
        table = (table if by_scan else _by_scan(table)).assign(
            **{
                CONDITION: pd.Categorical.from_codes(
                    np.repeat([0, 1], count), list(map(str, parts))
                )
            }
        )
        person = range(count)
    if groups is not None:
        group, formula = _group_column(groups, formula, table)
    for column, what, labels in (
        (group, "groups", groups),
        (FAMILY, "clusters", clusters),
        (PERSON, "person", person),
    ):
        if labels is not None:
            if len(labels) != count:
                raise BadData(f"{what} has {len(labels)} labels for {count} subjects.")
            categories = pd.Series(labels).astype("category").array
            table = table.assign(**{str(column): categories[np.arange(len(table)) % count]})
    model = Model(formula, group, names, paired=CONDITION if paired else None)
    return parts, table, model, None if sessions is None else list(sessions)


def _size(part: Any) -> int:
    if isinstance(part, NetworkModel):
        check_is_fitted(part)
        return len(part.subject_effects_)
    return len(part) if isinstance(part, Matrices) else len(as_cohort(part).subjects)


def _has_index(covariates: Any) -> bool:
    columns = covariates.values() if isinstance(covariates, Mapping) else [covariates]
    return any(index_of(column) is not None for column in columns)


def _by_scan(table: pd.DataFrame) -> pd.DataFrame:
    """Return each person's row twice.

    Motion is given as its change, which the two rows then differ by.
    """
    doubled = pd.concat([table, table])
    for name, column in table.items():
        if is_motion(str(name)) and is_numeric(column):
            doubled[name] = np.concatenate([column / 2, -column / 2])
            if (column > 0).all():
                warnings.warn(
                    f"{name} is taken as the change in motion, the first condition minus the "
                    "second. If it is each person's mean, give it another name.",
                    stacklevel=4,
                )
    return doubled


def _group_column(groups: Any, formula: str | None, table: pd.DataFrame) -> tuple[str, str | None]:
    """Return what the groups are called in the table; and the formula, with them in it."""
    group_column = str(getattr(groups, "name", None) or "group")
    name = group_column if formula is None else "group"
    if name in table:
        raise BadData(f"covariates has a column {name!r}. Give either that or groups.")
    if formula is None or {
        c.casefold() for c in Formula(quote_columns(formula, table.columns)).columns
    } & {name, group_column.casefold()}:
        return name, formula
    return name, f"group + {formula.strip().removeprefix('~')}"
