"""Test jointly the variants that shared their draws (Westfall and Young, 1993)."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats

MEANINGS = {
    "variant": "The variant's name.",
    "n": "Number of people in the variant.",
    "p": "The variant's own verdict on this contrast, as if no other had been tried.",
    "p_joint": "That, corrected for all the variants by their shared draws.",
    "p_some": "The smallest p_joint: the test of whether some variant shows the effect.",
    "p_all": "The largest p: the test of whether every variant shows it.",
}


def joint_test(draws: Mapping[str, Floats], n_people: Mapping[str, int]) -> pd.DataFrame:
    """Return a row for each variant, with the columns of ``MEANINGS``.

    ``draws`` has each variant's own verdict on the data, and then on each draw. The clearest
    variant is compared with each draw's clearest, and is then set aside for the next.
    """
    verdicts = np.array(list(draws.values()))
    alone = verdicts[:, 0]
    order = np.argsort(alone, kind="stable")
    smallest_of_the_rest = np.minimum.accumulate(verdicts[order[::-1]])[::-1]
    joint = np.empty(len(alone))
    joint[order] = np.maximum.accumulate(
        np.mean(smallest_of_the_rest <= alone[order, None], axis=1)
    )
    return pd.DataFrame(
        {
            "variant": list(draws),
            "n": [n_people[name] for name in draws],
            "p": alone,
            "p_joint": joint,
            "p_some": joint.min(),
            "p_all": alone.max(),
        }
    )


def warn_of_few_draws(n_variants: int, n_draws: int, alpha: float) -> None:
    """Warn if ties among the draws could hide an effect that one variant alone has."""
    if n_variants > alpha * (n_draws + 1):
        warnings.warn(
            f"With {n_draws} draws, the joint p of {n_variants} variants may be unable to reach "
            f"{alpha:g}. Use at least {int(np.ceil(5 * n_variants / alpha))} draws.",
            stacklevel=4,
        )
