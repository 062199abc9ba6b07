"""Answer for the modules and names of earlier releases. Each still works, with a warning."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from bids_dhlmm._compat._names import MOVED, RENAMED, RETIRED

_PACKAGE = "bids_dhlmm"
_ROOT = Path(__file__).parents[2]


class _Found(NamedTuple):
    """This says where an old name is now, and what to tell its user."""

    module: ModuleType
    name: str
    advice: str


def _short(module: str) -> str:
    return module.removeprefix(f"{_PACKAGE}.")


def _homes(module: str) -> list[str]:
    """Return the modules that took an old one's names; none if it is still there, or never was."""
    if module.startswith(f"{_PACKAGE}.") and _short(module) in MOVED:
        return [f"{_PACKAGE}.{home}" for home in MOVED[_short(module)]]
    package, _dot, name = module.rpartition(".")
    if not name.startswith("_") and _ROOT.joinpath(*package.split("."), f"_{name}.py").exists():
        return [f"{package}._{name}"]
    return []


def _lineage(module: str) -> Iterator[str]:
    """Yield the module, and all that its names have passed through, down to those of today."""
    yield module
    for home in _homes(module):
        yield from _lineage(home)


def _present(module: str) -> list[ModuleType]:
    return [import_module(home) for home in _lineage(module) if not _homes(home)]


def _public_path(module: ModuleType, name: str) -> str:
    """Return the shortest path to a name: that of a package which declares it, if one does."""
    parts = module.__name__.split(".")
    for depth in range(1, len(parts)):
        if name in getattr(sys.modules[".".join(parts[:depth])], "__all__", ()):
            return ".".join([*parts[:depth], name])
    return f"{module.__name__}.{name}"


def _find(module: str, name: str) -> _Found:
    for old in map(_short, _lineage(module)):
        for retired in RETIRED.get(old, ()):
            if name in retired.names.split():
                code = import_module(f"{__package__}.{retired.code}")
                return _Found(code, name, f"is retired. Use {retired.instead}.")
        if name in RENAMED.get(old, ()):
            path, new = RENAMED[old][name].split(":")
            home = import_module(f"{_PACKAGE}.{path}")
            return _Found(home, new, f"is now {_public_path(home, new)}.")
    for home in _present(module):
        if name in vars(home) and not name.startswith("__"):
            return _Found(home, name, f"is now {_public_path(home, name)}.")
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _get(module: str, name: str) -> Any:
    target = _find(module, name)
    _warn(f"{module}.{name} {target.advice}")
    return getattr(target.module, target.name)


def _warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__") in (__name__, "importlib"):
        frame, level = frame.f_back, level + 1
        while frame.f_back and "importlib._bootstrap" in frame.f_code.co_filename:
            frame = frame.f_back  # Python's own count of levels passes over these.
    warnings.warn(message, FutureWarning, level)


class _OldModule(ModuleType):
    """An old module holds nothing itself, so a limit that is set through it still takes effect."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        vars(self)["_deleted"] = {}

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [name for name in dir(self) if not name.startswith("_")]
        return _get(self.__name__, name)

    def __setattr__(self, name: str, value: Any) -> None:
        try:
            target = self._deleted.pop(name, None) or _find(self.__name__, name)
        except AttributeError:
            super().__setattr__(name, value)
        else:
            setattr(target.module, target.name, value)

    def __delattr__(self, name: str) -> None:
        """``unittest.mock`` deletes a name before it puts the original back."""
        if name in vars(self):
            super().__delattr__(name)
            return
        self._deleted[name] = target = _find(self.__name__, name)
        delattr(target.module, target.name)

    def __dir__(self) -> list[str]:
        names = [name for home in _present(self.__name__) for name in vars(home)]
        for old in map(_short, _lineage(self.__name__)):
            names += RENAMED.get(old, ())
            names += [name for retired in RETIRED.get(old, ()) for name in retired.names.split()]
        return sorted(set(names))


class _WithOldNames(SourceFileLoader):
    """This loader adds the old names to a module that is still there but has lost them."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = lambda name: _get(module.__name__, name)


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if not fullname.startswith((f"{_PACKAGE}.", "nipype_interfaces.")):
            return None
        if _homes(fullname):
            return ModuleSpec(fullname, self)
        if _short(fullname) not in RENAMED | RETIRED:
            return None
        spec = PathFinder.find_spec(fullname, path)
        if spec and spec.origin:
            spec.loader = _WithOldNames(fullname, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        homes = " and ".join(home for home in _lineage(module.__name__) if not _homes(home))
        _warn(f"{module.__name__} has moved to {homes}.")


def install() -> None:
    sys.meta_path.insert(0, _Finder())
