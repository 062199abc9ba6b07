"""This checkout beside release 0.2.0, on real data: the tutorial, a second question, and a fit."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import Cost, of_command
from benchmarks.real_data import DATA, retest
from benchmarks.released import versions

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
TUTORIAL = [
    *("--atlas-labels", DATA / "networks" / "ho.tsv"),
    *("--participants-file", DATA / "abide6" / "Phenotypic_V1_0b_preprocessed1.csv"),
    *("--timeseries-pattern", "*_{participant}_rois_ho.1D", "--nprocs", 2),
    *("--group-by", "DX_GROUP", "--group-labels", "1=autism", "2=control"),
    *("--reference", "control", "--test", "DX_GROUP"),
    *("--measure", "direct", "correlation", "tangent"),
    *("--covariates", "SITE_ID", "AGE_AT_SCAN", "SEX"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of each; medians are shown")
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environments = versions(folder)
        # Prewhitening leaves no first frame.
        np.save(folder / "subjects.npy", [run[1:] for runs in retest() for run in runs])
        memory = _round(environments, folder, 0)
        rounds = [_round(environments, folder, k + 1) for k in range(repeats)]
        old, new = (dict(np.load(folder / f"{version}.npz")) for version in environments)
    for work, (before, after) in memory.items():
        pairs = np.array([[cost.seconds for cost in each[work]] for each in rounds])
        (then, now), ratios = np.median(pairs, axis=0), pairs[:, 0] / pairs[:, 1]
        print(
            f"{work}: {then:.1f} s then, {now:.1f} s now; faster by {np.median(ratios):.2f}, from "
            f"{np.round(ratios, 2)}. {before.peak_mb:.0f} MB then, {after.peak_mb:.0f} now; "
            f"{before.resident_mb:.0f} and {after.resident_mb:.0f} with shared pages counted twice."
        )
    gaps = np.abs(new["effect"] - old["effect"])[old["se"] > 0] / old["se"][old["se"] > 0]
    print(f"The fit's effects differ by at most {gaps.max():.4f} standard errors.")


def _round(environments: dict[str, dict[str, str]], folder: Path, k: int) -> dict[str, list[Cost]]:
    """Each piece of work under one version and then the other, so that both meet the same load.

    Round 0 measures memory, which would disturb the timing.
    """

    def tutorial(version: str, out: str, *flags: str) -> Cost:
        command = ["-m", "bids_dhlmm", DATA / "abide6", folder / f"{version}-{k}-{out}", "group"]
        return of_command(
            [sys.executable, *command, *TUTORIAL, *flags], environments[version], not k
        )

    def fit(version: str) -> Cost:
        files = (folder / "subjects.npy", folder / f"{version}.npz")
        cost = of_command([sys.executable, "-c", FIT, *files], environments[version], not k)
        return cost._replace(seconds=float(np.load(files[1])["seconds"]))

    found = {"the tutorial": [tutorial(version, "a", "func_mean_fd") for version in environments]}
    found["a covariate fewer"] = [tutorial(version, "a") for version in environments]
    tutorial("now", "b", "func_mean_fd")
    named = tutorial("now", "b", "--question", "plain")
    found["the same as a --question"] = [found["a covariate fewer"][0], named]
    return found | {"the fit": list(map(fit, environments))}


if __name__ == "__main__":
    main()
