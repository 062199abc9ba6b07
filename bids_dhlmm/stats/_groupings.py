"""Say which edges belong to each region, and to each pair of networks."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import squareform

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.errors import UnknownName
from bids_dhlmm.stats._inference import edge_indices

#: The network of a region that has none, when others do.
UNASSIGNED = "Other"
NO_NETWORKS = (
    "The regions' networks are not known. With them, each pair of networks is analysed as a whole, "
    "which finds broad, weak effects that no single edge shows."
)


class Grouping(NamedTuple):
    """A grouping names sets of edges, without a VAR's own lags."""

    #: A row per set: what it is called, and ``n_edges``.
    names: pd.DataFrame
    #: (sets, edges): 1 for a member.
    members: sparse.csc_array

    def means(self) -> sparse.csc_array:
        """Return (sets, edges): the weights that average each set."""
        return sparse.csc_array(self.members / self.names["n_edges"].to_numpy()[:, None])


def whole_connectome(n_regions: int, directed: bool) -> Grouping:
    sources, targets = edge_indices(n_regions, directed)
    return _grouping(pd.DataFrame(index=[0]), [0 * sources], sources != targets)


def by_region(regions: Sequence[Hashable], directed: bool) -> Grouping:
    """A VAR's edge counts for its source and for its target."""
    sources, targets = edge_indices(len(regions), directed)
    return _grouping(pd.DataFrame({"Node": list(regions)}), [sources, targets], sources != targets)


def by_networks(networks: Any, regions: Sequence[Hashable], directed: bool) -> Grouping:
    """``networks`` has a label for each region: in their order, or by their names."""
    codes, names = pd.factorize(network_labels(networks, regions))
    sources, targets = edge_indices(len(regions), directed)
    ends = np.array([codes[sources], codes[targets]])
    first, second = ends if directed else np.sort(ends, axis=0)
    pairs = pd.MultiIndex.from_product([names, names], names=["source", "target"])
    return _grouping(pairs.to_frame(index=False), [first * len(names) + second], sources != targets)


def has_direction(pairs: pd.DataFrame) -> pd.Series:
    """Say which tested pairs of networks moved as a whole, so that their mean's sign matters."""
    return pairs["p_shift"] <= pairs["p_any"].clip(lower=0.05)


def network_labels(networks: Any, regions: Sequence[Hashable]) -> pd.Series:
    """Return each region's network, in the regions' order."""
    if isinstance(networks, Mapping | pd.Series) and set(regions) <= set(networks.keys()):
        networks = [networks[region] for region in regions]
    elif isinstance(networks, Mapping):
        raise ValueError(f"networks lacks {[r for r in regions if r not in networks][:5]}.")
    elif isinstance(networks, pd.Series) and _named(networks.index) and _named(regions):
        if networks.index.isin(regions).any():
            raise ValueError(f"networks lacks {[r for r in regions if r not in networks][:5]}.")
        warnings.warn(
            "The index of networks names none of the regions, so it is matched by position.",
            stacklevel=2,
        )
    if len(networks) != len(regions):
        raise ValueError(f"networks has {len(networks)} labels for {len(regions)} regions.")
    labels = [UNASSIGNED if pd.isna(label) else label for label in in_one_spelling(networks)]
    return pd.Series(labels, dtype=object)


def clustered_order(strength: Floats) -> Ints:
    """Return an order of the regions in which those that are strongly joined lie side by side."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    pairs = squareform(strength + strength.T, checks=False)
    tree = linkage(pairs.max() - pairs, "average", optimal_ordering=len(strength) <= 500)
    return np.asarray(leaves_list(tree))


def in_one_spelling(networks: Iterable[Any]) -> list[Any]:
    """Give networks whose names differ only in case or spaces their commonest spelling."""
    labels = list(networks)
    spellings = defaultdict(list)
    for name, _ in Counter(label for label in labels if isinstance(label, str)).most_common():
        spellings["".join(name.casefold().split())].append(name)
    for names in (names for names in spellings.values() if len(names) > 1):
        warnings.warn(f"The networks {names} are taken as one, {names[0]!r}.", stacklevel=3)
    usual = {name: names[0] for names in spellings.values() for name in names}
    return [usual.get(label, label) for label in labels]


def _named(labels: Collection[Hashable]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _grouping(names: pd.DataFrame, owners: list[np.ndarray], counted: np.ndarray) -> Grouping:
    rows = np.concatenate([owner[counted] for owner in owners])
    columns = np.tile(np.flatnonzero(counted), len(owners))
    members = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(names), len(counted)))
    return _filled(names, members)


def _filled(names: pd.DataFrame, members: sparse.csr_array) -> Grouping:
    members.eliminate_zeros()
    names = names.assign(n_edges=np.diff(members.indptr).astype(int))
    filled = np.flatnonzero(names["n_edges"])
    return Grouping(names.iloc[filled].reset_index(drop=True), members[filled].tocsc())


def all_levels(
    regions: list[Hashable], directed: bool, networks: Any, family: Bools | None = None
) -> list[Grouping]:
    """Return the whole connectome, each region, and each pair of networks if they are known.

    Only the edges in ``family`` count, if that is given.
    """
    levels = [whole_connectome(len(regions), directed), by_region(regions, directed)]
    levels += [] if networks is None else [by_networks(networks, regions, directed)]
    if family is None:
        return levels
    return [_filled(names, sparse.csr_array(members * family)) for names, members in levels]


def family_among(
    chosen: Collection[Hashable] | None,
    regions: list[Hashable],
    directed: bool,
    networks: Any,
    seeds: Collection[Hashable] | None = None,
) -> Bools:
    """Say which edges are tested: those among the ``chosen`` regions and networks, or all.

    With ``seeds``, those between a seed and any that is chosen, in either direction.
    """
    sources, targets = edge_indices(len(regions), directed)
    inside = named_regions(chosen, regions, networks)
    starts = inside if seeds is None else named_regions(seeds, regions, networks)
    family = (starts[sources] & inside[targets]) | (inside[sources] & starts[targets])
    family &= sources != targets
    if not family.any():
        raise UnknownName(
            f"{list(chosen or seeds or ())} is one region, and an edge needs two. Name more; or "
            "for one region's edges to all others, make it a seed."
        )
    return family


def named_regions(
    chosen: Collection[Hashable] | None, regions: list[Hashable], networks: Any
) -> Bools:
    """Say which regions have one of these names, or are in such a network. None stands for all."""
    labels = [regions, *([] if networks is None else [network_labels(networks, regions)])]
    names = np.array([list(map(str, kind)) for kind in labels])
    inside = np.full(len(regions), chosen is None)
    for name in map(str, () if chosen is None else chosen):
        matches = names == name if (names == name).any() else np.char.lower(names) == name.lower()
        if not matches.any():
            folded = {label.lower(): label for label in names.ravel().tolist()}
            near = [folded[match] for match in get_close_matches(name.lower(), folded, 3, 0)]
            raise UnknownName(
                f"No region or network that was fitted is named {name!r}. The nearest are {near}."
            )
        inside |= matches.any(axis=0)
    return inside


def stacked(groupings: Sequence[Grouping]) -> sparse.csc_array:
    """Return the groupings' members as one matrix of (all their sets, edges)."""
    return sparse.vstack([grouping.members for grouping in groupings], format="csc")
