"""Do two disjoint sets of 80 real children give the same connectome?"""

import numpy as np
import pandas as pd

from benchmarks.real_data import children
from bids_dhlmm import MixedEffectGGM
from bids_dhlmm._arrays import Floats


def _edges(subjects: list[Floats]) -> pd.DataFrame:
    """Return the edge table, with the blocked estimate as ``heterogeneity`` and the variability."""
    model = MixedEffectGGM(variance_components="blocked", n_jobs=2).fit(subjects)
    return model.edges().assign(variability=model.variability()["variance"])


def main() -> None:
    subjects = children("cc200")
    for seed in range(3):
        sets = np.random.default_rng(seed).permutation(200)[:160].reshape(2, 80)
        first, second = (_edges([subjects[i] for i in chosen]) for chosen in sets)
        counts = first.significant.sum(), second.significant.sum()
        dice = 2 * (first.significant & second.significant).sum() / sum(counts)
        agreement = first[["effect", "heterogeneity", "variability"]].corrwith(second)
        print(
            f"{counts[0]} and {counts[1]} edges, Dice {dice:.3f}; effects correlate "
            f"{agreement['effect']:.2f}, ψ {agreement['heterogeneity']:.2f}, and the "
            f"variability {agreement['variability']:.2f}"
        )


if __name__ == "__main__":
    main()
