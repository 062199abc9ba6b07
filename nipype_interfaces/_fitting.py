"""Define interfaces that fit a population's network, in one node or in several."""

import math
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from bids_dhlmm.analyses._as_results import outputs_of_fit, write_results
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.settings import COMPONENTS, INFERENCES, MODELS, SERIAL_METHODS, Fitting, Serial
from bids_dhlmm.steps._subjects import Subjects, as_runs, check_cleanings, subjects_in
from bids_dhlmm.steps.fitting import FitSteps, prepare_cohort
from nipype_interfaces._base import Step, StepInputSpec, log
from nipype_interfaces._inputs import (
    alpha_input,
    correction_input,
    mean_signal_input,
    min_effect_input,
    prefix_input,
    results_output,
    stretches_input,
    threads_input,
)


def subjects_input(**options: Any) -> Any:
    return traits.List(
        traits.Either(File(exists=True), traits.List(File(exists=True))),
        **{"desc": "time series, whose sub- says whose each is; or a list of runs a subject"}
        | options,
    )


def _budget() -> Any:
    return traits.Float(nohash=True, desc="hold the large arrays on disk, and stay within these MB")


def subjects_of(in_files: list[Any], are_scans: bool = False) -> Subjects:
    """Return the subjects, once their series are known to have been cleaned alike."""
    subjects = subjects_in(in_files, are_scans)
    check_cleanings(subjects.runs)
    return subjects


class _PrepareInputSpec(StepInputSpec):
    in_files = subjects_input(mandatory=True)
    model = traits.Enum(*MODELS, usedefault=True, desc="the VAR's input is only z-scored")
    regions = traits.List(traits.Str, desc="the regions to keep; by default all")
    column_names = traits.List(traits.Str, desc="names for the columns of files without a header")
    serial = traits.Enum(*SERIAL_METHODS, usedefault=True, desc="how to treat serial correlation")
    ar_order = traits.Range(low=1, desc="order of the prewhitening filter; by default 1")
    downsample_factor = traits.Range(low=1, desc="by default from the cohort's autocorrelation")
    clusters = traits.List(traits.Int, desc="a number for each subject; relatives share one")
    checksums = traits.List(
        traits.Str, desc="each run's checksum, from its sidecar; a changed run is refused"
    )
    frames = traits.List(
        desc="for each run, the frames to use once it is prewhitened; by default all"
    )
    conditions = traits.List(
        traits.Str, desc="the conditions that are compared, so that they can be balanced"
    )
    mem_mb = _budget()
    regress_mean_signal = mean_signal_input()


class _PrepareOutputSpec(TraitedSpec):
    cohort_file = File(exists=True, desc="all subjects' frames, ready to fit")


class PrepareCohort(Step):
    """Gather subjects' time series, z-score each run, and treat serial correlation.

    Examples
    --------
    >>> from nipype_interfaces import PrepareCohort
    >>> from nipype import Node
    >>> node = Node(PrepareCohort(ar_order=2), name="step")
    >>> node.inputs.serial
    'prewhiten'
    """

    input_spec = _PrepareInputSpec
    output_spec = _PrepareOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        items = self.inputs.in_files
        if self._get("checksums") or self._get("frames"):  # These are listed run by run.
            runs = as_runs(items)
        else:
            runs = subjects_of(items, are_scans=bool(self._get("clusters"))).runs
        cohort = prepare_cohort(
            runs,
            folder / "cohort.npz",
            model=self.inputs.model,
            serial=self._settings(Serial),
            regions=self._get("regions"),
            column_names=self._get("column_names"),
            clusters=self._get("clusters"),
            checksums=self._get("checksums"),
            scratch=folder if self._get("mem_mb") else None,
            frames=self._get("frames"),
            conditions=self._get("conditions") or (),
        )
        return {"cohort_file": cohort}


class EstimatorInputSpec(StepInputSpec):
    a = traits.Either(
        traits.Enum("adaptive", "cv"),
        traits.Float,
        default="adaptive",
        usedefault=True,
        desc="as the command's --proxy-a",
    )
    inference = traits.Enum(*INFERENCES, usedefault=True, desc="how the edges are tested")
    variance_components = traits.Enum(
        *COMPONENTS, usedefault=True, desc="how heterogeneity is estimated"
    )
    random_state = traits.Int(0, usedefault=True, desc="seed of the cross-validation folds")
    num_threads = threads_input()


class _EstimatorInputSpec(EstimatorInputSpec):
    mem_mb = _budget()


class _PlanInputSpec(_EstimatorInputSpec):
    cohort_file = File(exists=True, mandatory=True, desc="from PrepareCohort")
    model = traits.Enum(*MODELS, usedefault=True, desc="the model to fit")


class _PlanOutputSpec(TraitedSpec):
    plan_file = File(exists=True, desc="proxy weights and penalties")


class _FitStep(Step):
    def _fit_steps(self, cohort: Path | str, model: str) -> FitSteps:
        fitting, stretches = self._settings(Fitting), getattr(self.inputs, "stretches", "none")
        limit, threads = self._get("mem_mb"), self.inputs.num_threads
        scratch = Path.cwd() if limit else None
        return FitSteps(
            Path(cohort), model, fitting, threads, stretches, scratch, limit or math.inf
        )


class PlanFit(_FitStep):
    """Run the pilot fit, which every block of nodes needs.

    Examples
    --------
    >>> from nipype_interfaces import PlanFit
    >>> from nipype import Node
    >>> node = Node(PlanFit(model="mevar"), name="step")
    >>> node.inputs.a
    'adaptive'
    """

    input_spec = _PlanInputSpec
    output_spec = _PlanOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        steps = self._fit_steps(self.inputs.cohort_file, self.inputs.model)
        return {"plan_file": steps.plan(folder / "plan.npz")}


class _BlockInputSpec(_PlanInputSpec):
    plan_file = File(exists=True, mandatory=True, desc="from PlanFit")
    block = traits.Range(low=1, mandatory=True, desc="which block, counted from 1")
    n_blocks = traits.Range(low=1, mandatory=True, desc="how many blocks the nodes are cut into")


class _BlockOutputSpec(TraitedSpec):
    block_file = File(exists=True, desc="effects and influences of this block's nodes")


class FitBlock(_FitStep):
    """Fit and de-bias the regressions of one block of nodes.

    Examples
    --------
    >>> from nipype_interfaces import FitBlock
    >>> from nipype import Node
    >>> node = Node(FitBlock(block=1, n_blocks=8, mem_mb=2000), name="step")
    >>> node.inputs.model
    'ggm'
    """

    input_spec = _BlockInputSpec
    output_spec = _BlockOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        steps = self._fit_steps(inputs.cohort_file, inputs.model)
        block = steps.solve(
            Path(inputs.plan_file), inputs.block - 1, inputs.n_blocks, folder / "block.npz"
        )
        return {"block_file": block}


class _FitInputSpec(_EstimatorInputSpec):
    in_files = subjects_input(mandatory=True, xor=["cohort_file"])
    cohort_file = File(exists=True, mandatory=True, xor=["in_files"], desc="from PrepareCohort")
    plan_file = File(exists=True, desc="from PlanFit; computed here if not given")
    block_files = InputMultiObject(
        File(exists=True), requires=["plan_file"], desc="from FitBlock; computed here if not given"
    )
    alpha = alpha_input()
    correction = correction_input()
    min_effect = min_effect_input()
    stretches = stretches_input()
    tables = traits.Bool(True, usedefault=True, desc="write the tables, and not only the fit")
    out_prefix = prefix_input()


class _VarInputSpec(_FitInputSpec):
    out_prefix = prefix_input("mevar_")


class _FitOutputSpec(TraitedSpec):
    edges_file = File(exists=True, desc="the edge table")
    fit_file = File(exists=True, desc="the whole fit, for bids_dhlmm.steps.fitting.load_fit")
    variability_file = File(exists=True, desc="each edge's variance between people")
    results_dir = results_output()
    unprefixed_files = traits.List(
        File(exists=True), desc="links to the output files, without out_prefix"
    )


class _Fit(_FitStep):
    input_spec: type[StepInputSpec] = _FitInputSpec
    output_spec = _FitOutputSpec
    _model: ClassVar[str]

    def _step(self, folder: Path) -> dict[str, Any]:
        cohort = self._path("cohort_file") or prepare_cohort(
            subjects_of(self.inputs.in_files).runs,
            folder / "cohort.npz",
            self._model,
            Serial("none"),
        )
        steps = self._fit_steps(cohort, self._model)
        blocks = list(map(Path, self._get("block_files") or ()))
        fit = steps.finish(self._path("plan_file"), blocks, folder / "fit.npz")
        inputs, estimator = self.inputs, steps.estimator
        tables = {}
        if inputs.tables:
            tables["edges"] = estimator.edges(inputs.alpha, inputs.correction, inputs.min_effect)
        if inputs.tables and inputs.stretches != "none":
            tables["variability"] = estimator.variability(inputs.alpha)
        for name, table in tables.items():
            write_table(folder / f"{name}.tsv", table)
        for warning in steps.warnings:
            log.warning("%s", warning)
        files = {"fit_file": fit} | {f"{name}_file": folder / f"{name}.tsv" for name in tables}
        if tables:
            outputs = outputs_of_fit(estimator, tables, inputs.correction, steps.people)
            files["results_dir"] = write_results(outputs, folder, steps.stem)
        return files


class FitMixedEffectGGM(_Fit):
    """Fit the mixed-effect GGM. ``in_files`` are z-scored per run, but not prewhitened.

    Examples
    --------
    >>> from nipype_interfaces import FitMixedEffectGGM
    >>> from nipype import Node
    >>> node = Node(FitMixedEffectGGM(correction="fdr"), name="step")
    >>> node.inputs.alpha
    0.05
    """

    _model = "ggm"


class FitMEVAR(_Fit):
    """Fit the mixed-effect VAR. ``in_files`` are z-scored per run, and must keep their lags.

    Examples
    --------
    >>> from nipype_interfaces import FitMEVAR
    >>> from nipype import Node
    >>> node = Node(FitMEVAR(num_threads=2), name="step")
    >>> node.inputs.correction
    'holm'
    """

    input_spec = _VarInputSpec
    _model = "mevar"
