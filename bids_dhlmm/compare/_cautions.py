"""Say what may make a comparison mislead: outlying scans, and a test that cannot succeed."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm._words import listed
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare.designs._design import Design, linear_test
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._flips import NEGLIGIBLE
from bids_dhlmm.compare.inference._regression import LinearTest
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.measures import Connectomes

#: A scan is named if it has this many times the typical one's variance, or if it has half of that
#: and also adds this share to everyone's. With few edges, chance alone would do so.
OUTLYING, ADDED, FEWEST_EDGES = 12.0, 0.2, 20
MOST_NAMED = 5


def relative_variances(values: Connectomes) -> Floats:
    """Return each scan's weighted square deviation from the median, over the typical scan's."""
    totals = np.zeros(len(values))
    for chunk in edge_chunks(values.shape[1], len(values)):
        columns = values.data[:, chunk]
        squares = values.weights[:, None] * (columns - np.median(columns, axis=0)) ** 2
        scales = squares.sum(axis=0) - squares.max(axis=0)
        totals += squares @ (1 / np.where(scales > 0, scales, np.inf))
    return totals / (np.median(totals) or np.inf)


def warn_of_outliers(values: Connectomes, labels: Sequence[object]) -> None:
    if values.shape[1] < FEWEST_EDGES:
        return
    ratios = pd.Series(relative_variances(values), list(map(str, labels)))
    outlying = ratios[ratios > np.clip(ADDED * len(ratios), OUTLYING / 2, OUTLYING)]
    if len(outlying):
        named = [
            f"{name} ({ratio:.0f} times)" for name, ratio in outlying.nlargest(MOST_NAMED).items()
        ]
        more = f" and {len(outlying) - MOST_NAMED} more" if len(outlying) > MOST_NAMED else ""
        remedy = "look at their series for spikes, and censor those frames or leave the scans out"
        if values.frames is not None:
            remedy = "look at their matrices, and consider leaving them out"
        warnings.warn(
            f"In {values.measure} values, these scans lie far from the rest, with many times the "
            f"typical variance: {listed(named)}{more}. That can hide a real difference. They are "
            f"kept: {remedy}.",
            stacklevel=4,
        )


def warn_of_noisy_scans(contrasts: Sequence[Contrast], labels: Sequence[object]) -> None:
    """Warn once of each scan that widened a contrast's errors."""
    by_row: dict[int, list[Contrast]] = {}
    for contrast in contrasts:
        if contrast.noisy_scan:
            by_row.setdefault(contrast.noisy_scan[0], []).append(contrast)
    for row, affected in by_row.items():
        tests = listed(
            [f"{contrast.name} ({contrast.measure})" for contrast in affected[:MOST_NAMED]]
        )
        noise = max(contrast.noisy_scan[1] for contrast in affected if contrast.noisy_scan)
        warnings.warn(
            f"The test of {tests} rests much on {labels[row]}, whose values have up to {noise:.1f} "
            "times the typical variance. Its edges' errors allow for that, which costs power. "
            "Consider leaving that scan out, or transforming a covariate in which it is extreme.",
            stacklevel=4,
        )


def warn_if_unsigned(asked: Sequence[Hypothesis], testing: Testing) -> None:
    """Warn of the tests to which a direction cannot apply."""
    names = [hypothesis.name for hypothesis in asked if not hypothesis.directions]
    if testing.direction and names:
        warnings.warn(
            f"A joint test has no direction, so {listed(names)} will be tested on both sides.",
            stacklevel=3,
        )


def smallest_p(test: LinearTest, n_draws: int, side: int = 0) -> float:
    """The data are one pattern of signs. In a two-sided test, its opposite gives the same."""
    if not n_draws:
        return np.nan
    leverage = test.model.clusters.sum(np.linalg.norm(test.span, axis=1))
    ties = 1 if side else 2
    return max(ties * 0.5 ** np.count_nonzero(leverage > NEGLIGIBLE), 1 / (n_draws + 1))


def warn_if_hopeless(design: Design, asked: Sequence[Hypothesis], testing: Testing) -> None:
    firsts = {
        hypothesis.term: hypothesis
        for hypothesis in sorted(asked, key=lambda hypothesis: hypothesis.kind == "omnibus")
    }
    for hypothesis in firsts.values():
        test = linear_test(design.linear_model(hypothesis.within), hypothesis)
        least = smallest_p(test, testing.n_permutations, testing.side(hypothesis.directions))
        if least > testing.alpha:
            warnings.warn(
                f"{hypothesis.name}: there can be no verdict. {why_hopeless(least, testing)}",
                stacklevel=3,
            )


def why_hopeless(least: float, testing: Testing) -> str:
    cause, remedy = "so few people", "Read the single edges' own tests, or study more people."
    if least <= 1 / (testing.n_permutations + 1):
        cause, remedy = "so few draws", "Ask for more draws."
    return (
        f"With {cause}, resampling cannot give a p below {least:.2g}, whatever the data, and alpha "
        f"is {testing.alpha:g}. {remedy}"
    )
