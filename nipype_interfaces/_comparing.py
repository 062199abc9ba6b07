"""Define interfaces that say how groups and people differ."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from bids_dhlmm.analyses._as_results import RESULTS
from bids_dhlmm.analyses._from_files import LEVELS, Runs, comparison_tables, variability_tables
from bids_dhlmm.errors import UsageError
from bids_dhlmm.settings import DIRECTIONS, MEASURES, MODELS, Fitting, Question
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.steps._subjects import Subjects, check_cleanings, subjects_in
from bids_dhlmm.steps.fitting import ESTIMATORS
from bids_dhlmm.study._given_table import look_up
from nipype_interfaces._base import Step
from nipype_interfaces._fitting import EstimatorInputSpec, subjects_input, subjects_of
from nipype_interfaces._inputs import (
    alpha_input,
    correction_input,
    mean_signal_input,
    min_effect_input,
    networks_input,
    prefix_input,
    results_output,
    serial_input,
    stretches_input,
)


class _PeopleInputSpec(EstimatorInputSpec):
    in_files = subjects_input(mandatory=True)
    model = traits.Enum(*MODELS, usedefault=True, desc="the model to fit")
    networks = networks_input()
    clusters = traits.List(desc="a label for each subject; relatives share one")
    alpha = alpha_input()
    stretches = stretches_input()
    out_prefix = prefix_input()


class _PeopleStep(Step):
    def _model(self) -> NetworkModel:
        inputs, fitting = self.inputs, asdict(self._settings(Fitting))
        kind = ESTIMATORS[inputs.model]
        return kind(**fitting, n_jobs=inputs.num_threads, stretches=inputs.stretches)


class _CompareInputSpec(_PeopleInputSpec):
    groups = traits.List(desc="each subject's group")
    covariates = traits.Either(
        traits.Dict,
        traits.List(traits.Str),
        desc="by name, a list with a value for each subject; or columns of participants_file",
    )
    earlier_files = subjects_input(desc="the same subjects' other condition, which is subtracted")
    person = traits.List(desc="whose scan each of in_files is; a person may have any number")
    formula = traits.Str(desc="a model over the covariates, such as 'diagnosis * age + site'")
    test = traits.List(traits.Str, desc="the terms to test")
    reference = traits.Any(desc="the groups or occasions that are subtracted")
    measure = traits.Enum(*MEASURES, usedefault=True, desc="what is compared")
    levels = traits.List(traits.Str, desc="what the verdict covers; by default all")
    test_regions = traits.List(traits.Str, desc="test only edges among these regions or networks")
    seeds = traits.List(traits.Str, desc="test only the edges of these regions or networks")
    correction = correction_input()
    min_effect = min_effect_input()
    n_permutations = traits.Int(Question.n_permutations, usedefault=True, desc="draws; 0 for none")
    serial = serial_input("none")
    site = traits.List(desc="each subject's site, for the checks of robustness")
    motion = traits.List(traits.Float, desc="each subject's head motion, for the checks")
    component_threshold = traits.Float(
        Question.component_threshold, usedefault=True, desc="the t at which edges form components"
    )
    scan_facts = traits.Dict(
        traits.Str, traits.List, desc="by name, a value a subject of anything else to check"
    )
    graph = traits.Bool(False, usedefault=True, desc="also test graph measures")
    participants_file = File(exists=True, desc="a table, whose rows are matched to files by ID")
    group_by = traits.Str(xor=["groups", "formula"], desc="participants_file's column of groups")
    cluster_by = traits.Str(xor=["clusters"], desc="participants_file's column of families")
    where = traits.Str(desc="a filter on participants_file, as in 'age < 18'")
    categorical = traits.List(
        traits.Str, desc="participants_file's columns whose numbers are codes"
    )
    missing_values = traits.List(
        traits.Str, desc="further codes for a missing value in participants_file"
    )
    direction = traits.Enum(*DIRECTIONS, desc="test this side only")
    min_presence = traits.Range(
        0.0, 1.0, Question.min_presence, usedefault=True, desc="as the command's --min-presence"
    )
    regress_mean_signal = mean_signal_input()
    share = traits.Bool(False, usedefault=True, desc="write each finding, for others to test")
    replicate = File(exists=True, desc="another study's finding, to test in these people")


def _by_contrast(what: str) -> Any:
    return traits.List(File(exists=True), desc=f"for each contrast that has it, {what}")


class _CompareOutputSpec(TraitedSpec):
    summary_file = File(exists=True, desc="a row per contrast, with the whole connectome's p")
    edges_files = _by_contrast("the edge table")
    networks_files = _by_contrast("the tests of pairs of networks")
    nodes_files = _by_contrast("the tests of regions")
    components_files = _by_contrast("the connected components")
    variability_files = _by_contrast("the test of whether groups vary equally")
    held_out_file = File(exists=True, desc="how well the term is predicted in people held out")
    robustness_file = File(exists=True, desc="if a verdict is yes, the result without some people")
    confounds_file = File(exists=True, desc="whether motion, timing and the like go with the term")
    plan_file = File(exists=True, desc="what a new study could detect")
    out_files = traits.List(
        File(exists=True), desc="every table and sidecar, and the fitted measure"
    )
    results_dir = results_output()
    finding_files = _by_contrast("the finding, if share is set")
    replication_files = _by_contrast("the test of the finding in replicate")


class CompareGroups(_PeopleStep):
    """Test how connections differ between groups, along covariates, or within subjects.

    ``in_files`` are z-scored per run. With ``serial="prewhiten"``, it gives what the command does.

    Examples
    --------
    >>> from nipype_interfaces import CompareGroups
    >>> compare = CompareGroups(groups=["patient", "control"] * 20, reference="control")
    >>> compare.inputs.covariates = {"age": list(range(20, 60))}
    >>> compare.inputs.n_permutations
    5000
    """

    input_spec = _CompareInputSpec
    output_spec = _CompareOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        names = (
            "formula test reference measure networks alpha correction min_effect n_permutations "
            "component_threshold random_state levels test_regions serial seeds graph direction "
            "min_presence regress_mean_signal share"
        )
        scans, earlier, by_scan = self._cohort()
        options = {name: self._get(name) for name in names.split()}
        options["replicate"] = self._path("replicate")
        files = comparison_tables(scans, earlier, self._model(), folder, **options, **by_scan)
        by_level = {f"{level}_files": files[level] for level in LEVELS}
        for kind, end in (("finding", "_finding.npz"), ("replication", "_replication.tsv")):
            by_level[f"{kind}_files"] = [file for file in files["all"] if file.endswith(end)]
        kinds = {"held_out_file": "heldout", "robustness_file": "robustness", "plan_file": "plan"}
        kinds["confounds_file"] = "confounds"
        paths = {name: folder / f"{kind}.tsv" for name, kind in kinds.items()}
        checks = {name: path for name, path in paths.items() if str(path) in files["all"]}
        wholes = {"summary_file": files["summary"], "results_dir": files["results"]}
        return {**wholes, "out_files": files["all"], **by_level, **checks}

    def _cohort(self) -> tuple[Runs, Runs, dict[str, Any]]:
        """Return the scans, their earlier ones, and the arguments that have a value for each."""
        are_scans = bool(self._get("person") or self._get("clusters"))
        subjects = subjects_in(self.inputs.in_files, are_scans)
        earlier = _matched(subjects_in(self._get("earlier_files") or [], are_scans), subjects)
        check_cleanings(subjects.runs, earlier)
        by_scan: dict[str, Any] = {
            name: subjects.values(name, self._get(name))
            for name in ("groups", "person", "clusters", "site", "motion")
        }
        for name in ("covariates", "scan_facts"):
            columns = self._get(name) if isinstance(self._get(name), dict) else {}
            by_scan[name] = {
                key: subjects.values(key, column) for key, column in columns.items()
            } or None
        if (question := self._question_of_table()) is None:
            return subjects.runs, earlier, by_scan
        people = list(map(str, by_scan["person"] or subjects.names))
        used, from_table = look_up(question, people, subjects.runs, by_scan.pop("covariates") or {})
        facts = {
            k: [column[row] for row in used]
            for k, column in (by_scan.pop("scan_facts") or {}).items()
        }
        given = {
            k: [column[row] for row in used] for k, column in by_scan.items() if column is not None
        }
        if len(set(people)) == len(people):  # It only said who they are.
            given.pop("person", None)
        from_table |= given | {"scan_facts": from_table["scan_facts"] | facts}
        return (
            [subjects.runs[row] for row in used],
            earlier and [earlier[row] for row in used],
            from_table,
        )

    def _question_of_table(self) -> Question | None:
        names = ("group_by", "cluster_by", "where", "categorical", "missing_values")
        asked = {name: self._get(name) for name in names if self._get(name)}
        if isinstance(self._get("covariates"), list):
            if self._get("formula"):
                raise UsageError(
                    "formula takes the place of a list of covariates: name them in it."
                )
            asked["covariates"] = tuple(self.inputs.covariates)
        if (table := self._path("participants_file")) is None:
            if asked:
                raise UsageError(f"{next(iter(asked))} names columns. Give participants_file.")
            return None
        return Question(participants_file=table, formula=self._get("formula"), **asked)


def _matched(earlier: Subjects, later: Subjects) -> Runs:
    """Return the earlier scans in the order of the later ones, if their names allow."""
    if not (earlier.runs and all(earlier.names) and all(later.names)):
        return earlier.runs
    if sorted(earlier.names) == sorted(set(later.names)) == sorted(later.names):
        return [earlier.runs[earlier.names.index(name)] for name in later.names]
    for before, after in zip(earlier.names, later.names, strict=False):
        if before != after:
            warnings.warn(
                f"The files are paired by position, which takes {before} and {after} for one "
                "person. Check that both lists have the same people.",
                stacklevel=2,
            )
            break
    return earlier.runs


class _VariabilityOutputSpec(TraitedSpec):
    variability_file = File(exists=True, desc="each edge's variance between people")
    nodes_file = File(exists=True, desc="the variance between people, summed by region")
    networks_file = File(
        exists=True, desc="the variance summed by pair of networks, if they are given"
    )
    scan_time_file = File(exists=True, desc="a typical edge's reliability against frames")
    note = traits.Str(desc="what the variance includes")
    results_dir = results_output()


class EstimateVariability(_PeopleStep):
    """Measure how much connections vary between people, and how reliable they are.

    ``in_files`` are z-scored per run. Their sessions are read from ``ses-`` in their names.

    Examples
    --------
    >>> from nipype_interfaces import EstimateVariability
    >>> variability = EstimateVariability(networks={"V1": "visual", "M1": "motor"})
    >>> variability.inputs.stretches
    'auto'
    """

    input_spec = _PeopleInputSpec
    output_spec = _VariabilityOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        model, labels = self._model(), (self._get("networks"), self._get("clusters"))
        runs = subjects_of(self.inputs.in_files, are_scans=bool(self._get("clusters"))).runs
        files = variability_tables(runs, model, folder, self.inputs.alpha, *labels)
        return {f"{name}_file": path for name, path in files.items()} | {
            "note": model.variability_note_,
            "results_dir": folder / RESULTS,
        }
