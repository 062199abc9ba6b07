"""Measure the winner's curse: the leading findings' size as picked, and in other people."""

from collections.abc import Callable, Iterable, Iterator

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
INTERVAL = ["leading_size_held_out_low", "leading_size_held_out_high"]


def leading_sizes(
    test: LinearTest,
    hypothesis: Hypothesis,
    chunks: Callable[[], Iterable[Floats]],
    folds: Ints,
    critical: float,
    count: int | None = None,
    as_one: bool = False,
) -> dict[str, float]:
    """Return the ``COLUMNS``, and an ``INTERVAL`` of ``critical`` standard errors each way.

    ``chunks`` gives the model's rows of the values, and ``folds`` has each row's fold. Each fold
    picks ``count`` columns. Sizes are the mean of theirs, or ``as_one`` those of their signed mean.
    """
    term, nuisance = term_columns(test), test.nuisance
    picking, measuring, bases, information = [], [], [], []
    learned = np.array([folds != fold for fold in np.unique(folds)])
    for training in learned:
        target = adjusted(term, nuisance, training)
        fitted = np.linalg.pinv(nuisance * training[:, None], rcond=1e-9)
        unseen = target * ~training[:, None]
        picking.append(np.linalg.pinv(target * training[:, None], rcond=1e-9))
        measuring.append(unseen.T - unseen.T @ nuisance @ fitted)
        bases.append(orth(np.hstack([nuisance, term]) * training[:, None], rcond=1e-9).T)
        information.append(np.sum(unseen**2) / test.rank)
    n_free = np.maximum(learned.sum(axis=1) - np.array(list(map(len, bases))), 1)

    parts = []
    for rows in chunks():
        picked, held = np.array(picking) @ rows, np.array(measuring) @ rows
        squares = learned @ rows**2 - [np.sum((basis @ rows) ** 2, axis=0) for basis in bases]
        sd = np.sqrt(np.where(squares > 0, squares, np.inf) / n_free[:, None])
        length = np.linalg.norm(picked, axis=1)
        parts.append([length, np.sum(held * picked, axis=1) / np.maximum(length, 1e-300), sd])
    length, held, sd = np.concatenate(parts, axis=-1)
    count = count or min(LEADING, -(-length.shape[1] // 10))
    best = np.argsort(-length / sd, axis=1)[:, :count]
    length, held, sd = (np.take_along_axis(array, best, axis=1) for array in (length, held, sd))

    total, unit = np.sum(information), np.linalg.norm(term[:, 0])
    t = unit * np.array([np.mean(length / sd), np.sum(np.mean(held / sd, axis=1)) / total])

    # Each row's part in the held-out size, less what it would have at exactly that size.
    deviations, left = np.zeros((2, len(term)))
    for fold, (training, chosen) in enumerate(zip(learned, _gathered(chunks(), best), strict=True)):
        directions = picking[fold] @ chosen / np.maximum(length[fold], 1e-300)
        scores = adjusted(chosen / sd[fold], nuisance, training) @ directions.T / best.shape[1]
        target = adjusted(term, nuisance, training)
        errors = scores - target * t[1] / unit / test.rank
        deviations[~training] = np.sum(target * errors, axis=1)[~training]
        left[~training] = np.linalg.norm(errors, axis=1)[~training]
    se = unit * np.linalg.norm(test.model.clusters.sum(deviations)) / total
    t = np.append(t, t[1] + critical * se * np.array([-1, 1]))
    if as_one:
        t /= np.sqrt(np.mean(left**2))
    sizes = [length.mean(), held.mean(axis=1).sum() / total, *size_of(test, hypothesis, t)]
    return dict(zip([*COLUMNS, *INTERVAL], map(float, sizes), strict=True))


def _gathered(chunks: Iterable[Floats], columns: Ints) -> Iterator[Floats]:
    """Yield each fold's chosen ``columns`` of the chunks, side by side."""
    wanted, kept, start = np.unique(columns), [], 0
    for rows in chunks:
        kept.append(rows[:, wanted[(wanted >= start) & (wanted < start + rows.shape[1])] - start])
        start += rows.shape[1]
    together = np.hstack(kept)
    for positions in np.searchsorted(wanted, columns):
        yield together[:, positions]
