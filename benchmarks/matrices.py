"""How much faster a verdict on 1,000 matrices of 200 regions is than bctpy's NBS."""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from bct import nbs_bct

from bids_dhlmm._arrays import Floats

PEOPLE, REGIONS, FRAMES, DRAWS = 1000, 200, 250, 5000
#: bctpy is timed on these numbers of draws. The difference leaves out what it does only once.
FEW_DRAWS = (1, 6)


def simulated() -> Floats:
    """Return correlations of series that share ten signals."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.3, (REGIONS, 10))
    return np.array(
        [
            np.corrcoef(
                loadings @ rng.normal(size=(10, FRAMES)) + rng.normal(size=(REGIONS, FRAMES))
            )
            for _ in range(PEOPLE)
        ]
    )


def our_seconds(stack: Floats) -> float:
    """Time the whole command on one CPU, from the file to the tables."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "in"
        folder.mkdir()
        np.save(folder / "stack.npy", stack)
        groups = {
            "participant_id": range(1, PEOPLE + 1),
            "group": np.repeat(["a", "b"], PEOPLE // 2),
        }
        pd.DataFrame(groups).to_csv(folder / "participants.tsv", sep="\t", index=False)
        flags = f"--matrix-pattern stack.npy --matrix-frames {FRAMES} --group-by group --model none"
        flags += f" --measure correlation --n-permutations {DRAWS} --skip-report --nprocs 1"
        command = [
            sys.executable,
            "-m",
            "bids_dhlmm",
            folder,
            f"{name}/out",
            "group",
            *flags.split(),
        ]
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


def their_seconds(stack: Floats) -> float:
    """Return how long bctpy would take for as many draws."""
    first, second = np.split(np.moveaxis(stack, 0, 2), 2, axis=2)
    times = []
    for draws in FEW_DRAWS:
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            nbs_bct(first, second, 3.1, k=draws, seed=0)
        times.append(time.perf_counter() - start)
    return float(np.diff(times)[0] / np.diff(FEW_DRAWS)[0] * DRAWS)


def main() -> None:
    stack = simulated()
    ours, theirs = our_seconds(stack), their_seconds(stack)
    print(f"Ours {ours:.0f} s, bctpy {theirs:.0f} s: {theirs / ours:.0f} times as fast.")


if __name__ == "__main__":
    main()
