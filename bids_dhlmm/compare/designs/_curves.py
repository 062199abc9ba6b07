"""Code curves such as ``s(age)`` as natural cubic splines, with knots at quantiles."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._columns import is_numeric
from bids_dhlmm.errors import DesignError

DEFAULT_DF, FEWEST_DF, MOST_DF = 3, 2, 6
_WRITTEN = re.compile(r"s\(\s*(.+?)\s*(?:,\s*(?:df\s*=\s*)?(\d{1,3})\s*)?\)", re.DOTALL)


class Curve(NamedTuple):
    """A curve has the ``argument`` and the degrees of freedom with which it was written."""

    argument: str
    df: int

    @classmethod
    def parse(cls, text: object) -> "Curve | None":
        """Read ``s(age)``, ``s(age, 4)`` or ``s(age, df=4)``. Anything else gives None."""
        if (match := _WRITTEN.fullmatch(str(text))) is None:
            return None
        curve = cls(match[1], int(match[2] or DEFAULT_DF))
        if not FEWEST_DF <= curve.df <= MOST_DF or re.search(r",\s*\w+\s*=", curve.argument):
            raise DesignError(
                f"The curve {text} cannot be fitted. Write s(age), or s(age, df=4) with "
                f"{FEWEST_DF} to {MOST_DF} degrees of freedom."
            )
        return curve

    @property
    def column(self) -> str:
        """Return the argument without backticks, which is a column's name unless it is a sum."""
        return self.argument.strip("`")

    @property
    def label(self) -> str:
        """Return its name in tables, which leaves out the degrees of freedom."""
        return f"s({self.column})"

    def knots(self, values: pd.Series) -> list[float]:
        """Return the two ends, and between them the quantiles that share out the values evenly."""
        if not is_numeric(values):
            raise DesignError(f"{self.label} needs a number. Write {self.column} alone.")
        if values.nunique() <= self.df:
            raise DesignError(
                f"{self.label} needs {self.df + 1} different values, but {self.column} has "
                f"{values.nunique()}. Write C({self.argument}) to give each a mean of its own."
            )
        shares, numbers = np.linspace(0, 1, self.df + 1), values.to_numpy(dtype=float)
        knots = np.quantile(numbers, shares)
        if len(np.unique(knots)) < len(knots):  # Many share one value, as with a score of 0.
            knots = np.quantile(np.unique(numbers), shares)
        return knots.tolist()


def spline_basis(values: Floats, knots: Sequence[float]) -> Floats:
    """Return (rows, df): a straight line and then the bends, on the scale of the knots' range."""
    x, ends = (np.subtract(v, knots[0]) / (knots[-1] - knots[0]) for v in (values, knots))
    cubes = np.maximum(x[:, None] - ends, 0) ** 3
    differences = (cubes[:, :-1] - cubes[:, -1:]) / (1 - ends[:-1])
    return np.column_stack([x, differences[:, :-1] - differences[:, -1:]])


def orthogonal_bends(values: Floats, knots: Sequence[float]) -> Floats:
    """Return (rows, df − 1): the bends, uncorrelated with the line and each other, with SD 1."""
    basis = np.column_stack([np.ones(len(values)), spline_basis(values, knots)])
    columns, triangle = np.linalg.qr(basis)
    return (columns * np.sign(np.diag(triangle)))[:, 2:] * np.sqrt(len(values))
