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
from unittest import mock

import numpy as np
import pandas as pd

PACKAGES = ("bids_dhlmm", "nipype_interfaces")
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


def compare_in_nipype(folder, **inputs):
    """Returns the folder of a ``CompareGroups`` node's tables."""
    from nipype_interfaces import CompareGroups

    (folder / "node").mkdir()
    files = sorted(map(str, folder.glob("visits/sub-*_1.tsv")))
    node = CompareGroups(in_files=files, groups=["a b", "c"] * 7, networks=list("xxyy"), **inputs)
    node.run(cwd=str(folder / "node"))
    return folder / "node"


#: Recorded from 0.4.0 on: the checks of a finding with graph measures; and single people.
FURTHER = {
    "checks": "--group-by group --covariates age --graph --n-permutations 500",
    "people": "--norm group=='control' --covariates age --individual",
}


def sited_scans():
    """Thirty-six scans of eight regions at two sites, and their table. Every third is a patient."""
    rng, scans = np.random.default_rng(4), []
    for k in range(36):
        series = rng.normal(size=(60, 8)) + np.repeat(rng.normal(size=(60, 2)), 4, axis=1)
        if k % 3 == 0:
            series[:, 4:6] += series[:, :2]
        scans.append(pd.DataFrame(series.round(2), columns=list("abcdefgh")))
    table = {
        "participant_id": [f"sub-{k:02}" for k in range(36)],
        "group": ["patient", "control", "control"] * 12,
        "age": [40, 20, 60, *rng.integers(21, 60, 33)],
        "site": ["x", "y"] * 18,
        "mean_fd": rng.uniform(0.1, 0.3, 36).round(2),
    }
    return scans, pd.DataFrame(table)


def write_sites(folder, name):
    """Returns the command of that ``name``."""
    scans, table = sited_scans()
    (folder / "sites").mkdir(exist_ok=True)
    for person, scan in zip(table.participant_id, scans, strict=True):
        scan.to_csv(folder / f"sites/{person}.tsv", sep="\t", index=False)
    table.to_csv(folder / "sites/participants.tsv", sep="\t", index=False)
    labels = pd.DataFrame({"name": list("abcdefgh"), "network": list("xxxxyyyy")})
    labels.to_csv(folder / "eight.csv", index=False)
    options = ["--timeseries-pattern", "{participant}.tsv", "--tr", 2, "--nprocs", 1]
    options += ["--atlas-labels", folder / "eight.csv", *FURTHER[name].split()]
    return list(map(str, [folder / "sites", folder / name, "group", *options]))


def save_models(folder):
    """A norm and a model of own networks, with what each gave the patients."""
    from bids_dhlmm import IndividualNetworks, Norms

    scans, table = sited_scans()
    controls, patients = [scan for k, scan in enumerate(scans) if k % 3], scans[::3]
    norms = Norms("age", list("xxxxyyyy")).fit(controls, table.query("group == 'control'"))
    norms.save(folder / "model-norm.npz")
    scores = norms.score(patients, table[::3].reset_index(drop=True))
    gave = {name: getattr(scores, name) for name in ("people", "regions", "networks")}
    for name, rows in (gave | {"edges": scores.edges(0)}).items():
        rows.to_csv(folder / f"model-norm_{name}.tsv", sep="\t", index=False)
    networks = IndividualNetworks().fit(controls)
    networks.save(folder / "model-individual.npz")
    with converged():
        edges = networks.edges(patients[0])
    edges.to_csv(folder / "model-individual_edges.tsv", sep="\t", index=False)


def converged():
    """Solve own networks fully. The usual stopping point depends on the machine's rounding."""
    return mock.patch("bids_dhlmm.individuals._posterior.TOLERANCE", 1e-9)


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
    """What each public module defines, and what its ``__all__`` takes from private ones."""
    modules = list(map(importlib.import_module, PACKAGES))
    for package in modules[:]:
        entries = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        modules += [importlib.import_module(e.name) for e in entries if "._" not in e.name]
    signatures = {}
    for module in modules:
        defined = [
            name
            for name, thing in vars(module).items()
            if not name.startswith("_") and getattr(thing, "__module__", None) == module.__name__
        ]
        for name in [*defined, *getattr(module, "__all__", ())]:
            signatures |= _signatures(f"{module.__name__}:{name}", getattr(module, name))
    return signatures


def _signatures(name, thing):
    """The arguments of a function; or of a class and of every method that this project gave it."""
    signatures = {name: " ".join(arguments(thing))}
    bases = thing.__mro__[::-1] if inspect.isclass(thing) else ()
    for base in (base for base in bases if base.__module__.startswith(PACKAGES)):
        for member, method in vars(base).items():
            offered = isinstance(method, type(arguments) | property | classmethod)
            if offered and not member.startswith(("_", "set_")):
                signatures[f"{name}.{member}"] = " ".join(arguments(getattr(thing, member)))
    return signatures


def main():
    import nipype_interfaces
    from bids_dhlmm import __version__
    from bids_dhlmm.app._parser import build_parser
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
        for command in FURTHER:
            assert app(write_sites(folder, command)) == 0
            paths += folder.glob(f"{command}/group/*")
        save_models(folder)
        paths += [*folder.glob("people/sub-00/**/*"), *folder.glob("model-*")]
        for path in sorted(paths):
            if path.suffix in (".tsv", ".json", ".npz") and ".work" not in path.parts:
                content = path.read_bytes()
                content = (
                    content.replace(name.encode(), b"/study") if path.suffix != ".npz" else content
                )
                archive.writestr(str(path.relative_to(folder)), content)


if __name__ == "__main__":
    main()
