"""Hold what a norm says of some scans."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class NormScores:
    """``Norms.score`` returns these tables. Each ``p`` is corrected over one scan's tests in its
    table.

    Parameters
    ----------
    people : DataFrame
        A row a scan: its ``score``, which is the mean of its regions' z, and that score's ``z``
        among the controls; the z of its overall ``strength``; the ``p`` of both together, and
        whether it is ``atypical``; its counts of findings; the ``frames`` that were used; and any
        ``warning``. A scan that cannot be judged has a ``p`` of NaN.
    regions : DataFrame
        A row for each ``scan`` and ``region``: ``z`` is how unlike the controls' its connections
        are, and ``strength`` is the z of their mean. A region may be ``missing``.
    networks : DataFrame
        A row for each ``scan`` and pair of networks, if those are known: the mean ``value`` of its
        edges, what was ``expected``, and ``z``.
    changes : NormScores, optional
        The same for people's changes between visits, against the controls' changes.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import Norms
    >>> scans = list(np.random.default_rng(0).normal(size=(14, 80, 6)))
    >>> scores = Norms().fit(scans[:12]).score(scans[12:])
    >>> len(scores.people), len(scores.regions), len(scores.edges(1))
    (2, 12, 15)
    """

    people: pd.DataFrame
    regions: pd.DataFrame
    networks: pd.DataFrame
    _edges: Callable[[int], pd.DataFrame] = field(repr=False)
    changes: "NormScores | None" = None

    def edges(self, scan: Hashable = 0) -> pd.DataFrame:
        """Return a scan's Fisher-z correlations beside the controls', by label or position."""
        labelled = np.flatnonzero([label == scan for label in self.people.index])
        if len(labelled) == 1:
            return self._edges(int(labelled[0]))
        if isinstance(scan, int | np.integer) and 0 <= scan < len(self.people):
            return self._edges(int(scan))
        raise KeyError(f"No one scan is {scan!r}. They are {self.people.index[:10].tolist()}.")
