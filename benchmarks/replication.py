"""Do two disjoint sets of 80 real children give the same connectome?"""

import numpy as np

from benchmarks.real_data import children
from bids_dhlmm import MixedEffectGGM


def main() -> None:
    subjects = children("cc200")
    for seed in range(3):
        sets = np.random.default_rng(seed).permutation(200)[:160].reshape(2, 80)
        first, second = (
            MixedEffectGGM(n_jobs=2).fit([subjects[i] for i in s]).edges() for s in sets
        )
        counts = first.significant.sum(), second.significant.sum()
        dice = 2 * (first.significant & second.significant).sum() / sum(counts)
        agreement = first[["effect", "heterogeneity"]].corrwith(second)
        print(
            f"{counts[0]} and {counts[1]} edges, Dice {dice:.3f}; effects correlate "
            f"{agreement['effect']:.2f}, and ψ {agreement['heterogeneity']:.2f}"
        )


if __name__ == "__main__":
    main()
