"""Variability as tables: by edge, region and pair of networks, and against scan time."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._agreement import Stretches, Variances, mean_and_error
from bids_dhlmm.stats._clusters import Clusters
from bids_dhlmm.stats._groupings import (
    Grouping,
    all_levels,
    by_networks,
    by_region,
    stacked,
    whole_connectome,
)
from bids_dhlmm.stats._inference import (
    decisions,
    edge_indices,
    labelled,
    t_statistic,
    with_edge_names,
)

#: The scan times of the default table, as multiples of the one measured.
MULTIPLES = (0.25, 0.5, 1, 1.5, 2, 3, 4)


@dataclass(frozen=True)
class Growth:
    """This splits a typical edge's variance into the parts that more scanning does and does
    not remove.
    """

    #: What sessions share; if there is only one, what its runs or parts share.
    lasting: float
    #: What holds for one session but not the next; None if that cannot be told from ``lasting``.
    passing: float | None
    #: The noise of one frame.
    noise: float
    #: The frames of a typical session.
    frames: float

    def table(
        self, frames: Sequence[float] | None = None, sessions: Sequence[int] | None = None
    ) -> pd.DataFrame:
        """Return the reliability of a person's mean over ``sessions`` of ``frames`` each."""
        frames = [round(self.frames * k) for k in MULTIPLES] if frames is None else frames
        if sessions is None:
            sessions = (1,) if self.passing is None else (1, 2, 3, 4)
        table = pd.MultiIndex.from_product([sessions, frames], names=["sessions", "frames"])
        table = table.to_frame(index=False)
        if (table <= 0).any(axis=None):
            raise ValueError("frames and sessions must be positive.")
        error = ((self.passing or 0) + self.noise / table["frames"]) / table["sessions"]
        known = (table["sessions"] == 1) | (self.passing is not None)
        return table.assign(reliability=(self.lasting / (self.lasting + error)).where(known))


@dataclass(frozen=True)
class Variability:
    """``note`` says what the result includes, or why there is no ``estimate``."""

    regions: list[Hashable]
    directed: bool
    note: str
    estimate: Variances | None = None
    growth: Growth | None = None
    #: If given, the estimate's products are summed by ``_groupings`` and not kept by edge.
    networks: Sequence[Hashable] | None = None
    summed: bool = False
    #: Whether every subject contributes.
    complete: bool = False

    @property
    def kind(self) -> str | None:
        return None if self.estimate is None else self.estimate.kind

    def edges(self, alpha: float = 0.05) -> pd.DataFrame:
        sources, targets = edge_indices(len(self.regions), self.directed)
        estimate, unknown = self.estimate, np.full(len(sources), np.nan)
        variance = se = total = p = unknown
        if estimate is not None:
            variance, se, total, p = estimate.variance, estimate.se, estimate.total, estimate.p
        table = self._table(variance, se, total, p, alpha, sources != targets)
        return with_edge_names(table, self.regions, self.directed)

    def as_heterogeneity(self, effects: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Return an edge table whose variance component is this one, with its interval."""
        table = self.edges(alpha)
        return effects.assign(
            heterogeneity=table["variance"].to_numpy(),
            heterogeneity_low=table["ci_low"].to_numpy(),
            heterogeneity_high=table["ci_high"].to_numpy(),
        )

    def by_region(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._sums(by_region(self.regions, self.directed), 1, alpha)

    def by_networks(self, networks: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        networks = self.networks if networks is None else networks
        table = self._sums(by_networks(networks, self.regions, self.directed), 2, alpha)
        return labelled(table, self.directed)

    def subject_sums(self, grouping: Grouping, position: int) -> Floats:
        """Return (subjects, sets) for ``grouping``, which is at ``position`` in ``groupings``."""
        assert self.estimate is not None
        if not self.summed:
            return self.estimate.products @ grouping.members.T
        # The sums are of the whole connectome, then of each region, then of the networks' pairs.
        starts = (0, 1, 1 + len(self.regions))
        start = starts[position]
        return self.estimate.products[:, start : start + len(grouping.names)]

    def to_archive(self) -> dict[str, Any]:
        """Return arrays and plain values, for a fit's file."""
        estimate = self.estimate._asdict() if self.estimate else {}
        facts = {"note": self.note, "growth": asdict(self.growth) if self.growth else None}
        return {f"variability.{name}": value for name, value in (estimate | facts).items()}

    @classmethod
    def from_archive(
        cls, stored: dict[str, Any], regions: list[Hashable], directed: bool
    ) -> "Variability":
        """Rebuild it from its own entries, which are taken out of ``stored``."""
        names = [name for name in stored if name.startswith("variability.")]
        fields = {name.partition(".")[2]: stored.pop(name) for name in names}
        note = fields.pop("note", "This fit is from a version that did not measure variability.")
        growth = fields.pop("growth", None)
        estimate = Variances(**fields) if fields else None
        return cls(regions, directed, note, estimate, Growth(**growth) if growth else None)

    def _sums(self, grouping: Grouping, position: int, alpha: float) -> pd.DataFrame:
        """A set stands out if its mean edge varies more than the connectome's does."""
        sizes, estimate = grouping.names["n_edges"].to_numpy(), self.estimate
        variance = se = total = p = np.full(len(sizes), np.nan)
        if estimate is not None:
            whole = whole_connectome(len(self.regions), self.directed)
            clusters = Clusters(estimate.clusters)
            sums, everywhere = self.subject_sums(grouping, position), self.subject_sums(whole, 0)
            (variance, se), total = (
                mean_and_error(sums, clusters),
                grouping.members @ estimate.total,
            )
            excess = sums / sizes - everywhere / whole.names["n_edges"].item()
            p = stats.t.sf(t_statistic(*mean_and_error(excess, clusters)), len(clusters) - 1)
        table = self._table(variance, se, total, p, alpha, sizes < np.inf)
        return grouping.names.join(table).assign(variance_per_edge=table["variance"] / sizes)

    def _table(
        self,
        variance: Floats,
        se: Floats,
        total: Floats,
        p: Floats,
        alpha: float,
        family: np.ndarray,
    ) -> pd.DataFrame:
        decided = decisions(np.where(family, p, np.nan), alpha, "fdr")
        df = self.estimate.clusters.max() if self.estimate else 1
        # The error grows with the total variance, so the interval is even on that one's log scale.
        total = np.maximum(total, 1e-300)
        margin = np.minimum(stats.t.isf(alpha / 2, df) * se / total, 50)
        return pd.DataFrame(
            {
                "variance": np.maximum(variance, 0),
                "variance_se": se,
                "ci_low": np.maximum(variance + total * np.expm1(-margin), 0),
                "ci_high": np.maximum(variance + total * np.expm1(margin), 0),
                "reliability": np.clip(variance / total, 0, 1),
                "p": p,
                "p_fdr": decided["p_fdr"],
                "stands_out": decided["significant"],
            }
        )


def measure_variability(
    stretches: Stretches,
    wanted: str = "auto",
    design: Floats | None = None,
    clusters: Ints | None = None,
    networks: Any = None,
    summed: bool = False,
) -> Variability:
    """With ``summed``, memory does not grow as subjects × edges, but ``networks`` are final."""
    regions, directed = stretches.cohort.regions, stretches.directed
    if not (layouts := stretches.usable(wanted)):
        is_expected = stretches.cohort.stands_in and wanted == "auto"  # One matrix each is usual.
        note = stretches.note(None, wanted)
        return Variability(regions, directed, note, networks=networks, complete=is_expected)
    sets = stacked(all_levels(regions, directed, networks)) if summed else None
    estimate = stretches.estimate(layouts[0], design, clusters, sets)
    noise, passing = estimate.within * estimate.frames, None
    frames = float(np.median(layouts[0].frames))
    if estimate.kind == "sessions":
        frames = estimate.frames
        if inner := [layout for layout in stretches.usable() if layout.kind in ("runs", "parts")]:
            whole = whole_connectome(len(regions), directed).members
            within = stretches.estimate(inner[0], design, clusters, whole)
            noise = min(noise, within.within * within.frames)
        passing = estimate.within - noise / estimate.frames
    growth = Growth(max(estimate.between, 0.0), passing, noise, frames)
    note = stretches.note(estimate.kind)
    complete = len(layouts[0].subjects) == len(stretches.cohort.subjects)
    return Variability(
        regions,
        directed,
        note=note,
        estimate=estimate,
        growth=None if stretches.cohort.stands_in else growth,
        networks=networks,
        summed=summed,
        complete=complete,
    )
