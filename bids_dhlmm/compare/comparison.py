"""The results of a comparison."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.compare.hypotheses import Hypothesis
from bids_dhlmm.stats.groupings import NO_NETWORKS
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.variability import Variability


@dataclass(frozen=True)
class Contrast:
    """One question, asked of one measure. Each table is a family of its own for corrections."""

    name: str
    #: "difference", "omnibus", "change", "slope" or "interaction".
    kind: str
    description: str
    edges: pd.DataFrame
    #: The whole connectome's p-value. It and the three tables come from resampling.
    overall: float = np.nan
    networks: pd.DataFrame | None = None
    nodes: pd.DataFrame | None = None
    components: pd.DataFrame | None = None
    measure: str = "direct"
    n_subjects: int = 0
    hypothesis: Hypothesis | None = None
    #: Between groups: the test of their variability, overall and by pair of networks.
    variability: pd.DataFrame | None = None
    alpha: float = 0.05
    #: Subjects × the strongest significant findings, adjusted for the design's other terms.
    leading: pd.DataFrame | None = None

    @property
    def detectable(self) -> float:
        """The effect that a typical edge had 80% power to show."""
        return float(self.edges["detectable"].median())

    def summary(self) -> dict[str, Any]:
        """The counts of significant findings at each level; None for a level not tested."""
        tables = {"networks": self.networks, "nodes": self.nodes, "components": self.components}
        resampled = self.nodes is not None
        return {
            "contrast": self.name,
            "measure": self.measure,
            "n": self.n_subjects,
            "p_overall": self.overall,
            "n_edges": int(self.edges["significant"].sum()),
            "n_edges_perm": int((self.edges["p_perm"] <= self.alpha).sum()) if resampled else None,
            **{
                f"n_{level}": None if table is None else int(table["significant"].sum())
                for level, table in tables.items()
            },
            "detectable": self.detectable,
        }


@dataclass(frozen=True)
class Comparison:
    """What ``compare_groups`` returns. Methods take a contrast's name, by default the first's.

    Attributes
    ----------
    fits : dict
        Each group's own fitted model. Their subject values give the group away, so never pool
        them. Empty for correlation and tangent measures.
    contrasts : dict
        Each ``Contrast``, by name.
    common : MixedEffectGGM, MixedEffectVAR or None
        The fit to everyone, from which the direct measure's subject values come.
    alpha : float
        The level of the tests.
    remaining : Variability or None
        The variability that groups and covariates leave. Its ``note`` says what it includes.
    """

    fits: dict[Hashable, NetworkModel]
    contrasts: dict[str, Contrast]
    common: NetworkModel | None = None
    alpha: float = 0.05
    remaining: Variability | None = None

    def edges(self, name: str | None = None) -> pd.DataFrame:
        """A row per edge, with ``p_perm`` corrected by resampling the largest t."""
        return self._find(name).edges

    def overall(self, name: str | None = None) -> float:
        """The p-value for any difference anywhere in the connectome."""
        return self._resampled(name).overall

    def networks(self, name: str | None = None) -> pd.DataFrame:
        """A row per pair of networks, with ``p`` and the corrected ``p_perm``."""
        if (table := self._resampled(name).networks) is None:
            raise ValueError(f"{NO_NETWORKS} Give networks, with one label for each region.")
        return table

    def nodes(self, name: str | None = None) -> pd.DataFrame:
        """A row per region, testing all its edges together."""
        return self._resampled(name).nodes

    def components(self, name: str | None = None) -> pd.DataFrame:
        """A row per connected set of edges above the threshold; ``edges`` says which are in it."""
        return self._resampled(name).components

    def detectable(self, name: str | None = None) -> float:
        """The effect that a typical edge had 80% power to show after Holm's correction."""
        return self._find(name).detectable

    def variability(self, by: str = "edge") -> pd.DataFrame:
        """The variance between people that the design leaves, by "edge", "region" or "network"."""
        if self.remaining is None:
            raise ValueError("Variability needs time series, the direct measure, and stretches.")
        if by == "network" and self.remaining.networks is None:
            raise ValueError(f"{NO_NETWORKS} Give networks, with one label for each region.")
        found = self.remaining
        tables: dict[str, Any] = {
            "edge": found.edges,
            "region": found.by_region,
            "network": found.by_networks,
        }
        if by not in tables:
            raise ValueError(f"by must be one of {list(tables)}, not {by!r}.")
        return tables[by](alpha=self.alpha)

    def variability_test(self, name: str | None = None) -> pd.DataFrame:
        """Whether groups differ in variability: first overall, then by pair of networks."""
        if (table := self._find(name).variability) is None:
            note = "" if self.remaining is None else f" {self.remaining.note}"
            raise ValueError(f"Variability is compared only between groups' direct edges.{note}")
        return table

    def summary(self) -> pd.DataFrame:
        """A row per contrast: its overall p-value, and how many findings each level has."""
        return pd.DataFrame([contrast.summary() for contrast in self.contrasts.values()])

    def _find(self, name: str | None) -> Contrast:
        if name is None or name in self.contrasts:
            return self.contrasts[next(iter(self.contrasts)) if name is None else name]
        of_term = [c for c in self.contrasts.values() if c.hypothesis and c.hypothesis.term == name]
        if len(of_term) != 1:
            raise KeyError(f"No contrast is named {name!r}; there are {list(self.contrasts)}.")
        return of_term[0]

    def _resampled(self, name: str | None) -> Contrast:
        if (contrast := self._find(name)).nodes is None:
            raise ValueError(
                "Tests above the single edge need resampling. Give compare_groups time series, "
                "not each group's fitted model, and n_permutations above 0."
            )
        return contrast
