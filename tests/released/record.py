"""Record a release's names, arguments, flags and files, for ``test_released.py``.

Usage, with that release first on PYTHONPATH: python record.py
"""

import importlib
import inspect
import json
import pkgutil
import tempfile
import zipfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

REGIONS = ["=a", "Précuneus, L", "c", "d"]
FLAGS = "--timeseries-pattern {participant}.tsv --tr 2 --group-by group --covariates age"


def write_input(folder):
    rng, people = np.random.default_rng(0), [f"sub-{k:02}" for k in range(10)]
    (folder / "in").mkdir()
    for name in people:
        series = (rng.normal(size=(30, 4)) + rng.normal(size=(30, 1))).round(2)
        pd.DataFrame(series, columns=REGIONS).to_csv(
            folder / f"in/{name}.tsv", sep="\t", index=False
        )
    table = {"participant_id": people, "group": ["a b", "c"] * 5, "age": range(20, 30)}
    pd.DataFrame(table).to_csv(folder / "people.csv", index=False)
    options = [*FLAGS.split(), "--participants-file", folder / "people.csv", "--nprocs", 1]
    return list(
        map(str, [folder / "in", folder / "out", "group", *options, "--model", "ggm", "mevar"])
    )


#: Further commands, recorded from 0.2.0 on, by the name of their output folder.
VISITS = {
    "paired": "--paired session --group-by group --covariates age mean_fd",
    "formula": "--session-label 1 --formula group*age+C(site) --reference c",
}


def write_visits(folder, name):
    """Two sessions of 14 people, with their motion. Returns the command of that ``name``."""
    rng, people = np.random.default_rng(1), [f"sub-{k:02}" for k in range(14)]
    (folder / "visits").mkdir(exist_ok=True)
    for person, session in product(people, "12"):
        path = folder / f"visits/{person}_{session}.tsv"
        series = rng.normal(size=(40, 4)) + int(session) * rng.normal(size=(40, 1))
        pd.DataFrame(series.round(2), columns=REGIONS).to_csv(path, sep="\t", index=False)
        motion = {"MeanFramewiseDisplacement": round(rng.uniform(0.1, 0.4), 2)}
        path.with_suffix(".json").write_text(json.dumps(motion))
    table = {"participant_id": people, "group": ["a b", "c"] * 7, "age": range(20, 34)}
    table["site"] = rng.permutation([1, 2] * 7)
    pd.DataFrame(table).to_csv(folder / "visits/participants.tsv", sep="\t", index=False)
    pd.DataFrame({"name": REGIONS, "network": list("xxyy")}).to_csv(folder / "n.csv", index=False)
    options = ["--timeseries-pattern", "{participant}_{session}.tsv", "--tr", 2, "--nprocs", 1]
    options += ["--atlas-labels", folder / "n.csv", *VISITS[name].split()]
    return list(map(str, [folder / "visits", folder / name, "group", *options]))


#: Recorded from 0.3.0 on: every table of a study with missed visits, and each kind of measure.
WITHIN = "--within session --group-by group --measure direct correlation tangent --model ggm mevar"
MEASURES = ("direct", "lagged", "correlation", "tangent")


def write_missed_visits(folder):
    """Three sessions of 16 people, of whom two miss one. Returns the command."""
    rng, people = np.random.default_rng(2), [f"sub-{k:02}" for k in range(16)]
    (folder / "missed").mkdir()
    for k, (person, session) in enumerate(product(people, "123")):
        series = rng.normal(size=(50, 4)) + int(session) / 2 * rng.normal(size=(50, 1))
        if k not in (2, 10):
            table = pd.DataFrame(series.round(2), columns=REGIONS)
            table.to_csv(folder / f"missed/{person}_{session}.tsv", sep="\t", index=False)
    table = pd.DataFrame({"participant_id": people, "group": ["a b", "c"] * 8})
    table.to_csv(folder / "missed/participants.tsv", sep="\t", index=False)
    pd.DataFrame({"name": REGIONS, "network": list("xxyy")}).to_csv(folder / "n.csv", index=False)
    options = ["--timeseries-pattern", "{participant}_{session}.tsv", "--tr", 2, "--nprocs", 1]
    options += ["--atlas-labels", folder / "n.csv", *WITHIN.split()]
    return list(map(str, [folder / "missed", folder / "within", "group", *options]))


def scans():
    """Twenty-four scans of unequal lengths."""
    rng = np.random.default_rng(3)
    runs = (rng.normal(size=(40 + k, 4)) + rng.normal(size=(40 + k, 1)) for k in range(24))
    return [pd.DataFrame(run, columns=REGIONS) for run in runs]


def save_measures(folder):
    """Each kind of measure, with the values and weights that it gave its own scans."""
    from bids_dhlmm import ConnectomeMeasure, MixedEffectVAR

    for name in MEASURES:
        lagged = name == "lagged"
        measure = ConnectomeMeasure(model=MixedEffectVAR()) if lagged else ConnectomeMeasure(name)
        values = measure.fit(scans()).values(scans())
        measure.save(folder / f"measure-{name}.npz")
        np.savez(folder / f"measure-{name}_gave.npz", data=values.data, weights=values.weights)


def compare_in_nipype(folder):
    """Returns the folder of a ``CompareGroups`` node's tables."""
    from nipype_interfaces import CompareGroups

    (folder / "node").mkdir()
    files = sorted(map(str, folder.glob("visits/sub-*_1.tsv")))
    node = CompareGroups(in_files=files, groups=["a b", "c"] * 7, networks=list("xxyy"))
    node.run(cwd=str(folder / "node"))
    return folder / "node"


def arguments(thing):
    """Names in order: keyword-only ones after a star, and optional ones before a question mark."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "?" * (p.default is not p.empty)
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def public_names():
    found = {}
    for package in map(importlib.import_module, ("bids_dhlmm", "nipype_interfaces")):
        for entry in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if "._" not in entry.name:
                found |= _defined_in(importlib.import_module(entry.name))
        for name in package.__all__:
            thing = getattr(package, name)
            found[f"{package.__name__}:{name}"] = " ".join(arguments(thing))
    return found


def _defined_in(module):
    found = {}
    for name, thing in vars(module).items():
        if name.startswith("_") or getattr(thing, "__module__", None) != module.__name__:
            continue
        found[f"{module.__name__}:{name}"] = " ".join(arguments(thing))
        for member, method in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith(("_", "set_")) and isinstance(
                method, type(arguments) | property
            ):
                found[f"{module.__name__}:{name}.{member}"] = " ".join(arguments(method))
    return found


def main():
    from bids_dhlmm.app.parser import build_parser

    import nipype_interfaces
    from bids_dhlmm import __version__
    from bids_dhlmm.app.cli import main as app

    here, classes = (
        Path(__file__).parent,
        map(vars(nipype_interfaces).get, nipype_interfaces.__all__),
    )
    surface = {
        "names": public_names(),
        "flags": sorted(build_parser()._option_string_actions),
        "traits": {
            kind.__name__: " ".join(
                [*dict(kind.input_spec().items()), *dict(kind.output_spec().items())]
            )
            for kind in classes
            if inspect.isclass(kind)
        },
    }
    (here / f"{__version__}.json").write_text(json.dumps(surface, indent=0) + "\n")
    with (
        tempfile.TemporaryDirectory() as name,
        zipfile.ZipFile(here / f"{__version__}.zip", "w", zipfile.ZIP_LZMA) as archive,
    ):
        folder = Path(name)
        assert app(write_input(folder)) == 0
        series = sorted(map(str, folder.glob("out/sub-*/func/*.tsv")))
        nipype_interfaces.FitMixedEffectGGM(in_files=series).run(cwd=name)
        paths = [*folder.glob("out/**/*"), folder / "fit.npz", folder / "edges.tsv"]
        for command in VISITS:
            assert app(write_visits(folder, command)) == 0
            paths += folder.glob(f"{command}/group/*")
        assert app(write_missed_visits(folder)) == 0
        save_measures(folder)
        paths += [*folder.glob("within/group/*"), *folder.glob("measure-*")]
        paths += compare_in_nipype(folder).iterdir()
        for path in sorted(paths):
            if path.suffix in (".tsv", ".json", ".npz") and ".work" not in path.parts:
                content = path.read_bytes()
                content = (
                    content.replace(name.encode(), b"/study") if path.suffix != ".npz" else content
                )
                archive.writestr(str(path.relative_to(folder)), content)


if __name__ == "__main__":
    main()
