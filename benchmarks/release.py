"""This checkout beside release 0.4.0, on the tutorial, further questions, and other studies."""

import argparse
import shutil
import sys
import tempfile
from functools import partial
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
    *("--covariates", "SITE_ID", "AGE_AT_SCAN"),
]
ALL_MEASURES = [*TUTORIAL, "SEX", "func_mean_fd", "--measure", "direct", "correlation", "tangent"]
CORRELATION = ["--measure", "correlation"]
PROPOFOL = [
    *("--timeseries-pattern", "sub-{participant}_{session}_{task}.npy", "--regions-in-rows"),
    *("--tr", 2, "--within", "session", "task", "--formula", "session + task"),
    *("--reference", "awake"),
]

TASK = [
    *("--timeseries-pattern", "sub-{participant}/{run}.npy", "--tr", 0.72, "--high-pass", 0.008),
    *("--events-pattern", "sub-{participant}/{run}_events.tsv", "--conditions", "0bk", "2bk"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of each; medians are shown")
    parser.add_argument("--tutorial", action="store_true", help="leave out the other studies")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environments = versions(folder)
        one_round = partial(_round, environments, folder / "out", options.tutorial)
        memory = one_round(watch=True)
        rounds = [one_round(watch=False) for _ in range(options.repeats)]
    for work, (before, after) in memory.items():
        pairs = np.array(
            [[cost.seconds for cost in costs_by_work[work]] for costs_by_work in rounds]
        )
        (then, now), ratios = np.median(pairs, axis=0), pairs[:, 0] / pairs[:, 1]
        print(
            f"{work}: {then:.1f} s then, {now:.1f} s now; {np.median(ratios):.2f} times as fast, "
            f"from {np.round(ratios, 2)}. {before.peak_mb:.0f} MB then, {after.peak_mb:.0f} now."
        )


def _round(
    environments: dict[str, dict[str, str]], out: Path, only_tutorial: bool, watch: bool
) -> dict[str, list[Cost]]:
    """Each piece of work under one version and then the other, so that both meet the same load.

    To ``watch`` the memory disturbs the timing.
    """

    def both(data: str, folder: str, flags: list[object], *only_now: str) -> list[Cost]:
        costs = []
        for version, environment in environments.items():
            command = [sys.executable, "-m", "bids_dhlmm", DATA / data, out / version / folder]
            command += ["group", "--nprocs", 2, *flags, *(only_now if version == "now" else ())]
            costs.append(of_command(command, environment, watch))
        return costs

    further = [*TUTORIAL, "SEX", *CORRELATION, "--question", "tables", "--skip-report"]
    reported = [*TUTORIAL, *CORRELATION, "--question", "report"]
    costs_by_work = {
        "the tutorial": both("abide6", "tutorial", ALL_MEASURES),
        "a further question": both("abide6", "tutorial", further),
        "the same with its report": both("abide6", "tutorial", reported),
        "correlations, with no model": both(
            "abide6", "first", [*TUTORIAL, *CORRELATION], "--model", "none"
        ),
    }
    if not only_tutorial:
        costs_by_work["the propofol study"] = both("propofol", "propofol", PROPOFOL)
        costs_by_work["the task"] = both("hcp_task", "task", TASK)
    shutil.rmtree(out)
    return costs_by_work


if __name__ == "__main__":
    main()
