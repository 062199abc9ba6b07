"""Fit a model to clean time series, in steps that can be separate jobs."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.io.write._archives import load_archive, save_archive
from bids_dhlmm.settings import Fitting, Serial
from bids_dhlmm.stats._engine import Block, Plan
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._limits import regions_per_pass
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._proxy import Grams
from bids_dhlmm.stats._scoring import Scoring, scorers_from_archive, scorers_to_archive
from bids_dhlmm.stats._staged import StagedFit
from bids_dhlmm.stats._storage import swapped
from bids_dhlmm.stats._var import MixedEffectVAR
from bids_dhlmm.stats._variability import Variability
from bids_dhlmm.steps._cohorts import Prepared, prepare

ESTIMATORS: dict[str, type[NetworkModel]] = {"ggm": MixedEffectGGM, "mevar": MixedEffectVAR}
#: In a plan's file, the Gram matrices: of all rows, and of the two halves.
_GRAMS = [[f"{name}{k}" for name in ("design", "cross", "folds")] for k in range(3)]
_BY_SUBJECT = ("influence", "deviation")
#: In a block's or a fit's file, the start of the names of what values new scans.
_SCORING = "scoring."


def prepare_cohort(
    subjects: Sequence[Sequence[Path]],
    out_file: Path,
    model: str = "ggm",
    serial: Serial = Serial(),  # noqa: B008 - frozen
    regions: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
    clusters: Sequence[int] | None = None,
    checksums: Sequence[str] | None = None,
    scratch: Path | None = None,
    frames: Sequence[Sequence[int]] | None = None,
    conditions: Sequence[str] = (),
) -> Path:
    """Read each subject's runs, z-score them, and for the GGM reduce their serial correlation.

    Only ``regions`` are kept, if given. ``column_names`` name the columns of headerless files.
    Subjects with the same number in ``clusters`` are not independent. A run that no longer has its
    one of ``checksums`` is refused. With a ``scratch`` folder, the frames are not held in memory.
    Each run may be limited to some ``frames``, which are taken after the whole run is prewhitened.
    If they are those of one of several ``conditions``, it is balanced against the others.
    """
    options = (regions, column_names, clusters, checksums, scratch, None, frames, conditions)
    return prepare(subjects, model, serial, *options).save(out_file)


class FitSteps:
    """These steps fit one model to a prepared cohort.

    With a ``scratch`` folder the large arrays are held there, and as many regions share each
    pass over them as ``memory_mb`` allows. With ``scoring``, the fit can ``transform`` new scans.
    """

    def __init__(
        self,
        cohort_file: Path | Prepared,
        model: str,
        fitting: Fitting,
        n_threads: int = 1,
        stretches: str = "auto",
        scratch: Path | None = None,
        memory_mb: float = np.inf,
        verbose: bool = False,
        scoring: bool = True,
    ) -> None:
        self._on_disk, self._memory_mb = scratch is not None, memory_mb
        prepared = (
            cohort_file
            if isinstance(cohort_file, Prepared)
            else Prepared.load(cohort_file, self._on_disk)
        )
        self._model, self._facts = model, prepared.facts
        self.estimator = ESTIMATORS[model](
            **asdict(fitting), n_jobs=n_threads, stretches=stretches, verbose=verbose
        )
        labels = [self._facts.get(name) for name in ("clusters", "sessions")]
        with collected_warnings() as notes:
            self._stages = StagedFit(self.estimator, prepared.cohort, labels[0], labels[1], scratch)
        self._stages.scorers, self._stages.packed = {} if scoring else None, True
        #: What the series' names say of their task and atlas, and of whose they are.
        self.stem: str = self._facts.get("stem", "task-unknown_atlas-unknown")
        self.people: list[str] = self._facts.get("people", [])
        self.warnings: list[str] = self._facts["warnings"] + notes

    def plan(self, out_file: Path, with_grams: bool = True) -> Path:
        """A fit on disk saves its Gram matrices too, so that other jobs need not build them."""
        content = self._stages.plan()._asdict()
        saved = self._stages.grams if with_grams and self._on_disk else []
        for names, grams in zip(_GRAMS, saved, strict=False):
            cross = None if grams.cross is grams.design else grams.cross
            content |= dict(zip(names, (grams.design, cross, grams.fold_design), strict=True))
        return save_archive(out_file, **content)

    def solve(self, plan_file: Path, block: int, n_blocks: int, out_file: Path) -> Path:
        """Fit the ``block``-th of ``n_blocks`` stretches of nodes, counted from 0."""
        nodes = np.array_split(np.arange(len(self._stages.regions)), n_blocks)[block]
        content = self._solve(self._load_plan(plan_file), nodes.tolist())._asdict()
        by_response = {f"{name}_by_response": swapped(content.pop(name)) for name in _BY_SUBJECT}
        if scorers := self._stages.scorers:
            content |= _prefixed(scorers_to_archive([scorers.pop(node) for node in nodes]))
        return save_archive(out_file, **content, **by_response)

    def finish(self, plan_file: Path | None, block_files: Sequence[Path], out_file: Path) -> Path:
        """Merge the blocks and save the fit. With no plan or no blocks, compute them here."""
        stages = self._stages
        plan = stages.plan() if plan_file is None else self._load_plan(plan_file)
        blocks = list(map(self._load_block, block_files))
        with collected_warnings() as notes:
            stages.merge(plan, blocks or [self._solve(plan, range(len(stages.regions)))])
        self.warnings += notes
        fitted = {name: value for name, value in vars(self.estimator).items() if name.endswith("_")}
        del fitted["variability_"], fitted["reliability_"]
        fitted |= self.estimator._variability.to_archive()
        if self.estimator._scoring is not None:
            fitted |= _prefixed(self.estimator._scoring.to_archive())
        facts = {
            name: self._facts[name]
            for name in ("frames_used", "autocorrelation", "downsample_factor")
        }
        parameters = self.estimator.get_params() | {"n_jobs": 1, "verbose": False}
        return save_archive(
            out_file,
            model=self._model,
            parameters=parameters,
            warnings=self.warnings,
            **facts,
            **fitted,
        )

    def _load_plan(self, path: Path) -> Plan:
        stored = load_archive(path, unread=[name for names in _GRAMS for name in names[:2]])
        plan, stages = Plan(*(stored[name] for name in Plan._fields)), self._stages
        if not stages.grams:
            weights = stages.problem.common_weights(plan.a)
            for k, (design, cross, folds) in enumerate(n for n in _GRAMS if n[0] in stored):
                arrays = (stored[design], stored[cross] or stored[design], stored[folds])
                stages.grams.append(Grams(stages.problem, (2 if k else 1) * weights, arrays=arrays))
        return plan

    def _load_block(self, path: Path) -> Block:
        names = {f"{name}_by_response": name for name in _BY_SUBJECT}
        stored = load_archive(path, unread=[*names, f"{_SCORING}packed"] if self._on_disk else ())
        if (scoring := _take_scoring(stored)) and self._stages.scorers is not None:
            scorers = scorers_from_archive(scoring)
            self._stages.scorers |= dict(zip(stored["responses"].tolist(), scorers, strict=True))
        return Block(
            **{names.get(k, k): swapped(v) if k in names else v for k, v in stored.items()}
        )

    def _solve(self, plan: Plan, nodes: Sequence[int]) -> Block:
        stages = self._stages
        size = (len(stages.problem.subjects), len(stages.regions), stages.workers.count)
        per_pass = regions_per_pass(self._model, *size, self._memory_mb)
        stages.workers = replace(stages.workers, per_pass=per_pass)
        (block,) = stages.solve(plan, [nodes])
        return block


def load_fit(path: Path, on_disk: bool = False) -> tuple[NetworkModel, dict[str, Any]]:
    """Return the fitted estimator, and what else the steps recorded: diagnostics and warnings.

    With ``on_disk``, ``subject_effects_`` stay in the file and are read as they are indexed.
    """
    stored = load_archive(
        Path(path), unread=["subject_effects_", f"{_SCORING}packed"] if on_disk else ()
    )
    estimator = ESTIMATORS[stored["model"]](**stored["parameters"])
    if scoring := _take_scoring(stored):
        estimator._scoring = Scoring.from_archive(scoring, estimator.directed)
    for name in [name for name in stored if name.endswith("_")]:
        setattr(estimator, name, stored.pop(name))
    if not hasattr(estimator, "subject_weights_"):  # Version 0.1.0 did not record them.
        estimator.subject_weights_ = stored["frames_used"] / stored["frames_used"].mean()
    estimator._set_variability(
        Variability.from_archive(stored, estimator.regions_, estimator.directed)
    )
    return estimator, stored


def _prefixed(scoring: dict[str, Any]) -> dict[str, Any]:
    return {_SCORING + name: value for name, value in scoring.items()}


def _take_scoring(stored: dict[str, Any]) -> dict[str, Any]:
    """Remove from a file's content what values new scans. Releases up to 0.3.0 wrote none."""
    names = [name for name in stored if name.startswith(_SCORING)]
    return {name.removeprefix(_SCORING): stored.pop(name) for name in names}
