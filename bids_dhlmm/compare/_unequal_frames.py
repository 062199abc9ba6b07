"""Matrices cannot be cut to one length, so their frames must not go with a tested term."""

import warnings
from collections.abc import Sequence

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._design import Design, linear_test
from bids_dhlmm.compare.designs._hypotheses import Hypothesis

#: The most ``imbalance`` at which each measure kept its error rate in real nulls. Between 40 people
#: and 80, 1.2 is a fifth fewer frames, 1.9 three tenths fewer, and 2.6 two fifths fewer.
MOST_IMBALANCE = {"direct": 1.9, "correlation": 2.6, "tangent": 1.2, "graph": 1.2}
UNKNOWN = (
    "The matrices' numbers of frames are not known. If they go with a tested term, that can pass "
    "for a difference, above all in tangent values and graph measures. Give the frames, as by "
    "--matrix-frames."
)


def imbalance(design: Design, asked: Sequence[Hypothesis], frames: Floats) -> float:
    """Return how much of the frames' logarithm any term explains, as the root of a sum of squares.

    It grows with the sample, as the power to see a bias does. It is 0 if the frames are not known.
    """
    if np.isnan(frames).any():
        return 0.0
    sizes = [0.0]
    for hypothesis in asked:
        test = linear_test(design.linear_model(hypothesis.within), hypothesis)
        along = test.span.T @ test.model.weighted(np.log(frames)[:, None])
        sizes.append(float(np.linalg.norm(along)))
    return max(sizes)


def failing(measures: Sequence[str], size: float) -> list[str]:
    """Return the measures that are not valid at this imbalance."""
    return [measure for measure in measures if size > MOST_IMBALANCE.get(measure, np.inf)]


def warn_of_frames(
    design: Design, asked: Sequence[Hypothesis], frames: Floats, measure: str
) -> None:
    """Warn if a measure of matrices may be misled by their frames."""
    if measure in MOST_IMBALANCE and np.isnan(frames).any():
        warnings.warn(UNKNOWN, stacklevel=3)
    elif failing([measure], imbalance(design, asked, frames)):
        warnings.warn(
            f"The matrices' numbers of frames go with a tested term, which alone can make "
            f"{measure} values differ. Make the matrices from equally many frames, or choose "
            "people who are alike in that.",
            stacklevel=3,
        )
