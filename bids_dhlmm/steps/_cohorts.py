"""Turn clean time series into the frames that a model is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm._progress import tracked
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find._names import entities_of, stem_of_results
from bids_dhlmm.io.read._timeseries import MATRIX_KIND, TimeSeries
from bids_dhlmm.io.write._archives import load_archive, save_archive
from bids_dhlmm.measures._preparation import Preparation
from bids_dhlmm.settings import Serial
from bids_dhlmm.signal.serial import autocorrelation
from bids_dhlmm.stats._cohort import Cohort, kept_frames, stand_ins_of
from bids_dhlmm.stats._dealt import windows_of, with_windows
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._storage import ArrayList, Computed, Lazy
from bids_dhlmm.steps._given import is_stored_matrix
from bids_dhlmm.steps._series import SeriesStore
from bids_dhlmm.steps._tasks import KEY, recorded_task

#: How many lags of autocorrelation are kept for the report, and from how many runs.
N_LAGS, SAMPLE = 10, 50


@dataclass(frozen=True)
class Prepared:
    """This holds every subject's runs in turn, z-scored and treated for serial correlation."""

    runs: Sequence[Floats]
    #: ``lengths`` and ``owners`` of the runs; ``regions``, ``sessions`` and ``clusters``; and for
    #: the report ``frames_used``, ``autocorrelation``, ``downsample_factor`` and ``warnings``.
    facts: dict[str, Any]
    on_disk: bool = False

    @property
    def cohort(self) -> Cohort:
        starts = np.searchsorted(self.facts["owners"], range(len(self.facts["frames_used"]) + 1))
        subjects = Lazy(
            lambda i: [self._run(k) for k in range(starts[i], starts[i + 1])],
            range(len(starts) - 1),
        )
        scans = subjects if self.on_disk else list(subjects)
        return Cohort(scans, self.facts["regions"], bool(self.facts.get("stands_in")))

    def named(self) -> list[list[pd.DataFrame]]:
        """Return each subject's runs, with the regions as their columns."""
        cohort = self.cohort
        return [
            [pd.DataFrame(run, columns=cohort.regions) for run in runs] for runs in cohort.subjects
        ]

    def _run(self, k: int) -> Floats:
        return with_windows(self.runs[k], "windows" in self.facts and self.facts["windows"][k])

    def _subset(self, subjects: Sequence[int]) -> "Prepared":
        """Return some subjects. The autocorrelation stays that of all."""
        facts = self.facts
        starts = np.searchsorted(facts["owners"], range(len(facts["frames_used"]) + 1))
        runs = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in subjects])
        subset = {
            "lengths": facts["lengths"][runs],
            "owners": np.repeat(range(len(subjects)), np.diff(starts)[list(subjects)]),
            "sessions": [facts["sessions"][k] for k in subjects],
            "people": [facts["people"][k] for k in subjects],
            "windows": [facts["windows"][k] for k in runs],
            "frames_used": facts["frames_used"][list(subjects)],
        }
        return Prepared(Lazy(self.runs.__getitem__, runs.tolist()), facts | subset, self.on_disk)

    def save(self, path: Path) -> Path:
        return save_archive(path, **self._content())

    @classmethod
    def load(cls, path: Path, on_disk: bool = False) -> "Prepared":
        return cls._of(load_archive(path, unread=["frames"] if on_disk else []), on_disk)

    def _content(self) -> dict[str, Any]:
        starts = np.cumsum([0, *self.facts["lengths"]])

        def rows(part: slice) -> Floats:
            first, last = np.searchsorted(starts, [part.start, part.stop - 1], "right") - 1
            frames = np.vstack([self.runs[k] for k in range(first, last + 1)])
            return frames[part.start - starts[first] : part.stop - starts[first]]

        shape = (int(starts[-1]), len(self.facts["regions"]))
        return {"frames": Computed(shape, float, rows), **self.facts}

    @classmethod
    def _of(cls, facts: dict[str, Any], on_disk: bool) -> "Prepared":
        frames, starts = facts.pop("frames"), np.cumsum([0, *facts["lengths"]])
        runs = Lazy(lambda k: frames[starts[k] : starts[k + 1]], range(len(starts) - 1))
        return cls(runs, facts, on_disk)


def prepare(
    subjects: Sequence[Sequence[Path]],
    model: str,
    serial: Serial,
    regions: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
    clusters: Sequence[int] | None = None,
    checksums: Sequence[str] | None = None,
    scratch: Path | None = None,
    store: SeriesStore | None = None,
    frames: Sequence[Sequence[int]] | None = None,
    conditions: Sequence[str] = (),
    gaps: bool = False,
) -> Prepared:
    """See ``prepare_cohort``. A ``store`` spares parsing the series again.

    With ``gaps``, a region that a run lacks is constant in it.
    """
    paths, source = [path for files in subjects for path in files], store or SeriesStore()
    names = regions
    if MATRIX_KIND in source.read(paths[0], checksums[0] if checksums else None)[1]:
        matrices = read_matrices(subjects, regions, column_names, checksums, source)
        return _standing_in(matrices, subjects, clusters, scratch, gaps)

    def read(k: int) -> Floats:
        nonlocal names
        series, facts = source.read(paths[k], checksums[k] if checksums else None)
        if MATRIX_KIND in facts:
            raise BadData(f"{paths[k]} is a matrix among time series. Give one kind of input.")
        # The name still tells if the file was copied without its sidecar.
        was_treated = facts.get("SerialCorrelation") or "_serial-" in paths[k].name
        if model == "mevar" and (was_treated or facts.get("FramesDeleted")):
            raise BadData(
                f"{paths[k]} was prewhitened, downsampled or had frames deleted, so its lags are "
                "not those of the scan. Give the VAR the series as extracted."
            )
        values, names = _in_order(paths[k], series, names, regions is not None, column_names)
        absent = np.isnan(values).all(axis=0)
        if absent.any() and not gaps:
            raise BadData(
                f"{paths[k]} lacks the regions {np.compress(absent, names).tolist()[:5]}. Leave "
                "out the run or those regions."
            )
        return np.where(np.outer(kept_frames(values), absent), 0.0, values)

    def prepared(k: int, values: Floats) -> Floats:
        if frames is None or len(conditions) < 2:
            return preparation.run(values, None if frames is None else frames[k])
        series, facts = source.read(paths[k], checksums[k] if checksums else None)
        if KEY not in facts or series.tr is None:
            raise BadData(f"{paths[k]} has no record of its task. Remove its responses first.")
        task, by_name = recorded_task(facts, series.tr, conditions, len(values))
        named = [
            n for n, mask in by_name.items() if np.array_equal(np.flatnonzero(mask), frames[k])
        ]
        if not named:
            raise BadData(f"The frames given for {paths[k]} are those of none of {conditions}.")
        return preparation.conditions(values, by_name, task)[named[0]]

    runs, sizes, samples, windows = ArrayList(scratch), [], [], []
    with collected_warnings() as notes:
        raw = Lazy(read, range(len(paths)))
        preparation = Preparation.of(serial, model == "mevar", raw)
        for k, before in enumerate(tracked(raw, "gathering", len(raw), "run", if_slow=True)):
            run = prepared(k, before)
            runs.append(np.asarray(run))
            windows.append(windows_of(run))
            sizes.append((len(run), kept_frames(run).sum()))
            if k % (1 + len(paths) // SAMPLE) == 0:
                samples.append([autocorrelation(series, N_LAGS) for series in (before, run)])
    facts = _facts(subjects, sizes, clusters) | {
        "windows": windows,
        "regions": list(names or ()),
        "autocorrelation": np.mean(samples, axis=0),
        "downsample_factor": preparation.downsample_factor,
        "warnings": notes,
    }
    return Prepared(runs, facts, scratch is not None)


def read_matrices(
    subjects: Sequence[Sequence[Path]],
    regions: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
    checksums: Sequence[str] | None = None,
    store: SeriesStore | None = None,
) -> Matrices:
    """Return stored matrices, each of which is read when it is wanted. See ``prepare``."""
    paths, source = [path for runs in subjects for path in runs], store or SeriesStore()
    starts = np.cumsum([0, *map(len, subjects)])

    def read(k: int) -> tuple[TimeSeries, dict[str, Any]]:
        return source.read(paths[k], checksums[k] if checksums else None)

    facts = [read(k)[1] for k in range(len(paths))]
    for path, known in zip(paths, facts, strict=True):
        if MATRIX_KIND not in known or (known[MATRIX_KIND] == "raw") != (
            facts[0][MATRIX_KIND] == "raw"
        ):
            raise BadData(f"{path} and {paths[0]} hold different kinds of input. Give one kind.")
    names = regions or read(0)[0].regions

    def matrix(k: int) -> Floats:
        table = read(k)[0]
        places = table._replace(values=np.arange(len(table.values), dtype=float)[None])
        (order,), _ = _in_order(paths[k], places, names, regions is not None, column_names)
        return table.values[np.ix_(order.astype(int), order.astype(int))]

    scans = Lazy(lambda i: list(map(matrix, range(*starts[i : i + 2]))), range(len(subjects)))
    counts = np.array([known["NumberOfFrames"] for known in facts], dtype=float)
    if np.isnan(counts).any():  # The frames of only some would say nothing of the others'.
        counts[:] = np.nan
    kind = "raw" if facts[0][MATRIX_KIND] == "raw" else "correlation"
    return Matrices(scans, kind, np.split(counts, starts[1:-1]), list(names))


def _standing_in(
    matrices: Matrices,
    subjects: Sequence[Sequence[Path]],
    clusters: Sequence[int] | None,
    scratch: Path | None,
    gaps: bool,
) -> Prepared:
    runs, sizes = ArrayList(scratch), []
    for scan in tracked(range(len(matrices)), "gathering", len(matrices), "scan", if_slow=True):
        for rows in stand_ins_of(matrices, scan, gaps):
            runs.append(rows)
            sizes.append((len(rows), len(rows)))
    facts = _facts(subjects, sizes, clusters) | {
        "windows": [None] * len(runs),
        "regions": matrices.regions,
        "autocorrelation": None,
        "downsample_factor": None,
        "warnings": [],
        "stands_in": True,
    }
    return Prepared(runs, facts, scratch is not None)


def _facts(
    subjects: Sequence[Sequence[Path]], sizes: list[tuple[int, int]], clusters: Sequence[int] | None
) -> dict[str, Any]:
    """Say whose each run is. ``sizes`` has its rows, and how many of them are kept."""
    owners = np.repeat(np.arange(len(subjects)), [len(runs) for runs in subjects])
    lengths, kept = np.transpose(sizes)
    return {
        "lengths": lengths,
        "owners": owners,
        "sessions": sessions_of(subjects),
        "clusters": None if clusters is None else list(clusters),
        "frames_used": np.bincount(owners, kept).astype(int),
        "stem": stem_of_results(subjects[0][0]),
        "people": [
            f"sub-{named}" if (named := entities_of(runs[0]).get("sub")) else str(position)
            for position, runs in enumerate(subjects)
        ],
    }


def sessions_of(subjects: Sequence[Sequence[Path]]) -> list[list[str]]:
    """Return the session that each run's name gives, if any."""
    return [[entities_of(path).get("ses", "") for path in runs] for runs in subjects]


def read_scans(subjects: Sequence[Sequence[Path]], gaps: bool = False) -> Any:
    """Return each subject's runs, z-scored and with their regions' names; or their ``Matrices``."""
    if is_stored_matrix(subjects[0][0]):
        return read_matrices(subjects)
    return prepare(subjects, "ggm", Serial("none"), gaps=gaps).named()


def _in_order(
    path: Path,
    series: TimeSeries,
    regions: Sequence[str] | None,
    subset: bool,
    column_names: Sequence[str] | None,
) -> tuple[Floats, Sequence[str]]:
    if series.names is None and column_names and len(column_names) == series.values.shape[1]:
        series = series._replace(names=list(column_names))
    regions = series.regions if regions is None else regions
    position = {name: k for k, name in enumerate(series.regions)}
    if odd := sorted(set(regions) - set(position) if subset else set(regions) ^ set(position)):
        raise BadData(
            f"{path} and the other runs do not share the regions {odd[:5]}. Use one atlas."
        )
    return series.values[:, [position[name] for name in regions]], regions
