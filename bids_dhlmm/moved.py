"""The one list of released names that have moved or retired. Each still works, with a warning."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

#: Within the package: each module that is gone, and the modules that now hold its names.
MOVED = {
    "compare.measures": "measures",
    "io.archives": "io.write.archives",
    "io.atlases": "io.find.atlases",
    "io.atomic": "io.write.atomic",
    "io.cifti": "io.read.cifti",
    "io.confounds": "io.read.confounds",
    "io.connectomes": "report.tables",
    "io.derivative": "io.write.derivative",
    "io.discovery": "io.find.discovery",
    "io.fingerprint": "io.write.fingerprint",
    "io.fmriprep": "io.find.fmriprep",
    "io.glossary": "io.write.glossary",
    "io.grids": "io.text.grids",
    "io.labels": "io.read.labels",
    "io.layout": "io.find.layout",
    "io.margins": "io.text.margins",
    "io.names": "io.find.names",
    "io.neighbours": "io.find.neighbours",
    "io.nifti": "io.read.nifti",
    "io.other_tools": "io.find.other_tools",
    "io.participants": "io.read.participants",
    "io.plain": "io.find.plain",
    "io.read.outputs": "outputs",
    "io.runs": "io.find.runs",
    "io.tables": "io.text.tables io.write.tables",
    "io.timeseries": "io.read.timeseries io.write.tables",
    "io.write.connectomes": "report.tables",
    "report.overlay": "steps.overlay",
    "stats.contrasts": "compare.contrasts compare.groups compare.comparison stats.inference",
    "stats.design": "compare.design",
    "stats.reliability": "stats.variability",
    "stats.sandwich": "compare.regression",
    "steps.phenotypes": "study.phenotypes",
    "steps.quality": "study.quality",
    "steps.records": "study.records",
    "steps.regions": "study.regions",
    "steps.selection": "study.selection",
}
#: By module: the names that have left it, and where each is now.
RENAMED = {
    "compare.flips": {"Prepared": "compare.flips:Flippable"},
    "compare.contrasts": {"linear_test": "compare._design:linear_test"},
    "study.phenotypes": {"add_repetition_times": "study._timing:add_repetition_times"},
    "stats.variability": {"Estimate": "stats.agreement:Variances"},
}
_MODEL, _MEASURE = "bids_dhlmm.SecondLevel", "bids_dhlmm.ConnectomeMeasure"
#: By module: the names whose job has gone, and what to use. Their code is in ``_retired``.
RETIRED = {
    "app.resources": {"check_size": "bids_dhlmm.app.resources.budget"},
    "compare.contrasts": dict.fromkeys(["run_contrasts", "contrast_edges"], _MODEL),
    "compare.design": dict.fromkeys(
        ["Design", "build_design", "level_codes", "check_reference"], _MODEL
    ),
    "compare.formula": {"formula_design": _MODEL},
    "compare.groups": dict.fromkeys(["as_sessions", "check_question", "fit_clusters"], _MODEL),
    "compare.hypotheses": dict.fromkeys(["hypotheses", "factor_hypotheses"], _MODEL),
    "compare.measures": {
        "SubjectValues": "bids_dhlmm.Connectomes",
        "direct_values": _MEASURE,
        "companion_values": _MEASURE,
    },
    "steps.phenotypes": {"Phenotypes": "bids_dhlmm.study.phenotypes.Phenotypes"},
    "steps.selection": {"Choice": "bids_dhlmm.study.selection.Choice"},
}


def _warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__") in (__name__, "importlib"):
        frame, level = frame.f_back, level + 1
        while frame.f_back and "importlib._bootstrap" in frame.f_code.co_filename:
            frame = frame.f_back  # Python's own count of levels passes over these.
    warnings.warn(message, FutureWarning, level)


def _warn_moved(module: str) -> None:
    homes = " or ".join(f"{__package__}.{home}" for home in MOVED[module].split())
    _warn(f"{__package__}.{module} has moved. Import from {homes}.")


def _find(module: str, name: str) -> Any:
    """What ``name`` was in ``module``, or in the modules that it has moved to."""
    homes = MOVED.get(module, "").split()
    for old in (module, *homes):
        if name in RETIRED.get(old, ()):
            _warn(f"{__package__}.{module}.{name} is retired. Use {RETIRED[old][name]}.")
            return import_module(f"{__package__}._retired").NAMES[name]
        if name in RENAMED.get(old, ()):
            home, new = RENAMED[old][name].split(":")
            _warn(f"{__package__}.{module}.{name} is now {__package__}.{home}.{new}.")
            return getattr(import_module(f"{__package__}.{home}"), new)
    held = [vars(import_module(f"{__package__}.{home}")) for home in homes]
    if homes and name == "__all__":
        left = [n for old in (module, *homes) for t in (RETIRED, RENAMED) for n in t.get(old, ())]
        return [n for names in (*held, left) for n in names if not n.startswith("_")]
    for names in held:
        if name in names and not name.startswith("__"):
            _warn_moved(module)
            return names[name]
    raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")


def _answer_for_old_names(module: ModuleType) -> None:
    own = module.__name__.partition(".")[2]
    vars(module)["__getattr__"] = lambda name: _find(own, name)


class _Source(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _answer_for_old_names(module)


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        package, _dot, name = fullname.partition(".")
        if package != __package__:
            return None
        if name in MOVED:
            return ModuleSpec(fullname, self)
        spec = PathFinder.find_spec(fullname, path) if name in RENAMED | RETIRED else None
        if spec and spec.origin:
            spec.loader = _Source(fullname, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        _warn_moved(module.__name__.partition(".")[2])
        _answer_for_old_names(module)


def install() -> None:
    sys.meta_path.insert(0, _Finder())
