"""The winner's curse: the leading findings' size as they were picked, and in other people."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import orth

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._sizes import size_of
from bids_dhlmm.compare.checks._sample import adjusted, term_columns
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._regression import LinearTest

#: So many are picked; but of few columns, a tenth.
LEADING = 10
COLUMNS = ["leading", "leading_held_out", "leading_size", "leading_size_held_out"]


def leading_sizes(
    test: LinearTest, hypothesis: Hypothesis, chunks: Iterable[Floats], folds: Ints
) -> dict[str, float]:
    """``chunks`` are the model's rows of the values, and ``folds`` has each row's fold."""
    term, nuisance = term_columns(test), test.nuisance
    picking, measuring, bases, information = [], [], [], []
    learned = np.array([folds != fold for fold in np.unique(folds)])
    for own in learned:
        target = adjusted(term, nuisance, own)
        fitted = np.linalg.pinv(nuisance * own[:, None], rcond=1e-9)
        unseen = target * ~own[:, None]
        picking.append(np.linalg.pinv(target * own[:, None], rcond=1e-9))
        measuring.append(unseen.T - unseen.T @ nuisance @ fitted)
        bases.append(orth(np.hstack([nuisance, term]) * own[:, None], rcond=1e-9).T)
        information.append(np.sum(unseen**2) / test.rank)
    n_free = np.maximum(learned.sum(axis=1) - np.array(list(map(len, bases))), 1)

    parts = []
    for rows in chunks:
        picked, held = np.array(picking) @ rows, np.array(measuring) @ rows
        squares = learned @ rows**2 - [np.sum((basis @ rows) ** 2, axis=0) for basis in bases]
        sd = np.sqrt(np.where(squares > 0, squares, np.inf) / n_free[:, None])
        length = np.linalg.norm(picked, axis=1)
        parts.append([length, np.sum(held * picked, axis=1) / np.maximum(length, 1e-300), sd])
    length, held, sd = np.concatenate(parts, axis=-1)
    best = np.argsort(-length / sd, axis=1)[:, : min(LEADING, -(-length.shape[1] // 10))]
    length, held, sd = (np.take_along_axis(own, best, axis=1) for own in (length, held, sd))

    total, unit = np.sum(information), np.linalg.norm(term[:, 0])
    t = unit * np.array([np.mean(length / sd), np.sum(np.mean(held / sd, axis=1)) / total])
    found = [length.mean(), held.mean(axis=1).sum() / total, *size_of(test, hypothesis, t)]
    return dict(zip(COLUMNS, map(float, found), strict=True))
