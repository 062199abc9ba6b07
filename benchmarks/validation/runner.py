"""Run the replications in chunks, keeping each on disk so that an interrupted run resumes."""

import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.validation.studies import Study
from bids_dhlmm._progress import tracked

CHUNK = 10


def run_studies(
    studies: dict[str, Study], folder: Path, n_jobs: int, seed: int = 0
) -> pd.DataFrame:
    """One row per study, method and measure: the mean, its Monte Carlo error, and the count.

    A replication's random numbers come from its study's name, its number and ``seed`` alone.
    """
    folder.mkdir(parents=True, exist_ok=True)
    chunks = {}
    for name, study in studies.items():
        for start in range(0, study.replications, CHUNK):
            indices = range(start, min(start + CHUNK, study.replications))
            stem = re.sub(r"\W+", "-", name)
            chunks[folder / f"{stem}_{indices.start}-{indices.stop}.tsv"] = (
                name,
                study,
                indices,
                seed,
            )
    missing = [delayed(_run_chunk)(path, *job) for path, job in chunks.items() if not path.exists()]
    done = Parallel(n_jobs, return_as="generator_unordered")(missing)
    list(tracked(done, "validation", len(missing), "chunk"))
    rows = pd.concat(pd.read_csv(path, sep="\t") for path in chunks)
    return rows.groupby(["study", "method", "measure"], sort=False).value.agg(
        ["mean", "sem", "count"]
    )


def _run_chunk(path: Path, name: str, study: Study, indices: range, seed: int) -> None:
    rows = []
    for index in indices:
        rng = np.random.default_rng([zlib.crc32(name.encode()), index, seed])
        with warnings.catch_warnings(action="ignore"):
            for method, measures in study.run(rng, index).items():
                rows += [
                    (name, index, method, key, float(value)) for key, value in measures.items()
                ]
    table = pd.DataFrame(rows, columns=["study", "replication", "method", "measure", "value"])
    table.to_csv(path.with_suffix(".part"), sep="\t", index=False)
    path.with_suffix(".part").replace(path)
