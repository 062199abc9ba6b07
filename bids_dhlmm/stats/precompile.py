"""Compile every kernel into Numba's cache: ``python -m bids_dhlmm.stats.precompile``."""

import numpy as np

from bids_dhlmm import MixedEffectVAR, compare_groups, graph_measures
from bids_dhlmm.stats._limits import SINGLE_COLUMNS

if __name__ == "__main__":
    for n_regions in (4, SINGLE_COLUMNS):
        subjects = list(np.random.default_rng(0).normal(size=(40, 30, n_regions)))
        compare_groups(subjects, [0, 1] * 20, n_permutations=39)
        MixedEffectVAR().fit(subjects)
    for by_region in (False, True):
        graph_measures(subjects[:1], np.arange(n_regions) % 2, by_region=by_region)
