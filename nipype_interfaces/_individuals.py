"""Define interfaces about one person."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from bids_dhlmm.analyses._as_results import RESULTS
from bids_dhlmm.analyses._people_from_files import norm_tables, own_network_tables
from bids_dhlmm.individuals import IndividualNetworks, Norms
from bids_dhlmm.steps._subjects import check_cleanings, subjects_in
from nipype_interfaces._base import Step, StepInputSpec
from nipype_interfaces._fitting import subjects_input, subjects_of
from nipype_interfaces._inputs import (
    SCANS,
    alpha_input,
    mean_signal_input,
    networks_input,
    prefix_input,
    results_output,
    serial_input,
    threads_input,
)


class _PersonInputSpec(StepInputSpec):
    in_files = subjects_input(mandatory=True, desc=SCANS)
    alpha = alpha_input()
    serial = serial_input("prewhiten")
    num_threads = threads_input()
    out_prefix = prefix_input()
    regress_mean_signal = mean_signal_input()


class _OwnInputSpec(_PersonInputSpec):
    model_file = File(exists=True, desc="a saved population, instead of fitting one to in_files")
    person = traits.List(desc="whose scan each of in_files is; by default its sub- says")


class _OwnOutputSpec(TraitedSpec):
    edges_files = traits.List(File(exists=True), desc="each scan's edges, with intervals")
    model_file = File(exists=True, desc="the population, for IndividualNetworks.load")


class EstimateIndividualNetworks(Step):
    """Estimate each scan's own partial correlations, shrunk towards the population's.

    Examples
    --------
    >>> from nipype_interfaces import EstimateIndividualNetworks
    >>> EstimateIndividualNetworks().inputs.serial
    'prewhiten'
    """

    input_spec = _OwnInputSpec
    output_spec = _OwnOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        model = self._path("model_file") or IndividualNetworks(
            inputs.serial, n_jobs=inputs.num_threads, regress_mean_signal=inputs.regress_mean_signal
        )
        scans, people = subjects_of(inputs.in_files, are_scans=True), self._get("person")
        if people is None and all(scans.names) and len(set(scans.names)) < len(scans.names):
            people = scans.names
        return own_network_tables(scans.runs, model, folder, inputs.alpha, people)


class _NormInputSpec(_PersonInputSpec):
    control_files = subjects_input(desc="the controls' series", mandatory=True, xor=["model_file"])
    model_file = File(
        exists=True, mandatory=True, xor=["control_files"], desc="a saved norm, with its settings"
    )
    covariates = traits.Dict(desc="by name, a list with a value for each case")
    control_covariates = traits.Dict(desc="by name, a list with a value for each control")
    formula = traits.Str(desc="what to adjust for, such as 'age + sex'")
    networks = networks_input()
    person = traits.Str(desc="the covariate that says whose scan each is")
    visit = traits.Str(desc="the covariate that says which visit, so that changes are judged")
    site = traits.Str(desc="the covariate of sites, on which cases are checked")
    motion = traits.Str(desc="the covariate of head motion, on which cases are checked")
    cluster = traits.Str(desc="the covariate that says which controls are relatives")


class _NormOutputSpec(TraitedSpec):
    cases_file = File(exists=True, desc="whether each case is atypical")
    regions_file = File(exists=True, desc="each case's regions")
    networks_file = File(exists=True, desc="each case's pairs of networks, if they are given")
    edges_file = File(exists=True, desc="each case's significant and largest edges")
    controls_file = File(exists=True, desc="the controls' own scores, if they are given")
    model_file = File(exists=True, desc="the norm, for Norms.load")
    results_dir = results_output()


class CompareWithNorm(Step):
    """Compare each of the cases in ``in_files`` with at least 10 controls.

    Examples
    --------
    >>> from nipype_interfaces import CompareWithNorm
    >>> norm = CompareWithNorm(formula="age", covariates={"age": [61]})
    >>> norm.inputs.alpha
    0.05
    """

    input_spec = _NormInputSpec
    output_spec = _NormOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        names = (
            "formula",
            "networks",
            "person",
            "visit",
            "site",
            "motion",
            "cluster",
            "alpha",
            "serial",
            "regress_mean_signal",
        )
        norms = self._path("model_file") or Norms(
            **{name: self._get(name) for name in names}, n_jobs=self.inputs.num_threads
        )
        controls = subjects_in(self._get("control_files") or [], bool(self._get("person")))
        cases = subjects_in(self.inputs.in_files, are_scans=True)
        check_cleanings(controls.runs, cases.runs)
        of_controls = {
            name: controls.values(name, values) or []
            for name, values in (self._get("control_covariates") or {}).items()
        }
        tables = [of_controls, self._get("covariates")]
        files = norm_tables(norms, controls.runs, cases.runs, tables, folder)
        return {"results_dir": folder / RESULTS} | {
            f"{kind if kind == 'cases' else kind.removeprefix('case')}_file": path
            for kind, path in files.items()
        }
