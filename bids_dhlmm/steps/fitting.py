"""From clean time series to a fitted model, in steps that can be separate jobs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find.names import entities_of
from bids_dhlmm.io.read.timeseries import read_output
from bids_dhlmm.io.write.archives import load_archive, save_archive
from bids_dhlmm.settings import Fitting, Serial
from bids_dhlmm.signal import serial as correlation
from bids_dhlmm.stats.cohort import Cohort, kept_frames
from bids_dhlmm.stats.engine import Block, Plan
from bids_dhlmm.stats.ggm import MixedEffectGGM
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.reliability import Variability
from bids_dhlmm.stats.staged import StagedFit
from bids_dhlmm.stats.var import MixedEffectVAR
from bids_dhlmm.steps.notes import collected_warnings

ESTIMATORS: dict[str, type[NetworkModel]] = {"ggm": MixedEffectGGM, "mevar": MixedEffectVAR}
#: How many lags of autocorrelation are kept for the report.
N_LAGS = 10


def prepare_cohort(
    subjects: Sequence[Sequence[Path]],
    out_file: Path,
    model: str = "ggm",
    serial: Serial = Serial(),  # noqa: B008 - frozen
    regions: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
    clusters: Sequence[int] | None = None,
) -> Path:
    """Read each subject's runs, z-score them, and for the GGM reduce their serial correlation.

    Only ``regions`` are kept, if given. ``column_names`` name the columns of headerless files.
    Subjects with the same number in ``clusters`` are not independent.
    """
    content = _prepared(subjects, model, serial, regions, column_names)
    families = None if clusters is None else list(clusters)
    return save_archive(out_file, **content, clusters=families, sessions=sessions_of(subjects))


def sessions_of(subjects: Sequence[Sequence[Path]]) -> list[list[str]]:
    """Each run's session, as its file's name gives it."""
    return [[entities_of(path).get("ses", "") for path in paths] for paths in subjects]


def read_cohort(
    subjects: Sequence[Sequence[Path]],
    model: str,
    serial: Serial,
    regions: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
) -> Cohort:
    """The series that ``prepare_cohort`` would store."""
    return _unpacked(_prepared(subjects, model, serial, regions, column_names))


def _unpacked(stored: dict[str, Any]) -> Cohort:
    subjects: list[list[Floats]] = [[] for _ in stored["frames_used"]]
    runs = np.split(stored.pop("frames"), np.cumsum(stored["lengths"])[:-1])
    for owner, run in zip(stored["owners"], runs, strict=True):
        subjects[owner].append(run)
    return Cohort(subjects, stored["regions"])


def _prepared(
    subjects: Sequence[Sequence[Path]],
    model: str,
    serial: Serial,
    regions: Sequence[str] | None,
    column_names: Sequence[str] | None,
) -> dict[str, Any]:
    runs, names = [], regions
    with collected_warnings() as notes:
        for path in (path for paths in subjects for path in paths):
            values, names = _read_run(path, model, names, regions is not None, column_names)
            runs.append(correlation.zscore(values))
    before = _mean_autocorrelation(runs)
    method, factor = serial.serial if model == "ggm" else "none", None
    if method == "prewhiten":
        for k, run in enumerate(runs):
            runs[k] = correlation.zscore(correlation.prewhiten(run, serial.ar_order))
    elif method == "downsample":
        factor = serial.downsample_factor or correlation.downsampling_factor(runs)
        runs = [correlation.zscore(correlation.downsample(run, factor)) for run in runs]
    owners = np.repeat(np.arange(len(subjects)), [len(paths) for paths in subjects])
    return {
        "frames": np.vstack(runs),
        "lengths": np.array([len(run) for run in runs]),
        "owners": owners,
        "frames_used": np.bincount(owners, [kept_frames(run).sum() for run in runs]).astype(int),
        "autocorrelation": np.array([before, _mean_autocorrelation(runs)]),
        "regions": list(names or ()),
        "downsample_factor": factor,
        "warnings": notes,
    }


def _read_run(
    path: Path,
    model: str,
    regions: Sequence[str] | None,
    subset: bool,
    column_names: Sequence[str] | None,
) -> tuple[Floats, Sequence[str]]:
    series, metadata = read_output(path)
    if model == "mevar" and (metadata.get("SerialCorrelation") or metadata.get("FramesDeleted")):
        raise BadData(
            f"{path} was prewhitened, downsampled or had frames deleted, so its lags are not those "
            "of the scan. Give the VAR the series as extracted."
        )
    if series.names is None and column_names and len(column_names) == series.values.shape[1]:
        series = series._replace(names=list(column_names))
    regions = series.regions if regions is None else regions
    position = {name: k for k, name in enumerate(series.regions)}
    if odd := sorted(set(regions) - set(position) if subset else set(regions) ^ set(position)):
        raise BadData(
            f"{path} and the other runs do not share the regions {odd[:5]}. Use one atlas."
        )
    values = series.values[:, [position[name] for name in regions]]
    if absent := np.compress(np.isnan(values).all(axis=0), regions).tolist():
        raise BadData(f"{path} lacks the regions {absent[:5]}. Leave out the run or those regions.")
    return values, regions


def _mean_autocorrelation(runs: list[Floats]) -> Floats:
    return np.mean(
        [correlation.autocorrelation(run, N_LAGS) for run in runs[:: 1 + len(runs) // 200]], axis=0
    )


class FitSteps:
    """The stages of one model's fit to a prepared cohort."""

    def __init__(
        self,
        cohort_file: Path,
        model: str,
        fitting: Fitting,
        n_threads: int = 1,
        stretches: str = "auto",
    ) -> None:
        stored = load_archive(cohort_file)
        self._model, self._facts = model, stored
        self.estimator = ESTIMATORS[model](**asdict(fitting), n_jobs=n_threads, stretches=stretches)
        with collected_warnings() as notes, _as_bad_data():
            self._stages = StagedFit(
                self.estimator, _unpacked(stored), stored.get("clusters"), stored.get("sessions")
            )
        self.warnings: list[str] = stored["warnings"] + notes

    def plan(self, out_file: Path) -> Path:
        return save_archive(out_file, **self._stages.plan()._asdict())

    def solve(self, plan_file: Path, block: int, n_blocks: int, out_file: Path) -> Path:
        """Fit the ``block``-th of ``n_blocks`` stretches of nodes, counted from 0."""
        nodes = np.array_split(np.arange(len(self._stages.regions)), n_blocks)[block]
        (result,) = self._stages.solve(Plan(**load_archive(plan_file)), [nodes.tolist()])
        return save_archive(out_file, **result._asdict())

    def finish(self, plan_file: Path | None, block_files: Sequence[Path], out_file: Path) -> Path:
        """Merge the blocks and save the fit. With no plan or no blocks, compute them here."""
        stages = self._stages
        plan = stages.plan() if plan_file is None else Plan(**load_archive(plan_file))
        blocks = (Block(**load_archive(file)) for file in block_files)
        with collected_warnings() as notes:
            stages.merge(
                plan, blocks if block_files else stages.solve(plan, [range(len(stages.regions))])
            )
        self.warnings += notes
        fitted = {name: value for name, value in vars(self.estimator).items() if name.endswith("_")}
        del fitted["variability_"], fitted["reliability_"]
        fitted |= self.estimator._variability.to_archive()
        facts = {
            name: self._facts[name]
            for name in ("frames_used", "autocorrelation", "downsample_factor")
        }
        parameters = self.estimator.get_params() | {"n_jobs": 1}
        return save_archive(
            out_file,
            model=self._model,
            parameters=parameters,
            warnings=self.warnings,
            **facts,
            **fitted,
        )


def load_fit(path: Path) -> tuple[NetworkModel, dict[str, Any]]:
    """The fitted estimator, and what else the steps recorded: diagnostics and warnings."""
    stored = load_archive(Path(path))
    estimator = ESTIMATORS[stored["model"]](**stored["parameters"])
    for name in [name for name in stored if name.endswith("_")]:
        setattr(estimator, name, stored.pop(name))
    if not hasattr(estimator, "subject_weights_"):  # Version 0.1.0 did not record them.
        estimator.subject_weights_ = stored["frames_used"] / stored["frames_used"].mean()
    estimator._set_variability(
        Variability.from_archive(stored, estimator.regions_, estimator.directed)
    )
    return estimator, stored


@contextmanager
def _as_bad_data() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise BadData(str(error)) from None
