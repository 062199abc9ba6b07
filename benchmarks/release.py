"""This checkout beside release 0.3.0, on the tutorial, a second question, and propofol."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import Cost, of_command
from benchmarks.real_data import DATA
from benchmarks.released import versions

TUTORIAL = [
    *("--atlas-labels", DATA / "networks" / "ho.tsv"),
    *("--participants-file", DATA / "abide6" / "Phenotypic_V1_0b_preprocessed1.csv"),
    *("--timeseries-pattern", "*_{participant}_rois_ho.1D"),
    *("--group-by", "DX_GROUP", "--group-labels", "1=autism", "2=control"),
    *("--reference", "control", "--test", "DX_GROUP"),
    *("--measure", "direct", "correlation", "tangent"),
    *("--covariates", "SITE_ID", "AGE_AT_SCAN", "SEX"),
]
PROPOFOL = [
    *("--timeseries-pattern", "sub-{participant}_{session}_{task}.npy", "--regions-in-rows"),
    *("--tr", 2, "--within", "session", "task", "--formula", "session + task"),
    *("--reference", "awake"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of each; medians are shown")
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environments = versions(folder)
        memory = _round(environments, folder / "out", watch=True)
        rounds = [_round(environments, folder / "out", watch=False) for _ in range(repeats)]
    for work, (before, after) in memory.items():
        pairs = np.array([[cost.seconds for cost in each[work]] for each in rounds])
        (then, now), ratios = np.median(pairs, axis=0), pairs[:, 1] / pairs[:, 0]
        print(
            f"{work}: {then:.1f} s then, {now:.1f} s now; {np.median(ratios):.2f} of the time, "
            f"from {np.round(ratios, 2)}. {before.peak_mb:.0f} MB then, {after.peak_mb:.0f} now."
        )


def _round(
    environments: dict[str, dict[str, str]], out: Path, watch: bool
) -> dict[str, list[Cost]]:
    """Each piece of work under one version and then the other, so that both meet the same load.

    To ``watch`` the memory disturbs the timing.
    """

    def both(data: str, flags: list[object], *only_now: str) -> list[Cost]:
        costs = []
        for version, environment in environments.items():
            command = [sys.executable, "-m", "bids_dhlmm", DATA / data, out / version / data]
            command += ["group", "--nprocs", 2, *flags, *(only_now if version == "now" else ())]
            costs.append(of_command(command, environment, watch))
        return costs

    found = {
        "the tutorial": both("abide6", [*TUTORIAL, "func_mean_fd"]),
        "a second question": both("abide6", [*TUTORIAL, "--question", "plain"], "--skip-report"),
        "the propofol study": both("propofol", PROPOFOL),
    }
    shutil.rmtree(out)
    return found


if __name__ == "__main__":
    main()
