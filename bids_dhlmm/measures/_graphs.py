"""Graph measures of one scan: on its strongest correlations, at several densities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.measures._covariance import fisher_z
from bids_dhlmm.signal._windows import Runs, dealt_parts, equal_windows
from bids_dhlmm.stats._paths import as_bits, efficiency_among, local_efficiencies

DENSITIES = (0.10, 0.15, 0.20, 0.25, 0.30)
WHOLE = (
    *("global_efficiency", "local_efficiency", "clustering"),
    *("modularity", "segregation", "mean_correlation"),
)
BY_REGION = ("degree", "clustering", "participation", "betweenness")
NEED_NETWORKS = ("modularity", "segregation", "participation")
#: These take all correlations, and so are the same at every density.
WEIGHTED = ("segregation", "mean_correlation")


class Curves(NamedTuple):
    """(densities, ``WHOLE``), and (densities, ``BY_REGION``, regions). What is unknown is NaN."""

    whole: Floats
    by_region: Floats


def curves_of(
    runs: Runs,
    length: int,
    networks: Ints | None,
    densities: Sequence[float] = DENSITIES,
    kinds: Sequence[str] = Curves._fields,
) -> Curves:
    """The mean over a scan's windows of this ``length``. Only these ``kinds`` are worked out."""
    windows = [window for part in dealt_parts(runs) for window in equal_windows(part, length)]
    found = [of_matrix(fisher_z([window]), networks, densities, kinds) for window in windows]
    return Curves(*(np.mean(own, axis=0) for own in zip(*found, strict=True)))


def of_matrix(
    z: Floats, networks: Ints | None, densities: Sequence[float], kinds: Sequence[str]
) -> Curves:
    """``z`` is Fisher's, of each pair's correlation. ``networks`` numbers each region's."""
    size = len(z)
    sources, targets = np.triu_indices(size, 1)
    strengths = z[sources, targets]
    order = np.argsort(-strengths)
    whole = np.full((len(densities), len(WHOLE)), np.nan)
    by_region = np.full((len(densities), len(BY_REGION), size), np.nan)
    members = None if networks is None else pd.get_dummies(networks).to_numpy(np.float32)
    weighted = [np.nan, np.tanh(strengths).mean()]
    if networks is not None:
        weighted[0] = _segregation(strengths, networks[sources] == networks[targets])
    for k, density in enumerate(densities):
        kept = order[: max(round(density * len(order)), 1)]
        adjacent = np.zeros((size, size), dtype=bool)
        adjacent[sources[kept], targets[kept]] = adjacent[targets[kept], sources[kept]] = True
        links = adjacent.astype(np.float32)  # Counts are exact in it.
        degree = links.sum(axis=1).astype(float)
        clustering = np.sum(links @ links * links, axis=1) / np.maximum(degree * (degree - 1), 1)
        modularity, participation = np.nan, np.full(size, np.nan)
        if members is not None:
            into = (links @ members).astype(float)
            shares = degree @ members / degree.sum()
            modularity = np.sum(into * members) / degree.sum() - shares @ shares
            participation = (degree**2 - np.sum(into**2, axis=1)) / np.maximum(degree**2, 1)
        if "whole" in kinds:
            whole[k] = [*_efficiencies(adjacent), clustering.mean(), modularity, *weighted]
        if "by_region" in kinds:
            by_region[k] = [degree, clustering, participation, _betweenness(adjacent)]
    return Curves(whole, by_region)


def _efficiencies(adjacent: Bools) -> tuple[float, float]:
    """Global and local. Regions that no path joins add nothing."""
    bits, starts = as_bits(adjacent), np.append(0, np.cumsum(adjacent.sum(axis=1)))
    local = local_efficiencies(bits, starts, np.flatnonzero(adjacent) % len(adjacent))
    return efficiency_among(bits, np.arange(len(bits))), float(local.mean())


def _segregation(strengths: Floats, within: Bools) -> float:
    """After Chan et al. (2014), with negative correlations set to 0."""
    inside, between = (np.maximum(strengths[own], 0).mean() for own in (within, ~within))
    return float(1 - between / inside) if inside > 0 else 0.0


def _betweenness(adjacent: Bools) -> Floats:
    """The share of other pairs' shortest paths, by Brandes's method from all regions at once."""
    links, size = adjacent.astype(float), len(adjacent)
    unseen, paths = ~adjacent & ~np.eye(size, dtype=bool), [links]
    while (further := paths[-1] @ links * unseen).any():
        paths.append(further)
        unseen &= further == 0
    total, beyond = np.zeros(size), np.zeros_like(links)
    for far, near in zip(paths[:0:-1], paths[-2::-1], strict=True):
        beyond = ((far > 0) * (1 + beyond) / np.maximum(far, 1)) @ links * near
        total += beyond.sum(axis=0)
    return total / max((size - 1) * (size - 2), 1)
