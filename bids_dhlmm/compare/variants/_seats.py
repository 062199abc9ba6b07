"""Give each person or family a number that is the same in every variant, to deal signs by."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Ints
from bids_dhlmm.io.read._people import person_key


def seats_of(labels: Iterable[object]) -> Ints:
    """Return a whole number for each label. Tools may spell an ID differently, as 07 and sub-7."""
    texts = pd.Series(list(map(str, labels)), dtype=object)
    keys = texts.map(person_key)
    is_ambiguous = texts.groupby(keys).transform("nunique") > 1
    digests = (hashlib.sha256(key.encode()).digest() for key in keys.mask(is_ambiguous, texts))
    return np.array([int.from_bytes(digest[:7]) for digest in digests])
