"""Scans' values of every edge, with what says which edge and which scan each is."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._inference import edge_names
from bids_dhlmm.stats._matching import matched
from bids_dhlmm.stats._storage import DiskArray, Stored


@dataclass(frozen=True, eq=False)
class Connectomes:
    """A value for every scan and edge. ``values[rows]`` chooses scans by position or by a mask.

    Parameters
    ----------
    data : array of shape (scans, edges)
        In the order of an edge table.
    weights : array of shape (scans,)
        Each scan's share of the information.
    regions : list
        The regions' names.
    directed : bool, default=False
        Whether an edge runs from its source to its target, as in a VAR.
    measure : str, default="direct"
        What the values are.
    index : pandas Index, optional
        The scans' labels, by which a table's rows are matched to them.
    keys : array of shape (scans,), optional
        A summary of each scan's frames. Random draws are dealt by it, so that they depend neither
        on the order of the scans nor on the measure.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import Connectomes
    >>> values = Connectomes(np.zeros((5, 3)), np.ones(5), ["a", "b", "c"])
    >>> list(values[:2].to_frame())
    ['a -- b', 'a -- c', 'b -- c']
    """

    data: Stored = field(repr=False)
    weights: Floats = field(repr=False)
    regions: list[Hashable]
    directed: bool = False
    measure: str = "direct"
    index: pd.Index | None = field(default=None, repr=False)
    keys: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.data, pd.DataFrame) and self.index is None:
            object.__setattr__(self, "index", self.data.index)
        if not isinstance(self.data, DiskArray):
            object.__setattr__(self, "data", np.asarray(self.data, dtype=float))
            if not np.isfinite(self.data).all():
                raise BadData("data has missing or infinite values. Leave out those scans.")
        (weights,) = matched(self.index, weights=self.weights)
        object.__setattr__(self, "weights", np.asarray(weights, dtype=float))
        object.__setattr__(self, "regions", list(self.regions))
        size = len(self.regions)
        shape = (len(self.weights), size**2 if self.directed else size * (size - 1) // 2)
        if self.data.shape != shape:
            raise BadData(
                f"data has shape {self.data.shape}, but weights and regions need {shape}."
            )
        if not (self.weights > 0).all():
            raise BadData("weights must be positive. Leave out a scan that has no information.")

    def __len__(self) -> int:
        return len(self.weights)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype, copy=copy or None)

    def __getitem__(self, rows: Any) -> "Connectomes":
        if isinstance(rows, pd.Series) and rows.dtype == bool:
            (rows,) = matched(self.index, mask=rows)
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            data=np.array([self.data[row] for row in chosen]),
            weights=self.weights[chosen],
            index=None if self.index is None else self.index[chosen],
            keys=None if self.keys is None else self.keys[chosen],
        )

    def to_frame(self) -> pd.DataFrame:
        """Scans × edges, with columns such as ``"A -- B"``, or if directed ``"A -> B"``."""
        return pd.DataFrame(self.data[:], self.index, edge_names(self.regions, self.directed))
