"""Match a finding's regions to another study's by name, and refuse another atlas."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._inference import edge_indices

#: The share of regions that two studies must have in common; and if nothing but numbers says that
#: they are the same regions.
SHARED, SHARED_IF_NUMBERED = 0.8, 0.95
#: Mean connectomes tell atlases apart from so many regions up, and those of one atlas correlate
#: more than this.
FEWEST_REGIONS, ALIKE = 30, 0.5
#: A mean connectome is only noise unless it varies this many times as much as its errors would.
CLEAR = 4.0
_REMEDY = "A finding needs the atlas that it was found with, and the same names for its regions."


def mean_connectome(values: Connectomes) -> Floats:
    """Return everyone's mean on each edge, in SDs over the edges; or nothing, if it is noise."""
    if values.measure == "tangent":  # These are deviations from the study's own mean.
        return np.zeros(0)
    chunks = (values.data[:, chunk] for chunk in edge_chunks(values.shape[1], len(values)))
    mean, variance = np.hstack([[part.mean(axis=0), part.var(axis=0)] for part in chunks])
    sources, targets = edge_indices(len(values.regions), values.directed)
    mean = np.where(sources == targets, 0.0, mean)  # Own lags are large under any atlas.
    if mean.var() <= CLEAR * variance.mean() / len(values):
        return np.zeros(0)
    return np.asarray(mean / mean.std())


def matching_edges(regions: Sequence[str], values: Connectomes) -> Ints:
    """Return where ``values`` has each edge among a finding's ``regions``, or −1 if it lacks it."""
    places = pd.Index(map(str, values.regions)).get_indexer(regions)
    sources, targets = edge_indices(len(values.regions), values.directed)
    numbers = np.arange(len(sources))
    if values.present is not None:
        numbers = np.where(values.present, numbers, -1)
    # The last row and column are those of regions that are absent.
    positions = np.full((len(values.regions) + 1,) * 2, -1)
    positions[sources, targets] = numbers
    if not values.directed:
        positions[targets, sources] = numbers
    sources, targets = edge_indices(len(regions), values.directed)
    return np.asarray(positions[places[sources], places[targets]])


def agreement_of(regions: Sequence[str], mean: Floats, values: Connectomes) -> float:
    """Return how well a finding's ``mean`` connectome correlates with this study's, if known."""
    if not len(mean) or len(regions) < FEWEST_REGIONS or not len(here := mean_connectome(values)):
        return np.nan
    places = matching_edges(regions, values)
    if np.sum(shared := places >= 0) < FEWEST_REGIONS:
        return np.nan
    return float(np.corrcoef(mean[shared], here[places[shared]])[0, 1])


def check_same_atlas(there: list[str], here: list[str], agreement: float) -> None:
    """Refuse regions that are not the finding's. Names that are mere numbers say little of that."""
    n_shared = len(set(there) & set(here))
    are_numbered = len({re.sub(r"\d+$", "", name) for name in there}) == 1
    needed = SHARED_IF_NUMBERED if are_numbered and np.isnan(agreement) else SHARED
    if n_shared < needed * max(len(there), len(here)):
        raise BadData(
            f"The finding has {len(there)} regions, such as {there[:3]}, and this study has "
            f"{len(here)}, such as {here[:3]}; {n_shared} names are in both. {_REMEDY}"
        )
    if are_numbered and ("0" in there) != ("0" in here):
        raise BadData(f"One study numbers its regions from 0, and the other from 1. {_REMEDY}")
    if agreement < ALIKE:
        cause = (
            f"The regions have the finding's names, but the two studies' mean connectomes "
            f"correlate by only {agreement:.2f}, so they seem to be other regions. {_REMEDY}"
        )
        if are_numbered:
            raise BadData(cause)
        warnings.warn(cause, stacklevel=2)


def warn_of_absent(there: list[str], here: list[str]) -> None:
    """Name the finding's regions that this study lacks."""
    if absent := [name for name in there if name not in here]:
        warnings.warn(
            f"This study lacks {len(absent)} of the finding's {len(there)} regions, such as "
            f"{absent[:3]}. The finding is tested without their edges.",
            stacklevel=2,
        )
