"""Count the edges that the paper's comparison methods find in the example of docs/paper.md."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.validation import baselines
from benchmarks.validation.measures import ALPHA
from bids_dhlmm import MixedEffectGGM, load_results
from bids_dhlmm._arrays import Bools
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.stats._inference import holm

DOWNSAMPLING = 10


def significant_edges(folder: Path, group: str) -> dict[str, Bools]:
    """Return, for each method, the edges of one group that pass Holm's correction."""
    results = load_results(folder)
    people = results.subject_weights(cohort=group).index
    files = [next((folder / person).glob("func/*_timeseries.tsv")) for person in people]
    series = [zscore(pd.read_csv(file, sep="\t").to_numpy()[::DOWNSAMPLING]) for file in files]
    problem = MixedEffectGGM()._problem(as_cohort(series))
    others = {
        "Two stages, t-test": baselines.two_stage(problem, fisher=False),
        "Two stages, Fisher's method": baselines.two_stage(problem, fisher=True),
        "Pooled, de-biased lasso": baselines.debiased_lasso(problem),
        "Pooled, least squares": baselines.pooled(problem),
    }
    upper = np.triu_indices(series[0].shape[1], 1)
    ours = {"The paper's": results.edges(cohort=group)["significant"].to_numpy()}
    return ours | {name: holm(result.p[upper]) <= ALPHA for name, result in others.items()}


def counts(folder: Path) -> pd.DataFrame:
    """Return each method's number of significant edges in each group, and in both."""
    first, second = (pd.DataFrame(significant_edges(folder, group)) for group in "AB")
    return pd.DataFrame({"A": first.sum(), "B": second.sum(), "Both": (first & second).sum()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("folder", type=Path, help="the example's output folder")
    print(counts(parser.parse_args().folder).to_string())
