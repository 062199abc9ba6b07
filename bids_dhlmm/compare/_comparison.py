"""Hold the results of a comparison."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.stats._groupings import NO_NETWORKS
from bids_dhlmm.stats._inference import holm
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._variability import Variability


@dataclass(frozen=True)
class Contrast:
    """A contrast is one question asked of one measure.

    Each of its tables is corrected on its own.
    """

    name: str
    #: "difference", "omnibus", "change", "slope", "interaction", "curve" or "curvature".
    kind: str
    description: str
    edges: pd.DataFrame
    #: The whole connectome's p-value, which comes from resampling.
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
    #: For a test within people, each scan's ``leading`` values, by person, group and occasion.
    courses: pd.DataFrame | None = None
    #: The verdict on its question, over all measures and levels. A pair has its factor's.
    p_study: float = np.nan
    #: Whether there were enough edges to learn each one's variance from.
    moderated: bool = False
    #: By level: the largest statistic in the data, and then in each draw.
    maxima: dict[str, Floats] = field(default_factory=dict, repr=False)
    #: If the values were no edges: a row for each of their columns. ``edges`` is then empty.
    features: pd.DataFrame | None = None
    #: How many people have all the levels that it compares; between people, any of them.
    n_complete: int = 0
    #: The verdict on this contrast alone. ``p_contrast_holm`` corrects it over its factor's pairs.
    p_contrast: float = np.nan
    p_contrast_holm: float = np.nan
    #: The leading findings in long form: each ``person``'s ``value`` by ``group`` and ``at`` each
    #: level or number. Person −1 is the model's mean.
    people: pd.DataFrame | None = field(default=None, repr=False)
    #: If the edges' errors were widened for a noisy scan: its row, and its variance over a typical
    # one.
    noisy_scan: tuple[int, float] | None = None
    #: The smallest p that resampling could give, whatever the data.
    p_smallest: float = np.nan
    #: The p-value of the pattern over all edges, for the measures that have that level.
    pattern: float = np.nan
    #: In a one-sided test, the sign that an effect must have; otherwise 0.
    side: int = 0
    #: The verdict on this contrast alone, for the data and then for each draw.
    verdict_draws: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    #: Which of several ``Variants`` it is of.
    variant: str = ""

    @property
    def alternative(self) -> str:
        """Return what its p-values are of: "higher", "lower" or "two-sided"."""
        return {1: "higher", -1: "lower", 0: "two-sided"}[self.side]

    @property
    def direction(self) -> str | None:
        """Return what a positive estimate means. A joint test has no direction."""
        return next(iter(self.hypothesis.directions), None) if self.hypothesis else None

    @property
    def says_yes(self) -> bool:
        """Say whether its verdict is yes; for a pair of levels, that of their factor too."""
        return self.p_study <= self.alpha and self.p_contrast_holm <= self.alpha

    @property
    def detectable(self) -> float:
        """Return the effect that a typical edge had 80% power to show."""
        return float(self.edges["detectable"].median()) if self.features is None else np.nan

    def summary(self) -> dict[str, Any]:
        """Return the counts of significant findings at each level; None for a level not tested."""
        tables = {"networks": self.networks, "nodes": self.nodes, "components": self.components}
        resampled = self.nodes is not None
        counts = {
            "contrast": self.name,
            "measure": self.measure,
            "n": self.n_subjects,
            "p_overall": self.overall,
            "n_edges": int(self.edges["significant"].sum()) if self.features is None else None,
            "n_edges_perm": int((self.edges["p_perm"] <= self.alpha).sum()) if resampled else None,
            **{
                f"n_{level}": None if table is None else int(table["significant"].sum())
                for level, table in tables.items()
            },
            "detectable": self.detectable,
            "positive": self.direction,
            "p_study": self.p_study,
            "n_complete": self.n_complete,
            "p_contrast": self.p_contrast,
            "p_contrast_holm": self.p_contrast_holm,
            "p_smallest": self.p_smallest,
        }
        if self.features is not None:
            counts["n_features"] = int(self.features["significant"].sum())
        counts |= {"p_pattern": self.pattern, "alternative": self.alternative}
        return counts | {"variant": self.variant} if self.variant else counts


def with_verdicts(contrasts: dict[str, Contrast], alone: dict[str, float]) -> dict[str, Contrast]:
    """Give each contrast the verdict on it ``alone``, that over its pairs, and its term's."""
    terms, joint = {}, {}
    pairs: dict[str, dict[str, None]] = {}
    for contrast in contrasts.values():
        assert contrast.hypothesis is not None
        terms[contrast.name] = term = contrast.hypothesis.term
        if contrast.kind == "omnibus":
            joint[term] = contrast.name
        elif contrast.hypothesis.pair:
            pairs.setdefault(term, {})[contrast.name] = None
    corrected = dict(alone)
    for names in pairs.values():
        corrected |= zip(names, holm(np.array([alone[name] for name in names])), strict=True)
    return {
        key: replace(
            contrast,
            p_study=alone[joint.get(terms[contrast.name], contrast.name)],
            p_contrast=alone[contrast.name],
            p_contrast_holm=float(corrected[contrast.name]),
        )
        for key, contrast in contrasts.items()
    }


def summary_table(contrasts: Iterable[Contrast], dtype: Any = None) -> pd.DataFrame:
    """Return a row for each contrast, with the columns in the order in which they were released."""
    rows = pd.DataFrame([contrast.summary() for contrast in contrasts], dtype=dtype)
    later = list(rows.filter(["p_pattern", "alternative", "variant"]))
    return rows[[*rows.columns.drop(later), *later]]


@dataclass(frozen=True)
class Comparison:
    """A comparison holds the contrasts that ``SecondLevel.test`` or ``compare_groups`` has tested.

    Methods take a contrast's name and a measure, by default the first of each.

    Attributes
    ----------
    fits : dict
        Each group's own fitted model. Their subject values give the group away, so never pool
        them. Empty for correlation and tangent measures.
    contrasts : dict
        Each ``Contrast``, by name. Those of further measures are under ``"name, measure"``.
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
    _tables: Callable[[], dict[str, pd.DataFrame]] | None = field(
        default=None, repr=False, compare=False
    )
    _variants: dict[str, "Comparison"] | None = field(default=None, repr=False, compare=False)
    _joint: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    def variants(self) -> pd.DataFrame:
        """Return a row per contrast and variant, with its own ``p`` and a corrected ``p_joint``.

        ``p_some`` tests whether some variant shows the effect, and ``p_all`` whether all do.
        """
        if self._joint is None:
            raise ValueError("This result has no variants. Fit a SecondLevel to Variants.")
        return self._joint.copy()

    def variant(self, name: str) -> "Comparison":
        """Return one variant's own result. Other methods give the first variant's tables."""
        if name not in (self._variants or {}):
            raise KeyError(f"There is no variant {name!r}, only {list(self._variants or {})}.")
        assert self._variants is not None
        return self._variants[name]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Run the command's other analyses too, and return all its tables by name.

        They include ``"heldout"``, ``"robustness"``, ``"confounds"`` and ``"plan"``. Only a result
        of ``compare_groups`` has them, and only until it is pickled.
        """
        if self._tables is None:
            raise ValueError(
                "Only a fresh result of compare_groups has these tables. A SecondLevel gives them "
                "by held_out(), robustness() and confounds()."
            )
        return self._tables()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the time series behind, which ``tables`` holds on to."""
        return vars(self) | {"_tables": None}

    def edges(self, name: str | None = None, measure: str | None = None) -> pd.DataFrame:
        """Return a row per edge, with ``p_perm`` corrected by resampling the largest t."""
        return self._of_edges(name, measure).edges

    def features(self, name: str | None = None, measure: str | None = None) -> pd.DataFrame:
        """Return a row per column of values that are no edges, with a corrected ``p_perm``.

        ``significant`` goes by ``p_perm``; but without resampling, or under "fdr", as for edges.
        """
        known = [
            contrast.measure
            for contrast in self.contrasts.values()
            if contrast.features is not None
        ]
        if not known or measure not in (None, *known):
            raise ValueError("Only edges were tested. Use edges(), or fit a DataFrame of numbers.")
        return self._find(name, measure or known[0]).features

    def overall(self, name: str | None = None, measure: str | None = None) -> float:
        """Return the p-value for any difference anywhere in the connectome, or in any column."""
        if "features" in (contrast := self._find(name, measure)).maxima:
            return contrast.overall
        return self._resampled(name, measure).overall

    def pattern(self, name: str | None = None, measure: str | None = None) -> float:
        """Return the p-value of the pattern over all edges.

        Tangent values and a VAR's have none.
        """
        return self._resampled(name, measure).pattern

    def networks(self, name: str | None = None, measure: str | None = None) -> pd.DataFrame:
        """Return a row per pair of networks, with ``p`` and the corrected ``p_perm``."""
        if (table := self._resampled(name, measure).networks) is None:
            raise ValueError(f"{NO_NETWORKS} Give networks, with one label for each region.")
        return table

    def nodes(self, name: str | None = None, measure: str | None = None) -> pd.DataFrame:
        """Return a row per region, testing all its edges together."""
        return self._resampled(name, measure).nodes

    def components(self, name: str | None = None, measure: str | None = None) -> pd.DataFrame:
        """Return a row per connected set of edges; ``edges`` says which are in each."""
        return self._resampled(name, measure).components

    def detectable(self, name: str | None = None, measure: str | None = None) -> float:
        """Return the effect that a typical edge had 80% power to show after Holm's correction."""
        return self._of_edges(name, measure).detectable

    def variability(self, by: str = "edge") -> pd.DataFrame:
        """Return the variance between people that is left, by "edge", "region" or "network"."""
        if self.remaining is None:
            raise ValueError("Variability needs time series, the direct measure, and stretches.")
        if by == "network" and self.remaining.networks is None:
            raise ValueError(f"{NO_NETWORKS} Give networks, with one label for each region.")
        remaining = self.remaining
        tables: dict[str, Any] = {
            "edge": remaining.edges,
            "region": remaining.by_region,
            "network": remaining.by_networks,
        }
        if by not in tables:
            raise ValueError(f"by must be one of {list(tables)}, not {by!r}.")
        return tables[by](alpha=self.alpha)

    def variability_test(self, name: str | None = None) -> pd.DataFrame:
        """Say whether groups differ in variability: first overall, then by pair of networks."""
        if (table := self._find(name).variability) is None:
            note = "" if self.remaining is None else f" {self.remaining.note}"
            raise ValueError(f"Variability is compared only between groups' direct edges.{note}")
        return table

    def summary(self) -> pd.DataFrame:
        """Return a row per contrast and measure, with its findings and the verdict ``p_study``."""
        return summary_table(self.contrasts.values())

    def _find(self, name: str | None, measure: str | None = None) -> Contrast:
        if name in self.contrasts and measure is None:
            return self.contrasts[name]
        measures = list(dict.fromkeys(contrast.measure for contrast in self.contrasts.values()))
        if measure is not None and measure not in measures:
            raise KeyError(f"The measure {measure!r} was not tested, only {measures}.")
        of_measure = [
            contrast
            for contrast in self.contrasts.values()
            if contrast.measure == (measure or measures[0])
        ]
        named = [contrast for contrast in of_measure if name in (None, contrast.name)]
        of_term = [
            contrast
            for contrast in of_measure
            if contrast.hypothesis and contrast.hypothesis.term == name
        ]
        if not named and len(of_term) != 1:
            raise KeyError(
                f"No contrast is named {name!r}; there are {[c.name for c in of_measure]}."
            )
        return (named or of_term)[0]

    def _of_edges(self, name: str | None, measure: str | None) -> Contrast:
        if (contrast := self._find(name, measure)).features is not None:
            raise ValueError("These values are no edges. Their tests are in features().")
        return contrast

    def _resampled(self, name: str | None, measure: str | None) -> Contrast:
        if (contrast := self._of_edges(name, measure)).nodes is None:
            raise ValueError(
                "Tests above the single edge need resampling. Give compare_groups time series, "
                "not each group's fitted model, and n_permutations above 0."
            )
        return contrast
