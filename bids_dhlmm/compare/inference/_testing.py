"""Say how contrasts are tested, and tabulate one contrast's test on many outcomes."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm._words import listed
from bids_dhlmm.compare.inference._moderated import Moderated
from bids_dhlmm.compare.inference._power import detectable
from bids_dhlmm.compare.inference._regression import LinearTest
from bids_dhlmm.compare.inference._resampling import (
    edge_chunks,
)
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import DIRECTIONS, LEVELS
from bids_dhlmm.stats._groupings import family_among
from bids_dhlmm.stats._inference import (
    decided,
    decisions,
    effect_table,
    t_statistic,
    two_sided_p,
)
from bids_dhlmm.stats._parallel import Workers

#: Below this p-value, an unmoderated test allows for its smallest group.
TAIL = 0.01


@dataclass(frozen=True)
class Testing:
    """These settings say how contrasts are tested; see ``SecondLevel``."""

    __test__ = False

    alpha: float = 0.05
    correction: str = "holm"
    min_effect: float = 0.0
    n_permutations: int = 5000
    component_threshold: float = 3.1
    seed: int = 0
    networks: Any = None
    #: Each subject's cluster, numbered from 0.
    clusters: Ints | None = None
    terms: Collection[str] | None = None
    workers: Workers = Workers()  # noqa: RUF009 - frozen
    levels: Collection[str] = LEVELS
    #: The regions and networks among which edges are tested; None for all.
    regions: Collection[Hashable] | None = None
    #: If given, only these regions' and networks' edges to those are tested.
    seeds: Collection[Hashable] | None = None
    direction: str | None = None
    #: If given, the edges that enough scans have. No other is tested.
    present: Bools | None = None

    def __post_init__(self) -> None:
        decisions(
            two_sided_p(np.ones(1), np.ones(1), 1, self.min_effect), self.alpha, self.correction
        )
        if not isinstance(self.n_permutations, Integral) or self.n_permutations < 0:
            raise ValueError(
                f"n_permutations must be a whole number from 0 up, not {self.n_permutations!r}."
            )
        if not self.levels or not set(self.levels) <= set(LEVELS):
            raise ValueError(f"levels must be some of {list(LEVELS)}, not {self.levels!r}.")
        if self.direction not in (None, *DIRECTIONS):
            raise ValueError(f"direction must be 'higher' or 'lower', not {self.direction!r}.")
        if self.seeds is not None and not len(self.seeds):
            raise ValueError("seeds is empty. Name a region or a network, or give None.")
        if not 0 < self.component_threshold < 30:
            raise ValueError(
                f"component_threshold must be a t from 0 to 30, not {self.component_threshold!r}."
            )

    def family(self, regions: list[Hashable], directed: bool) -> Bools:
        """Say which edges are tested."""
        family = family_among(self.regions, regions, directed, self.networks, self.seeds)
        if self.present is None:
            return family
        if not (family & self.present).any():
            raise BadData(f"Too few scans have any of the edges {self.scope()}. Choose others.")
        return family & self.present

    def scope(self) -> str:
        """Say which edges are tested, to follow "the edges"; say nothing if all are."""
        among, seeds = (listed(list(map(str, names or ()))) for names in (self.regions, self.seeds))
        if seeds:
            return f"between {seeds} and {among or 'all other regions'}"
        return among and f"among {among}"

    def side(self, directions: Collection[str]) -> int:
        """Return the sign that counts in a test that has these ``directions``; 0 for either."""
        if not (self.direction and directions):
            return 0
        return 1 if self.direction == "higher" else -1

    def margin(self, kind: str) -> float:
        """A slope is in other units than a value, and a joint test has no one size."""
        return self.min_effect if kind in ("difference", "change") else 0.0


def outcome_table(
    test: LinearTest,
    values: Floats,
    family: np.ndarray,
    testing: Testing,
    margin: float = 0.0,
    moderated: Moderated | None = None,
    side: int = 0,
) -> tuple[pd.DataFrame, Floats]:
    """Return each outcome's test; and its own t², or for a joint test the mean of its rows'.

    With a ``side``, p is one-sided, and an effect of the other sign has a t² of zero.
    """
    alpha, correction = testing.alpha, testing.correction
    chunks = edge_chunks(values.shape[1], len(values) * test.rank, test.rank)
    level = alpha * (2 if margin or side else 1) / family.sum()

    def solve(chunk: slice) -> list[Floats]:
        weighted = test.model.weighted(values[:, chunk])
        if test.rank == 1:
            return list(test.single(weighted))
        return [*test.joint(weighted), np.mean(t_statistic(*test.rows(weighted)) ** 2, axis=0)]

    results = np.hstack(list(testing.workers.imap(solve, chunks, "edges")))
    if test.rank == 1:
        effect, se, df = results
        table = effect_table(effect, se, df, alpha, correction, family, margin)
        squares = table["t"].to_numpy() ** 2 * test.inflation  # As the draws have them.
        plain = table["p"].to_numpy(copy=True)
        # An outcome's own degrees of freedom are largest just when a small group's variance came
        # out too small. So in the tail, where corrections read, the design limits them.
        limited, far = np.minimum(df, test.design_df), plain < TAIL
        table.loc[far, "p"] = np.minimum(
            two_sided_p(effect[far], se[far], limited[far], margin), TAIL
        )
        df = limited if level < TAIL else df
        if alpha < TAIL:
            half = stats.t.isf(alpha / 2, limited) * se
            table = table.assign(ci_low=effect - half, ci_high=effect + half)
    else:
        statistic, df, plain, se, squares = results
        table = pd.DataFrame({"F": statistic, "df1": test.rank, "df2": df, "p": plain})
        table = table.assign(p_holm=np.nan, p_fdr=np.nan, significant=False)
    table["detectable"] = margin + detectable(se, df, level, test.rank)
    table = table if moderated is None else moderated.apply(table, alpha, level, margin)
    if side:
        agrees = side * table["effect"].to_numpy() > 0
        table["p"] = _one_sided(table["p"].to_numpy(), agrees, margin)
        plain, squares = _one_sided(plain, agrees, margin), squares * agrees
    table = decided(table, family, alpha, correction)
    return table.assign(detectable=table["detectable"].where(family), p_plain=plain), squares


def squares_beyond(table: pd.DataFrame, margin: float, side: int) -> Floats:
    """Return the t² of what each effect has beyond the ``margin``, on the tested side."""
    sizes = side * table["effect"] if side else table["effect"].abs()
    return t_statistic(np.maximum(sizes - margin, 0), table["se"]) ** 2


def _one_sided(p: Floats, agrees: Bools, margin: float) -> Floats:
    """Turn a two-sided p into that of one side. Beyond a margin, the far tail adds next to none."""
    return np.where(agrees, p, 1.0) if margin else np.where(agrees, p / 2, 1 - p / 2)
