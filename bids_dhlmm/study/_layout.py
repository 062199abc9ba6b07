"""Say how figures lay out the atlas's regions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._groupings import clustered_order, network_labels
from bids_dhlmm.stats._inference import edge_indices, edge_matrix


class Layout(NamedTuple):
    """A layout has what every figure of a study needs to know of the regions that were fitted."""

    #: The order of the regions in every matrix, and how it was chosen.
    order: Ints
    description: str
    networks: pd.Series | None
    coordinates: Floats | None
    names: list[Hashable]


@dataclass(frozen=True)
class Regions:
    #: Every region of the atlas: ``name``, ``network``, ``x``, ``y``, ``z``, ``included``.
    table: pd.DataFrame

    @classmethod
    def named(cls, names: list[Hashable], networks: Any = None) -> Self:
        labels = None if networks is None else network_labels(networks, names)
        table = pd.DataFrame({"name": pd.Series(names, dtype=object), "network": labels})
        return cls(table.assign(x=np.nan, y=np.nan, z=np.nan, included=True))

    @cached_property
    def used(self) -> pd.DataFrame:
        return self.table[self.table["included"]].reset_index(drop=True)

    @cached_property
    def networks(self) -> pd.Series | None:
        """Return each used region's network; None if none is known."""
        labels = self.used["network"]
        return network_labels(list(labels), labels.index) if labels.notna().any() else None

    @cached_property
    def coordinates(self) -> Floats | None:
        """Return (used regions, 3); None unless all are known."""
        points = self.used[["x", "y", "z"]].to_numpy(dtype=float)
        return points if np.isfinite(points).all() else None

    def distances(self, n_edges: int) -> Floats | None:
        """Return the length in mm of each edge of a table with so many rows."""
        if (points := self.coordinates) is None:
            return None
        sources, targets = edge_indices(len(points), n_edges == len(points) ** 2)
        return np.linalg.norm(points[sources] - points[targets], axis=1)

    def matrix(self, column: pd.Series) -> Floats:
        """Return a column of an edge table as [target, source], over the regions used."""
        size = len(self.used)
        return edge_matrix(column, size, len(column) == size**2)

    def layout(self, effects: Sequence[Floats]) -> Layout:
        """Order by network; or else so that regions with strong ``effects`` lie side by side."""
        names = list(self.used["name"])
        if self.networks is not None:
            order = np.argsort(pd.factorize(self.networks)[0], kind="stable")
            return Layout(order, "ordered by network", self.networks, self.coordinates, names)
        order = clustered_order(np.mean(np.abs(effects), axis=0))
        description = "clustered by their effects, as no networks are known"
        return Layout(order, description, None, self.coordinates, names)
