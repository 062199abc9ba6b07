"""Say who was studied, and who was left out."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare.designs._levels import levels_of
from bids_dhlmm.report._words import a_few, group_name

#: So many groups get a column each, and so many of a covariate's commonest levels a row each.
MAX_GROUPS, MAX_LEVELS = 12, 50
#: The first screen names so many groups, and so many covariates.
MOST_NAMED = 5


def groups_of(study: Study, origin: Origin, contrasts: Sequence[Contrast]) -> pd.Series:
    """Return each participant's group, by --group-by or the first contrast of groups."""
    used = origin.subjects[origin.subjects["included"].astype(bool)]
    asked = (contrast.hypothesis for contrast in contrasts if contrast.hypothesis)
    first = next(
        (test for test in asked if test.kind in ("difference", "omnibus") and test.labels), None
    )
    if first is None or origin.sample is None or len(first.labels) > MAX_GROUPS:
        return pd.Series("everyone", used.index, name="")
    names = [group_name(label, first.term) for label in first.labels]
    groups = pd.Categorical.from_codes(first.groups[study.firsts], names)
    in_order = [group_name(label, first.term) for label in study.in_order(first.labels)]
    return pd.Series(groups.reorder_categories(in_order), origin.sample.index, name=first.term)


def sample_table(study: Study, origin: Origin, groups: pd.Series) -> pd.DataFrame:
    """Return a column for each group. Numbers are means with their SD."""
    motion = study.by_person("motion")
    table = pd.DataFrame(index=groups.index) if origin.sample is None else origin.sample
    table = table.drop(columns=[c for c in table if c.casefold() == str(groups.name).casefold()])
    if (frames := origin.subjects["frames_kept"]).notna().any():
        table = table.assign(**{"Frames kept": frames.astype(float)})
    if motion is not None and motion.nunique() > 1 and motion.name not in table:
        table["Mean framewise displacement (mm)"] = motion
    rows = {"Subjects": groups.groupby(groups).size().map("{:,}".format)}
    for name, column in table.items():
        if pd.api.types.is_float_dtype(column) and (column.nunique() > 2 or name == "Frames kept"):
            rows[name] = column.groupby(groups).apply(_mean_and_sd)
            continue
        commonest = set(column.value_counts().index[:MAX_LEVELS])
        levels = study.in_order(level for level in levels_of(column) if level in commonest)
        members = {f"{k:g}" if isinstance(k, float) else k: column == k for k in levels}
        if rest := column.nunique() - len(levels):
            members[f"{rest:,} other levels"] = ~column.isin(levels)
        for label, is_member in members.items():
            inside = is_member.groupby(groups)
            cells = [
                f"{n:,} ({share:.0%})" for n, share in zip(inside.sum(), inside.mean(), strict=True)
            ]
            rows[f"{name}: {label}"] = pd.Series(cells, inside.sum().index)
    return pd.DataFrame(rows).T


def _mean_and_sd(values: pd.Series) -> str:
    size = max(abs(values.mean()), values.std(), 1e-9) if values.notna().any() else 1
    digits = int(np.clip(2 - np.floor(np.log10(size)), 0, 3))
    return f"{values.mean():,.{digits}f} ({values.std():,.{digits}f})"


def who(study: Study, origin: Origin, groups: pd.Series, tested: Sequence[str]) -> str:
    """Say who was studied, and what the ``tested`` terms were adjusted for."""
    sizes = groups.value_counts(sort=False)
    text = f"{sizes.sum():,} people"
    if len(sizes) > MOST_NAMED:
        text += f" in {len(sizes)} groups"
    elif len(sizes) > 1:
        text += f" ({listed([f'{size:,} {name}' for name, size in sizes.items()])})"
    if (n_sites := study.store.scans["site"].nunique()) > 1:
        text += f" at {n_sites:,} sites"
    if study.question.occasions:
        text += f" with {len(study.table):,} scans"
    text += f", in {len(study.regions.used):,} regions"
    of_tested = {name for term in tested for name in term.split(":")}
    others = [name for name in study.covariates if name not in of_tested]
    if others and (tested or study.norm):
        text += f", adjusted for {a_few(others, MOST_NAMED)}"
    if lost := len(origin.subjects) - sizes.sum():
        text += f"; {lost:,} more left out"
    if origin.matrix_kind == "raw":
        text += ". Their matrices are tested as they are"
    elif origin.matrix_kind:
        text += ". They came as matrices, so whatever needs frames is left out"
    if origin.response_costs:
        text += ". Each condition's mean task response was removed"
    return f"{text}."


def attendance(study: Study) -> pd.DataFrame | None:
    """Return each scan's frames as occasions × people, with like visits side by side."""
    if not study.question.occasions:
        return None
    kinds = study.table[list(study.question.occasions)]
    scans = study.table.assign(when=kinds.astype(str).agg(" ".join, axis=1))
    scans["frames_kept"] = scans["frames_kept"].fillna(1)  # Those of matrices may be unknown.
    ranks = [
        pd.Index(levels_of(labels, in_time=True)).get_indexer(labels) for _, labels in kinds.items()
    ]
    frames = scans.pivot(index="when", columns="participant_id", values="frames_kept")
    frames = frames.loc[scans["when"].iloc[np.lexsort(ranks[::-1])].unique()].astype(float)
    return frames.iloc[:, np.lexsort(frames.isna().to_numpy()[::-1])]


def occasion_word(study: Study) -> str:
    kinds = study.question.occasions
    return kinds[0] if len(kinds) == 1 else "occasion"


def visits(study: Study) -> str:
    if (frames := attendance(study)) is None:
        return ""
    had = frames.count()
    text = (
        f"{np.sum(had == len(frames)):,} of {len(had):,} people have all {len(frames)} "
        f"{occasion_word(study)}s."
    )
    if had.min() < len(frames):
        text += " The others count for those that they have."
    if lone := int(np.sum(had == 1)):
        text += f" {lone:,} with only one count only in tests between people."
    return text


def _why(reasons: Iterable[str]) -> str:
    """Return each kind of reason, and how many it cost."""
    kinds = Counter[str]()
    for reason in reasons:
        reason = re.sub(r"^[\d.]+ s are left, less", "shorter", reason)
        unread = reason.startswith(("/", "bids:"))
        kinds["a file that could not be used" if unread else re.split(":|;|, less", reason)[0]] += 1
    return listed([f"{reason} ({count:,})" for reason, count in kinds.most_common()])


def left_out(origin: Origin) -> str:
    people, runs = origin.subjects, origin.runs
    lost = people[~people["included"].astype(bool)]
    text = f"All {len(people):,} subjects were included."
    if len(lost):
        count = counted(len(lost), "was", "were")
        text = f"Of {len(people):,} subjects, {count} left out: {_why(lost['reason'])}."
    runs = runs[~runs["participant_id"].isin(lost.index) & ~runs["included"].astype(bool)]
    if len(runs):
        count = counted(len(runs), "was", "were")
        text += f" Of the included subjects' runs, {count} left out: {_why(runs['reason'])}."
    return text


def notes(origin: Origin) -> dict[str, list[str]]:
    """For each participant's page, return whether they count, and what only the table knows."""
    by_name = {}
    unused = origin.runs[~origin.runs["included"].astype(bool)].groupby("participant_id")
    for name, row in origin.subjects.iterrows():
        by_name[name] = ["Included." if row["included"] else f"Left out: {row['reason']}."]
        if row["included"] and name in unused.groups:
            runs = unused.get_group(name)
            by_name[name] += [
                f"{run.rpartition(':')[2]} is left out: {reason}."
                for run, reason in zip(runs["name"], runs["reason"], strict=True)
            ]
        if origin.listed_motion is not None and pd.notna(motion := origin.listed_motion.get(name)):
            by_name[name].append(
                f"The participants' table gives {origin.listed_motion.name} as {motion:.2g}."
            )
    return by_name
