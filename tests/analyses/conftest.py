import numpy as np
import pandas as pd
import pytest

from bids_dhlmm import MixedEffectGGM, SecondLevel
from bids_dhlmm.analyses._ask import ask
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.settings import Question
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._memory_store import MemoryStore

TABLE = pd.DataFrame({"participant_id": [f"p{k:02}" for k in range(24)], "arm": ["a", "b"] * 12})


@pytest.fixture
def make_store(tmp_path):
    """Make a store of 24 people, in which only arm a has an edge between the first two regions."""

    def make(n_frames=60):
        series = np.random.default_rng(0).normal(size=(24, n_frames, 4))
        series[::2, :, 0] += 0.8 * series[::2, :, 1]
        known = {"occasion": "", "frames": n_frames, "minutes": n_frames / 30, "motion": np.nan}
        return MemoryStore(
            regions=Regions.named(list(range(4))),
            scans=TABLE[["participant_id"]].assign(**known, site=["x"] * 12 + ["y"] * 12),
            cohort=as_cohort(list(series)),
            model=MixedEffectGGM(stretches=None),
            cache=Cache(tmp_path),
        )

    return make


@pytest.fixture
def ask_of():
    def ask_of(store, n_permutations=200, **question):
        model = SecondLevel("arm", n_permutations=n_permutations, site=store.scans["site"])
        return ask(store, Question(**question), second_level=model.check(TABLE), table=TABLE)

    return ask_of
