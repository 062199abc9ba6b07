"""Compile every kernel into Numba's cache: ``python -m bids_dhlmm.stats.precompile``."""

import numpy as np

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR

if __name__ == "__main__":
    subjects = list(np.random.default_rng(0).normal(size=(20, 30, 4)))
    MixedEffectGGM().fit(subjects)
    MixedEffectVAR().fit(subjects)
