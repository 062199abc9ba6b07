"""This checkout beside release 0.1.0, on the real children: the fit, and the whole command."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import of_command
from benchmarks.real_data import CNI
from benchmarks.released import versions
from benchmarks.speed import cohort

#: Run under either version, with the file of subjects and the file to write.
FIT = """
import sys, time, numpy as np
from bids_dhlmm import MixedEffectGGM
subjects = list(np.load(sys.argv[1]))
MixedEffectGGM().fit([run[:, :64] for run in subjects[:20]])  # Load the compiled kernels.
start = time.perf_counter()
model = MixedEffectGGM(n_jobs=2).fit(subjects)
np.savez(sys.argv[2], seconds=time.perf_counter() - start, effect=model.effect_, se=model.se_)
"""
FLAGS = "--timeseries-pattern {participant}/timeseries_cc200.csv --regions-in-rows --tr 2.5"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--repeats", type=int, default=3, help="of each, in turn; medians are shown"
    )
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environments = versions(folder)
        np.save(folder / "subjects.npy", cohort("real", (80, 120, 200)))
        rounds = [
            [
                _measure(environment, folder, f"{version}-{k}", flags)
                for version, environment in environments.items()
            ]
            for k in range(options.repeats)
        ]
    for key in ("fit, s", "command, s", "command, MB", "longest silence, s"):
        pairs = np.array([[each[key] for each in pair] for pair in rounds])
        (old, new), ratios = np.median(pairs, axis=0), np.round(pairs[:, 0] / pairs[:, 1], 2)
        print(f"{key}: {old:.1f} then, {new:.1f} now; a ratio of {old / new:.2f}, from {ratios}")
    old, new = rounds[0]
    gaps = np.abs(new["effect"] - old["effect"])[old["se"] > 0] / old["se"][old["se"] > 0]
    print(f"Effects differ by at most {gaps.max():.4f} standard errors.")


def _measure(environment: dict[str, str], folder: Path, name: str, flags: list[str]) -> dict:
    fit = folder / f"{name}.npz"
    of_command([sys.executable, "-c", FIT, folder / "subjects.npy", fit], environment)
    command = [sys.executable, "-m", "bids_dhlmm", CNI, folder / name, "group", *FLAGS.split()]
    cost, found = of_command([*command, "--nprocs", 2, *flags], environment), dict(np.load(fit))
    return found | {
        "fit, s": found["seconds"],
        "command, s": cost.seconds,
        "command, MB": cost.peak_mb,
        "longest silence, s": cost.result,
    }


if __name__ == "__main__":
    main()
