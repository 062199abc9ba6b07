"""Ridge regression from the rows' products alone, so that it is cheap at any number of edges."""

import numpy as np

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.compare.checks._sample import adjusted
from bids_dhlmm.stats._clusters import Clusters

#: The penalties that are tried, over the training rows' mean square length.
PENALTIES = 10 ** np.arange(-2, 2.5, 0.5)


def ridge_scores(
    products: Floats, term: Floats, nuisance: Floats, units: Ints, learned: Bools
) -> Floats:
    """Return the other rows' predictions of ``term``, from nothing but the ``learned`` rows."""
    coefficients = ridge_coefficients(products, term, nuisance, units, learned)
    return adjusted(products[:, learned] @ coefficients, nuisance, learned)[~learned]


def ridge_coefficients(
    products: Floats, term: Floats, nuisance: Floats, units: Ints, learned: Bools
) -> Floats:
    """Return what each of the ``learned`` rows' values is multiplied by, to add up to the weights.

    The ``nuisance`` columns are not penalised. The penalty is the one that best predicts each unit
    of the learned rows from the rest, and scores come out in SDs of those predictions.
    """
    left, sizes, _ = np.linalg.svd(nuisance[learned])
    free = left[:, np.sum(sizes > 1e-9) :]
    values, vectors = np.linalg.eigh(free.T @ products[np.ix_(learned, learned)] @ free)
    if values[-1] <= 0:
        return np.zeros_like(term[learned])
    vectors, clusters = free @ vectors, Clusters(np.unique(units[learned], return_inverse=True)[1])
    turned = vectors.T @ term[learned]
    inverses = [1 / (values + penalty * values.mean()) for penalty in PENALTIES]
    errors = [_left_out_errors(vectors, inverse, turned, clusters) for inverse in inverses]
    best = int(np.argmin([np.sum(error**2) for error in errors]))
    unaided = _left_out_errors(vectors, np.ones(len(values)), turned, clusters)
    spread = np.sqrt(np.mean((unaided - errors[best]) ** 2)) or 1.0
    return np.asarray(vectors @ (inverses[best][:, None] * turned) / spread)


def _left_out_errors(
    vectors: Floats, inverse: Floats, turned: Floats, clusters: Clusters
) -> Floats:
    """Return what each cluster's error would be if it were left out, in closed form."""
    scaled = vectors * np.sqrt(inverse / inverse.max())
    errors = vectors @ ((inverse / inverse.max())[:, None] * turned)
    for members in clusters.by_size:
        rows = scaled[members]
        # A cluster that alone has a level of the nuisance is fitted exactly, and has no error.
        blocks = rows @ rows.mT + 1e-12 * np.eye(members.shape[1])
        errors[members] = np.linalg.solve(blocks, errors[members])
    return errors
