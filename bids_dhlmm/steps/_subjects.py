"""Sort the files that a node is given into subjects, with the command's guards."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError, BadData
from bids_dhlmm.io.find._joined import JOINED, joined_among
from bids_dhlmm.io.find._names import VARIANT_ENTITIES, entities_of
from bids_dhlmm.io.find._other_tools import series_entities
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._tables import is_beside_its_series
from bids_dhlmm.steps._given import run_at, whose
from bids_dhlmm.steps._history import check_cleaned_alike, in_flags, treatments_of


class Subjects(NamedTuple):
    runs: list[list[Path]]
    #: Each one's participant, or nothing if the files do not say.
    names: list[str]
    #: For each item that was given, the number of its subject.
    owners: list[int]

    def values(self, what: str, given: Sequence[Any] | None) -> list[Any] | None:
        """Return a value a subject, from a list that may have one for each item."""
        if given is None or len(given) != len(self.owners):
            return None if given is None else list(given)
        by_subject = pd.Series(list(given), dtype=object).groupby(self.owners)
        if what == "motion":
            return list(by_subject.mean())
        if (differs := by_subject.nunique() > 1).any():
            raise BadData(
                f"The files of {self.names[differs.argmax()]} are taken as one subject's runs, but "
                f"have different values of {what}. To compare a person's scans, give person."
            )
        return [given[self.owners.index(subject)] for subject in range(len(self.runs))]


def as_runs(in_files: Sequence[Any]) -> list[list[Path]]:
    """Return each item, which is a file or a list of them, as a list of paths."""
    return [list(map(Path, item if isinstance(item, list) else [item])) for item in in_files]


def subjects_in(items: Sequence[Any], are_scans: bool = False) -> Subjects:
    """Take each list as a subject's runs, and put together single files of one participant.

    If the items ``are_scans``, of which a person may have several, each stays on its own.
    """
    if matrices := [item for item in items if _is_matrix(item)]:
        warnings.warn(f"Correlations, such as {matrices[0]}, are passed over.", stacklevel=2)
        items = [item for item in items if not _is_matrix(item)]
    runs = as_runs(items)
    names = [whose(paths[0]) if paths else "" for paths in runs]
    owners = list(range(len(runs)))
    if not are_scans and _are_runs(items, runs, names):
        keys = [name or position for position, name in enumerate(names)]
        owners = pd.factorize(pd.Series(keys, dtype=object))[0].tolist()
    by_subject: dict[int, list[Path]] = {}
    for owner, paths in zip(owners, runs, strict=True):
        by_subject.setdefault(owner, []).extend(paths)
    subject_names = dict(zip(owners, names, strict=True))
    return Subjects(list(map(_once, by_subject.values())), list(subject_names.values()), owners)


def check_cleanings(*cohorts: Sequence[Sequence[Path]]) -> None:
    """Refuse series of ours that were cleaned in different ways."""
    cleanings = {}
    for path in (path for cohort in cohorts for runs in cohort for path in runs):
        with suppress(AppError, OSError):
            if "RegionsNamed" in (sidecar := read_json(sidecar_of(path))) and "Settings" in sidecar:
                cleanings[path] = in_flags(treatments_of(sidecar))
    check_cleaned_alike(cleanings)


def _is_matrix(item: Any) -> bool:
    return not isinstance(item, list) and is_beside_its_series(Path(item))


def _are_runs(items: Sequence[Any], runs: list[list[Path]], names: list[str]) -> bool:
    """Say whether the items of one participant are that person's runs. Warn if they may be."""
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if not repeated:
        return False
    files: dict[str, list[Path]] = {name: [] for name in repeated}
    for name, paths in zip(names, runs, strict=True):
        files.get(name, []).extend(paths)
    if any(map(_are_namesakes, files.values())) or any(isinstance(item, list) for item in items):
        warnings.warn(
            f"Several items are of {repeated[0]}, and are taken as different people. If they are "
            "one person's, put them in one list, or give clusters.",
            stacklevel=3,
        )
        return False
    for paths in files.values():
        _check_one_analysis(paths)
    warnings.warn(
        f"The files are of {counted(len(set(names) - {''}), 'participant')}. Those of one, such as "
        f"{repeated[0]}, are taken together as that subject's runs.",
        stacklevel=3,
    )
    return True


def _are_namesakes(files: list[Path]) -> bool:
    """Say whether files that name one participant seem to come from two datasets."""
    distinct = set(files)
    if all("sub" in entities_of(path) for path in distinct):
        return len({frozenset(entities_of(path).items()) for path in distinct}) < len(distinct)
    folders = {folder for path in distinct for folder in path.parents if folder.name[:4] == "sub-"}
    return len(folders) > 1


def _check_one_analysis(files: list[Path]) -> None:
    for key in ("task", "atlas", *VARIANT_ENTITIES):
        by_label = {series_entities(path).get(key): path for path in files}
        if len(by_label) > 1:
            first, second, *_ = by_label.values()
            raise BadData(
                f"{first.name} and {second.name} are one person's, but differ in their {key}, and "
                "such runs are not pooled. Give the files of one; or to pool them all the same, "
                "give each subject's as a list."
            )


def _once(files: list[Path]) -> list[Path]:
    """Leave out a file that is listed again, or that only joins the subject's other runs."""
    if len(files) < 2:
        return files
    if len(distinct := list(dict.fromkeys(files))) < len(files):
        twice = Counter(files).most_common(1)[0][0]
        warnings.warn(f"{twice} is listed more than once, and is used once.", stacklevel=3)
    joined = [run.path for run in joined_among(list(map(run_at, distinct)))]
    for path in joined:
        warnings.warn(f"Left out {path}: {JOINED}.", stacklevel=3)
    return [path for path in distinct if path not in joined]
