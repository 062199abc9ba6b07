"""Check a list of subjects' time series and bring it to one form."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.stats._dealt import windows_of, with_windows
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._stand_ins import stand_in
from bids_dhlmm.stats._storage import Lazy

#: Two columns are copies when one minus their squared correlation is below this.
DUPLICATE_TOL = 1e-10


class Cohort(NamedTuple):
    """A cohort has its regions' names and each subject's runs (frames × regions, NaN if
    censored).
    """

    subjects: Sequence[list[Floats]]
    regions: list[Hashable]
    #: Whether the rows only stand in for matrices, so that a run cannot be cut, filtered or lagged.
    stands_in: bool = False


def as_cohort(subjects: Any) -> Cohort:
    """Accept arrays, DataFrames, lists of them, or ``Matrices``. Columns are matched by name."""
    if isinstance(subjects, Matrices):
        return stand_ins(subjects)
    if isinstance(subjects, Cohort) and (subjects.stands_in or isinstance(subjects.subjects, Lazy)):
        return subjects  # Checked when it was stored.
    if isinstance(subjects, Cohort):
        return Cohort(as_cohort(subjects.subjects).subjects, subjects.regions)
    if isinstance(subjects, pd.DataFrame) or getattr(subjects, "ndim", 3) == 2:
        raise BadData("subjects must be a list with one frames × regions array per subject.")
    nested = [runs_of(subject) for subject in subjects]
    tables = [run for runs in nested for run in runs if isinstance(run, pd.DataFrame)]
    regions = list(tables[0].columns) if tables else None
    if regions is not None and len(set(regions)) < len(regions):
        raise BadData("Some regions share a name. Give each column its own.")
    if regions is not None and len(tables) < sum(map(len, nested)):
        _check_same_order(tables, regions)
    checked: list[list[Floats]] = []
    for i, runs in enumerate(nested):
        checked.append([])
        for r, run in enumerate(runs):
            where = f"Subject {i}" + (f", run {r}," if len(runs) > 1 else "")
            values = _as_values(run, regions, where)
            regions = list(range(values.shape[1])) if regions is None else regions
            _check_values(values, regions, where)
            checked[-1].append(with_windows(values, windows_of(run)))
        if not any(kept_frames(run).sum() >= 2 for run in checked[-1]):
            raise BadData(f"Subject {i} has no run with two uncensored frames. Leave it out.")
    if regions is None:
        raise BadData("subjects is empty. Give one frames × regions array per subject.")
    if len(regions) < 2:
        raise BadData("A network needs at least 2 regions, one in each column.")
    return Cohort(checked, regions)


def stand_ins(matrices: Matrices, gaps: bool = False) -> Cohort:
    """Return rows with the scans' correlations. With ``gaps``, a missing region is constant."""
    scans = [stand_ins_of(matrices, scan, gaps) for scan in range(len(matrices))]
    return Cohort(scans, matrices.regions, stands_in=True)


def stand_ins_of(matrices: Matrices, scan: int, gaps: bool) -> list[Floats]:
    """Return those rows for each run of one scan."""
    if matrices.kind == "raw":
        raise BadData(
            "Raw matrices are no covariances, so they give no direct network and no norm. Test "
            "them as they are, by the measure 'raw'."
        )
    if not gaps:
        matrices.pooled(scan)  # It refuses a missing region.
    return list(map(stand_in, matrices.runs(scan), matrices.frames[scan]))


def check_has_frames(cohort: Cohort, what: str) -> None:
    """Refuse matrices for something that only time series can give."""
    if cohort.stands_in:
        raise BadData(f"{what} needs frames, which matrices do not have. Give time series.")


def with_regions(cohort: Cohort, regions: list[Hashable]) -> Cohort:
    """Put named regions in the order of ``regions``. Unnamed ones are taken to be in it."""
    positions = list(range(len(regions)))
    unnamed = len(cohort.regions) == len(regions) and positions in (cohort.regions, regions)
    shuffled = cohort.regions != positions and set(cohort.regions) == set(regions)
    if cohort.regions == regions or (unnamed and not shuffled):
        return Cohort(cohort.subjects, regions, cohort.stands_in)
    if odd := sorted(map(str, set(cohort.regions) ^ set(regions))):
        raise BadData(
            f"These subjects have {len(cohort.regions)} regions and the first have {len(regions)}; "
            f"they do not share {odd[:5]}. An edge depends on the other regions, so use one "
            "common set."
        )
    order = pd.Index(cohort.regions).get_indexer(regions)
    scans = [[run[:, order] for run in runs] for runs in cohort.subjects]
    return Cohort(scans, regions, cohort.stands_in)


def cluster_codes(clusters: Sequence[Hashable], n_subjects: int) -> Ints:
    """Number the clusters, of which there must be enough to serve as the sample."""
    codes, labels = pd.factorize(pd.Series(list(clusters), dtype=object))
    if len(codes) != n_subjects:
        raise BadData(f"clusters has {len(codes)} labels for {n_subjects} subjects.")
    if (codes < 0).any():
        raise BadData(
            f"The cluster is missing for subjects {np.flatnonzero(codes < 0).tolist()[:10]}. Give "
            "a subject with no relative a label of its own."
        )
    if len(labels) < MIN_SUBJECTS:
        raise DesignError(
            f"The subjects fall into {len(labels)} clusters, but standard errors need at least "
            f"{MIN_SUBJECTS}. Clusters are for families; make a site a covariate instead."
        )
    return codes


def check_sessions(sessions: Sequence[Any] | None, cohort: Cohort) -> None:
    if sessions is None:
        return
    if len(sessions) != len(cohort.subjects):
        raise BadData(
            f"sessions has {len(sessions)} items for {len(cohort.subjects)} subjects. It must "
            "hold, for each subject, a list with a label for each run."
        )
    for k, (labels, runs) in enumerate(zip(sessions, cohort.subjects, strict=True)):
        if np.ndim(labels) != 1 or len(labels) != len(runs):
            raise BadData(
                "sessions must hold, for each subject, a list with a label for each run. Subject "
                f"{k} has {len(runs)} runs, and {labels!r} is no list of as many."
            )


def kept_frames(run: Floats) -> Bools:
    """Say which frames are not censored."""
    return np.asarray(~np.isnan(run).all(axis=1))


def evenly(order: Ints, count: int) -> list[int]:
    """Return at most ``count`` of the scans in ``order``, at even steps from first to last."""
    places = np.unique(np.linspace(0, len(order) - 1, count).round().astype(int))
    return [int(scan) for scan in order[places]]


def centre(rows: Floats) -> Floats:
    """Remove each column's mean, leaving exact zeros in a constant column."""
    if not len(rows):
        return rows
    shifted = rows - rows[0]
    return shifted - shifted.mean(axis=0)


def duplicate_columns(gram: Floats) -> list[list[int]]:
    """Return the pairs of columns that are multiples of each other, from their Gram matrix."""
    spread = np.sqrt(gram.diagonal())
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = gram / spread / spread[:, None]
    return np.argwhere(np.triu(1 - correlation**2 < DUPLICATE_TOL, 1)).tolist()


def check_columns(blocks: Iterable[Floats], names: Sequence[Hashable], kind: str) -> None:
    """Refuse centred data in which a column never varies, or is a multiple of another."""
    gram = np.zeros((len(names), len(names)))
    for block in blocks:
        gram += block.T @ block
    check_gram(gram, names, kind)


def check_gram(gram: Floats, names: Sequence[Hashable], kind: str) -> None:
    """Do the same, given the columns' cross-products."""
    if constant := [names[k] for k in np.flatnonzero(gram.diagonal() == 0).tolist()]:
        raise BadData(f"These {kind}s are constant: {constant}. Remove them.")
    if copies := duplicate_columns(gram):
        pairs = "; ".join(f"{names[j]!r} and {names[k]!r}" for j, k in copies[:5])
        raise BadData(
            f"These {kind}s are duplicates, so their effects cannot be told apart: {pairs}. "
            "Remove one of each pair."
        )


def runs_of(subject: Any) -> list[Any]:
    """Return one subject's runs, whether it has one or a list of them."""
    if isinstance(subject, list | tuple):
        return list(subject) if not subject or np.ndim(subject[0]) == 2 else [subject]
    return list(subject) if np.ndim(subject) == 3 else [subject]


def _check_same_order(tables: list[pd.DataFrame], regions: list[Hashable]) -> None:
    if any(list(table.columns) != regions for table in tables):
        raise BadData(
            "The DataFrames' columns differ, so the plain arrays' regions are unknown. "
            "Name the columns of every run, or put all in one order."
        )


def _as_values(run: Any, regions: list[Hashable] | None, where: str) -> Floats:
    if isinstance(run, pd.DataFrame) and regions is not None:
        if odd := sorted(map(str, set(run.columns) ^ set(regions))):
            raise BadData(
                f"{where} and the first subject do not share the regions {odd[:5]}. "
                "Give every run the same regions."
            )
        run = run[regions].to_numpy(dtype=float, na_value=np.nan)
    values = np.asarray(run, dtype=float)
    if values.ndim != 2:
        raise BadData(f"{where} has shape {values.shape}, but must be frames × regions.")
    return values


def _check_values(values: Floats, regions: list[Hashable], where: str) -> None:
    if values.shape[1] != len(regions):
        raise BadData(
            f"{where} has {values.shape[1]} regions (columns) but the first has {len(regions)}. "
            "Give every run the same regions, with frames in rows."
        )
    bad = np.argwhere(~np.isfinite(values) & kept_frames(values)[:, None])
    if len(bad):
        frame, region = bad[0]
        kind = "a missing" if np.isnan(values[frame, region]) else "an infinite"
        raise BadData(
            f"{where} has {kind} value in frame {frame}, region {regions[region]!r}. "
            "Censor the frame by setting its whole row to NaN, or remove the region."
        )
