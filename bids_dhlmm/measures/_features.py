"""Hold any numbers that are given by scan, such as graph measures or scores."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._matching import index_of


@dataclass(frozen=True, eq=False)
class Features:
    """Features are columns that are corrected together. Rows are chosen as in ``Connectomes``."""

    #: (scans, columns)
    data: Floats
    names: list[Hashable]
    index: pd.Index | None = None
    #: What the family is called among others.
    measure: str = "features"

    @classmethod
    def of(cls, values: Any, measure: str = "features") -> "Features":
        """Make features from a DataFrame, a Series or an array, with a row a scan."""
        if np.ndim(values) not in (1, 2) or not np.size(values):
            raise TypeError(
                "values must be Connectomes, as from ConnectomeMeasure.values, or a table of "
                "numbers with a row a scan."
            )
        frame = pd.DataFrame(values).infer_objects()
        if repeated := frame.columns[frame.columns.duplicated()].tolist():
            raise BadData(f"values has the columns {repeated[:5]} twice. Give each its own name.")
        if words := [n for n, column in frame.items() if not pd.api.types.is_numeric_dtype(column)]:
            raise BadData(
                f"The columns {words[:5]} of values are not numbers. Drop them, or if one names "
                "the scans, make it the index."
            )
        data = frame.to_numpy(dtype=float, na_value=np.nan)
        if (gaps := ~np.isfinite(data)).any():
            raise BadData(
                f"The columns {frame.columns[gaps.any(axis=0)].tolist()[:5]} of values are missing "
                f"or infinite for the scans {frame.index[gaps.any(axis=1)].tolist()[:5]}. Leave "
                "out those scans, as by dropna(), or those columns."
            )
        return cls(data, list(frame.columns), index_of(values), measure)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> "Features":
        index = None if self.index is None else self.index[rows]
        return replace(self, data=self.data[rows], index=index)

    @property
    def weights(self) -> Floats:
        return np.ones(len(self))

    @property
    def keys(self) -> Floats:
        """Return keys as in ``Connectomes``. No column's unit, sign or place changes them."""
        spread = np.where(np.ptp(self.data, axis=0) > 0, self.data.std(axis=0), np.inf)
        return np.abs((self.data - self.data.mean(axis=0)) / spread).sum(axis=1).round(9)
