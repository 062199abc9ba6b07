"""The whole command's time and memory as cohorts grow.

Each argument is a case: subjects, frames and regions, and then any flags.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import of_command
from bids_dhlmm.simulate.cohorts import fmri_like_cohort
from bids_dhlmm.stats._parallel import single_blas_thread

CASES = [
    "3000 60 200",
    "3000 60 200 --mem-mb 2000 --group-by group",
    "600 120 400 --mem-mb 1200",
    "1600 120 400 --mem-mb 4000",
]
FLAGS = "--timeseries-pattern {participant}.npy --tr 2.5 --nprocs 2"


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
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case in sys.argv[1:] or CASES:
            words = case.split()
            write_cohort(folder / "in", *map(int, words[:3]))
            print(f"{case}: {_outcome(folder, words[3:])}", flush=True)
            for part in ("in", "out"):
                shutil.rmtree(folder / part, ignore_errors=True)


def _outcome(folder: Path, flags: list[str]) -> str:
    command = [sys.executable, "-m", "bids_dhlmm", folder / "in", folder / "out", "group"]
    try:
        cost = of_command([*command, *FLAGS.split(), *flags])
    except RuntimeError as error:
        return f"stopped with {str(error).splitlines()[-1]!r}"
    page_mb = (folder / "out" / "group.html").stat().st_size / 1e6
    return (
        f"{cost.seconds:.0f} s, {cost.peak_mb:.0f} MB, silent for at most {cost.result:.0f} s; "
        f"read {cost.read_gb:.1f} GB; group.html {page_mb:.1f} MB"
    )


if __name__ == "__main__":
    main()
