"""Keep the one list of released names that have moved or retired.

All are within ``bids_dhlmm``.

A module that has only gained an underscore needs no entry.
"""

from typing import NamedTuple

#: Each module that is gone, and those that took its names, which may have moved again since.
MOVED = {
    "app.analysis": ["pipeline._model_run"],
    "app.execution": ["pipeline._execution"],
    "app.flags": ["_flags"],
    "app.folders": ["pipeline._folders"],
    "app.group": ["pipeline._group"],
    "app.participant": ["pipeline._participant"],
    "app.publish": ["pipeline._publish"],
    "app.remembered": ["pipeline._remembered"],
    "app.resources": ["pipeline._resources"],
    "app.run": ["pipeline._run"],
    "compare._arguments": ["analyses._arguments"],
    "compare._coding": ["compare.designs._coding"],
    "compare._design": ["compare.designs._design"],
    "compare._levels": ["compare.designs._levels"],
    "compare._moderated": ["compare.inference._moderated"],
    "compare._questions": ["compare.designs._questions"],
    "compare._terms": ["compare.designs._terms"],
    "compare.components": ["compare.inference._components"],
    "compare.contrasts": ["compare.inference._testing"],
    "compare.design": ["compare.designs._columns"],
    "compare.expressions": ["compare.designs._expressions"],
    "compare.flips": ["compare.inference._flips"],
    "compare.formula": ["compare.designs._formula"],
    "compare.groups": ["analyses._compare_groups", "analyses._from_scans"],
    "compare.hypotheses": ["compare.designs._hypotheses"],
    "compare.measures": ["measures"],
    "compare.power": ["compare.inference._power"],
    "compare.regression": ["compare.inference._regression"],
    "compare.resampling": ["compare.inference._resampling", "_compat._wrappers"],
    "io.archives": ["io.write.archives"],
    "io.atlases": ["io.find.atlases"],
    "io.atomic": ["io.write.atomic"],
    "io.cifti": ["io.read.cifti"],
    "io.confounds": ["io.read.confounds"],
    "io.connectomes": ["report.tables"],
    "io.derivative": ["io.write.derivative"],
    "io.discovery": ["io.find.discovery"],
    "io.fingerprint": ["io.write.fingerprint"],
    "io.fmriprep": ["io.find.fmriprep"],
    "io.glossary": ["io.write.glossary"],
    "io.grids": ["io.text.grids"],
    "io.labels": ["io.read.labels"],
    "io.layout": ["io.find.layout"],
    "io.margins": ["io.text.margins"],
    "io.names": ["io.find.names"],
    "io.neighbours": ["io.find.neighbours"],
    "io.nifti": ["io.read.nifti"],
    "io.other_tools": ["io.find.other_tools"],
    "io.participants": ["io.read.participants"],
    "io.plain": ["io.find.plain"],
    "io.read.outputs": ["results"],
    "io.runs": ["io.find.runs"],
    "io.tables": ["io.text.tables", "io.write.tables"],
    "io.timeseries": ["io.read.timeseries", "io.write.tables"],
    "io.write.connectomes": ["report.tables"],
    "moved": ["_compat._importer", "_compat._names"],
    "outputs": ["results"],
    "plotting.graphs": ["plotting._brain", "plotting._circle"],
    "report.figures": ["plotting._style", "report._panels"],
    "report.findings": ["_words", "report._words", "analyses.contrasts._sentences"],
    "report.group": ["report._group", "report._pictures"],
    "report.methods": ["report._references"],
    "report.overlay": ["steps.overlay"],
    "stats.contrasts": [
        "compare.contrasts",
        "compare.groups",
        "compare.comparison",
        "stats.inference",
    ],
    "stats.design": ["compare.design"],
    "stats.reliability": ["stats.variability"],
    "stats.sandwich": ["compare.regression"],
    "steps._helpers": ["_helpers"],
    "steps.cells": ["study._fit_files"],
    "steps.notes": ["_cautions"],
    "steps.phenotypes": ["study.phenotypes"],
    "steps.quality": ["study.quality"],
    "steps.records": ["study.records"],
    "steps.regions": ["study.regions"],
    "steps.selection": ["study.selection"],
    "steps.tables": ["analyses._from_files"],
    "study.quality": ["analyses.quality._checks", "study._design"],
}

#: By released module: the names that have left it, and where each is now.
RENAMED = {
    "compare.contrasts": {"linear_test": "compare.designs._design:linear_test"},
    "compare.flips": {"Prepared": "compare.inference._flips:Flippable"},
    "app.analysis": {
        "Cell": "study._fit_files:CohortFiles",
        "WORKFLOW": "study._file_store:WORKFLOW",
    },
    "plotting.style": {"network_colours": "plotting._colours:network_colours"},
    "report.figures": {
        "MAX_DRAWN_EDGES": "plotting._lines:MAX_EDGES",
        "MAX_NAMED_REGIONS": "plotting._matrices:MAX_NAMED",
    },
    "report.group": {"PICTURE_BYTES": "report._pictures:PAGE_BYTES"},
    "steps.cells": {"Cell": "study._fit_files:CohortFiles"},
    "steps.fitting": {"N_LAGS": "steps._cohorts:N_LAGS"},
    "stats.storage": {"Shelf": "stats._storage:ArrayList"},
    "stats.variability": {"Estimate": "stats._agreement:Variances"},
    "study.phenotypes": {"add_repetition_times": "study._timing:add_repetition_times"},
}


class Retired(NamedTuple):
    """The job of these names has gone.

    ``code`` is their module in ``_compat``, and ``instead`` says what to use.
    """

    names: str
    code: str
    instead: str


_MODEL, _MEASURE = "bids_dhlmm.SecondLevel", "bids_dhlmm.ConnectomeMeasure"
_ESTIMATORS, _COMMAND = "the estimators", "the command, and bids_dhlmm.load_results"
#: By released module.
RETIRED = {
    "app.analysis": [Retired("Analysis", "_group_level", _COMMAND)],
    "app.run": [Retired("run", "_group_level", "bids_dhlmm.app.cli.main")],
    "app.publish": [Retired("Publisher", "_group_level", _COMMAND)],
    "app.resources": [Retired("check_size", "_wrappers", _COMMAND)],
    "compare.contrasts": [Retired("run_contrasts contrast_edges", "_designs", _MODEL)],
    "compare.design": [
        Retired("Design build_design level_codes check_reference", "_designs", _MODEL)
    ],
    "compare.formula": [Retired("formula_design", "_designs", _MODEL)],
    "compare.groups": [Retired("as_sessions check_question fit_clusters", "_designs", _MODEL)],
    "compare.hypotheses": [Retired("hypotheses factor_hypotheses", "_designs", _MODEL)],
    "compare.measures": [
        Retired("SubjectValues", "_designs", "bids_dhlmm.Connectomes"),
        Retired("direct_values companion_values", "_designs", _MEASURE),
    ],
    "compare.regression": [Retired("SandwichRegression", "_wrappers", _MODEL)],
    "io.find.layout": [Retired("func_files query select", "_wrappers", "pybids")],
    "io.read.participants": [Retired("read_participants has_column", "_wrappers", "pandas")],
    "io.write.fingerprint": [Retired("code_version", "_wrappers", "bids_dhlmm.__version__")],
    "report.figures": [
        Retired(
            "Ordering order_regions matrices contrast glass_brain influence diagnostics",
            "_figures",
            "bids_dhlmm.plotting",
        )
    ],
    "report.group": [Retired("GroupReport", "_group_level", _COMMAND)],
    "report.methods": [Retired("methods_paragraph", "_group_level", _COMMAND)],
    "report.tables": [
        Retired(
            "prefixes occasion_prefixes connectome_files inclusion_files summary_files",
            "_group_level",
            _COMMAND,
        )
    ],
    "results": [Retired("CohortFit ModelResult", "_results", _COMMAND)],
    "signal.confounds": [Retired("frames_to_keep", "_wrappers", _COMMAND)],
    "stats.debias": [Retired("project_and_score", "_wrappers", _ESTIMATORS)],
    "stats.kernels": [
        Retired("search_path factor_update project_columns", "_wrappers", _ESTIMATORS)
    ],
    "steps.phenotypes": [Retired("Phenotypes", "_designs", _COMMAND)],
    "steps.selection": [Retired("Choice", "_designs", _COMMAND)],
}
