"""Say what made a verdict: one level of one measure, and the rows of its table that are
significant.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools
from bids_dhlmm._words import counted, listed
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare.inference._resampling import exceeded

#: A finding with more rows than this is named by their number and the clearest of them.
MOST_NAMED = 4
#: Of several levels that would each make the verdict, the first here is the finding: the whole
#: if it differs, and otherwise what is easiest to name.
PREFERRED = ("overall", "pattern", "edges", "networks", "components", "nodes", "features")
_NOUNS = {
    "networks": ("pair of networks", "pairs of networks"),
    "nodes": ("region", "regions"),
    "edges": ("edge", "edges"),
    "features": ("measure", "measures"),
}


@dataclass(frozen=True)
class Grounds:
    """The grounds are the ``level`` of the ``contrast`` that gave its question the verdict."""

    contrast: Contrast
    level: str
    #: What a p-value of this level is multiplied by, to allow for all that the verdict covers.
    penalty: float

    @classmethod
    def of(cls, contrasts: Sequence[Contrast], levels: Collection[str]) -> "Grounds | None":
        """Find it among one question's measures. Without resampling there is none."""
        tables = [
            (contrast, level)
            for contrast in contrasts
            for level in contrast.maxima
            if level in (*levels, "features")
        ]
        if not tables:
            return None
        first = contrasts[0]
        ranks = np.array([exceeded(c.maxima[level], c.maxima[level]) for c, level in tables])
        # The best table has to reach this p by itself, for the verdict to reach alpha.
        needed = np.quantile(ranks.min(axis=0), first.alpha, method="lower")
        penalty = min(first.alpha / needed, len(tables)) * first.p_contrast_holm / first.p_contrast
        observed = ranks[:, 0]
        sufficient = np.flatnonzero(observed <= max(first.alpha / penalty, observed.min()))
        best = min(sufficient, key=lambda k: (PREFERRED.index(tables[k][1]), observed[k]))
        if first.p_contrast_holm <= first.alpha:  # The verdict breaks ties, and may be kinder.
            penalty = min(penalty, first.alpha / observed[best])
        return cls(*tables[best], max(float(penalty), 1.0))

    @property
    def is_widespread(self) -> bool:
        """Say whether it is of all edges together, and so has no ``rows``."""
        return self.level in ("overall", "pattern")

    @property
    def rows(self) -> pd.DataFrame:
        """Return the level's significant rows, clearest first; or else its one best row."""
        table = getattr(self.contrast, self.level).sort_values(["p_perm", "p"], kind="stable")
        significant = table[table["p_perm"] <= self.contrast.alpha]
        return significant if len(significant) else table.head(1)

    @property
    def names(self) -> list[str]:
        """Return what each of the ``rows`` is called."""
        if self.level in ("nodes", "features"):
            return [str(name).replace("_", " ") for name in self.rows.iloc[:, 0]]
        return [self.link(row) for _, row in self.rows.iterrows()]

    def link(self, row: pd.Series) -> str:
        """Name an edge, or a pair of networks."""
        between = " → " if self.contrast.edges.attrs.get("directed") else " – "
        return f"{row['source']}{between}{row['target']}"

    def describe(self) -> str:
        """Say what it is, such as "2 edges (A – B and A – C)"."""
        if self.level == "overall":
            return "the whole connectome"
        if self.level == "pattern":
            return "the pattern over the whole connectome"
        if self.level == "components":
            sizes = [str(size) for size in self.rows["n_edges"]] or ["0"]
            return f"{counted(len(sizes), 'connected set')} of {listed(sizes)} edges"
        names = self.names
        named = listed(names) if len(names) <= MOST_NAMED else f"most clearly {names[0]}"
        return f"{counted(len(names), *_NOUNS[self.level])} ({named})"

    def p_in(self, other: Contrast) -> float:
        """Return its p in another test of the same question, corrected as the verdict was.

        An edge or a measure counts only if it goes the same way. An edge has a p of its own, which
        is multiplied by what the correction over all edges cost it in the verdict. So the other
        test needs no resampling for that level.
        """
        if self.level == "overall":
            return self.corrected(other.overall)
        table = getattr(other, self.level)
        if self.level == "components":
            overlapping = other.edges["component"][self.in_components()].dropna()
            table = table[table["component"].isin(overlapping)]
        else:
            table = table.loc[self.rows.index]
        if self.level == "edges":
            n_edges = self.contrast.edges["p_holm"].count()
            cost = (self.rows["p_perm"] / self.rows["p"]).clip(1, n_edges)
            table = table.assign(p_perm=table["p"] * cost)
        if self.level in ("edges", "features") and "effect" in table:
            table = table[np.sign(table["effect"]) == np.sign(self.rows["effect"])]
        return self.corrected(np.nan_to_num(table["p_perm"].min(), nan=1.0))

    def corrected(self, p: float) -> float:
        """Allow for the verdict's other measures and levels."""
        return float(np.minimum(p * self.penalty, 1.0))

    def in_components(self) -> Bools:
        """Say which edges its connected sets have."""
        return self.contrast.edges["component"].isin(self.rows["component"]).to_numpy(dtype=bool)
