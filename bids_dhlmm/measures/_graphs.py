"""Compute graph measures of one scan: on its strongest correlations, at several densities."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures._covariance import fisher_z
from bids_dhlmm.signal._windows import Runs, dealt_parts, equal_windows
from bids_dhlmm.stats import _paths
from bids_dhlmm.stats._inference import edge_indices

DENSITIES = (0.10, 0.15, 0.20, 0.25, 0.30)
WHOLE = (
    *("global_efficiency", "local_efficiency", "clustering"),
    *("modularity", "segregation", "mean_correlation"),
)
BY_REGION = ("degree", "clustering", "participation", "betweenness")
#: These take all correlations, and so are the same at every density.
WEIGHTED = ("segregation", "mean_correlation")


class Curves(NamedTuple):
    """The arrays are (densities, ``WHOLE``) and (densities, ``BY_REGION``, regions), NaN if
    unknown.
    """

    whole: Floats
    by_region: Floats


def curves_of(
    runs: Runs,
    length: int,
    networks: Ints | None,
    densities: Sequence[float] = DENSITIES,
    kinds: Sequence[str] = Curves._fields,
) -> Curves:
    """Return the mean over a scan's windows of this ``length``.

    Only these ``kinds`` are worked out.
    """
    windows = [window for part in dealt_parts(runs) for window in equal_windows(part, length)]
    # A region may be flat for a while, as when the head leaves the field of view.
    if not (windows := [window for window in windows if window.any(axis=0).all()]):
        raise BadData(f"each window of {length} frames has a region that is constant in it")
    by_window = [of_matrix(fisher_z([window]), networks, densities, kinds) for window in windows]
    return Curves(*(np.mean(parts, axis=0) for parts in zip(*by_window, strict=True)))


def of_matrix(
    z: Floats, networks: Ints | None, densities: Sequence[float], kinds: Sequence[str]
) -> Curves:
    """``z`` is Fisher's, of each pair's correlation. ``networks`` numbers each region's."""
    size = len(z)
    sources, targets = _pairs(size)
    strengths = z[sources, targets]
    whole = np.full((len(densities), len(WHOLE)), np.nan)
    by_region = np.full((len(densities), len(BY_REGION), size), np.nan)
    labels = np.zeros(size, np.intp) if networks is None else networks
    everyone, sets = _paths.as_sets(0 * labels, 1), _paths.as_sets(labels, labels.max() + 1)
    weighted = [np.nan, np.tanh(strengths).mean()]
    if networks is not None:
        weighted[0] = _segregation(strengths, networks[sources] == networks[targets])
    counts = np.maximum(np.round(np.array(densities) * len(strengths)).astype(int), 1)
    order, bits, n_joined = np.argpartition(-strengths, counts - 1), _paths.empty_graph(size), 0
    for k in np.argsort(counts):
        added, n_joined = order[n_joined : counts[k]], counts[k]
        _paths.join(bits, sources[added], targets[added])
        into = _paths.links_into(bits, sets)
        degree = into.sum(axis=1)
        clustering = _paths.links_among_neighbours(bits) / np.maximum(degree * (degree - 1), 1)
        modularity, participation = np.nan, np.full(size, np.nan)
        if networks is not None:
            shares = into.sum(axis=0) / (2 * n_joined)
            modularity = into[np.arange(size), networks].sum() / (2 * n_joined) - shares @ shares
            participation = (degree**2 - np.sum(into**2, axis=1)) / np.maximum(degree**2, 1)
        if "whole" in kinds:
            efficiencies = (_paths.efficiencies(bits, among).mean() for among in (everyone, bits))
            whole[k] = [*efficiencies, clustering.mean(), modularity, *weighted]
        if "by_region" in kinds:
            by_region[k] = [degree, clustering, participation, _paths.betweenness(bits)]
    return Curves(whole, by_region)


@cache
def _pairs(size: int) -> tuple[Ints, Ints]:
    return edge_indices(size, False)


def _segregation(strengths: Floats, within: Bools) -> float:
    """Return the segregation of Chan et al. (2014), with negative correlations set to 0."""
    inside, between = (np.maximum(strengths[pairs], 0).mean() for pairs in (within, ~within))
    return float(1 - between / inside) if inside > 0 else 0.0
