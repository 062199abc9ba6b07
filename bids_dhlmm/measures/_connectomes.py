"""Hold scans' values of every edge, with what says which edge and which scan each is."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._inference import edge_indices, edge_names
from bids_dhlmm.stats._matching import matched
from bids_dhlmm.stats._storage import DiskArray, Stored


@dataclass(frozen=True, eq=False)
class Connectomes:
    """Connectomes hold a value for every scan and edge. ``values[rows]`` chooses scans by position
    or mask.

    It serves as ``X`` in scikit-learn.

    Parameters
    ----------
    data : array of shape (scans, edges)
        In the order of an edge table. A DataFrame's columns are matched by the names that
        ``to_frame`` gives them.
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
    reversal_gaps : array of shape (scans, edges), optional
        For a VAR: the values less those with time reversed. Contrasts then get ``directional``.
    pooled : array of shape (p, p), optional
        For a GGM: the fitted scans' pooled correlations, which the level "pattern" needs.
    frames : array of shape (scans,), optional
        For values of matrices: the frames that each came from, or NaN if they are not known.
    present : array of shape (edges,), optional
        For raw values: the edges that enough scans have. The others hold 0, and are not tested.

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
    reversal_gaps: Stored | None = field(default=None, repr=False)
    pooled: Floats | None = field(default=None, repr=False)
    frames: Floats | None = field(default=None, repr=False)
    present: Bools | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        data, index, regions = self.data, self.index, list(self.regions)
        if index is not None:
            index = index if isinstance(index, pd.Index) else pd.Index(index, tupleize_cols=False)
        if isinstance(data, pd.DataFrame):
            data = _edges_in_order(data, regions, self.directed)
            index = data.index if index is None else index
            (data,) = matched(index, data=data) if index.isin(data.index).any() else (data,)
        if not isinstance(data, DiskArray):
            data = np.asarray(data, dtype=float)
            if not np.isfinite(data).all():
                raise BadData("data has missing or infinite values. Leave out those scans.")
        weights, keys = matched(index, weights=self.weights, keys=self.keys)
        weights = np.asarray(weights, dtype=float)
        shape = (len(weights), len(edge_indices(len(regions), self.directed)[0]))
        if data.shape != shape:
            raise BadData(f"data has shape {data.shape}, but weights and regions need {shape}.")
        for name, given in (("index", index), ("keys", keys), ("frames", self.frames)):
            if given is not None and len(given) != len(weights):
                raise BadData(f"{name} has {len(given)} entries for {len(weights)} scans.")
        if self.reversal_gaps is not None and self.reversal_gaps.shape != shape:
            raise BadData(f"reversal_gaps has shape {self.reversal_gaps.shape}, and not {shape}.")
        if self.pooled is not None and np.shape(self.pooled) != (len(regions),) * 2:
            raise BadData(f"pooled has shape {np.shape(self.pooled)}, for {len(regions)} regions.")
        if not (weights > 0).all():
            raise BadData("weights must be positive. Leave out a scan that has no information.")
        keys = None if keys is None else np.asarray(keys)
        vars(self).update(data=data, weights=weights, regions=regions, index=index, keys=keys)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of scans and of edges."""
        return len(self), self.data.shape[1]

    def __len__(self) -> int:
        return len(self.weights)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype, copy=copy or None)

    def __getitem__(self, rows: Any) -> Any:
        """Return some scans.

        Some of their columns are no longer connectomes, and come as an array.
        """
        if isinstance(rows, tuple) and len(rows) == 2:
            rows, columns = rows
            if not (columns is ... or (isinstance(columns, slice) and columns == slice(None))):
                return np.asarray(self)[rows, columns]
        if isinstance(rows, pd.Series) and rows.dtype == bool:
            (rows,) = matched(self.index, mask=rows)
        if np.ndim(rows) == 1 and np.asarray(rows).dtype == bool and len(rows) != len(self):
            raise IndexError(f"The mask has {len(rows)} entries for {len(self)} scans.")
        chosen = np.atleast_1d(np.arange(len(self))[rows])

        def rows_of(data: Stored) -> Floats:
            return np.array([data[row] for row in chosen]).reshape(-1, self.shape[1])

        return replace(
            self,
            data=rows_of(self.data),
            reversal_gaps=None if self.reversal_gaps is None else rows_of(self.reversal_gaps),
            weights=self.weights[chosen],
            index=None if self.index is None else self.index[chosen],
            keys=None if self.keys is None else self.keys[chosen],
            frames=None if self.frames is None else self.frames[chosen],
        )

    def to_frame(self) -> pd.DataFrame:
        """Return scans × edges, with columns such as ``"A -- B"``, or if directed ``"A -> B"``."""
        return pd.DataFrame(self.data[:], self.index, edge_names(self.regions, self.directed))


def _edges_in_order(data: pd.DataFrame, regions: list[Hashable], directed: bool) -> pd.DataFrame:
    """Columns that are named as edges are matched by name. Any others go by position."""
    names = edge_names(regions, directed)
    if list(data.columns) == names or data.columns.equals(pd.RangeIndex(data.shape[1])):
        return data
    if not directed:
        pairs = zip(*edge_indices(len(regions), directed), strict=True)
        backwards = [f"{regions[k]} -- {regions[j]}" for j, k in pairs]
        data = data.rename(columns=dict(zip(backwards, names, strict=True)))
    absent = [name for name in names if name not in data.columns]
    if len(absent) == len(names):
        warnings.warn(
            f"The columns of data are not named after these regions' edges, such as {names[0]!r}, "
            "so they are taken by position.",
            stacklevel=4,
        )
        return data
    if absent or data.shape[1] != len(names):
        lacks = f", and lacks {absent[:5]}" if absent else ""
        raise BadData(
            f"data has {data.shape[1]} columns for the {len(names)} edges of these regions{lacks}. "
            "Give each edge one column."
        )
    return data[names]
