"""Time 16 variants that differ only after the series, against 16 separate commands."""

import sys
import tempfile
from itertools import product
from pathlib import Path

import tomli_w

from benchmarks.measure import Cost, of_command
from benchmarks.real_data import CNI, DATA

SHARED = {
    "bids-dir": str(CNI),
    "participants-file": str(CNI / "phenotypes.csv"),
    "timeseries-pattern": "{participant}/timeseries_aal.csv",
    "atlas-labels": str(DATA / "networks/aal.tsv"),
    "regions-in-rows": True,
    "tr": 2.5,
    "group-by": "DX",
    "test": "DX",
}
CHOICES: dict[str, dict[str, dict[str, object]]] = {
    "signal": {"kept": {}, "removed": {"regress-mean-signal": True}},
    "serial": {"whitened": {}, "unwhitened": {"serial": "none"}},
    "covariates": {
        "none": {},
        "age": {"covariates": ["Age"]},
        "sex": {"covariates": ["Sex"]},
        "both": {"covariates": ["Age", "Sex"]},
    },
}


def cost_of(settings: dict[str, object]) -> Cost:
    """Run a study file into a new folder."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "study.toml"
        file.write_text(tomli_w.dumps(SHARED | {"output-dir": "out"} | settings))
        return of_command([sys.executable, "-m", "bids_dhlmm", "--config-file", file])


def main() -> None:
    together = cost_of({"vary": CHOICES})
    apart = [
        cost_of({key: value for option in options for key, value in option.items()})
        for options in product(*(choice.values() for choice in CHOICES.values()))
    ]
    seconds, megabytes = sum(cost.seconds for cost in apart), max(cost.peak_mb for cost in apart)
    print(
        f"Together {together.seconds:.0f} s and {together.peak_mb:.0f} MB; apart {seconds:.0f} s "
        f"and {megabytes:.0f} MB. The ratio of times is {together.seconds / seconds:.2f}."
    )


if __name__ == "__main__":
    main()
