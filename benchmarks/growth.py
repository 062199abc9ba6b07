"""The whole command's time and memory as cohorts grow, with and without a memory budget.

Each argument is a case: subjects, frames and regions, and then any flags.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import of_command
from bids_dhlmm.simulate.cohorts import fmri_like_cohort
from bids_dhlmm.stats.parallel import single_blas_thread

CASES = [
    "3000 60 200 --mem-mb 2000",
    "1000 120 200 --mem-mb 4000 --group-by group",
    "10000 120 200 --mem-mb 4000 --group-by group",
]


def write_cohort(folder: Path, n_subjects: int, n_frames: int, n_regions: int) -> None:
    """Subjects like those of real fMRI, in two groups that do not differ."""
    folder.mkdir()
    with single_blas_thread():
        cohort = fmri_like_cohort(np.random.default_rng(0), n_regions, n_frames, n_subjects)
    names = [f"sub-{k}" for k in range(n_subjects)]
    for name, series in zip(names, cohort.subjects, strict=True):
        np.save(folder / f"{name}.npy", series.astype(np.float32))
    people = pd.DataFrame({"participant_id": names, "group": np.resize(["a", "b"], n_subjects)})
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)


def main() -> None:
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as name:
            data, out, words = Path(name, "in"), Path(name, "out"), case.split()
            write_cohort(data, *map(int, words[:3]))
            flags = ["--timeseries-pattern", "{participant}.npy", "--tr", 2.5, "--nprocs", 2]
            command = [sys.executable, "-m", "bids_dhlmm", data, out, "group", *flags, *words[3:]]
            cost = of_command(command)
            page_mb = (out / "group.html").stat().st_size / 1e6
            print(
                f"{case}: {cost.seconds:.0f} s, {cost.peak_mb:.0f} MB, silent for at most "
                f"{cost.result:.0f} s; group.html {page_mb:.1f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
