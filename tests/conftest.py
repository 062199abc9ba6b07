import os
from pathlib import Path

import numpy as np
import pytest

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

DATA = Path(os.environ.get("BIDS_DHLMM_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip("the real data are absent; set BIDS_DHLMM_DATA to their folder")
    return DATA


@pytest.fixture
def rng():
    return np.random.default_rng(0)
