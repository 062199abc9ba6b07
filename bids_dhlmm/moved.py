"""Keep modules that were moved or split importable under the paths that were released."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Within the package: each old module, and the modules that now hold its names.
MOVED = {
    "io.archives": "io.write.archives",
    "io.atlases": "io.find.atlases",
    "io.atomic": "io.write.atomic",
    "io.cifti": "io.read.cifti",
    "io.confounds": "io.read.confounds",
    "io.connectomes": "io.write.connectomes",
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
    "io.runs": "io.find.runs",
    "io.tables": "io.text.tables io.write.tables",
    "io.timeseries": "io.read.timeseries io.write.tables",
    "stats.contrasts": "compare.contrasts compare.groups compare.comparison stats.inference",
    "stats.design": "compare.design",
    "stats.sandwich": "compare.regression",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == __package__ and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED[module.__name__.partition(".")[2]].split()
        found = [import_module(f"{__package__}.{home}") for home in homes]
        if len(found) == 1:
            sys.modules[module.__name__] = found[0]
        for home in reversed(found):
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())
